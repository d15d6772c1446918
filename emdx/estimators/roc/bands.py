"""The band of a ROC curve: at every threshold, the interval that the sensitivity or specificity there would get."""

import numpy as np

from emdx.core.arrays import Array
from emdx.core.weights import kish_size
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, jacobian_vector_products
from emdx.estimators.roc.score_estimate import Scores, WeightedScores, state_weights
from emdx.inference.small_sample.beta import Proportion
from emdx.models import rank_statistics
from emdx.models.adjustment import Adjustment


def bands(scores: Scores, score: int, rates: Array, level: float) -> Array:
    """The pointwise lower and upper confidence limits of `rates`, as (2, states, values + 1).

    `rates` is P(score >= each value | state). The limits are those of the Beta interval, `Proportion.ends`.
    """
    totals = scores.weights.sum(axis=1, keepdims=True)
    variances = _weighted(scores, score) if isinstance(scores, WeightedScores) else _tabled(scores, score)
    subjects, verified, squares = (
        _tails(np.bincount(scores.ranks[score], by_unit, len(scores.values[score])))
        for by_unit in (scores.weights.sum(axis=0), scores.verified().sum(axis=0), scores.squares())
    )
    # The weight of a pseudo-observation on each side of the threshold, as a proportion of the state's total: the mean
    # weight of the verified on that side, counting one more who has the mean weight of them all.
    mean = subjects[0] / kish_size(verified[0], squares[0])
    below = (subjects[0] - subjects + mean) / (kish_size(verified[0] - verified, squares[0] - squares) + 1) / totals
    above = (subjects + mean) / (kish_size(verified, squares) + 1) / totals
    clusters = scores.effective_clusters(None)[:, None]
    proportion = Proportion(
        rates, np.maximum(variances, 0) / totals**2, rates * below, (1 - rates) * above, clusters, scores.corrected
    )
    with np.errstate(all="ignore"):
        ends = proportion.ends(level)
    # Nobody can reach the last threshold.
    ends[..., -1] *= 0
    return ends


def _tails(by_value: Array) -> Array:
    """The sum at or above each value, and a last 0 for a threshold above them all."""
    return np.append(np.cumsum(by_value[::-1])[::-1], 0)


def _tabled(scores: Scores, score: int) -> Array:
    """The variance of A - rate * N at each threshold, as (states, values + 1), from the covariance factor.

    N is a state's total and A its total at or above the threshold. By the delta method, this variance over N^2 is that
    of the rate A / N.
    """
    thresholds = np.arange(len(scores.values[score]) + 1)[:, None]
    covariance_factors = scores.factor(scores.ranks[score] >= thresholds).swapaxes(0, 1)
    return (
        (covariance_factors - rank_statistics.rates(scores.table(score))[..., None] * covariance_factors[:, :1]) ** 2
    ).sum(axis=-1)


def _weighted(scores: WeightedScores, score: int) -> Array:
    """The variance that `_tabled` defines, for a covariate-adjusted fit: (states, values + 1).

    With U = A - rate * N at fixed coefficients b, and g its gradient in b, the sandwich is var(U) + 2 g' cov(b, U) + g'
    var(b) g. Each term is a running sum over the rows, so that a million thresholds cost about as much as one.
    """
    adjusted, ranks = scores.adjusted, scores.ranks[score]
    rows, model, theta = adjusted.rows, adjusted.model, adjusted.theta
    order = np.argsort(-ranks, kind="stable")

    def tails(values: Array) -> Array:
        return _tails(np.bincount(ranks, values, len(scores.values[score])))

    covariance_factor = adjusted.covariance_factor[: theta.size]
    moves = slopes = np.zeros((0, model.states, rows.size))
    if theta.size:
        moves = rows.sampling.covariance_times(adjusted.bread() @ rows.by_row(_logit_scores, model, theta))
        slopes = rows.by_row(_weight_slopes, model, theta)
    variances = []
    for state, in_state in enumerate(state_weights(adjusted, theta)):
        rates = tails(rows.weights * in_state) / (rows.weights @ in_state)
        with_whole = tails(in_state * rows.sampling.covariance_times(in_state))
        variance = tails(rows.sampling.growth(in_state, order)) - 2 * rates * with_whole + rates**2 * with_whole[0]
        # The weights were estimated too.
        by_coefficient = np.array([tails(rows.weights * slope) for slope in slopes[:, state]]).reshape(-1, len(rates))
        by_coefficient -= rates * by_coefficient[:, :1]
        for slope, move, factor in zip(by_coefficient, moves, covariance_factor, strict=True):
            together = tails(in_state * move)
            variance += slope * (2 * (together - rates * together[0]) + (covariance_factor @ factor) @ by_coefficient)
        variances.append(variance)
    return np.array(variances)


def _logit_scores(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    """Each row's score function, the gradient of its log-likelihood in the coefficients: (..., coefficients, rows)."""
    return model.estimating_functions(block, theta)[..., : model.space.size, :]


def _weight_slopes(model: Adjustment, theta: Tensor, block: Block) -> Tensor:
    """The derivative of each row's weight in each state by each coefficient: (..., coefficients, states, rows)."""

    def weights(at: Tensor) -> Tensor:
        return model.state_weights(model.fitted(at, block), block)

    return jacobian_vector_products(weights, theta, np.eye(model.space.size))
