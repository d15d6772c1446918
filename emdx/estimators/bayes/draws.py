"""Posterior draws as evidence, and what they say about the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax, xlogy

from emdx.arrays import Array, Margin, chunks
from emdx.data.study import Study
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.blocks import Block, Blocks, pack, width_for
from emdx.engine.compute.runtime import mapped, plan
from emdx.errors import DataError
from emdx.estimators.latent.checking import Checker
from emdx.estimators.latent.latent_evidence import LatentEvidence
from emdx.inference.evidence import Evidence
from emdx.models.patterns import Patterns
from emdx.models.posterior import Posterior

_THINNED = 1000


@dataclass(frozen=True, eq=False)
class Draws(Evidence):
    """`values` is (draws, unknowns), and `latent` holds the same draws as the latent model's parameters.

    The groups of the `study` are each a population and an operator: `populations` and `operators` say which.
    """

    model: Posterior
    values: Array
    latent: LatentEvidence
    study: Study
    populations: Array
    operators: Array

    def _tables(self, margins: Sequence[Margin], chosen: Array) -> list[Array]:
        errors = self.values[chosen, len(self.model.roles) - self.model.operators :] / 2
        plain = [margin for margin in margins if margin.operator is None]
        cells = (
            dict(zip(plain, replace(self.latent, theta=self.latent.theta[chosen]).tables(plain), strict=True))
            if plain
            else {}
        )
        return [
            cells[m] if m.operator is None else np.column_stack([1 - errors[:, m.operator], errors[:, m.operator]])
            for m in margins
        ]

    @property
    def thinned(self) -> Array:
        return np.arange(0, len(self.values), max(1, len(self.values) // _THINNED))

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        """Their posterior means."""
        return [cells.mean(axis=0, keepdims=True) for cells in self._tables(margins, np.arange(len(self.values)))]

    def covariance_roots(self, margins: Sequence[Margin]) -> list[Array]:
        raise DataError("A Bayesian fit has no Wald test. Use compare(), which gives a posterior probability.")

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """The draws themselves; shuffled, so that those of two fits pair off independently."""
        order = rng.permutation(len(self.values))[:replicates]
        return (self._tables(margins, order[part]) for part in chunks(len(order), 8 * len(margins)))

    def blocks(self, patterns: Patterns, weights: Array) -> Blocks:
        columns = patterns._replace(group=self.populations[patterns.group]).columns() | {
            "operator": self.operators[patterns.group]
        }
        width = width_for(JAX, len(weights), self.model.latent.row_cost * max(1, self.model.operators), least=8)
        return pack(columns, weights, width, self.latent.specification.shared)

    def observed(self) -> Blocks:
        return self.blocks(Patterns(self.study.results, self.study.status, self.study.group), self.study.counts)

    def log_states(self, patterns: Patterns, values: Array) -> Array:
        """(draws, states, patterns)."""
        blocks = self.blocks(patterns, np.ones(len(patterns.status)))
        how = plan(
            JAX, len(values), blocks.weights.shape[1] * self.model.latent.row_cost * max(1, self.model.operators)
        )
        parts = [
            mapped(_log_states, self.model, (values,), (blocks.block(i),), how) for i in range(len(blocks.weights))
        ]
        return np.concatenate(parts, axis=-1)[..., : len(patterns.status)]

    def risks(self, study: Study) -> Array:
        patterns = Patterns(study.results, study.status, study.group)
        values = self.values[self.thinned]
        parts = (
            softmax(self.log_states(patterns.where(part), values), axis=1)
            for part in chunks(len(study.counts), len(values))
        )
        return np.concatenate([part.mean(axis=0).T for part in parts])


def _log_states(model: Posterior, values: jax.Array, block: Block) -> jax.Array:
    return model.log_states(values, block)


@dataclass(frozen=True, eq=False)
class _AtTheMean(Checker):
    """The patterns that a repeat of the study could give, with the populations split by operator."""

    draws: Draws

    def log_chances(self, theta: Array, patterns: Patterns) -> Array:
        return logsumexp(self.draws.log_states(patterns, theta), axis=1)


def predictive_check(draws: Draws, seed: int) -> tuple[pd.DataFrame, float]:
    """Each pattern's count beside those of repeated studies; and how often a repeat fits its draw worse, by G2."""
    study, mean = draws.study, draws.values.mean(axis=0, keepdims=True)
    fine = replace(draws.latent, specification=replace(draws.latent.specification, study=study), theta=mean)
    fine = replace(
        fine, patterns=fine.specification.patterns, sampling=replace(fine.sampling, counts=study.counts[None])
    )
    checker = _AtTheMean(fine, draws)
    checker.require_enumerable("The posterior predictive check")
    patterns, observed, expected = checker.beside_a_repeat()
    # Who gets which tests, given what was seen, stays as it was; the chances of the results follow each draw.
    expected = expected * np.exp(
        checker.log_chances(draws.values[draws.thinned], patterns) - checker.log_chances(mean, patterns)
    )
    rng, repeated = np.random.default_rng(seed), np.empty_like(expected)
    for group in np.unique(patterns.group):
        in_group = patterns.group == group
        subjects = observed[in_group].sum()
        chances = expected[:, in_group] / expected[:, in_group].sum(axis=1, keepdims=True)
        expected[:, in_group] = subjects * chances
        repeated[:, in_group] = rng.multinomial(round(subjects), chances)
    actual, again = (
        xlogy(counts, counts / np.maximum(expected, 1e-300)).sum(axis=1) for counts in (observed, repeated)
    )
    lower, upper = np.quantile(repeated, [0.025, 0.975], axis=0, method="inverted_cdf").astype(int)
    figures = pd.DataFrame(
        {"observed": observed.astype(int), "expected": expected.mean(axis=0), "lower": lower, "upper": upper}
    )
    return pd.concat([checker.labelled(patterns), figures], axis=1), float((again >= actual).mean())
