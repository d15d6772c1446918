"""Fit the logistic regressions that correct for partial verification, by statsmodels or by Newton's method."""

import warnings
from typing import Any

import numpy as np

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import Array
from emdx.engine.compute.backends import CPU
from emdx.engine.compute.threads import serial_blas
from emdx.engine.convergence import close_enough
from emdx.engine.em import run_em
from emdx.engine.problem import Problem
from emdx.errors import DataError
from emdx.estimators.equations import Terms
from emdx.estimators.rows import Rows
from emdx.models.adjustment import Adjustment, Logit, newton_terms

ENGINES = ("auto", "statsmodels", "jax")
_MOST_STATSMODELS_ROWS = 50_000
_MOST_EXPANDED = 10**7
_NEWTON_STEPS = 50
_SAMPLED_STEPS = 10
_SUBSAMPLE_TOLERANCE = 0.1
_SEPARATING = 15
"""A coefficient this large, on a standardised column, is on its way to infinity."""


def choose_engine(engine: str, model: Adjustment, rows: Rows) -> str:
    """Resolve engine="auto" to "statsmodels" or "jax", which stands for emdx's own solver on either backend.

    That solver takes large data, other devices, and a multinomial regression with counts or weights, which statsmodels'
    MNLogit would ignore.
    """
    if engine == "statsmodels":
        peers.require_one("engine='statsmodels'")
    weighted_multinomial = (rows.size != rows.subjects or rows.sampling_design.weighted) and any(
        regression.outcomes > 2 for regression in model.logits
    )
    if engine == "auto":
        return (
            "jax"
            if rows.size > _MOST_STATSMODELS_ROWS or weighted_multinomial or rows.devices != (CPU,)
            else "statsmodels"
        )
    return engine


def by_newton(problem: Problem, starts: Array, control: Control) -> tuple[Array, Array]:
    """Fit by Newton's method from each start. Return the coefficients (starts, coefficients) and the steps taken.

    Convergence is quadratic, so a last step of about sqrt(tolerance) leaves an error of about the tolerance.
    """
    limit = min(_NEWTON_STEPS, control.max_iterations)
    if problem.large and (sampled := _newton_from_subsample(problem, starts, limit)) is not None:
        return sampled
    # The model has no latent variable, so each step of the EM loop is a Newton step.
    state = run_em(problem, starts, np.arange(len(starts)), np.sqrt(control.tolerance) / 10, limit, accelerate=False)
    return state.image, state.steps


def _newton_from_subsample(problem: Problem, starts: Array, limit: int) -> tuple[Array, Array] | None:
    """Newton's method on all the rows, warm-started from a fit to a subsample. It returns what `by_newton` does.

    It returns None if the subsample's fit does not converge, if a later step is not under half the one before, or at
    the `limit` of steps. A step's length is its largest absolute element.
    """
    sample, theta, steps = problem.sample(), starts, 0
    length = np.inf
    with serial_blas():
        while length > _SUBSAMPLE_TOLERANCE and steps < min(limit, _SAMPLED_STEPS):
            step = _newton_step(sample, theta)
            theta, length, steps = theta + step, np.abs(step).max(), steps + 1
    theta, length, steps = peers.first((theta, length, steps))
    if not length <= _SUBSAMPLE_TOLERANCE:
        return None
    # So the first step must be shorter than 1, and cannot be the last.
    previous = 2.0
    while steps < limit:
        step = _newton_step(problem, theta)
        theta, length, steps = theta + step, np.abs(step).max(), steps + 1
        if not length < previous / 2:
            return None
        # Under quadratic convergence the next step is C * length**2, where C = length / previous**2.
        if length**3 / min(previous, 1) ** 2 < close_enough(problem.subjects) and previous < 2:
            return theta, np.array([steps])
        previous = length
    return None


def _newton_step(problem: Problem, theta: Array) -> Array:
    """NaN where the information is singular."""
    terms = problem.summed(newton_terms, np.zeros(1, dtype=int), theta)
    try:
        return np.hstack([np.linalg.solve(information[0], gradient[0]) for gradient, information in terms])
    except np.linalg.LinAlgError:
        return np.full(theta.size, np.nan)


def by_statsmodels(model: Adjustment, rows: Rows, control: Control) -> tuple[Array, Array] | None:
    """Fit each regression by statsmodels. Return the coefficients (1, coefficients) and the most steps that any took.

    It returns None, and leaves the fit to `by_newton`, if one fails, does not converge, or shows separation.
    """
    coefficients, steps = [], 0
    for regression in model.logits:
        design, outcome, weights = _regression_data(regression, rows)
        try:
            result = _fitted(regression, design.T, outcome, weights, None, min(20, control.max_iterations))
        except (np.linalg.LinAlgError, ValueError):
            return None
        record = getattr(result, "mle_retvals", None) or {
            "converged": result.converged,
            "iterations": result.fit_history["iteration"],
        }
        largest = np.abs(result.params).max(initial=0)
        if not record["converged"] or result.params.size != regression.size or not largest < _SEPARATING:
            return None
        coefficients.append(result.params.T.ravel())
        steps = max(steps, record["iterations"])
    return np.concatenate(coefficients)[None], np.array([steps])


def statsmodels_result(regression: Logit, terms: Terms, coefficients: Array, rows: Rows) -> Any:
    """A statsmodels result for one regression, refitted on the unstandardised design from emdx's estimate."""
    if rows.processes > 1:
        raise DataError("statsmodels needs all the rows in one process. Use coefficients().")
    design, outcome, weights = _regression_data(regression, rows)
    try:
        return _fitted(
            regression, terms.original(design), outcome, weights, (coefficients @ terms.to_original().T).ravel(), 5
        )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise DataError(
            f"statsmodels cannot fit the model of {regression.name} ({error}). Use coefficients()."
        ) from None


def _regression_data(regression: Logit, rows: Rows) -> tuple[Array, Array, Array]:
    """The design (columns, rows), outcome codes and weights of the rows with an observed outcome and some weight."""
    block = {name: rows.column(name) for name in rows.blocks.rows if name != "xt_all"} | rows.blocks.shared
    design, observed = regression.design(block), regression.observed(block)
    used = observed.any(axis=0) & (rows.weights > 0)
    return design[:, used], observed.argmax(axis=0)[used], rows.weights[used]


def _fitted(regression: Logit, design: Any, outcome: Array, weights: Array, start: Array | None, steps: int) -> Any:
    from statsmodels.discrete.discrete_model import Logit as BinaryLogit
    from statsmodels.discrete.discrete_model import MNLogit
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Separation and convergence are judged afterwards, the same way for both engines.
        warnings.simplefilter("ignore")
        if regression.outcomes == 2 and (weights != 1).any():
            return GLM(outcome, design, Binomial(), freq_weights=weights).fit(
                start, steps, tol=1e-11, tol_criterion="params"
            )
        if (weights != 1).any():
            # MNLogit ignores weights.
            if (weights % 1).any():
                raise DataError("statsmodels' MNLogit takes no weights. Use engine='auto', and coefficients().")
            if weights.sum() > _MOST_EXPANDED:
                raise DataError(
                    f"statsmodels' MNLogit takes no counts, and these are over {_MOST_EXPANDED:,} subjects. Use "
                    "engine='jax'."
                )
            rows = np.repeat(np.arange(len(weights)), weights.astype(int))
            design, outcome = design.take(rows, axis=0), outcome[rows]
            design = design.reset_index(drop=True) if hasattr(design, "index") else design
        return (BinaryLogit if regression.outcomes == 2 else MNLogit)(outcome, design).fit(
            start, maxiter=steps, disp=False
        )
