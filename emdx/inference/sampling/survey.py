"""Clusters drawn with replacement within strata, whose subjects have weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine import sandwich
from emdx.engine.matrices import square_root
from emdx.engine.problem import Problem
from emdx.inference.sampling.clustered import ClusterSampling
from emdx.inference.sampling.independent import Sampling, for_clusters_of_one

_FEW_KINDS = 512


@dataclass(frozen=True, eq=False)
class SurveySampling(Sampling):
    """Design-based variances and the bootstrap for a stratified, weighted sample of clusters.

    `clusters` is a sparse table of weighted counts (clusters, kinds). Its row i stands for `copies[i]` identical
    clusters in stratum `strata[i]`. A variance is the sum over the strata of m / (m - 1) times the squared deviations
    of their m cluster totals.

    A stratum with one cluster adds nothing; or if the design `adjusts_lonely` strata, that cluster's squared deviation
    from the mean of all the clusters.
    """

    has_likelihood = False
    clusters: Any
    copies: Array
    strata: Array
    squared_weights: Array
    adjusts_lonely: bool = False

    @classmethod
    def of(
        cls,
        kinds: Array,
        size: int,
        subjects: Array,
        weights: Array,
        clusters: Array | None,
        strata: Array,
        sizes: Array,
    ) -> "SurveySampling":
        """The design, from each row's kind, number of subjects, sampling weight, cluster and stratum.

        `size` is the number of kinds, and `sizes` the number of clusters in each stratum of the whole sample. If
        `clusters` is None, every subject is a cluster.
        """
        from scipy.sparse import csr_array

        counts, squares = (np.bincount(kinds, subjects * weights**power, size)[None] for power in (1, 2))
        if clusters is None:
            places, copies, of_clusters = np.arange(len(kinds)), subjects, strata
        else:
            _, first, places = np.unique(clusters, return_index=True, return_inverse=True)
            weights, copies, of_clusters = weights * subjects, np.ones(len(first)), strata[first]
        # The clusters in which nobody is left still count, with totals of 0.
        empty = sizes - np.bincount(of_clusters, copies, len(sizes))
        table = csr_array((weights, (places, kinds)), shape=(len(copies) + len(sizes), size))
        return cls(counts, table, np.append(copies, empty), np.append(of_clusters, np.arange(len(sizes))), squares)

    @cached_property
    def _sizes(self) -> Array:
        """The number of clusters in each stratum."""
        return np.bincount(self.strata, self.copies)

    @cached_property
    def _factors(self) -> Array:
        """What multiplies each stratum's squared deviations: m / (m - 1), or for a lonely one 1 or 0."""
        return np.where(self._sizes > 1, self._sizes / np.maximum(self._sizes - 1, 1), self.adjusts_lonely)

    @cached_property
    def _adjusted(self) -> Array:
        """Which strata deviate from the mean of all the clusters, and not from their own."""
        return (self._sizes == 1) & self.adjusts_lonely

    @property
    def cost(self) -> int:
        return super().cost + len(self.copies)

    @property
    def squares(self) -> Array:
        return self.squared_weights

    def reweighted(self, factors: Array) -> Sampling:
        clusters, squares = self.clusters.multiply(factors).tocsr(), self.squared_weights * factors**2
        return replace(self, counts=self.counts * factors, clusters=clusters, squared_weights=squares)

    def _gathering(self, places: Array, weights: Array) -> Any:
        """A sparse table (places, kinds), in which row i of `clusters`, times `weights[i]`, is added to `places[i]`."""
        from scipy.sparse import csr_array

        return csr_array((weights, (places, np.arange(len(places))))) @ self.clusters

    @cached_property
    def _means(self) -> Any:
        """The mean weighted counts of a cluster in each stratum: (strata, kinds)."""
        return self._gathering(self.strata, self.copies / self._sizes[self.strata])

    @cached_property
    def _sums_of_squares(self) -> tuple[ClusterSampling, ClusterSampling]:
        """Two cluster samples such that the design's variance is the first's minus the second's.

        Within a stratum, sum((t - mean)**2) = sum(t**2) - m * mean**2 for the cluster totals t. The first sample gives
        the first term and the second the second, each times m / (m - 1).

        For L adjusted strata with totals that sum to s, and the mean g of all the clusters, sum((t - g)**2) =
        sum(t**2) + (s - L * g)**2 / L - s**2 / L.
        """
        from scipy.sparse import vstack

        whole = self._gathering(np.arange(len(self.copies)), np.sqrt(self._factors[self.strata] * self.copies))
        of_means = np.where(self._adjusted, 0, np.sqrt(self._factors / self._sizes))
        between = self._gathering(self.strata, self.copies * of_means[self.strata])
        if lonely := self._adjusted.sum():
            one_row, in_sum = np.zeros_like(self.strata), self.copies * self._adjusted[self.strata]
            from_grand_mean = in_sum - lonely * self.copies / self._sizes.sum()
            whole = vstack([whole, self._gathering(one_row, from_grand_mean / np.sqrt(lonely))], format="csr")
            between = vstack([between, self._gathering(one_row, in_sum / np.sqrt(lonely))], format="csr")
        return ClusterSampling(self.counts, whole), ClusterSampling(self.counts, between)

    @cached_property
    def _covariance_factor(self) -> Array:
        """A factor F such that F F' is the covariance (kinds, kinds) of the weighted counts."""
        whole, between = ((term.clusters.T @ term.clusters).toarray() for term in self._sums_of_squares)
        return square_root(whole - between)

    def covariance_factor(self, influence: Array) -> Array:
        if self.counts.shape[1] <= min(_FEW_KINDS, len(self.copies) // 8):
            return influence @ self._covariance_factor
        centres = self._means @ influence[0].T
        centres[self._adjusted] = self._sizes @ centres / self._sizes.sum()
        deviations = self.clusters @ influence[0].T - centres[self.strata]
        return (deviations.T * np.sqrt(self._factors[self.strata] * self.copies))[None]

    def meat(self, problem: Problem, terms: sandwich.Terms, *arguments: Any) -> Array:
        return np.subtract(*(term.meat(problem, terms, *arguments) for term in self._sums_of_squares))

    def covariance_times(self, values: Array) -> Array:
        return np.subtract(*(term.covariance_times(values) for term in self._sums_of_squares))

    def growth(self, values: Array, order: Array) -> Array:
        return np.subtract(*(term.growth(values, order) for term in self._sums_of_squares))

    def effective_clusters(self, chosen: Array) -> Array:
        """One more than the degrees of freedom of the clusters that hold subjects of the chosen kinds.

        Each such cluster adds (m - 1) / m, where its stratum has m clusters. If there is none, or no two of the
        subjects share a cluster, the degrees of freedom are those of the whole design.
        """
        totals = self.clusters @ chosen.T.astype(float)
        df = self.copies * (1 - 1 / self._sizes)[self.strata] @ (totals > 0)
        mean_size = self.copies @ totals**2 / np.maximum(chosen @ self.squared_weights[0], 1e-300)
        return 1 + np.minimum(for_clusters_of_one(df, mean_size), (self._sizes - 1).sum())

    def draw(self, replicates: int, rng: np.random.Generator) -> Array:
        """The weighted counts (replicates, kinds) in samples from Rao and Wu's rescaled bootstrap.

        Each draws m - 1 of a stratum's m clusters with replacement, and multiplies their weights by m / (m - 1).
        A lonely cluster is kept as it is; or if it is adjusted, it is dropped or doubled, which has the same variance.
        """
        drawn = np.zeros((replicates, len(self.copies)))
        order = np.argsort(self.strata, kind="stable")
        for size, in_stratum in zip(
            self._sizes, np.split(order, np.cumsum(np.bincount(self.strata))[:-1]), strict=True
        ):
            if size > 1:
                times = rng.multinomial(round(size) - 1, self.copies[in_stratum] / size, replicates)
                drawn[:, in_stratum] = times * (size / (size - 1))
            else:
                times = (
                    2 * rng.integers(2, size=(replicates, 1)) if self.adjusts_lonely else np.ones((replicates, 1), int)
                )
                drawn[:, in_stratum] = times * self.copies[in_stratum]
        return drawn @ self.clusters
