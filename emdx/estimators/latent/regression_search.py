"""The maximum of a latent regression, which has formulas for prevalence, accuracy or selection."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import Array, Margin
from emdx.data.table import Table
from emdx.engine.maximise import logliks
from emdx.engine.sem import complete_information
from emdx.errors import EmdxError, FitWarning
from emdx.estimators import equations
from emdx.estimators.latent import identifiability, search
from emdx.estimators.latent.latent_data import RowData
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.regression.regression_design import RegressionDesign
from emdx.estimators.latent.saturated_pools import at_the_far_end
from emdx.estimators.latent.search import Optimum, Report
from emdx.estimators.latent.specification import Specification
from emdx.models.guess import Guess
from emdx.models.latent_model import LatentModel
from emdx.models.parts.random_effect import NODES
from emdx.models.parts.selection import Selection

_SMALL = 4 * 10**6
"""Up to this product of subjects, quadrature nodes and parameters, several starts are tried."""
_BY_CHANCE = 0.001
"""The p-value above which an infinite maximum's gain over a finite one is put down to chance."""
_SHIFTS = (0.0, 1.5, -1.5, 3.0, -3.0)
"""The log odds ratios of verification on the true state from which a model of selection starts."""


def regression_problem(
    table: Table, specification: Specification, formulas: Mapping[str, Any], shared_slopes: bool, control: Control
) -> LatentProblem:
    """The problem with these formulas, whose covariates are read from the `table`."""
    with peers.together():
        design, frame = RegressionDesign.of(table, specification, formulas, shared_slopes)
        specification, model = design.specification, design.model(NODES)
        data = RowData.of(specification, model, design.columns(table, specification.study, frame), control)
        design.check(data.rows)
    return LatentProblem(specification, model, data, control, design)


def with_covariates(problem: LatentProblem, report: Report, identified: bool = False) -> Optimum:
    """The optimum of a problem with formulas.

    It raises `NotIdentifiedError` if the model is not, unless the caller has found it `identified` already.
    """
    design = problem.design
    assert design is not None
    plain_identified = identifiability.is_identified(problem.specification)
    if not identified and (problem.has_formula("selection") or not plain_identified):
        identifiability.require_identified_regression(problem)
    at_random = replace(problem, design=design.without_selection()).with_nodes(NODES)
    optimum = _ignoring_selection(at_random, plain_identified, report)
    if problem.study.pooling:
        optimum = optimum._replace(theta=at_the_far_end(optimum.problem, optimum.theta))
    if problem.has_formula("selection"):
        optimum = _with_selection(problem, optimum, report)
    if (separating := _separating(optimum)) is None:
        return optimum
    terms = equations.separating_terms(design.equations(optimum.problem.model), separating)
    return optimum._replace(separating=separating, warnings=(*optimum.warnings, *equations.separation(terms)))


def _ignoring_selection(problem: LatentProblem, plain_identified: bool, report: Report) -> Optimum:
    """The optimum of a problem with no model of selection.

    If the model without covariates is identified, its fit is the first start, and on large data the only one.
    """
    small = problem.rows.subjects * problem.model.nodes_in_all * problem.model.space.size <= _SMALL
    count = problem.control.starts or (search.STARTS if small or not plain_identified else 1)
    starts = search.starts_for(problem, count)
    if plain_identified:
        plain = search.without_covariates(LatentProblem.of(problem.specification, problem.control))
        problem = problem.with_nodes(plain.problem.model.nodes)
        starts[0] = _start_from(plain, problem.model)
    highest = search.until_reached(problem, starts, report)
    if problem.study.numbers and plain_identified and count > 1:
        return _unless_accidental(highest, partial(search.best, problem, starts[:1], report))
    return highest


def _start_from(plain: Optimum, model: LatentModel) -> Array:
    """The parameters of the regression `model` that match the fit without covariates, with slopes of 0."""
    plain_model, tabulation = plain.problem.model, plain.problem.tabulation()
    loadings = np.abs(plain_model.effect_loadings(plain.theta[0])).tolist()
    guess = Guess(
        joint=tabulation.tables(plain.theta, [Margin((), (model.states,))])[0],
        tables={test: table[0] for test, table in enumerate(tabulation.classification(plain.theta))},
        loading=float(np.mean(loadings or [0])),
    )
    fitted = dict(plain_model.split(plain_model.off_the_boundary(plain.theta)[0]))
    return np.concatenate([fitted[part] if part in fitted else part.start(guess) for part in model.parts])


def _unless_accidental(highest: Optimum, nearest: Callable[[], Optimum]) -> Optimum:
    """The `nearest` maximum, if it is finite and the `highest` is an infinite one that beats it only as chance might.

    A test's few errors can be fenced into a corner of the covariates. It then passes for perfect everywhere else,
    which shifts the states' means by several of their standard errors.
    """
    if (separating := _separating(highest)) is None:
        return highest
    with suppress(EmdxError):
        lower = nearest()
        gain = float(highest.maxima.loglik[0] - lower.maxima.loglik[0])
        by_chance = search.SAME_MAXIMUM < gain < chdtri(separating.shape[1], _BY_CHANCE) / 2
        if by_chance and lower.maxima.converged[0] and _separating(lower) is None:
            message = (
                f"Another maximum has a log-likelihood {gain:.2g} higher, but infinite coefficients, which a few "
                "subjects can bring about by chance. It was passed over for the one nearest the fit without "
                "covariates. Fewer terms make such accidents rarer."
            )
            return lower._replace(warnings=(FitWarning("accidental_maximum", message),))
    return highest


def _with_selection(problem: LatentProblem, ignoring: Optimum, report: Report) -> Optimum:
    """The optimum with selection, from the one `ignoring` it with the diseased made more and less often verified."""
    simpler = ignoring.problem.model
    problem = problem.with_nodes(simpler.nodes)
    model, fitted = problem.model, dict(simpler.split(simpler.off_the_boundary(ignoring.theta)[0]))
    selection = model.find(Selection)[0]
    shifted = (selection.with_intercepts(shift * np.linspace(-0.5, 0.5, model.states)) for shift in _SHIFTS)
    starts = np.array([np.concatenate([fitted.get(part, values) for part in model.parts]) for values in shifted])
    optimum = search.best(problem, starts[: problem.control.starts], report)
    return optimum._replace(warnings=ignoring.warnings, ignoring_selection=ignoring)


def _separating(optimum: Optimum) -> Array | None:
    """The directions (parameters, directions) in which a converged fit's coefficients are infinite, or None."""
    if not optimum.maxima.converged[0]:
        return None
    model, problem, theta = optimum.problem.model, optimum.problem.for_engine(), optimum.theta
    coordinates, last_pass = model.coordinates(theta), optimum.maxima.last_pass[0]
    coefficients = np.array([parameter.coefficient for parameter in model.parameters])
    if last_pass is not None and equations.well_determined(
        last_pass.complete[0][np.ix_(coefficients, coefficients)], problem.subjects
    ):
        return None

    def information_at(point: Array) -> Array:
        among_free = coefficients[coordinates.kept[0]]
        return complete_information(problem, point, coordinates)[0][np.ix_(among_free, among_free)]

    def fall(step: Array) -> float:
        further = theta.copy()
        further[0, coefficients] += step
        return float((logliks(problem, theta) - logliks(problem, further))[0])

    directions = equations.separating_directions(
        theta[0, coefficients],
        information_at(theta),
        problem.subjects,
        lambda: information_at(theta * ~coefficients),
        fall,
    )
    separating = np.zeros((model.space.size, directions.shape[1]))
    separating[coefficients] = directions
    return separating if separating.size else None
