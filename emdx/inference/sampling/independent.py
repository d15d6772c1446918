"""Subjects drawn one by one. Other ways of sampling them change some of this."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine import sandwich
from emdx.engine.problem import Problem


@dataclass(frozen=True, eq=False)
class Sampling:
    """`counts` is (batch, kinds of subject), where a kind is a pattern of results or a row."""

    has_likelihood: ClassVar[bool] = True

    counts: Array

    @property
    def cost(self) -> int:
        """The numbers that one bootstrap sample takes."""
        return self.counts.shape[1]

    @property
    def squares(self) -> Array:
        """Each kind's sum of squared weights, like `counts`."""
        return self.counts

    def covariance_factor(self, influence: Array) -> Array:
        """From one subject's influence (batch, quantities, kinds), F such that the totals' covariance is F F'."""
        return influence * np.sqrt(self.counts)[:, None]

    def meat(self, problem: Problem, terms: sandwich.Terms, *arguments: Any) -> Array:
        """The same covariance, of estimating functions that are too many to lay out."""
        return sandwich.by_subject(problem, terms, *arguments)

    def cluster_totals(self, values: Array) -> Array:
        """For values (..., kinds), the total of all who were drawn together with a subject, summed over each kind."""
        return self.counts[0] * values

    def growth(self, values: Array, order: Array) -> Array:
        """What each kind adds to the variance of the total of its `values`, as the kinds join it in this order."""
        return self.counts[0] * values**2

    def effective_clusters(self, chosen: Array) -> Array:
        """How many equal clusters the subjects of some kinds are worth, for each row of `chosen` (choices, kinds)."""
        return np.full(len(chosen), np.inf)

    def draw(self, replicates: int, rng: np.random.Generator) -> Array:
        """The counts of each kind in some bootstrap samples."""
        total = self.counts.sum()
        return rng.multinomial(round(total), self.counts[0] / total, replicates).astype(float)

    def bootstrap(self, replicates: int, rng: np.random.Generator, cost: int) -> Iterator[Array]:
        """`draw` in batches that fit in memory, if each sample takes `cost` numbers."""
        return (self.draw(part.stop - part.start, rng) for part in chunks(replicates, cost))


def kish_size(totals: Array, squares: Array) -> Array:
    """Kish's number of equal subjects, from the total of some weights and that of their squares."""
    return totals * (totals / np.where(squares > 0, squares, np.inf))
