"""Build the `Sampling` that matches a study's design: independent subjects, clusters or a survey."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from emdx.core.arrays import Array
from emdx.inference.sampling.clustered import ClusterSampling
from emdx.inference.sampling.independent import Sampling
from emdx.inference.sampling.survey import SurveySampling

if TYPE_CHECKING:
    from emdx.data.study import Study
    from emdx.data.surveyed import Surveyed


def of_patterns(study: "Study", kinds: Array, size: int) -> Sampling:
    """The study's `Sampling` over `size` kinds of subject, where its pattern i is of kind `kinds[i]`."""
    if study.sampling_design.independent:
        return Sampling(np.bincount(kinds, study.counts, size)[None])
    return _of_design(kinds[study.rows], size, study.row_weights, study.clusters, study.survey)


def of_rows(weights: Array, clusters: Array | None, survey: "Surveyed | None") -> Sampling:
    """The `Sampling` in which each row is a kind of subject of its own, with `weights` as its count."""
    if clusters is None and survey is None:
        return Sampling(weights[None])
    return _of_design(np.arange(len(weights)), len(weights), weights, clusters, survey)


def _of_design(kinds: Array, size: int, weights: Array, clusters: Array | None, survey: "Surveyed | None") -> Sampling:
    """The `Sampling` of a survey, or else of a cluster sample, from each row's kind and weighted count."""
    from scipy.sparse import csr_array

    if survey is not None:
        rows = np.flatnonzero(weights)
        of_rows = survey.taking(rows)
        subjects = np.round(weights[rows] / of_rows.weights)
        sampling = SurveySampling.of(
            kinds[rows], size, subjects, of_rows.weights, of_rows.clusters, of_rows.strata, of_rows.sizes
        )
        return replace(sampling, adjusts_lonely=survey.lonely == "adjust")
    assert clusters is not None
    table = csr_array((weights, (clusters, kinds)), shape=(clusters.max() + 1, size))
    return ClusterSampling(np.bincount(kinds, weights, size)[None], table)
