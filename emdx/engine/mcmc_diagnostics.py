"""How well chains (chains, draws, unknowns) have mixed, after Vehtari et al. (2021)."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from emdx.core.arrays import Array

_OUTER = 0.05


def _normal_scores(draws: Array) -> Array:
    ranks = rankdata(np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T), axis=1).T
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def r_hat_and_size(draws: Array) -> tuple[Array, Array]:
    """R-hat is split and rank-normalised: the worse of the draws' and their distances from the median."""
    half = draws.shape[1] // 2
    scores, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    size = effective_sample_size(np.concatenate([scores[:, :half], scores[:, -half:]]))
    return np.maximum(split_gelman_rubin(scores), split_gelman_rubin(folded)), size


def modes(draws: Array) -> Array:
    """Each chain's mode, named by its first chain. Chains are apart if some unknown's central ranges do not meet."""
    lower, upper = np.quantile(draws, [_OUTER, 1 - _OUTER], axis=1)
    below = (upper[:, None] < lower).any(axis=-1)
    together = np.linalg.matrix_power(~(below | below.T), len(draws))
    return together.argmax(axis=1)
