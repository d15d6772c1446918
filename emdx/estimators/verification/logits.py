"""Fit an adjustment's logits, by statsmodels or by the engine."""

import warnings
from typing import Any

import numpy as np

from emdx.control import Control
from emdx.core import peers
from emdx.core.arrays import Array
from emdx.engine.compute.backends import CPU
from emdx.engine.convergence import close_enough
from emdx.engine.em import run_em
from emdx.engine.problem import Problem
from emdx.errors import DataError
from emdx.estimators.equations import Terms
from emdx.estimators.rows import Rows
from emdx.models.adjustment import Adjustment, Logit, newton_terms

ENGINES = ("auto", "statsmodels", "jax")
_LARGE = 50_000
_MOST_EXPANDED = 10**7
_NEWTON_STEPS = 50
_SAMPLED_STEPS = 10
_NEAR = 0.1


def choose_engine(engine: str, model: Adjustment, rows: Rows) -> str:
    if engine == "statsmodels":
        peers.require_one("engine='statsmodels'")
    unweightable = (rows.size != rows.subjects or rows.sampling_design.weighted) and any(
        regression.outcomes > 2 for regression in model.logits
    )
    if engine == "auto":
        return "jax" if rows.size > _LARGE or unweightable or rows.devices != (CPU,) else "statsmodels"
    return engine


def by_engine(problem: Problem, starts: Array, control: Control) -> tuple[Array, Array]:
    """The coefficients and the steps taken. Newton's method doubles its digits, so the last step needs only half."""
    limit = min(_NEWTON_STEPS, control.max_iterations)
    if problem.large and (sampled := _from_a_sample(problem, starts, limit)) is not None:
        return sampled
    state = run_em(problem, starts, np.arange(len(starts)), np.sqrt(control.tolerance) / 10, limit, accelerate=False)
    return state.image, state.steps


def _from_a_sample(problem: Problem, starts: Array, limit: int) -> tuple[Array, Array] | None:
    """On large data, a sample's fit is two or three steps from the answer. None if it proves not to be."""
    sample, theta, steps = problem.sample(), starts, 0
    length = np.inf
    while length > _NEAR and steps < min(limit, _SAMPLED_STEPS):
        step = _newton_step(sample, theta)
        theta, length, steps = theta + step, np.abs(step).max(), steps + 1
    theta, length, steps = peers.first((theta, length, steps))
    if not length <= _NEAR:
        return None
    last = 2.0
    while steps < limit:
        step = _newton_step(problem, theta)
        theta, length, steps = theta + step, np.abs(step).max(), steps + 1
        if not length < last / 2:
            return None
        # Each step is about the square of the last, times a constant that these two give away.
        if length**3 / min(last, 1) ** 2 < close_enough(problem.subjects) and last < 2:
            return theta, np.array([steps])
        last = length
    return None


def _newton_step(problem: Problem, theta: Array) -> Array:
    """NaN where the information is singular."""
    terms = problem.summed(newton_terms, np.zeros(1, dtype=int), theta)
    try:
        return np.hstack([np.linalg.solve(information[0], gradient[0]) for gradient, information in terms])
    except np.linalg.LinAlgError:
        return np.full(theta.size, np.nan)


def by_statsmodels(model: Adjustment, rows: Rows, control: Control) -> tuple[Array, Array] | None:
    """None if it fails or never settles, as under separation, which the engine then handles."""
    coefficients, steps = [], 0
    for regression in model.logits:
        design, outcome, weights = _data(regression, rows)
        try:
            result = _fitted(regression, design.T, outcome, weights, None, min(20, control.max_iterations))
        except (np.linalg.LinAlgError, ValueError):
            return None
        record = getattr(result, "mle_retvals", None) or {
            "converged": result.converged,
            "iterations": result.fit_history["iteration"],
        }
        if not record["converged"] or result.params.size != regression.size or not np.abs(result.params).max() < 15:
            return None
        coefficients.append(result.params.T.ravel())
        steps = max(steps, record["iterations"])
    return np.concatenate(coefficients)[None], np.array([steps])


def result_object(regression: Logit, terms: Terms, coefficients: Array, rows: Rows) -> Any:
    """statsmodels' own result, on the user's columns, started at our estimate."""
    if rows.processes > 1:
        raise DataError("statsmodels needs all the rows in one process. Use coefficients().")
    design, outcome, weights = _data(regression, rows)
    try:
        return _fitted(
            regression, terms.original(design), outcome, weights, (coefficients @ terms.to_original().T).ravel(), 5
        )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise DataError(
            f"statsmodels cannot fit the model of {regression.name} ({error}). Use coefficients()."
        ) from None


def _data(regression: Logit, rows: Rows) -> tuple[Array, Array, Array]:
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
