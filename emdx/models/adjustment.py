"""Partial verification with covariates: up to two logits, and the joint table that each method makes of them.

A block has `pattern` (an index into `effects`, the tests' main effects), `status` and `group`; and as needed the
designs `x` (the covariates), `xt` (their terms with a test; `xt_all` for every pattern) and `z` (of the propensity),
or a known `probability` of being verified.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from emdx.arrays import MISSING
from emdx.engine.blocks import Block, Blocks, total
from emdx.engine.model import Model, along
from emdx.engine.sandwich import products
from emdx.engine.space import FREE, Space
from emdx.engine.steps import newton_step
from emdx.models import logit

METHODS = ("ml", "fi", "msi", "ipw", "dr", "naive")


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
        parts = (block[key][:, block["pattern"]] if key == "effects" else block[key] for key in self.designs)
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
        return jnp.concatenate(parts).sum(axis=0, keepdims=True)

    def statistics(self, theta: jax.Array, block: Block, expected: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        fitted = self.fitted(theta, block)
        return [logit.newton_terms(fitted[m.name], m.design(block), expected * m.observed(block)) for m in self.logits]

    def m_step(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return theta + jnp.concatenate([newton_step(*terms) for terms in statistics])

    def complete_information(self, theta: jax.Array, statistics: Any) -> jax.Array:
        return block_diag(*(information for _, information in statistics))

    def propensity(self, theta: jax.Array, block: Block) -> jax.Array:
        return block["probability"] if "probability" in block else self.fitted(theta, block)["verification"][1]

    def inverse_weights(self, theta: jax.Array, block: Block) -> jax.Array:
        verified = block["status"] != MISSING
        return verified / jnp.where(verified, jnp.maximum(self.propensity(theta, block), 1e-100), 1)

    def state_weights(self, theta: jax.Array, block: Block) -> jax.Array:
        """How much each row counts toward each state, at its own results: (states, rows)."""
        truth = logit.one_hot(block["status"], self.states)
        if self.method in ("naive", "ipw"):
            return truth if self.method == "naive" else truth * self.inverse_weights(theta, block)
        risk = self.fitted(theta, block)["disease"]
        if self.method == "dr":
            return risk + self.inverse_weights(theta, block) * (truth - risk)
        return jnp.where(block["status"] != MISSING, truth, risk) if self.method == "msi" else risk

    def _every_pattern(self, theta: jax.Array, block: Block) -> jax.Array:
        """P(results, state | covariates): (patterns, states, rows)."""
        (_, disease), (results, own) = self.split(theta).items()
        edges = np.cumsum([1, len(block["effects"]), len(block["x"])])
        intercept, effects, slopes, interactions = jnp.split(disease, edges, axis=1)
        eta = (
            (intercept + effects @ block["effects"]).T[..., None] + slopes @ block["x"] + interactions @ block["xt_all"]
        )
        risks = jax.nn.softmax(jnp.pad(eta, [(0, 0), (1, 0), (0, 0)]), axis=1)
        return logit.chances(own, results.design(block))[:, None] * risks

    def _factors(self, theta: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
        """Each row's share of the table (groups, patterns, states) is the outer product of these two."""
        if self.method == "ml":
            place, weights = block["group"], self._every_pattern(theta, block).reshape(self.patterns * self.states, -1)
            return logit.one_hot(place, self.groups), weights
        place = block["group"].astype(np.int32) * self.patterns + block["pattern"]
        return logit.one_hot(place, self.groups * self.patterns), self.state_weights(theta, block)

    def table(self, theta: jax.Array, block: Block, weights: jax.Array) -> jax.Array:
        places, shares = self._factors(theta, block)
        return ((weights * places) @ shares.T).ravel()

    def table_slopes(self, theta: jax.Array, block: Block, weights: jax.Array) -> jax.Array:
        """The table's derivatives: JAX gives each row's by a logit's intercept, and the design does the rest."""
        places, slopes = weights * self._factors(theta, block)[0], []
        for model, index in self.split(np.arange(len(theta))).items():
            steps = np.eye(len(theta))[index[:, 0]]
            moves = along(lambda at: self._factors(at, block)[1], theta, jnp.asarray(steps))[1]
            moves = (places[:, None, None] * moves.swapaxes(0, 1)).reshape(-1, len(index), len(weights))
            if self.method == "ml" and model.name == "disease":
                slopes.append(self._by_pattern(moves, block))
            else:
                slopes.append((moves.reshape(-1, len(weights)) @ model.design(block).T).reshape(len(moves), -1))
        return jnp.concatenate(slopes, axis=1)

    def _by_pattern(self, moves: jax.Array, block: Block) -> jax.Array:
        """Maximum likelihood uses the disease model at every pattern, each with its own design."""
        moves = moves.reshape(self.groups, self.patterns, -1, moves.shape[-1])
        intercept, slopes = jnp.split(moves @ logit.with_intercept(block["x"]).T, [1], axis=-1)
        interactions = jnp.einsum("gpcr,pjr->gpcj", moves, block["xt_all"])
        whole = jnp.concatenate([intercept, intercept * block["effects"].T[:, None], slopes, interactions], axis=-1)
        return whole.reshape(self.groups * self.patterns * self.states, -1)

    def estimating_functions(self, block: Block, theta: jax.Array) -> jax.Array:
        """Each row's scores in the logits, stacked on its share of the table."""
        fitted, (places, shares) = self.fitted(theta, block), self._factors(theta, block)
        scores = [logit.scores(fitted[model.name], model.design(block), model.observed(block)) for model in self.logits]
        return jnp.concatenate([*scores, (places[:, None] * shares).reshape(-1, shares.shape[1])])


class Summary(NamedTuple):
    """All that one pass tells about a fit. `weights` is the sum of the inverse weights, and of their squares."""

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
        inverse = model.inverse_weights(theta, block) if model.method in ("ipw", "dr") else jnp.zeros(len(weights))
        return Summary(
            model.table(theta, block, weights),
            model.table_slopes(theta, block, weights) if slopes and model.logits else None,
            (weights * model.log_joint(theta, block)).sum() if model.logits else 0.0,
            jnp.concatenate([jnp.zeros(0), *(gradient for gradient, _ in statistics)]),
            model.complete_information(theta, statistics) if model.logits else jnp.zeros((0, 0)),
            jnp.stack([weights @ inverse, weights @ inverse**2]),
            products(model.estimating_functions(block, theta), weights) if slopes else None,
        )

    return total(one, blocks)


def newton_terms(model: Adjustment, blocks: Blocks, theta: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    return total(lambda block, weights: model.statistics(theta, block, weights), blocks)
