"""MCMC diagnostics of draws (chains, draws, parameters), after Vehtari et al. (2021)."""

import numpy as np
from scipy.special import ndtri, softmax

from emdx.core.arrays import Array

CHAINS = 4
MOST_R_HAT = 1.01
_OUTER = 0.05
_QUANTILES = np.linspace(0.002, 0.998, 997)
_PEAK_GAPS = 6
"""A peak's height is judged over this many gaps between quantiles, since the least of single ones would be noise."""
_DEEP = 20
"""A valley parts two modes if the density there is under that of both by this factor."""


def _ranks(values: Array) -> Array:
    """The ranks of a vector, from 1. Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]


def _normal_scores(draws: Array) -> Array:
    """The rank-normalised draws, Phi^-1((rank - 3/8) / (S + 1/4)), ranked among the S draws of all the chains."""
    ranks = np.column_stack([_ranks(column) for column in draws.reshape(-1, draws.shape[-1]).T])
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def _split(draws: Array) -> Array:
    """The two halves of each chain as chains of their own, so that a drift shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(draws: Array) -> tuple[Array, Array]:
    """The mean variance within chains; and the estimate of the posterior's, which adds that between them."""
    within, length = draws.var(axis=1, ddof=1).mean(axis=0), draws.shape[1]
    return within, within * (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: Array) -> Array:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _effective_size(draws: Array) -> Array:
    """The number of draws over the autocorrelation time, which is summed by Geyer's initial monotone sequence.

    NumPyro has this too, but importing it takes longer than a small fit.
    """
    chains, length = draws.shape[:2]
    centred = np.ascontiguousarray((draws - draws.mean(axis=1, keepdims=True)).mT)
    spectrum = np.fft.rfft(centred, 2 * length)
    autocovariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0))[:, :length].T / length
    within, overall = _variances(draws)
    correlation = 1 - (within - autocovariance) / overall
    correlation[0] = 1
    pairs = correlation[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
    later = np.minimum.accumulate(np.maximum(pairs[1:], 0), axis=0)
    return chains * length / (2 * (pairs[0] + later.sum(axis=0)) - 1)


def r_hat_and_size(draws: Array) -> tuple[Array, Array]:
    """Each parameter's R-hat and bulk effective sample size, both from split, rank-normalised chains.

    R-hat is the larger of that of the draws and that of their distances from the median.
    """
    scores = _split(_normal_scores(draws))
    folded = _split(_normal_scores(np.abs(draws - np.median(draws, axis=(0, 1)))))
    with np.errstate(all="ignore"):
        return np.maximum(_r_hat(scores), _r_hat(folded)), _effective_size(scores)


def tail_size(draws: Array) -> Array:
    """Each parameter's tail effective sample size: the lesser of those of being under the 5% and the 95% points."""
    ends = np.quantile(draws, [_OUTER, 1 - _OUTER], axis=(0, 1))
    with np.errstate(all="ignore"):
        return np.minimum(*(_effective_size(_split(1.0 * (draws <= end))) for end in ends))


def pareto_shape(log_weights: Array) -> float:
    """The shape k of a generalised Pareto distribution fitted to the largest importance weights.

    They have a finite variance if k is under 1/2. The estimator is that of Zhang and Stephens (2009), on the tail that
    Vehtari et al. (2024) choose and with their weak prior toward 1/2.
    """
    size = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-size - 1 :] - log_weights.max())
    excess = largest[1:] - largest[0]
    if not (quartile := excess[int(size / 4 + 0.5) - 1]) > 0:
        return np.inf
    points = 30 + int(np.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((size * np.log1p(-rate * excess).mean() + 5) / (size + 10))


def beyond_a_valley(draws: Array) -> Array:
    """For pooled draws (draws, parameters), whether each lies above the deepest valley in any parameter's density.

    It is False for all if no valley is deep enough to part two modes. The density is inversely proportional to the gaps
    between quantiles.
    """
    quantiles = np.quantile(draws, _QUANTILES, axis=0)
    gaps = np.diff(quantiles, axis=0)
    steadier = (quantiles[_PEAK_GAPS:] - quantiles[:-_PEAK_GAPS]) / _PEAK_GAPS
    below, above = np.minimum.accumulate(steadier), np.minimum.accumulate(steadier[::-1])[::-1]
    depth = gaps[_PEAK_GAPS:-_PEAK_GAPS] / np.maximum(below[: -_PEAK_GAPS - 1], above[_PEAK_GAPS + 1 :]).clip(1e-300)
    place, parameter = np.unravel_index(depth.argmax(), depth.shape)
    return (draws[:, parameter] > quantiles[_PEAK_GAPS + place :, parameter][:2].mean()) & (depth.max() > _DEEP)


def modes(draws: Array) -> Array:
    """For each chain, a label of the posterior mode that it is in: the index of the first chain in that mode.

    Two chains are linked if their central 90% intervals overlap for every parameter. A mode is a connected set of
    chains.
    """
    lower, upper = np.quantile(draws, [_OUTER, 1 - _OUTER], axis=1)
    below = (upper[:, None] < lower).any(axis=-1)
    together = np.linalg.matrix_power(~(below | below.T), len(draws))
    return together.argmax(axis=1)
