"""What a user said about the data: which column has which role, and how to read their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from emdx.arguments import as_list, one_of
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.phrases import quoted


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments that every fit shares. `scores` are columns that the caller reads itself, in place of tests.

    `effects` are the columns of the groups that have an effect in some formula.
    """

    tests: Sequence[Any] = ()
    scores: Sequence[Any] = ()
    truth: Any = None
    count: Any = None
    groups: Sequence[Any] = ()
    cluster: Any = None
    operator: Any = None
    effects: Sequence[Any] = ()
    formulas: Mapping[str, Any] = field(default_factory=dict)
    levels: Mapping[Any, Any] | None = None
    positive: Mapping[Any, str] | None = None
    missing: Any = None
    incomplete: str = "refuse"
    sheet: str | int | None = None

    @property
    def coded(self) -> list[Any]:
        """The columns that `levels` and `positive` may name."""
        return [*self.tests, *self.scores, *as_list(self.truth)]

    def levels_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.levels, table, name)

    def positive_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.positive, table, name)

    def __post_init__(self) -> None:
        one_of("incomplete", self.incomplete, ("refuse", "drop"))
        if not self.tests and not self.scores:
            raise DataError("No test was named. Pass the columns that hold test results, as in tests=['scan'].")
        for role in ("truth", "count", "cluster", "operator"):
            if isinstance(name := getattr(self, role), list | tuple):
                raise DataError(f"{role}= takes one column name, not {name!r}.")
        if not isinstance(self.levels, Mapping | None):
            raise DataError(
                f"levels must map a column to its values, as in {{'scan': ['normal', 'abnormal']}}: {self.levels!r}"
            )
        if not isinstance(self.positive, Mapping | None):
            raise DataError(f"positive must map a column to its rule, as in {{'eggs': '>0'}}, not {self.positive!r}.")

    def check_columns(self, table: Table) -> None:
        taken: set[int] = set()
        for name in (*self.coded, *as_list(self.count), *self.groups):
            if table.position(name) in taken:
                raise DataError(
                    f"Column {name!r} is named twice. A column can be a test, the truth, the count or a group."
                )
            taken.add(table.position(name))
        for name in self.missing if isinstance(self.missing, Mapping) else ():
            table.position(name)
        coded = {table.position(name) for name in self.coded}
        for argument in ("levels", "positive"):
            if others := [name for name in getattr(self, argument) or () if table.position(name) not in coded]:
                raise DataError(
                    f"{argument} names {others[0]!r}, which is neither a test nor the truth. "
                    f"Use {quoted(self.coded, 'or')}."
                )


def _for_column(given: Mapping[Any, Any] | None, table: Table, name: Any) -> Any:
    return {table.position(column): value for column, value in (given or {}).items()}.get(table.position(name))
