"""`fit_latent`: an imperfect reference, or none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from emdx.control import Control, checked
from emdx.core.arguments import as_list, one_of, refuse_unused
from emdx.core.progress import progress
from emdx.data.formulas.group_effects import without_effects
from emdx.data.long import looks_long
from emdx.data.read_study import opened, read_study
from emdx.data.reading import Reading
from emdx.data.table import Table
from emdx.engine.compute import backends
from emdx.engine.sem import VARIANCES
from emdx.errors import NotIdentifiedError
from emdx.estimators.latent import identifiability, search
from emdx.estimators.latent.arguments.references import read_known
from emdx.estimators.latent.conclusion import conclude
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.raters.shrinkable import require_shrinkable
from emdx.estimators.latent.shrunken_fit import shrunken_fit
from emdx.estimators.latent.specification import Specification
from emdx.results.fit import Fit
from emdx.results.provenance import recorded
from emdx.survey import Survey


@recorded
def fit_latent(
    data: Any,
    tests: Any = None,
    *,
    truth: Any = None,
    count: Any = None,
    pool_size: Any = None,
    population: Any = None,
    known: Mapping[Any, Any] | None = None,
    validation: Mapping[Any, Any] | str | None = None,
    continuous: Any = None,
    censored: Mapping[Any, Any] | None = None,
    dilution: Mapping[Any, float] | None = None,
    states: int | None = None,
    dependence: Any = None,
    prevalence: str | None = None,
    accuracy: str | None = None,
    slopes: str = "by_state",
    selection: str | None = None,
    shrink: bool = False,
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
        pool_size: If each row is a pool of samples that were tested as one, how many: a number, or a column. The
            prevalence is then that of individuals, and the accuracy that of a pool.
        population: One or more columns whose groups differ in prevalence, but not in the tests' accuracy.
        known: A reference's `(sensitivity, specificity)`, or its matrix of states by results, by the test's name.
            Either may be None, to be estimated: `{"culture": (None, 1.0)}`.
        validation: Counts `(right, tested)` from another study, such as `{"elisa": {"sensitivity": (103, 122)}}`.
            Or a column with the true state of control samples, which is empty for the study's subjects.
        continuous: The tests that are continuous, and normal in each state: `["od"]`, or `{"titre": "lognormal"}`. A
            cell such as "<10" is censored. `positive={"ct": "low"}` says that low values point to disease.
        censored: Other cells that stand for a limit, such as `{"ct": {"Undetermined": ">40"}}`.
        dilution: For a log-normal titre, the factor between its steps, such as `{"titre": 2}`. A titre t, which may be
            written 1:t or 1/t, then means any value from t up to 2t.
        states: The number of states; by default that of `truth` or `known`, or else 2.
        dependence: Blocks of tests with a free joint table in each state, such as `[["a", "b"]]`; or "random",
            "random_by_test" or "random_by_state" for a Gaussian random effect. Pairs may share a test, if they form no
            ring. A dict gives each state its own, such as `{"diseased": [["a", "b"]]}`.
        prevalence: A formula for the logit of being diseased, such as "age + C(site)". It may hold one
            `(1 | herd)`: a normal effect of each of up to 50,000 groups, which is integrated out.
        accuracy: A formula for the logit of each test's result given the state; the probit, with a random effect.
        slopes: "by_state", or "shared" for one set of accuracy slopes in all states.
        selection: A formula for the logit of being verified, which may name tests. The true state is added to it.
        shrink: Draw the raters' accuracies from one distribution, which is estimated too (empirical Bayes). Use it when
            many raters each read few subjects.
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
    one_of("shrink", shrink, (False, True))
    if shrink:
        refuse_unused("with shrink=True", variance=variance not in ("auto", "information"))
    formulas = formulas_of(prevalence, accuracy, selection, slopes)
    further = {"known": known, "validation": validation, "dependence": dependence, "continuous": continuous}
    sampling = {"cluster": cluster, "survey": survey, "pool_size": pool_size}
    reading = Reading(
        dense=_needing_dense_storage({**further, **sampling, **formulas}, variance, control),
        tests=as_list(tests),
        truth=truth,
        count=count,
        pool_size=pool_size,
        groups=as_list(population),
        cluster=cluster,
        survey=survey,
        **reading_of(formulas),
        levels=levels,
        positive=positive,
        continuous=continuous,
        censored=censored,
        dilution=dilution,
        missing=missing,
        incomplete=incomplete,
        sheet=sheet,
    )
    table, specification = specify(data, reading, known, states, dependence, validation)
    if shrink:
        require_shrinkable(specification, bool(formulas), control)
        with progress("Fitting", control.progress) as report:
            return shrunken_fit(specification, control, report)
    return fit_specified(table, specification, formulas, control, variance, slopes)


def fit_specified(
    table: Table,
    specification: Specification,
    formulas: Mapping[str, Any],
    control: Control,
    variance: str = "auto",
    slopes: str = "by_state",
) -> Fit:
    """The fit of a model whose data have been read. The other arguments are those of `fit_latent`, already checked."""
    study = specification.study
    if reading_of(formulas)["effects"]:
        # Imported here, since it needs formulaic.
        from emdx.estimators.latent.groups.grouped_fit import grouped_fit

        with progress("Fitting", control.progress) as report:
            return grouped_fit(table, specification, formulas, control, variance, report)
    if not study.sampling_design.independent:
        refuse_unused(
            "with cluster= or survey=, which need the sandwich", variance=variance not in ("auto", "sandwich")
        )
        variance = "sandwich"
    if not study.crowd:
        rows = table.rows if formulas or study.by_row else None
        specification = replace(specification, backend=backends.choose(control, rows))
    with progress("Fitting", control.progress) as report:
        if formulas:
            # Imported here, since it needs formulaic.
            from emdx.estimators.latent.regression_search import regression_problem, with_covariates

            problem = regression_problem(table, specification, formulas, slopes == "shared", control)
            return conclude(with_covariates(problem, report), variance, formulas, _devices_of(problem))
        _require_identified(table, specification)
        problem, devices = _without_formulas(specification, control)
        return conclude(search.without_covariates(problem, report), variance, formulas, devices)


def _require_identified(table: Table, specification: Specification) -> None:
    """Refuse a model with no formula that is not identified, with a hint if the table looks to be in long form."""
    if specification.study.crowd:
        identifiability.require_identified_crowd(specification.study)
        return
    try:
        identifiability.require_identified(specification)
    except NotIdentifiedError as error:
        raise NotIdentifiedError(f"{error}{looks_long.hint(table, specification.study.names)}") from None


def _without_formulas(specification: Specification, control: Control) -> tuple[LatentProblem, backends.Chosen]:
    """The problem, and the devices that it runs on. Rows may be spread over several, but a table takes one."""
    if specification.study.by_row:
        problem = LatentProblem.of(specification, control)
        return problem, _devices_of(problem)
    devices = backends.Chosen((backends.CPU,))
    if specification.backend == backends.JAX:
        from emdx.engine.compute.devices import for_table

        devices = for_table(control.devices)
    specification = replace(specification, devices=devices.names[:1])
    return LatentProblem.of(specification, control), backends.Chosen(specification.devices, devices.cautions)


def _devices_of(problem: LatentProblem) -> backends.Chosen:
    """The devices that a problem's rows were laid out for."""
    return backends.Chosen(problem.rows.devices, problem.rows.cautions)


def formulas_of(prevalence: Any, accuracy: Any, selection: Any, slopes: str) -> dict[str, Any]:
    """The formulas that were given, by the names of their arguments. It also checks `slopes`."""
    one_of("slopes", slopes, ("by_state", "shared"))
    if accuracy is None:
        refuse_unused("without accuracy=", slopes=slopes != "by_state")
    given = {"prevalence": prevalence, "accuracy": accuracy, "selection": selection}
    return {key: text for key, text in given.items() if text is not None}


def reading_of(formulas: Mapping[str, Any]) -> dict[str, Any]:
    """The `formulas` and the `effects` of a `Reading`, with terms such as (1 | herd) taken out of the prevalence."""
    if "prevalence" not in formulas:
        return {"formulas": formulas, "effects": []}
    fixed, terms = without_effects("prevalence", formulas["prevalence"])
    return {"formulas": {**formulas, "prevalence": fixed}, "effects": [name for names in terms for name in names]}


def specify(
    data: Any, reading: Reading, known: Any, states: int | None = None, dependence: Any = None, validation: Any = None
) -> tuple[Table, Specification]:
    """The data as a table, and the model's specification, with its arguments checked against the data."""
    controls = validation if isinstance(validation, str) else None
    table, reading = opened(data, replace(reading, repeats=True, controls=controls))
    matrices = read_known(known, list(reading.tests))
    if states is None and matrices:
        states = len(next(iter(matrices.values())))
    sizes = {name: matrix.shape[1] for name, matrix in matrices.items()}
    table, study = read_study(table, reading, states, sizes)
    return table, Specification.of(study, matrices, dependence, validation)


def _needing_dense_storage(arguments: Mapping[str, Any], variance: str, control: Control) -> list[str]:
    """The arguments that were given and that a crowd's sparse storage cannot serve, each as "name=" for a refusal."""
    given = [
        name for name, value in arguments.items() if (value if isinstance(value, dict | list) else value is not None)
    ]
    if variance not in ("auto", "information"):
        given.append("variance")
    if control.backend == backends.JAX:
        given.append("backend")
    if control.devices is not None:
        given.append("devices")
    return [f"{name}=" for name in given]
