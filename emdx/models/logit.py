"""The multinomial logit, of which the logit is the case of two outcomes. Outcome 0 is the reference.

Coefficients are (outcomes - 1, columns), a design is (columns, rows), and counts are (outcomes, rows).
"""

import jax
import jax.numpy as jnp

from emdx.engine.model import first_axis_sum, posterior


def with_intercept(*columns: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.ones((1, columns[0].shape[-1])), *columns])


def predictors(coefficients: jax.Array, design: jax.Array) -> jax.Array:
    return jnp.pad(coefficients @ design, [(1, 0), (0, 0)])


def log_chances(coefficients: jax.Array, design: jax.Array) -> jax.Array:
    eta = predictors(coefficients, design)
    return eta - posterior(eta)[0]


def chances(coefficients: jax.Array, design: jax.Array) -> jax.Array:
    return from_logits(coefficients @ design)


def from_logits(eta: jax.Array) -> jax.Array:
    """Chances, along the first axis. The cap spares a pass for the maximum, and no fit has a logit near it."""
    odds = jnp.exp(jnp.clip(eta, -300, 300))
    reference = 1 / (1 + first_axis_sum(odds))
    return jnp.concatenate([reference[None], odds * reference])


def change(chances: jax.Array, outcome: int) -> jax.Array:
    """The derivative of chances (..., outcomes, rows) by one outcome's logit."""
    return chances * (jnp.eye(chances.shape[-2])[:, outcome, None] - chances[..., outcome, None, :])


def one_hot(codes: jax.Array, size: int) -> jax.Array:
    """(size, rows). A negative code has no 1."""
    return (codes == jnp.arange(size, dtype=codes.dtype)[:, None]).astype(float)


def residuals(fitted: jax.Array, counts: jax.Array) -> jax.Array:
    """Observed less expected, for all outcomes but the first. Written without 1 - p, whose rounding would outweigh
    the information under separation and throw Newton's step far off."""
    if len(fitted) == 2:
        return (counts[1] * fitted[0] - counts[0] * fitted[1])[None]
    others = 1 - jnp.eye(len(fitted))[1:]
    return counts[1:] * (others @ fitted) - (others @ counts) * fitted[1:]


def scores(fitted: jax.Array, design: jax.Array, counts: jax.Array) -> jax.Array:
    """Each row's gradient: (coefficients, rows)."""
    return (residuals(fitted, counts)[:, None] * design).reshape(-1, design.shape[1])


def newton_terms(fitted: jax.Array, design: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient and the information, given the fitted chances."""
    trials, others = first_axis_sum(counts), len(fitted) - 1
    gradient = (residuals(fitted, counts) @ design.T).ravel()
    if others == 1:
        return gradient, (trials * fitted[0] * fitted[1] * design) @ design.T
    spread = (fitted[1:, None] * design).reshape(-1, design.shape[1])
    own = ((trials * spread) @ design.T).reshape(others, len(design), 1, len(design))
    return gradient, (own * jnp.eye(others)[:, None, :, None]).reshape(len(spread), -1) - (trials * spread) @ spread.T
