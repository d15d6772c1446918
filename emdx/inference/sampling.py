"""How subjects came into the study, which decides both the variance and the bootstrap."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from emdx.arrays import Array

if TYPE_CHECKING:
    from emdx.data.study import Study


@dataclass(frozen=True, eq=False)
class Sampling:
    """`counts` is (batch, kinds of subject). `clusters`, if subjects came in them, is a sparse (clusters, kinds)."""

    counts: Array
    clusters: Any = None

    @classmethod
    def of(cls, study: "Study", kinds: Array, size: int) -> "Sampling":
        """`kinds` gives the kind of each of the study's patterns."""
        counts = np.bincount(kinds, study.counts, size)[None]
        if study.clusters is None:
            return cls(counts)
        weights = np.ones(len(study.rows)) if study.row_counts is None else study.row_counts
        return cls(counts, cluster_counts(study.clusters, kinds[study.rows], weights, size))

    @property
    def cost(self) -> int:
        """The numbers that one bootstrap sample takes."""
        return self.counts.shape[1] + (0 if self.clusters is None else self.clusters.shape[0])

    def factor(self, influence: Array) -> Array:
        """From one subject's influence (batch, quantities, kinds), F such that the covariance is F F'."""
        if self.clusters is None:
            return influence * np.sqrt(self.counts)[:, None]
        return (self.clusters @ influence[0].T).T[None]

    def draw(self, replicates: int, rng: np.random.Generator) -> Array:
        """Counts of each kind after resampling all subjects, or all clusters."""
        if self.clusters is None:
            total = self.counts.sum()
            return rng.multinomial(round(total), self.counts[0] / total, replicates).astype(float)
        total = self.clusters.shape[0]
        return rng.multinomial(total, np.full(total, 1 / total), replicates).astype(float) @ self.clusters


def cluster_counts(clusters: Array, kinds: Array, weights: Array, size: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((weights, (clusters, kinds)), shape=(clusters.max() + 1, size))
