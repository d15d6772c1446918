"""From the maximum of a latent model to its `Fit`: standard errors, warnings, and a description."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from emdx.core.arrays import Margin
from emdx.engine.compute.backends import Chosen
from emdx.engine.sem import Sem
from emdx.estimators.common import finished
from emdx.estimators.latent.checks import CHECKS, with_bias_of_held_groups
from emdx.estimators.latent.continuous.examination import equally_likely
from emdx.estimators.latent.latent_analysis import Latent
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.raters.crowd_covariance import is_exact
from emdx.estimators.latent.search import SAME_MAXIMUM, Optimum
from emdx.estimators.latent.specification import Specification
from emdx.inference.catalogue import Catalogue
from emdx.inference.defaults.default_method import MANY_ROWS
from emdx.inference.estimate import MAX_AUTO_PROFILED
from emdx.report.descriptions import of_latent
from emdx.results.analysis import catalogue_of
from emdx.results.fit import Fit


def conclude(optimum: Optimum, variance: str, formulas: Mapping[str, Any], devices: Chosen) -> Fit:
    """The fit at this optimum. `variance` and `formulas` are the user's arguments, and `devices` is where it ran."""
    problem, maxima, study = optimum.problem, optimum.maxima, optimum.problem.study
    if variance == "auto":
        variance = "sem" if _is_small(problem) and not (formulas or study.crowd) else "information"
    estimate, sem = _estimate_at(optimum, variance)
    of_the_search = (with_bias_of_held_groups(warning, estimate) for warning in optimum.warnings)
    warnings = [*devices.cautions, *of_the_search, *(warning for check in CHECKS for warning in check(estimate))]
    record = of_latent.ConvergenceRecord(
        steps=estimate.steps,
        starts=estimate.starts,
        starts_at_best=estimate.starts_at_best,
        starts_failed=int((~np.isfinite(maxima.loglik)).sum()),
        loglik=float(maxima.loglik[0] + problem.loglik_offset),
        n_params=problem.n_params,
        nodes=problem.model.nodes,
        converged=estimate.converged,
        exact=not study.crowd or is_exact(study),
    )
    specification, examined = problem.specification, estimate.examined
    analysis = Latent(
        study=study,
        catalogue=catalogue_for(specification, shared_accuracy="accuracy" not in formulas, **examined.of_catalogue),
        estimate=estimate,
        standard=specification.standard,
        description=of_latent.description(specification, record, formulas, variance, examined.on_shape),
        control=problem.control,
        distribution_checks=examined.checks,
    )
    if formulas:
        # This pass over the rows is made now, while every process of a job is here to take part.
        estimate.covariance_factors([Margin((), (study.states,))])
        analysis = _with_formulas_described(analysis, formulas, optimum.ignoring_selection)
    history = maxima.history[0][np.isfinite(maxima.history[0])] + problem.loglik_offset
    return finished(
        analysis,
        record.loglik,
        record.n_params,
        warnings,
        converged=estimate.converged,
        iterations=estimate.steps,
        sem=sem,
        history=tuple(history.tolist()),
        starts=estimate.starts,
        starts_at_best=estimate.starts_at_best,
        devices=devices.names,
    )


def _estimate_at(optimum: Optimum, variance: str) -> tuple[LatentEstimate, Sem | None]:
    """The estimate, with its covariance by this method; and SEM's diagnostics, unless it has no dense covariance."""
    problem, theta, maxima, separating = optimum.problem, optimum.theta, optimum.maxima, optimum.separating
    converged = bool(maxima.converged[0])
    other = equally_likely(problem, theta) if problem.study.numbers else None
    if other is not None:
        # The parameters that the data leave open are held fixed, as infinite coefficients are.
        left_open = np.eye(theta.shape[1])[:, other[0] != theta[0]]
        separating = left_open if separating is None else np.hstack([left_open, separating])
    covariance = sem = None
    if converged and not problem.study.crowd:
        # The search's last derivatives still hold, unless the states have since been reordered.
        last_pass = maxima.last_pass[0] if (theta == maxima.theta[0]).all() else None
        covariance, variances = problem.covariance(theta, variance, last_pass, separating)
        sem = variances.report(*problem.free_parameters(theta)) if problem.reports_sem else None
    estimate = LatentEstimate(
        problem,
        theta,
        covariance,
        converged,
        separating=separating,
        equally_likely=other,
        local_maxima=None if problem.design or problem.study.crowd else optimum.local_maxima(),
        reversed_gain=optimum.reversed_gain,
        steps=int(maxima.steps[0]),
        starts=len(maxima.loglik),
        starts_at_best=int((maxima.loglik > maxima.loglik[0] - SAME_MAXIMUM).sum()),
    )
    return estimate, sem


def _is_small(problem: LatentProblem) -> bool:
    """Whether it has few enough parameters and rows for SEM to be quick."""
    many_rows = problem.study.by_row and len(problem.study.rows) > MANY_ROWS
    return problem.n_params <= MAX_AUTO_PROFILED and not many_rows


def _with_formulas_described(analysis: Latent, formulas: Mapping[str, Any], ignoring: Optimum | None) -> Latent:
    """The analysis with its formulas in its description. `ignoring` is the optimum without any model of selection."""
    design = analysis.estimate.problem.design
    assert design is not None
    notes = [] if ignoring is None else [_reliance_on_selection(analysis, ignoring)]
    description = of_latent.with_formulas(
        analysis.description, formulas, design.shared_slopes, design.reader.notes(), notes
    )
    return replace(analysis, description=description)


def _reliance_on_selection(analysis: Latent, ignoring: Optimum) -> str:
    """The note on how far the estimates move if verification is taken not to depend on the state."""
    quantities = analysis.catalogue.quantities(None, (1, 1))
    shown = [quantity for quantity in quantities if quantity.intrinsic and quantity.key.group is None][:4]
    estimates = LatentEstimate(ignoring.problem, ignoring.theta), analysis.estimate
    moves = []
    for quantity in shown or quantities[:1]:
        at_random, fitted = (quantity.value(estimate.tables(quantity.margins)[0])[0] for estimate in estimates)
        moves.append((quantity.key, at_random, fitted))
    of_the_state = analysis.coefficients().iloc[-1]
    return of_latent.reliance_on_selection(of_the_state.estimate, of_the_state.std_error, moves)


def catalogue_for(specification: Specification, **options: Any) -> Catalogue:
    """The `Catalogue` of a latent model, with its references and dependent tests. `options` are further fields."""
    study = specification.study
    return catalogue_of(
        study,
        known=frozenset(study.names[test] for test in specification.known),
        partly_known=specification.partly_known,
        dependent=specification.dependent,
        covarying=tuple((factor.tests, factor.states) for factor in specification.factors if len(factor.tests) > 1),
        **options,
    )
