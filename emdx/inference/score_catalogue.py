"""The measures of a score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from emdx.core.arguments import as_list, one_of
from emdx.core.arrays import Array, Margin
from emdx.errors import DataError
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.measures import Fraction, Losses
from emdx.inference.quantity import Key, Quantity


def _only_cell(table: Array) -> Fraction:
    return table[..., 0], 1 + 0 * table[..., 0]


@dataclass(frozen=True)
class ScoreCatalogue(Catalogue):
    """The quantities of a fit to scores: the prevalence, and the AUC or, with three states, the volume (VUS).

    If `most` is below 1, the AUC is the partial one, over false-positive rates from 0 to `most`.
    """

    most: float = 1.0

    def quantities(self, names: Any, losses: Losses, tests: Sequence[Test] | None = None) -> list[Quantity]:
        area = "vus" if self.states == 3 else "auc" if self.most == 1 else "partial_auc"
        wanted = list(dict.fromkeys(as_list(names))) or [area]
        chosen = list[Quantity]()
        for name in wanted:
            one_of("For a score, measures", name, [area, "prevalence"] if tests is None else [area])
        for test in (self.tests if tests is None else tests) if area in wanted else ():
            margin = Margin(test.members, (1,), statistic=("volume", None) if area == "vus" else ("area", self.most))
            quantity = Quantity(Key(area, test.name), (margin,), _only_cell)
            chosen += self._by_group(replace(quantity, scale=quantity.scale._replace(high=self.most)), False)
        return [*(self._prevalences() if "prevalence" in wanted else ()), *chosen]

    def combined(self, names: Any, rule: str | None, k: int | None) -> Test:
        raise DataError("combine is for tests with two levels. Cut each score at its cutoff(), and fit those.")
