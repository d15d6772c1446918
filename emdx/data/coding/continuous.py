"""A test whose result is a number, such as an optical density, and is kept as one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arguments import is_number, refuse_unused
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted
from emdx.core.units import ABOVE, BELOW, EXACT, Units
from emdx.data import remedies
from emdx.data.coding import titres
from emdx.data.coding.censoring import CensoredValues, Limit, declared_limits, read_cells, with_limit
from emdx.data.coding.labels import Coding
from emdx.data.reading import Reading
from emdx.data.spelling import Label, key_of
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning

_FEWEST_VALUES = 4
_LEAST_HEAP = 5
_NEIGHBOURS = 3


@dataclass(frozen=True, kw_only=True)
class ContinuousTest(Coding):
    """The coding of a continuous test, whose levels say only whether a value is censored: BELOW, ABOVE or EXACT.

    Below and above refer to the standardised scale of `units`, so they are swapped if low means diseased. `declared` is
    the test's entry in `censored=`.
    """

    units: Units
    declared: dict[Label, Limit]

    @classmethod
    def of(
        cls, table: Table, name: Any, reading: Reading, counts: Array | None
    ) -> tuple["ContinuousTest", Array, Array]:
        """The coding, and each row's level and number."""
        peers.require_one("continuous=")
        refuse_unused(f"on {name!r}, which is in continuous=", levels=reading.levels_of(table, name))
        direction = reading.positive_of(table, name)
        if direction not in (None, "low", "high"):
            raise DataError(
                f"positive for {name!r}, which is in continuous=, must be 'low' or 'high', not {direction!r}. For its "
                "accuracy at a cut-off, pass cutoff= to estimates() (--cutoff)."
            )
        sign, logged = -1 if direction == "low" else 1, reading.family_of(table, name) == "lognormal"
        coding = cls(
            name,
            (*("below a limit", "above a limit")[::sign], "a number"),
            {},
            table.blanks(name),
            2,
            units=Units(scale=sign, logged=logged, dilution=_dilution(table, name, reading)),
            declared=declared_limits(name, reading.censored_of(table, name)),
        )
        codes, numbers = coding.measure(table, counts)
        return coding._standardised(codes, numbers, counts), codes, numbers

    @property
    def low(self) -> bool:
        """Whether low values point to disease."""
        return self.units.scale < 0

    @property
    def family(self) -> str:
        return "lognormal" if self.units.logged else "normal"

    @property
    def modelled(self) -> str:
        """The name of the variable that is modelled as normal: the test's own, or "log(name)"."""
        return f"log({self.name})" if self.units.logged else str(self.name)

    def _standardised(self, codes: Array, numbers: Array, counts: Array | None) -> "ContinuousTest":
        """A copy whose units have the mean and standard deviation of the values, or of their logarithms if logged.

        A censored value counts as its limit, and the scale keeps its sign. Too few distinct exact values are refused.
        """
        exact = numbers[(codes == EXACT) & (True if counts is None else counts > 0)]
        if len(np.unique(exact[:1000])) < _FEWEST_VALUES and (distinct := len(np.unique(exact))) < _FEWEST_VALUES:
            raise DataError(
                f"Column {self.name!r} has {counted(distinct, 'different value')}, not counting limits, and a "
                f"continuous test needs at least {_FEWEST_VALUES}. Take it out of continuous=."
            )
        given = codes != MISSING
        values = np.log(numbers[given]) if self.units.logged else numbers[given]
        weights = None if counts is None else counts[given]
        # By the range first, so that no square can overflow.
        centre, reach = np.average(values, weights=weights), np.ptp(values)
        scale = reach * np.sqrt(np.average(((values - centre) / reach) ** 2, weights=weights))
        units = self.units._replace(centre=float(centre), scale=float(scale * self.units.scale))
        # The highest titre is the least likely to have been rounded.
        return replace(self, units=units._replace(a_step=float(exact.max())) if units.diluted else units)

    def measure(self, table: Table, counts: Array | None = None) -> tuple[Array, Array]:
        """Each row's level (BELOW, ABOVE, EXACT or MISSING), and its value or limit in the user's units, or NaN."""
        table = titres.as_numbers(table, self.name) if self.units.diluted else table
        try:
            cells = read_cells(table, self.name, self.empty, self.declared, counts, self.low)
        except DataError:
            titres.refuse_undeclared(table, self.name)
            raise
        if self.units.logged:
            self._require_positive(table, cells, counts)
        by_side = np.array([EXACT, *(ABOVE, BELOW)[:: -1 if self.low else 1]], dtype=np.int8)
        return np.where(np.isnan(cells.numbers), np.int8(MISSING), by_side[cells.side]), cells.numbers

    def read(self, table: Table, counts: Array | None = None) -> Array:
        return self.measure(table, counts)[0]

    def _require_positive(self, table: Table, cells: CensoredValues, counts: Array | None) -> None:
        """Refuse a number of 0 or less, which has no logarithm. In a row with a count of 0, set it to NaN instead."""
        if counts is not None:
            cells.numbers[(cells.numbers <= 0) & (counts == 0)] = np.nan
        if (bad := cells.numbers <= 0).any():
            row = int(bad.argmax())
            positive = cells.numbers[cells.numbers > 0]
            positive = positive if len(positive) else self.units.original(np.array([-3, 3]))
            limit = f">{positive.max():g}" if self.low else f"<{positive.min():g}"
            cell = "<=0" if cells.side[row] == 0 else key_of(table.column(self.name).iloc[row])
            remedy = remedies.as_censored(self.name, with_limit(self.declared, cell, limit))
            raise DataError(
                f"A log-normal test needs values above 0, and {self.name!r} has 0 or less in "
                f"{counted(bad.sum(), 'row')} (first in {table.locate(row)}). If those gave no signal, write the "
                f"test's own limit there, or fit with {remedy}. If the values are logarithms, make the test 'normal'."
            )

    def as_limit(self, value: float, numbers: Array) -> str:
        """The `censored=` argument, as text, that declares `value` to be censored at one end of these numbers."""
        rest = numbers[numbers != value]
        if value > np.median(rest):
            limit = f">={value:g}"
        elif value <= 0 < rest.min():
            # Instruments write 0 for no signal, which for a Ct is beyond the highest value.
            limit = f">{rest.max():g}" if self.low else f"<{rest.min():g}"
        else:
            limit = f"<={value:g}"
        return remedies.as_censored(self.name, with_limit(self.declared, key_of(value), limit))

    def cautions(self, codes: Array, numbers: Array, counts: Array | None) -> Iterator[FitWarning]:
        """Warn of values that may not be as exact as they were taken to be: titres, or limits written as numbers."""
        exact = numbers[(codes == EXACT) & (True if counts is None else counts > 0)]
        yield from titres.cautions(self.name, self.units.dilution, exact)
        yield from self._heaps(codes, numbers, counts)

    def doubtful_limits(self, table: Table, counts: Array | None) -> Iterator[FitWarning]:
        """Warn of a titre's limits that may be a step off."""
        if self.units.diluted:
            cells = read_cells(
                titres.as_numbers(table, self.name), self.name, self.empty, self.declared, counts, self.low
            )
            yield from titres.doubtful_limits(self.name, self.units.dilution, cells)

    def _heaps(self, codes: Array, numbers: Array, counts: Array | None) -> Iterator[FitWarning]:
        """Warn of heaping at the least or the greatest exact value, which may be a limit written as a number.

        With n subjects at that value, and at most m at any of the _NEIGHBOURS values next to it, a heap is n - m > 3
        sqrt(n + m): three standard errors of a difference of Poisson counts. It also needs n >= _LEAST_HEAP.
        """
        chosen = (codes == EXACT) & (True if counts is None else counts > 0)
        exact, weights = numbers[chosen], np.ones(chosen.sum()) if counts is None else counts[chosen]
        for end, beyond in zip((exact.min(), exact.max()), (BELOW, ABOVE)[:: -1 if self.low else 1], strict=True):
            # The first step of a series is often the commonest, and is no limit if some cells lie beyond it.
            if self.units.diluted and (codes == beyond).any():
                continue
            if (subjects := weights @ (exact == end)) >= _LEAST_HEAP:
                by_distance = np.bincount(np.unique(np.abs(exact - end), return_inverse=True)[1], weights)
                beside = by_distance[1 : 1 + _NEIGHBOURS].max()
                if subjects > beside + 3 * np.sqrt(subjects + beside):
                    yield FitWarning(
                        "heaped",
                        f"{self.name!r} is exactly {end:g} for {counted(subjects, 'subject')}, at the end of its "
                        "range, and that was taken at face value. If it stands for a limit, pass "
                        f"{self.as_limit(end, exact)}.",
                    )


def _dilution(table: Table, name: Any, reading: Reading) -> float:
    """The checked factor between the steps of a titre; or 1, for a test that is not in `dilution=`."""
    if (factor := reading.dilution_of(table, name)) is None:
        return 1.0
    if not (is_number(factor) and factor > 1):
        raise DataError(f"dilution for {name!r} must be the factor between two steps, such as 2, not {factor!r}.")
    return float(factor)


def continuous_among(tests: tuple[Coding, ...]) -> Mapping[int, ContinuousTest]:
    """The continuous tests, by their positions among all the tests."""
    return {index: test for index, test in enumerate(tests) if isinstance(test, ContinuousTest)}
