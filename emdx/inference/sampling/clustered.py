"""Subjects drawn in whole clusters, such as the lesions of a patient or the animals of a herd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.arrays import Array
from emdx.engine import sandwich
from emdx.engine.problem import Problem
from emdx.inference.sampling.independent import Sampling


@dataclass(frozen=True, eq=False)
class ClusterSampling(Sampling):
    """`clusters` is a sparse table of counts (clusters, kinds). Variances have no small-sample factor."""

    has_likelihood = False

    clusters: Any

    @property
    def cost(self) -> int:
        return super().cost + self.clusters.shape[0]

    def covariance_root(self, influence: Array) -> Array:
        return (self.clusters @ influence[0].T).T[None]

    def meat(self, problem: Problem, terms: sandwich.Terms, *arguments: Any) -> Array:
        entries = self.clusters.tocoo()
        return sandwich.by_cluster(problem, entries.col, entries.data, entries.row, terms, *arguments)

    def draw(self, replicates: int, rng: np.random.Generator) -> Array:
        total = self.clusters.shape[0]
        return rng.multinomial(total, np.full(total, 1 / total), replicates).astype(float) @ self.clusters
