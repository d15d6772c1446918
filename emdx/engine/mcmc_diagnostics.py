"""MCMC diagnostics of draws (chains, draws, parameters), after Vehtari et al. (2021)."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from emdx.core.arrays import Array

_OUTER = 0.05


def _normal_scores(draws: Array) -> Array:
    """The rank-normalised draws, Phi^-1((rank - 3/8) / (S + 1/4)), ranked among the S draws of all the chains."""
    ranks = rankdata(np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T), axis=1).T
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def r_hat_and_size(draws: Array) -> tuple[Array, Array]:
    """Each parameter's R-hat and bulk effective sample size, both from split, rank-normalised chains.

    R-hat is the larger of that of the draws and that of their distances from the median.
    """
    half = draws.shape[1] // 2
    scores, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    size = effective_sample_size(np.concatenate([scores[:, :half], scores[:, -half:]]))
    return np.maximum(split_gelman_rubin(scores), split_gelman_rubin(folded)), size


def modes(draws: Array) -> Array:
    """For each chain, a label of the posterior mode that it is in: the index of the first chain in that mode.

    Two chains are linked if their central 90% intervals overlap for every parameter. A mode is a connected set of
    chains.
    """
    lower, upper = np.quantile(draws, [_OUTER, 1 - _OUTER], axis=1)
    below = (upper[:, None] < lower).any(axis=-1)
    together = np.linalg.matrix_power(~(below | below.T), len(draws))
    return together.argmax(axis=1)
