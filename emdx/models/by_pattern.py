"""Many rows of few patterns. Parts with no covariate are evaluated once for each pattern, not once for each row.

Such a block has each row's `pattern`, and shares the `patterns`' own columns.
"""

from itertools import combinations

from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, namespace, sum_by
from emdx.engine.model import total_score

MOST_HIDDEN = 4
"""The most hidden values for which `score_moments` is used, since its variance has a term for each pair of them."""


def table_of(block: Block) -> Block:
    """The block with the distinct patterns' columns in place of the rows'."""
    return block | block["patterns"]


def _index(block: Block) -> Tensor:
    """Each row's pattern number. It is stored as a narrow integer, and widened once a pass instead of once a use."""
    block["pattern"] = block["pattern"].astype(int, copy=False)
    return block["pattern"]


def spread(values: Tensor, block: Block) -> Tensor:
    """Give each row its pattern's value: from (..., patterns) to (..., rows)."""
    return namespace(values).take(values, _index(block), axis=-1)


def summed(values: Tensor, block: Block) -> Tensor:
    """Sum the rows of each pattern: from (..., rows) to (..., patterns)."""
    return sum_by(values, _index(block), len(block["patterns"]["status"]))


def score_moments(
    of_rows: Tensor, of_patterns: Tensor, block: Block, weights: Tensor, responsibilities: Tensor
) -> tuple[Tensor, Tensor]:
    """The conditional mean and variance of the complete-data score, summed over the rows, as `Model.score_moments`.

    The scores are (..., coordinates, hidden values, rows or patterns), and the coordinates `of_rows` come first in the
    result. With responsibilities r and scores s, a row's variance is the sum over the pairs of hidden values j < k of
    r_j r_k (s_j - s_k)(s_j - s_k)'.
    """
    xp, expected = namespace(of_rows), weights[..., None, :] * responsibilities
    gradient = xp.concatenate([total_score(of_rows, expected), total_score(of_patterns, summed(expected, block))], -1)
    variance = 0
    for first, second in combinations(range(expected.shape[-2]), 2):
        doubt = (expected[..., first, :] * responsibilities[..., second, :])[..., None, :]
        varying, fixed = (scores[..., first, :] - scores[..., second, :] for scores in (of_rows, of_patterns))
        weighted = doubt * varying
        across = summed(weighted, block) @ fixed.mT
        variance += xp.block([[weighted @ varying.mT, across], [across.mT, (summed(doubt, block) * fixed) @ fixed.mT]])
    return gradient, variance
