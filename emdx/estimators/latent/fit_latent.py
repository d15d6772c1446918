"""`fit_latent`: an imperfect reference, or none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import softmax

from emdx.control import Control, checked
from emdx.core.arguments import as_list, one_of, refuse_unused
from emdx.core.arrays import MISSING, Array
from emdx.core.progress import progress
from emdx.data.long import looks_long, raters
from emdx.data.read_study import opened, read_study
from emdx.data.reading import Reading
from emdx.data.table import Table
from emdx.engine.compute import backends
from emdx.engine.sem import VARIANCES
from emdx.errors import DataError, NotIdentifiedError
from emdx.estimators.latent import crowd, diagnostics, search
from emdx.estimators.latent.arguments.references import read_known
from emdx.estimators.latent.conclusion import conclude
from emdx.estimators.latent.continuous.measured import Measured
from emdx.estimators.latent.model_checks.goodness_of_fit import Checker
from emdx.estimators.latent.model_checks.residuals import residual_correlations
from emdx.estimators.latent.rows_estimate import RowsEstimate
from emdx.estimators.latent.specification import Specification
from emdx.estimators.latent.subject_level import Repeated, risks_of
from emdx.estimators.latent.table_estimate import TableEstimate
from emdx.models.patterns import Patterns, log_states
from emdx.results.analysis import Analysis, by_row
from emdx.results.capabilities import NEEDS, AtCovariates, Regressed, Smoothable, WithCurve
from emdx.results.fit import Fit
from emdx.results.provenance import recorded
from emdx.survey import Survey

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood


@recorded
def fit_latent(
    data: Any,
    tests: Any = None,
    *,
    truth: Any = None,
    count: Any = None,
    population: Any = None,
    known: Mapping[Any, Any] | None = None,
    validation: Mapping[Any, Any] | None = None,
    continuous: Any = None,
    censored: Mapping[Any, Any] | None = None,
    states: int | None = None,
    dependence: Any = None,
    prevalence: str | None = None,
    accuracy: str | None = None,
    slopes: str = "by_state",
    selection: str | None = None,
    variance: str = "auto",
    cluster: Any = None,
    survey: Survey | None = None,
    levels: Mapping[Any, Any] | None = None,
    positive: Mapping[Any, str] | None = None,
    missing: Any = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    control: Control | None = None,
) -> Fit:
    """Estimate test accuracy by EM when the reference is imperfect, applied to some, or absent.

    Tests are independent given the true state unless `dependence` says otherwise, and any result may be missing at
    random. A model that no amount of such data could determine raises `NotIdentifiedError`.

    Args:
        data: A path or `File`, a pandas, polars or Arrow frame, or a dict of columns; or one of those in `Long`.
        tests: The columns of test results, a known reference included.
        truth: A column of true states, empty where unknown.
        count: A column that says how many subjects each row stands for.
        population: One or more columns whose groups differ in prevalence, but not in the tests' accuracy.
        known: A reference's `(sensitivity, specificity)`, or its matrix of states by results, by the test's name.
            Either may be None, to be estimated: `{"culture": (None, 1.0)}`.
        validation: Counts `(right, tested)` from another study, such as `{"elisa": {"sensitivity": (103, 122)}}`.
        continuous: The tests that are measurements, normal in each state: `["od"]`, or `{"titre": "lognormal"}`. A
            cell such as "<10" is censored. `positive={"ct": "low"}` says that low values point to disease.
        censored: Other cells that stand for a limit, such as `{"ct": {"Undetermined": ">40"}}`.
        states: The number of states; by default that of `truth` or `known`, or else 2.
        dependence: Blocks of tests with a free joint table in each state, such as `[["a", "b"]]`; or "random",
            "random_by_test" or "random_by_state" for a Gaussian random effect. Pairs may share a test, if they form no
            ring. A dict gives each state its own, such as `{"diseased": [["a", "b"]]}`.
        prevalence: A formula for the logit of being diseased, such as "age + C(site)".
        accuracy: A formula for the logit of each test's result given the state; the probit, with a random effect.
        slopes: "by_state", or "shared" for one set of accuracy slopes in all states.
        selection: A formula for the logit of being verified, which may name tests. The true state is added to it.
        variance: "sem", "sem_iterative", "information" or "sandwich". The first three agree.
        cluster: A column, such as patient or herd, within which rows are not independent.
        survey: A `Survey`: the columns of sampling weights, clusters and strata.
        levels: A column's values in order, such as `{"scan": ["normal", "abnormal"]}`. A nested list merges values.
        positive: What makes a numeric test positive, such as `{"eggs": ">0", "ct": "<=35"}`.
        missing: More spellings of an empty cell: a list for all columns, or a dict by column.
        incomplete: "drop" leaves out, and counts, the subjects with a blank covariate, group, cluster or score.
        sheet: A workbook's sheet, if several could be meant.
        control: Starts, seed, tolerance and the like.

    >>> import emdx
    >>> fit = emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
    >>> fit.estimates("sensitivity")[["test", "estimate", "lower", "upper"]].round(3)
      test  estimate  lower  upper
    0    a     0.927  0.885  0.968
    1    b     0.585  0.556  0.614
    """
    control = checked(control)
    one_of("variance", variance, VARIANCES)
    formulas = formulas_of(prevalence, accuracy, selection, slopes)
    further = {"known": known, "validation": validation, "dependence": dependence, "continuous": continuous}
    reading = Reading(
        dense=crowd.obstacles({**further, "cluster": cluster, "survey": survey, **formulas}, variance, control),
        tests=as_list(tests),
        truth=truth,
        count=count,
        groups=as_list(population),
        cluster=cluster,
        survey=survey,
        formulas=formulas,
        levels=levels,
        positive=positive,
        continuous=continuous,
        censored=censored,
        missing=missing,
        incomplete=incomplete,
        sheet=sheet,
    )
    table, specification = specify(data, reading, known, states, dependence, validation)
    return fit_specified(table, specification, formulas, control, variance, slopes)


def fit_specified(
    table: Table,
    specification: Specification,
    formulas: Mapping[str, Any],
    control: Control,
    variance: str = "auto",
    slopes: str = "by_state",
) -> Fit:
    if not specification.study.sampling_design.independent:
        refuse_unused(
            "with cluster= or survey=, which need the sandwich", variance=variance not in ("auto", "sandwich")
        )
        variance = "sandwich"
    if specification.study.crowd:
        with progress("Fitting", control.progress) as report:
            return crowd.fit_crowd(specification, control, report)
    on_rows = formulas or specification.study.by_row
    specification = replace(specification, backend=backends.choose(control, table.rows if on_rows else None))
    with progress("Fitting", control.progress) as report:
        if formulas:
            from emdx.estimators.latent.regression.latent_regression import fit_regression

            return fit_regression(table, specification, formulas, slopes == "shared", variance, control, report)
        try:
            return fit_table(specification, control, variance, report)
        except NotIdentifiedError as error:
            raise NotIdentifiedError(f"{error}{looks_long.hint(table, specification.study.names)}") from None


def formulas_of(prevalence: Any, accuracy: Any, selection: Any, slopes: str) -> dict[str, Any]:
    one_of("slopes", slopes, ("by_state", "shared"))
    if accuracy is None:
        refuse_unused("without accuracy=", slopes=slopes != "by_state")
    given = {"prevalence": prevalence, "accuracy": accuracy, "selection": selection}
    return {key: text for key, text in given.items() if text is not None}


def fit_table(
    specification: Specification,
    control: Control,
    variance: str = "auto",
    report: Callable[[float], None] = lambda _: None,
) -> Fit:
    """A model with no formula, whose data are the counts of its patterns, and any measurements or repeats."""
    diagnostics.require_identified(specification)
    if specification.study.by_row:
        estimate, maxima = search.without_covariates(specification, control, report)
        assert isinstance(estimate, RowsEstimate)
        kind = Measured if specification.study.numbers else Repeated
        return conclude(estimate, maxima, variance, kind, estimate.rows.cautions, {}, estimate.rows.devices)
    devices = backends.Chosen((backends.CPU,))
    if specification.backend == backends.JAX:
        from emdx.engine.compute.devices import for_table

        devices = for_table(control.devices)
    specification = replace(specification, devices=devices.names[:1])
    estimate, maxima = search.without_covariates(specification, control, report)
    return conclude(estimate, maxima, variance, Latent, devices.cautions, {}, specification.devices)


def specify(
    data: Any, reading: Reading, known: Any, states: int | None = None, dependence: Any = None, validation: Any = None
) -> tuple[Table, Specification]:
    """Read the data, and check the model's arguments against them."""
    table, reading = opened(data, replace(reading, repeats=True))
    matrices = read_known(known, list(reading.tests))
    if states is None and matrices:
        states = len(next(iter(matrices.values())))
    sizes = {name: matrix.shape[1] for name, matrix in matrices.items()}
    table, study = read_study(table, reading, states, sizes)
    return table, Specification.of(study, matrices, dependence, validation)


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent(Analysis):
    kind = "a latent model with no formula"
    instead: ClassVar[Mapping[type, str]] = {
        AtCovariates: "Add prevalence= or accuracy=.",
        Regressed: "Use estimates().",
        WithCurve: "For a rule from several tests, see roc().",
    }

    estimate: TableEstimate

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        if self.study.truth is None and not raters.are_raters(self.study):
            raise DataError(f"{NEEDS[Smoothable]}. Give truth=, or leave prior= out.")
        return replace(self, estimate=self.estimate.smoothed(prior)).risks(table)

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        study, refits = self.study, self.estimate.refitted(counts).smoothed(prior)
        unverified = Patterns(study.results, np.full_like(study.status, MISSING), study.group)
        risks = softmax(log_states(refits.model, refits.theta, unverified, refits.specification.shared), axis=1)[:, 1]
        return np.where(np.reshape(refits.usable, (-1, 1)), risks, np.nan)

    def log_likelihood(self) -> "LogLikelihood":
        return self.estimate.log_likelihood(self.estimate.problem().blocks)

    def goodness_of_fit(self, replicates: int | None, seed: int | None) -> pd.DataFrame:
        return self._checker().goodness_of_fit(replicates, seed)

    def patterns(self) -> pd.DataFrame:
        return self._checker().patterns()

    def residual_correlations(self) -> pd.DataFrame:
        return residual_correlations(self._checker())

    def _checker(self) -> Checker:
        self.require_likelihood("A check by chi-squared", "For a rough one, fit again without survey=.")
        if self.study.clusters is not None:
            raise DataError("These checks assume independent subjects. Fit again without cluster= to see them.")
        return Checker(self.estimate)

    def risks(self, table: Table | None) -> Array:
        estimate = self.estimate
        study = self.study if table is None else estimate.specification.recode(table)
        if study.readings is not None:
            return risks_of(estimate, study)
        patterns = Patterns(study.results, study.status, study.group)
        logs = log_states(estimate.model, estimate.theta, patterns, estimate.specification.shared)[0]
        return by_row(study, softmax(logs, axis=0).T)
