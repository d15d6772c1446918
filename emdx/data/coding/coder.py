"""Code a column of results, or the truth: as the user said, or else as its labels plainly mean."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arguments import as_list
from emdx.core.arrays import MISSING, Array
from emdx.data.coding import advice, cuts, suspicions
from emdx.data.coding.labels import Coding, Unreadable, inferred_coding, level_codes, stated_coding
from emdx.data.column import Continuous, read_column
from emdx.data.reading import Reading
from emdx.data.spelling import EMPTY_WORDS
from emdx.data.table import Table
from emdx.errors import DataError


@dataclass(frozen=True)
class Coder:
    """Codes the columns of one table, and adds advice to the error for any column that cannot be read.

    `sizes` holds the number of levels of any test for which it is known beforehand. If `reading` describes only the
    result column of a long table, `stands_for` is the `Reading` of all the tests.
    """

    table: Table
    reading: Reading
    counts: Array | None
    sizes: Mapping[Any, int]
    stands_for: Reading | None = None

    def code(self, name: Any, states: int | None) -> tuple[Coding, Array]:
        """The column's coding, and each row's level. `states` is None when this column, the truth, decides it."""
        try:
            coding, codes = self._coded(name, states, pooled=True)
        except Continuous as error:
            self._refuse_numbers_positive(name)
            raise Continuous(error.cause, cuts.suggested(self.table, name)) from None
        except Unreadable as error:
            self._refuse_numbers_positive(name)
            if len(error.seen) > advice.MOST_SPELLED and (remedy := cuts.suggested(self.table, name)):
                raise DataError(f"{error} {remedy}") from None
            refusal = error.with_remedy(states, self._severity(name, states), self.counts)
            raise DataError(f"{refusal}{self._if_each_is_a_state(error.seen, states)}") from None
        given = codes > MISSING if self.counts is None else (codes > MISSING) & (self.counts > 0)
        if not any(peers.gather(bool(given.any()))):
            if name == self.reading.controls:
                raise DataError(f"There are no controls: {name!r} is empty in every row. Check the column's name.")
            raise DataError(_nobody_verified(name) if name == self.reading.truth else _never_applied(name))
        return coding, codes

    def _if_each_is_a_state(self, labels: Collection[Any], states: int | None) -> str:
        """A sentence that suggests `states=`, for a two-state latent model with more than two labels; or else ""."""
        study = self.stands_for or self.reading
        may_have_more_states = study.repeats and study.truth is None and len(study.tests) > 2
        if not (may_have_more_states and states == 2 < len(labels) <= advice.MOST_SPELLED):
            return ""
        return (
            f" If each label is a state of its own, pass states={len(labels)} (--states {len(labels)}) instead, and "
            "unless the labels count from 0, list them all in levels=."
        )

    def _refuse_numbers_positive(self, name: Any) -> None:
        if name != self.reading.truth:
            suspicions.refuse_numbers_positive(self.table, name, self.reading.count)

    def _coded(self, name: Any, states: int | None, pooled: bool) -> tuple[Coding, Array]:
        """The coding and each row's level, from `positive=`, or else `levels=`, or else the labels themselves.

        If `pooled`, the labels in the other processes of a job count too.
        """
        table, empty = self.table, EMPTY_WORDS | self.table.blanks(name)
        levels = self.reading.levels_of(table, name)
        rule = self.reading.positive_of(table, name)
        if rule is not None:
            cut = cuts.Cut.of(name, rule, levels, empty)
            return cut, cut.read(table, self.counts)
        column = read_column(table, name, self.counts, named=level_codes(name, levels))
        column = column.pooled() if pooled else column
        if levels is None:
            coding = inferred_coding(column, empty, states, self.sizes.get(name, 2))
        else:
            coding = stated_coding(name, levels, empty, states)
        return coding, coding.encode(column)

    def _severity(self, name: Any, states: int | None) -> Array:
        """A proxy for each row's disease state: its level in the first other column that can be read, truth first.

        It is NaN where that result is missing or indeterminate. The advice uses it to put unknown labels in order.
        """
        others = [other for other in (*as_list(self.reading.truth), *self.reading.tests) if other != name]
        for other in others[:10]:
            with suppress(DataError):
                coding, levels = self._coded(other, states, pooled=False)
                return np.where((levels > MISSING) & (levels < coding.determinate), levels, np.nan)
        return np.full(self.table.rows, np.nan)


def _nobody_verified(name: Any) -> str:
    return (
        f"Nobody was verified: the truth column {name!r} is empty for every subject. Check the column's name. "
        "With no gold standard at all, use fit_latent (emdx latent) without a truth."
    )


def _never_applied(name: Any) -> str:
    return f"Test {name!r} is empty for every subject. Check the column's name, or leave the test out."
