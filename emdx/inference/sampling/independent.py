"""Simple random sampling of subjects, which is the base class of the other sampling designs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine import sandwich
from emdx.engine.problem import Problem


@dataclass(frozen=True, eq=False)
class Sampling:
    """Variances and bootstrap samples for independent subjects.

    `counts` is (batch, kinds of subject), where a kind is a pattern of results or a row.
    """

    has_likelihood: ClassVar[bool] = True

    counts: Array

    @property
    def cost(self) -> int:
        """The memory that one bootstrap sample takes, as a number of array elements."""
        return self.counts.shape[1]

    @property
    def squares(self) -> Array:
        """Each kind's sum of squared weights, like `counts`."""
        return self.counts

    def covariance_factor(self, influence: Array) -> Array:
        """A factor F (batch, quantities, k) such that F F' is the covariance of the quantities.

        `influence` (batch, quantities, kinds) is the influence of one subject of each kind.
        """
        return influence * np.sqrt(self.counts)[:, None]

    def meat(self, problem: Problem, terms: sandwich.Terms, *arguments: Any) -> Array:
        """The meat of the sandwich estimator: the covariance of the summed estimating functions `terms`.

        It is the F F' of `covariance_factor`, for estimating functions that are too many to hold at once.
        """
        return sandwich.by_subject(problem, terms, *arguments)

    def covariance_times(self, values: Array) -> Array:
        """For each kind, the sum over its subjects of their cluster's total of `values`. Both are (..., kinds).

        Here each subject is a cluster. In any design, u @ cluster_totals(v) is the covariance of the totals of u and v.
        """
        return self.counts[0] * values

    def growth(self, values: Array, order: Array) -> Array:
        """How much each kind adds to the variance of the total of `values`, as the kinds join it in this `order`."""
        return self.counts[0] * values**2

    def reweighted(self, factors: Array) -> "Sampling":
        """The sampling with each kind's weight multiplied by its factor.

        For independent subjects, the counts are then scaled to Kish's effective sample size.
        """
        total, squares = self.counts @ factors, self.counts @ factors**2
        return Sampling(self.counts * factors * (total / squares)[:, None])

    def effective_clusters(self, chosen: Array) -> Array:
        """The effective number of clusters among the kinds that each row of `chosen` (choices, kinds) marks.

        It is infinite for independent subjects.
        """
        return np.full(len(chosen), np.inf)

    def draw(self, replicates: int, rng: np.random.Generator) -> Array:
        """The counts of each kind in some bootstrap samples."""
        total = self.counts.sum()
        return rng.multinomial(round(total), self.counts[0] / total, replicates).astype(float)

    def bootstrap(self, replicates: int, rng: np.random.Generator, cost: int) -> Iterator[Array]:
        """`draw` in batches that fit in memory, if each sample takes `cost` numbers."""
        return (self.draw(part.stop - part.start, rng) for part in chunks(replicates, cost))


def for_clusters_of_one(df: Array, mean_size: Array) -> Array:
    """The degrees of freedom over min(1, m - 1), for clusters that hold m of the measure's subjects on average.

    A cluster of one has no pair of subjects whose correlation must be estimated, so it costs no degree of freedom.
    It is ours.
    """
    with np.errstate(all="ignore"):
        return np.where(mean_size > 1 + 1e-9, df / np.minimum(1, mean_size - 1), np.inf)
