"""Partial verification when who was verified depends on covariates too."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emdx.control import Control
from emdx.core import peers
from emdx.core.arguments import one_of, refuse_unused
from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.phrases import counted, listing
from emdx.core.progress import progress
from emdx.core.weights import kish_size
from emdx.data.coding.miscoding import weighted_as_probabilities
from emdx.data.coding.scores import Score
from emdx.data.formulas.covariates import Covariate
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.engine.compute import backends
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor
from emdx.errors import DataError, FitWarning, issue
from emdx.estimators import equations
from emdx.estimators.common import finished, not_converged, too_few_to_measure
from emdx.estimators.rows import Rows
from emdx.estimators.verification import logits
from emdx.estimators.verification.adjusted_design import AdjustedDesign
from emdx.estimators.verification.adjusted_estimate import AdjustedEstimate, settled
from emdx.estimators.verification.known_probabilities import check_probabilities
from emdx.inference.coefficients import Coefficients
from emdx.inference.estimate import Estimate
from emdx.models import logit
from emdx.models.adjustment import METHODS, Adjustment, PassTotals, summarise
from emdx.report.descriptions import of_verification
from emdx.report.overview import Description
from emdx.results.analysis import Analysis, Trait, catalogue_of, with_truth
from emdx.results.fit import Fit

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood

_COMPARE = "Compare method='fi', which uses no weights, and so takes no propensity= or probability=."
_COLUMN_SUFFIX = re.compile(r"\[[^]]*\](?=:|$)")
"""The brackets that tell one column of a term from another, such as "[T.b]" in "C(site)[T.b]"."""


@dataclass(frozen=True)
class Method:
    """The arguments of `fit_verification` that concern covariates, with method= as `name`.

    `fit_roc` adds its `scores`, and sets `complete` when everyone was verified and no regression is needed.
    """

    name: str
    covariates: Any
    propensity: Any
    probability: Any
    engine: str
    scores: tuple[Score, ...] = ()
    complete: bool = False

    def __post_init__(self) -> None:
        one_of("method", self.name, METHODS)
        one_of("engine", self.engine, logits.ENGINES)
        if self.name not in ("ipw", "dr"):
            refuse_unused(
                f"with method={self.name!r}, only with 'ipw' or 'dr'",
                propensity=self.propensity,
                probability=self.probability,
            )
        if self.probability is not None:
            refuse_unused(
                "with probability=, which gives the probability of being verified", propensity=self.propensity
            )


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns: the estimate, the `totals` of the last pass over the rows, and how it was fitted.

    `separating` has a column for each direction in which the coefficients are heading for infinity.
    """

    estimate: AdjustedEstimate
    totals: PassTotals
    engine: str
    steps: int
    separating: Array


def solve(design: AdjustedDesign, model: Adjustment, rows: Rows, engine: str, control: Control) -> Solution:
    """Fit the model's regressions, look for separation, and return the estimate with its sandwich covariance.

    If statsmodels gives no usable fit, emdx's own Newton's method takes over.
    """
    problem = rows.problem(model)
    theta = np.zeros((1, model.space.size))
    steps = np.zeros(1)
    only = np.zeros(1, int)
    engine = logits.choose_engine(engine, model, rows)
    if model.logits:
        fitted = logits.by_statsmodels(model, rows, control) if engine == "statsmodels" else None
        engine = engine if fitted else "jax"
        theta, steps = fitted or logits.by_newton(problem, theta, control)
    summary = problem.summed(summarise, only, theta, static=(True,))

    def at(point: Array) -> PassTotals:
        return problem.summed(summarise, only, point, static=(True,))

    # A logit's log-likelihood is concave, so its slope at the end of a step bounds its fall.
    separating = equations.separating_directions(
        theta[0],
        summary.information[0],
        rows.subjects,
        lambda: at(0 * theta).information[0],
        lambda step: -float(at(theta + step).gradient[0] @ step),
    )
    study = design.study
    cells = np.ravel_multi_index(
        (np.arange(study.groups)[:, None], *design.patterns.T), (study.groups, *study.sizes)
    ).ravel()
    places = study.group * model.patterns + np.maximum(design.pattern_codes(study), 0)
    verified = kish_size(
        *(
            np.bincount(places, weights * (study.status != MISSING), len(cells))
            for weights in (study.counts, study.squares)
        )
    )
    estimate = AdjustedEstimate(model, rows, control, (study.groups, *study.sizes), cells, theta, verified=verified)
    return Solution(estimate.solved(problem, summary), summary, engine, int(steps[0]), separating)


def fit_adjusted(table: Table, study: Study, method: Method, control: Control, warnings: list[FitWarning]) -> Fit:
    """The covariate-adjusted fit by `method`, carrying the caller's `warnings` before its own."""
    formulas = {"covariates": method.covariates, "propensity": method.propensity}
    with progress("Fitting", control.progress):
        with peers.together():
            design, frame = AdjustedDesign.of(
                table, study, method.covariates, method.propensity, method.probability, method.scores
            )
            method = replace(method, name="naive", propensity=None) if method.complete else method
            study = design.study
            model = design.model(method.name, _backend(method, control, table.rows))
            columns = design.columns(table, study, frame, method.name == "ml") | design.known_probabilities(table)
            cost = model.row_cost * 4 + study.groups * model.patterns * model.states
            rows = Rows.of(study, columns, {"effects": design.effects}, model, cost, control)
            design.check(model, rows, frame)
            if method.probability is not None:
                warnings = [*warnings, *check_probabilities(study, rows, method.probability, method.name)]
        solution = solve(design, model, rows, method.engine, control)
    analysis = Adjusted(
        study=study,
        catalogue=catalogue_of(study),
        estimate=solution.estimate,
        standard=study.status,
        description=_description(design, method, solution),
        control=control,
        design=design,
        method=method,
        solution=solution,
    )
    converged = bool(settled(solution.totals, rows)[0])
    loglik = float(solution.totals.loglik[0]) if method.name == "ml" else np.nan
    warnings = [*warnings, *rows.cautions, *_unused(formulas, method, model), *_warnings(design, solution, converged)]
    if design.study.sampling_design.weighted and method.probability is not None:
        warnings += weighted_as_probabilities(design.study, rows.column("probability"))
    warnings += too_few_to_measure(study)
    return finished(
        analysis,
        loglik,
        model.space.size,
        warnings,
        converged=converged,
        iterations=solution.steps,
        devices=rows.devices,
    )


def _backend(method: Method, control: Control, rows: int) -> str:
    """The array backend: JAX if engine="jax" was asked for and `control` names none, or else the usual choice."""
    named = method.engine == JAX and control.backend == "auto"
    return JAX if named else backends.choose(control, rows)


def _unused(formulas: Mapping[str, Any], method: Method, model: Adjustment) -> Iterator[FitWarning]:
    """Yield a warning for each of covariates= and propensity= that was given but enters no regression."""
    used = {key for regression in model.logits for key in regression.designs}
    for argument, key in (("covariates", "x"), ("propensity", "z")):
        if formulas[argument] is not None and key not in used:
            reason = (
                "everyone was verified, so the estimates need"
                if method.complete
                else f"method={method.name!r} as given fits"
            )
            yield FitWarning("unused_covariates", f"{argument}= has no effect here: {reason} no model that uses it.")


def _warnings(design: AdjustedDesign, solution: Solution, converged: bool) -> Iterator[FitWarning]:
    """Yield the warnings of non-convergence, separation, extreme weights, and empty or negative cells.

    It raises `DataError` if separation leaves some subjects with no probability of being verified, so that positivity
    fails.
    """
    estimate, study = solution.estimate, design.study
    if not converged:
        yield not_converged(f"Newton's method had not settled after {solution.steps} steps. Try a simpler formula")
        return
    terms = equations.separating_terms(design.equations(estimate.model), solution.separating)
    if (never := solution.totals.weights[0, 2]) and "verification" in terms:
        others = "some others" if study.sampling_design.weighted else counted(never, "other")
        raise DataError(
            f"No verified subject is like {others}, set apart by "
            f"{listing(terms['verification'])}, so no "
            "weight can stand for them. Merge them with similar subjects, or leave them out of the study's population."
        )
    # A pattern in which everyone was verified has an infinite coefficient, and a weight of exactly 1.
    expected = {"Intercept", *design.effect_names, *design.designs.get("zt", design.designs["xt"]).names}
    if study.verified == study.subjects or expected.issuperset(terms.get("verification", ())):
        terms.pop("verification", None)
    yield from equations.separation(terms)
    # Kish's effective sample size of the inverse weights, divided by the verified's mean sampling weight.
    total, squares, _ = solution.totals.weights[0]
    weight = study.counts[study.status != MISSING].sum() / max(study.verified, 1)
    if squares and (effective := total**2 / squares / weight) < study.verified / 4:
        yield FitWarning(
            "extreme_weights",
            f"A few subjects carry most of the inverse weights: the {study.verified:,} verified have an "
            "effective sample "
            f"size of {effective:,.0f}. The estimates are unstable. {_COMPARE}",
        )
    margins = [Margin((test,), (study.states, size)) for test, size in enumerate(study.sizes)]
    if edges := [
        study.names[m.tests[0]]
        for m, cells in zip(margins, estimate.tables(margins), strict=True)
        if (cells == 0).any()
    ]:
        yield FitWarning(
            "boundary",
            f"Some result of {listing(edges)} was never seen in some state, which puts measures at the end of "
            "their range. Those have a one-sided interval, and no standard error.",
        )
    margins += [margin._replace(group=group) for margin in margins for group in range(study.groups)]
    if negative := {
        study.names[m.tests[0]] for m, cells in zip(margins, estimate.tables(margins), strict=True) if cells.min() < 0
    }:
        yield FitWarning(
            "out_of_range",
            f"The doubly robust table of {listing(sorted(negative, key=str))} has a negative cell, so some "
            "measures were "
            f"cut to their range. A model is wrong or the data are thin. {_COMPARE}",
        )


def _description(design: AdjustedDesign, method: Method, solution: Solution) -> Description:
    """The summary's account of the method: each regression's terms, the covariates used, and what fitted them."""
    model = solution.estimate.model
    library = "statsmodels" if solution.engine == "statsmodels" else "JAX" if model.backend == JAX else "NumPy"
    # A category's or a spline's columns make one term.
    terms = {
        logit.name: list(dict.fromkeys(_COLUMN_SUFFIX.sub("", name) for name in design.terms(logit.designs).names))
        for logit in model.logits
    }
    used = {
        name
        for logit in model.logits
        for key in logit.designs
        if key in design.designs
        for name in design.designs[key].variables
    }
    columns = [covariate.name for covariate in design.reader.covariates if covariate.name in used]
    return of_verification.adjusted(design.study, method, terms, columns, library, design.reader.notes())


def _risks(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    """P(state | results, covariates) for a block's rows, from the disease regression, which is the model's first."""
    disease, coefficients = next(iter(model.split(theta).items()))
    return logit.probabilities(coefficients, disease.design(block))


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjusted(Analysis):
    """The analysis behind a fit of `fit_verification` with covariates, or with a method other than the closed form."""

    traits = (Trait.ADJUSTED,)

    estimate: AdjustedEstimate
    design: AdjustedDesign
    method: Method
    solution: Solution

    @property
    def lacks_the_unverified(self) -> bool:
        if self.method.probability is None or self.study.verified < self.study.subjects:
            return False
        rows = self.estimate.rows
        return bool(peers.total(rows.weights @ (rows.column("probability") < 1)))

    def coefficients(self) -> pd.DataFrame:
        estimate = self._with_logits()
        fitted_equations = self.design.equations(estimate.model)
        return equations.coefficients(
            fitted_equations,
            estimate.theta[0],
            estimate.covariance_factor[: estimate.theta.size],
            self.solution.separating,
        )

    def linear_coefficients(self) -> Coefficients:
        return equations.as_linear(self.design.equations(self.estimate.model), self.estimate)

    def log_likelihood(self) -> "LogLikelihood":
        """The log-likelihood as a function of the standardised coefficients. Only method="ml" has one."""
        from emdx.engine.log_likelihood import about

        if self.method.name != "ml":
            raise DataError(f"method={self.method.name!r} maximises no likelihood. Fit with method='ml'.")
        model = self.estimate.model
        rows = self.estimate.rows
        theta = self.estimate.theta[0]
        names = list(equations.coefficient_names(self.design.equations(model)).values())
        return about(model, rows.all_blocks(), theta, np.arange(len(theta)), np.eye(len(theta)), names)

    def statsmodels_results(self) -> dict[str, Any]:
        return self._statsmodels_results

    @cached_property
    def _statsmodels_results(self) -> dict[str, Any]:
        estimate = self._with_logits()
        fitted = estimate.model.split(estimate.theta[0]).items()
        return {
            weights.name: logits.statsmodels_result(weights, self.design.terms(weights.designs), theta, estimate.rows)
            for weights, theta in fitted
        }

    def _with_logits(self) -> AdjustedEstimate:
        """The estimate, or a `DataError` if the fit has no regression."""
        if not self.estimate.model.logits:
            raise DataError("This fit needed no regression. For a model of the disease, fit with method='fi'.")
        return self.estimate

    def _refitted(self, method: str) -> AdjustedEstimate:
        """The estimate by another `method` on the same rows and covariates. Use its regressions, not its table."""
        uncorrected = self.method.name == "naive" and not self.method.complete
        if uncorrected or self.method.propensity is not None or self.method.probability is not None:
            raise DataError(
                "This needs a model of the disease whose covariates explain who was verified. Fit with method='fi', "
                "with all those covariates in covariates=, and with no propensity= or probability=."
            )
        rows = self.estimate.rows
        # The table over the fitted rows is not wanted here, so their other patterns need not be either.
        spare = np.zeros((len(rows.blocks.weights), len(self.design.patterns), *rows.blocks.rows["xt"].shape[1:]))
        rows = rows.with_column("xt_all", spare)
        model = self.design.model(method, self.estimate.model.backend)
        self.design.require_independent(model, rows)
        solution = solve(self.design, model, rows, "jax", self.control)
        issue(_warnings(self.design, solution, bool(settled(solution.totals, rows)[0])))
        return solution.estimate

    @cached_property
    def _conditional(self) -> AdjustedEstimate:
        """The estimate by "ml", refitted if need be.

        Accuracy at given covariates needs the models of disease and of the results, whatever the method.
        """
        return self.estimate if self.method.name == "ml" else self._refitted("ml")

    @cached_property
    def _of_the_disease(self) -> AdjustedEstimate:
        """An estimate that has a regression of disease: this one, or a refit by "fi" if the method fits none."""
        return self._refitted("fi") if self.method.name in ("ipw", "naive") else self.estimate

    def covariates(self) -> dict[str, Covariate]:
        return {covariate.name: covariate for covariate in self.design.reader.covariates}

    def at(self, table: Table) -> Estimate:
        return self._conditional.moved(self.design.at(table))

    def risks(self, table: Table | None) -> Array:
        estimate = self._of_the_disease
        study, rows = self.study, estimate.rows
        if table is not None:
            study = self.study.recode_once(table)
            design = self.design.of_the_disease()
            frame = design.reader.frame(table, study)
            rows = Rows.loose(design.columns(table, study, frame, False), table.rows, {"effects": self.design.effects})
        # The appended True is for rows in no pattern, whose index is MISSING, or -1.
        unseen = np.append(self.design.pattern_codes(study) == MISSING, True)[study.rows]
        return with_truth(
            study, np.where(unseen, np.nan, rows.by_row(_risks, estimate.model, estimate.theta, estimate.rows)).T
        )
