"""Partial verification with covariates: up to two logits, and the joint table that each method makes of them.

A block has `pattern` (an index into `effects`, the tests' main effects), `status` and `group`; and as needed the
designs `x` (the covariates), `xt` (their terms with a test; `xt_all` for every pattern) and `z` (of the propensity),
or a known `probability` of being verified. For a score, `places` stands in for the groups.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from emdx.arrays import MISSING
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.model import Model, first_axis_sum
from emdx.engine.sandwich import products
from emdx.engine.space import FREE, Space
from emdx.engine.steps import newton_step
from emdx.models import logit

METHODS = ("ml", "fi", "msi", "ipw", "dr", "naive")


def _effects(block: Block) -> jax.Array:
    return block["effects"] @ logit.one_hot(block["pattern"], block["effects"].shape[1])


class Logit(NamedTuple):
    """One of the models: "disease", "verification" or "results". `designs` are its keys in a block."""

    name: str
    outcomes: int
    columns: int
    designs: tuple[str, ...]

    @property
    def size(self) -> int:
        return (self.outcomes - 1) * self.columns

    def design(self, block: Block) -> jax.Array:
        parts = (_effects(block) if key == "effects" else block[key] for key in self.designs)
        return logit.with_intercept(*parts)

    def observed(self, block: Block) -> jax.Array:
        """(outcomes, rows). The unverified have no outcome in the disease model."""
        verified = (block["status"] != MISSING).astype(np.int8)
        codes = {"disease": block["status"], "verification": verified, "results": block["pattern"]}
        return logit.one_hot(codes[self.name], self.outcomes)


@dataclass(frozen=True)
class Adjustment(Model):
    """Nothing is hidden, so the engine's EM step is one step of Newton's method."""

    method: str
    states: int
    patterns: int
    groups: int
    logits: tuple[Logit, ...]

    @cached_property
    def space(self) -> Space:
        return Space(np.full(sum(model.size for model in self.logits), FREE))

    @property
    def row_cost(self) -> int:
        return 2 * self.space.size + self.patterns * self.states

    def split(self, theta: Any) -> dict[Logit, Any]:
        ends = np.cumsum([model.size for model in self.logits]).tolist()
        return {
            m: theta[end - m.size : end].reshape(m.outcomes - 1, m.columns)
            for m, end in zip(self.logits, ends, strict=True)
        }

    def fitted(self, theta: jax.Array, block: Block) -> dict[str, jax.Array]:
        return {model.name: logit.chances(own, model.design(block)) for model, own in self.split(theta).items()}

    def log_joint(self, theta: jax.Array, block: Block) -> jax.Array:
        parts = [
            model.observed(block) * logit.log_chances(own, model.design(block))
            for model, own in self.split(theta).items()
        ]
        return sum(map(first_axis_sum, parts), jnp.zeros(()))[None]

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        fitted = self.fitted(theta, block)
        return [logit.newton_terms(fitted[m.name], m.design(block), expected * m.observed(block)) for m in self.logits]

    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return theta + jnp.concatenate([newton_step(*terms) for terms in statistics])

    def complete_information(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return block_diag(*(information for _, information in statistics))

    def inverse_weights(self, chances: dict[str, jax.Array], block: Block) -> jax.Array:
        verified = block["status"] != MISSING
        propensity = block["probability"] if "probability" in block else chances["verification"][1]
        return verified / jnp.where(verified, jnp.maximum(propensity, 1e-100), 1)

    def state_weights(self, chances: dict[str, jax.Array], block: Block) -> jax.Array:
        """How much each row counts toward each state, at its own results: (states, rows)."""
        truth = logit.one_hot(block["status"], self.states)
        if self.method in ("naive", "ipw"):
            return truth if self.method == "naive" else truth * self.inverse_weights(chances, block)
        risk = chances["disease"]
        if self.method == "dr":
            return risk + self.inverse_weights(chances, block) * (truth - risk)
        return jnp.where(block["status"] != MISSING, truth, risk) if self.method == "msi" else risk

    def _pattern_chances(self, theta: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
        """P(results | covariates) as (patterns, rows), and P(state | results, covariates) at every pattern."""
        (_, disease), (results, own) = self.split(theta).items()
        edges = np.cumsum([1, len(block["effects"]), len(block["x"])])
        intercept, effects, slopes, interactions = jnp.split(disease, edges, axis=1)
        eta = (intercept + effects @ block["effects"]).T[..., None] + slopes @ block["x"]
        eta = eta + interactions @ block["xt_all"] if interactions.size else eta
        return logit.chances(own, results.design(block)), logit.from_logits(eta.swapaxes(0, 1)).swapaxes(0, 1)

    def _places(self, block: Block) -> jax.Array:
        """Each row's share of the table (groups, patterns, states) is the outer product of this and `_shares`."""
        if "places" in block:
            return block["places"].astype(float)
        if self.method != "ml":
            return logit.one_hot(
                block["group"].astype(np.int32) * self.patterns + block["pattern"], self.groups * self.patterns
            )
        return logit.one_hot(block["group"], self.groups) if self.groups > 1 else jnp.ones((1, len(block["group"])))

    def _chances(self, theta: jax.Array, block: Block) -> dict[str, jax.Array]:
        """What each logit gives to the table, with its outcomes on the axis before the rows."""
        if self.method == "ml":
            return dict(zip(("results", "disease"), self._pattern_chances(theta, block), strict=True))
        return self.fitted(theta, block)

    def _shares(self, chances: dict[str, jax.Array], block: Block) -> jax.Array:
        if self.method == "ml":
            return (chances["results"][:, None] * chances["disease"]).reshape(self.patterns * self.states, -1)
        return self.state_weights(chances, block)

    def table(self, theta: jax.Array, block: Block, weights: jax.Array) -> jax.Array:
        return ((weights * self._places(block)) @ self._shares(self._chances(theta, block), block).T).ravel()

    def table_slopes(self, theta: jax.Array, block: Block, weights: jax.Array) -> jax.Array:
        """JAX differentiates each row's shares by its chances; the logits and their designs do the rest."""
        chances, places = self._chances(theta, block), weights * self._places(block)
        still, slopes = jax.tree.map(jnp.zeros_like, chances), []
        for model in self.logits:
            for outcome in range(1, model.outcomes):
                change = still | {model.name: logit.change(chances[model.name], outcome)}
                moves = jax.jvp(lambda own: self._shares(own, block), (chances,), (change,))[1]
                moves = (places[:, None] * moves).reshape(-1, len(weights))
                everywhere = self.method == "ml" and model.name == "disease"
                slopes.append(self._by_pattern(moves, block) if everywhere else moves @ model.design(block).T)
        return jnp.concatenate(slopes, axis=1)

    def _by_pattern(self, moves: jax.Array, block: Block) -> jax.Array:
        """Maximum likelihood uses the disease model at every pattern, each with its own design."""
        shape = self.groups, self.patterns, self.states, -1
        intercept, slopes = jnp.split((moves @ logit.with_intercept(block["x"]).T).reshape(shape), [1], axis=-1)
        parts = [intercept, intercept * block["effects"].T[:, None], slopes]
        parts += [jnp.einsum("gpsr,pjr->gpsj", moves.reshape(shape), block["xt_all"])] if block["xt_all"].size else []
        return jnp.concatenate(parts, axis=-1).reshape(len(moves), -1)

    def estimating_functions(self, block: Block, theta: jax.Array) -> jax.Array:
        """Each row's scores in the logits, stacked on its share of the table."""
        fitted, shares = self.fitted(theta, block), self._shares(self._chances(theta, block), block)
        scores = [logit.scores(fitted[model.name], model.design(block), model.observed(block)) for model in self.logits]
        return jnp.concatenate([*scores, (self._places(block)[:, None] * shares).reshape(-1, shares.shape[1])])


class Summary(NamedTuple):
    """All that one pass tells about a fit.

    `weights` holds the sum of the inverse weights, that of their squares, and the subjects with no chance of being
    verified.
    """

    table: Any
    slopes: Any
    loglik: Any
    gradient: Any
    information: Any
    weights: Any
    meat: Any


def summarise(model: Adjustment, blocks: Blocks, theta: jax.Array, slopes: bool) -> Summary:
    def one(block: Block, weights: jax.Array) -> Summary:
        statistics = model.statistics(theta, block, weights)
        inverse = (
            model.inverse_weights(model.fitted(theta, block), block)
            if model.method in ("ipw", "dr")
            else jnp.zeros(len(weights))
        )
        never = model.fitted(theta, block).get("verification", jnp.ones((2, len(weights))))[1] < 1e-9
        return Summary(
            model.table(theta, block, weights),
            model.table_slopes(theta, block, weights) if slopes and model.logits else None,
            (weights * model.log_joint(theta, block)).sum() if model.method == "ml" else jnp.zeros(()),
            jnp.concatenate([jnp.zeros(0), *(gradient for gradient, _ in statistics)]),
            model.complete_information(theta, statistics) if model.logits else jnp.zeros((0, 0)),
            jnp.stack([weights @ inverse, weights @ inverse**2, weights @ never]),
            products(model.estimating_functions(block, theta), weights) if slopes else None,
        )

    return total(one, blocks)


def newton_terms(model: Adjustment, blocks: Blocks, theta: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    return total(lambda block, weights: model.statistics(theta, block, weights), blocks)
