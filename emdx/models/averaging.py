"""Tables of a latent regression: each row's own, averaged over the rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from emdx.arrays import MISSING
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.information import row_scores
from emdx.engine.model import floored
from emdx.models import logit
from emdx.models.latent_model import LatentModel
from emdx.models.parts.regression import PrevalenceRegression


class Averages(NamedTuple):
    """Sums over the rows of the features, of their derivatives by the parameters, and of their products."""

    sums: Any
    slopes: Any
    products: Any


def features(model: LatentModel, theta: jax.Array, block: Block, patterns: jax.Array | None, groups: int) -> jax.Array:
    """Each row's P(state, pattern | covariates) in its own group, as (patterns x states x groups, rows).

    Without `patterns` it is just P(state | covariates), which is all that varies when accuracy has no formula.
    """

    def chances(results: jax.Array) -> jax.Array:
        unknown = jnp.full_like(block["status"], MISSING)
        made_up = {
            "results": jnp.broadcast_to(results[:, None], block["results"].shape),
            "status": unknown,
            "verified": unknown,
        }
        return jnp.exp(model.by_state(model.log_joint(theta, block | made_up))).sum(axis=1)

    prevalence, own = next(model.split(theta))
    assert isinstance(prevalence, PrevalenceRegression)
    found = prevalence.chances(own, block) if patterns is None else jax.vmap(chances)(patterns)
    rows = len(block["status"])
    return (found if groups == 1 else found[..., None, :] * logit.one_hot(block["group"], groups)).reshape(-1, rows)


def averages(
    model: LatentModel, blocks: Blocks, theta: jax.Array, patterns: jax.Array | None, groups: int, slopes: bool
) -> Averages:
    theta = floored(model, theta)
    moving = model.slices[0].stop if patterns is None else len(theta)

    def one(block: Block, weights: jax.Array) -> Averages:
        def summed(head: jax.Array) -> jax.Array:
            return features(model, jnp.concatenate([head, theta[moving:]]), block, patterns, groups) @ weights

        if not slopes:
            return Averages(summed(theta[:moving]), None, None)
        values = features(model, theta, block, patterns, groups)
        jacobian = jnp.pad(jax.jacfwd(summed)(theta[:moving]), [(0, 0), (0, len(theta) - moving)])
        return Averages(values @ weights, jacobian, (weights * values) @ values.T)

    return total(one, blocks)


def estimating_functions(
    model: LatentModel,
    block: Block,
    theta: jax.Array,
    kept: jax.Array,
    dropped: jax.Array,
    patterns: jax.Array | None,
    groups: jax.Array,
) -> jax.Array:
    """Each row's scores stacked on its features. Only the length of `groups` matters."""
    return jnp.concatenate(
        [
            row_scores(model, block, theta, kept, dropped),
            features(model, floored(model, theta), block, patterns, len(groups)),
        ]
    )
