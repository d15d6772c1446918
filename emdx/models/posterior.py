"""A posterior over the latent-state model's own parts, for binary tests.

Every unknown is a number between 0 and 1 with a Beta prior: each population's prevalence; then for each state, each
test's chance of a positive, each pair's dependence, and the stick-breaking shares of each larger block's Dirichlet
table; then twice each operator's chance of an error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.model import posterior
from emdx.models.latent_model import IMPOSSIBLE, LatentModel

FAMILIES = ("covariance", "correlation", "fgm", "gumbel")
_WALL = 200.0


class Role(NamedTuple):
    """What one unknown is. `level` is a cell of a block's table."""

    kind: str
    tests: tuple[int, ...] = ()
    state: int | None = None
    level: Any = None
    group: int | None = None


def _both_positive(family: str, a: jax.Array, b: jax.Array, u: jax.Array) -> jax.Array:
    if family == "gumbel":
        return a * b * jnp.exp(-u * jnp.log(a) * jnp.log(b))
    # A correlation is drawn as a share of the most that is feasible, which is the covariance family's u.
    return a * b + u * (a * b * (1 - a) * (1 - b) if family == "fgm" else jnp.minimum(a, b) - a * b)


def _misrecorded(table: jax.Array, error: jax.Array, axes: range) -> jax.Array:
    for axis in axes:
        table = (1 - error) * table + error * jnp.flip(table, axis)
    return table


@dataclass(frozen=True)
class Posterior:
    """`restricted` says that nothing tells the states apart but sum(Se + Sp) > the number of tests."""

    latent: LatentModel
    groups: int
    single: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    family: str
    operators: int
    restricted: bool

    @cached_property
    def within(self) -> list[Role]:
        """The unknowns of one state."""
        roles = [Role("result", (test,)) for test in self.single]
        for block in self.blocks:
            pair = [Role("result", block[:1]), Role("result", block[1:]), Role("dependence", block)]
            roles += (
                pair if len(block) == 2 else [Role("stick", block, level=cell) for cell in range(2 ** len(block) - 1)]
            )
        return roles

    @cached_property
    def roles(self) -> list[Role]:
        prevalences = [Role("prevalence", state=1, group=group) for group in range(self.groups)]
        by_state = [role._replace(state=state) for state in (0, 1) for role in self.within]
        return [*prevalences, *by_state, *(Role("operator", group=index) for index in range(self.operators))]

    def split(self, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        end = self.groups + 2 * len(self.within)
        return values[: self.groups], values[self.groups : end].reshape(2, len(self.within)), values[end:]

    def tables(self, values: jax.Array) -> list[jax.Array]:
        """The single tests' (states, tests, 2), then each block's (states, 2, 2, ...)."""
        within, place = self.split(values)[1], len(self.single)
        tables = [jnp.stack([1 - within[:, :place], within[:, :place]], axis=-1)]
        for block in self.blocks:
            of_block = within[:, place : place + 2 ** len(block) - 1]
            place = place + 2 ** len(block) - 1
            if len(block) == 2:
                a, b, u = of_block.T
                both = _both_positive(self.family, a, b, u)
                cells = jnp.stack([1 - a - b + both, b - both, a - both, both], axis=1)
            else:
                left = jnp.cumprod(jnp.pad(1 - of_block, [(0, 0), (1, 0)], constant_values=1), axis=1)
                cells = left * jnp.pad(of_block, [(0, 0), (0, 1)], constant_values=1)
            tables.append(cells.reshape(2, *[2] * len(block)))
        return tables

    def theta(self, values: jax.Array, shares: jax.Array, error: jax.Array | None = None) -> jax.Array:
        """The latent model's parameters; with an operator's `error`, those of the results as recorded."""
        prevalence, tables = values[: self.groups], self.tables(values)
        if error is not None:
            tables = [_misrecorded(table, error, range(1 if i else 2, table.ndim)) for i, table in enumerate(tables)]
        parts = [1 - prevalence, prevalence, *(table.ravel() for table in tables), *[shares] * (self.groups > 1)]
        return jnp.maximum(jnp.concatenate(parts), 1e-100)

    def log_states(self, values: jax.Array, block: Block) -> jax.Array:
        """log P(state, row given its population and operator)."""
        ones = jnp.ones(self.groups)
        if not self.operators:
            return self.latent.log_joint(self.theta(values, ones), block)

        def recorded(error: jax.Array) -> jax.Array:
            copied = dict(block)
            if self.latent.known:
                known = _misrecorded(jnp.exp(block["known"]).reshape(2, -1, 2), error, range(2, 3))
                copied["known"] = jnp.maximum(jnp.log(known).reshape(2, -1), IMPOSSIBLE)
            return self.latent.log_joint(self.theta(values, ones, error), copied)

        return jnp.take_along_axis(
            jax.vmap(recorded)(self.split(values)[2] / 2), block["operator"][None, None], axis=0
        )[0]

    def youden(self, values: jax.Array) -> jax.Array:
        """sum(Se + Sp - 1) over the tests of unknown accuracy."""
        single, *blocks = self.tables(values)
        positives = single[..., 1].sum(axis=1)
        for table in blocks:
            positives += table.reshape(2, -1) @ np.indices(table.shape[1:]).sum(axis=0).ravel()
        return positives[1] - positives[0]

    def folded(self, point: jax.Array) -> jax.Array:
        """A point with the states swapped fits as well, so the forbidden half mirrors the other. NUTS meets no wall."""
        if not self.restricted or self.latent.known:
            return point
        prevalence, within, errors = self.split(point)
        return jnp.where(
            self.youden(jax.nn.sigmoid(point)) < 0, jnp.concatenate([-prevalence, within[::-1].ravel(), errors]), point
        )

    def stated(self, values: jax.Array) -> jax.Array:
        """Each unknown on the scale of its prior: an operator's error, and a correlation, are not drawn as such."""
        prevalence, within, errors = self.split(values)
        for place in (
            i for i, role in enumerate(self.within) if role.kind == "dependence" and self.family == "correlation"
        ):
            a, b = within[:, place - 2], within[:, place - 1]
            within = within.at[:, place].multiply((jnp.minimum(a, b) - a * b) / jnp.sqrt(a * b * (1 - a) * (1 - b)))
        return jnp.concatenate([prevalence, within.ravel(), errors / 2])

    def drawn(self, stated: jax.Array) -> jax.Array:
        """The inverse of `stated`, which multiplies each unknown by a factor in others that it leaves alone."""
        return stated**2 / self.stated(stated)


def loglik(model: Posterior, values: jax.Array, blocks: Blocks) -> jax.Array:
    return total(lambda block, weights: posterior(model.log_states(values, block))[0] @ weights, blocks)


def log_density(model: Posterior, point: jax.Array, data: Any) -> jax.Array:
    """`data` holds the blocks, the priors' shapes (2, unknowns), and the known references' summed Youden index."""
    blocks, (a, b), known = data
    point = model.folded(point)
    values = jnp.clip(jax.nn.sigmoid(point), 1e-100, 1 - 1e-15)
    stated = model.stated(values)
    # The last two terms are the Jacobians from the stated scale to the drawn one, and from that to the real line.
    prior = (a - 1) * jnp.log(stated) + (b - 1) * jnp.log1p(-stated) + jnp.log(stated / values)
    prior += jax.nn.log_sigmoid(point) + jax.nn.log_sigmoid(-point)
    wall = _WALL * (model.youden(values) + known < 0) if model.restricted and model.latent.known else 0
    return loglik(model, values, blocks) + prior.sum() - wall


def values_of(model: Posterior, point: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(model.folded(point))


def describe(model: Posterior, values: jax.Array, shares: jax.Array, blocks: Blocks) -> tuple[jax.Array, ...]:
    """One draw's stated values, latent parameters and log-likelihood."""
    return model.stated(values), model.theta(values, shares), loglik(model, values, blocks)
