"""The sampling that a study had."""

from typing import TYPE_CHECKING

import numpy as np

from emdx.arrays import Array
from emdx.inference.sampling.clustered import ClusterSampling
from emdx.inference.sampling.independent import Sampling

if TYPE_CHECKING:
    from emdx.data.study import Study


def of_patterns(study: "Study", kinds: Array, size: int) -> Sampling:
    """`kinds` says which of `size` kinds each of the study's patterns is."""
    counts = np.bincount(kinds, study.counts, size)[None]
    if study.clusters is None:
        return Sampling(counts)
    weights = np.ones(len(study.rows)) if study.row_counts is None else study.row_counts
    return _clustered(counts, study.clusters, kinds[study.rows], weights)


def of_rows(weights: Array, clusters: Array | None) -> Sampling:
    """Each row is a kind of its own."""
    if clusters is None:
        return Sampling(weights[None])
    return _clustered(weights[None], clusters, np.arange(len(weights)), weights)


def _clustered(counts: Array, clusters: Array, kinds: Array, weights: Array) -> ClusterSampling:
    from scipy.sparse import csr_array

    return ClusterSampling(counts, csr_array((weights, (clusters, kinds)), shape=(clusters.max() + 1, counts.shape[1])))
