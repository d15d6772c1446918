"""The state of a pool, which is diseased if any of its individuals is.

An individual has the odds of disease p / q. Write h = -log q. A pool of k is then healthy with probability exp(-k h).

A block of pools has each one's k in the column `SIZE`. A row with no such column is one individual, as the rows that
ask for a model's tables are. So those tables are of individuals.
"""

from typing import Any, NamedTuple

from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, at_least, clipped, namespace

SIZE = "pool size"
_SMALL_ODDS = 1e-6
_LARGEST_EXPONENT = 200
"""Where k h is cut off if the odds of a pool are needed, which would otherwise overflow."""


def sizes_in(block: Block) -> Tensor:
    """Each row's number of individuals. The rows that pad a block count as one."""
    return at_least(block[SIZE], 1)


def individuals(block: Block, weights: Tensor) -> Tensor:
    """The rows' `weights` as numbers of individuals."""
    return weights * block[SIZE] if SIZE in block else weights


def hazard(odds: Tensor) -> Tensor:
    """h = log(1 + odds). A series serves for small odds, which NumPy's complex log1p would round to 0."""
    xp = namespace(odds)
    small = odds.real < _SMALL_ODDS
    tiny = xp.where(small, odds, 0)
    return xp.where(small, tiny - tiny**2 / 2, xp.log1p(odds))


class Link(NamedTuple):
    """How a row's logit follows a group's effect u on its individuals' logit.

    It has the `odds_ratio` of the row against u = 0, and the `slope` and the `bend` of its logit by u. For a row that
    is one individual, those are exp(u), 1 and 0.
    """

    odds_ratio: Any
    slope: Any
    bend: Any


class Pools(NamedTuple):
    """Some pools: their individuals' `odds` of disease, as (..., 1, pools), and their `sizes`."""

    odds: Any
    sizes: Any

    def taken(self, places: Tensor) -> "Pools":
        return Pools(*(namespace(self.odds).take(values, places, axis=-1) for values in self))

    @property
    def risk(self) -> Tensor:
        """An individual's probability of disease, p."""
        return self.odds / (1 + self.odds)

    def log_probabilities(self) -> Tensor:
        """The logarithms of a pool's two states' probabilities, as (..., 2, pools)."""
        xp, exponent = namespace(self.odds), self.sizes * hazard(self.odds)
        return xp.concatenate([-exponent, xp.log(-xp.expm1(-exponent))], axis=-2)

    def odds_of_a_pool(self) -> Tensor:
        return namespace(self.odds).expm1(clipped(self.sizes * hazard(self.odds), _LARGEST_EXPONENT))

    def probabilities(self) -> Tensor:
        """A pool's two states' probabilities, as (..., 2, pools)."""
        odds = self.odds_of_a_pool()
        return namespace(odds).concatenate([1 / (1 + odds), odds / (1 + odds)], axis=-2)

    def link(self, odds_ratios: Tensor) -> Link:
        """The link at these values of exp(u). With a pool's probabilities P, the slope s is k p / P1.

        The bend is s (q - s P0).
        """
        moved = self._replace(odds=at_least(self.odds * odds_ratios, 1e-300))
        odds = moved.odds_of_a_pool()
        slope = self.sizes * moved.risk * (1 + 1 / odds)
        return Link(odds / self.odds_of_a_pool(), slope, slope * (1 / (1 + moved.odds) - slope / (1 + odds)))
