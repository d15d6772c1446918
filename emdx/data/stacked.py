"""A file that stacks several imputations, as mice, Stata and SPSS export them."""

from contextlib import suppress
from typing import Any

import numpy as np

from emdx.core.arguments import whole_number
from emdx.data.exclusions import Needed
from emdx.data.numbers import read_numbers
from emdx.data.spelling import EMPTY_WORDS
from emdx.data.table import Table
from emdx.errors import DataError

MAX_IMPUTATIONS = 1_000


def split(table: Table, name: Any) -> tuple[list[Table], bool]:
    """Each imputation's rows; and whether the file also held the original data, as imputation 0, which is left out."""
    numbers = read_numbers(table, name, remedy="by numbering the imputations", droppable=False)
    distinct, places = np.unique(numbers, return_inverse=True)
    whole_number("The number of imputations", len(distinct), 1, MAX_IMPUTATIONS)
    parts = [table.taking(np.flatnonzero(places == place)) for place in range(len(distinct))]
    original = bool(distinct[0] == 0) and len(parts) > 1 and _has_more_blanks(parts[0], parts[1])
    if len(parts) < 2 + original or len({part.rows for part in parts}) > 1:
        raise DataError(
            f"Column {name!r} must number two or more whole copies of the data, each with every row. Export the "
            "imputations in the long layout, as Stata's flong is."
        )
    parts = parts[original:]
    if _has_more_blanks(parts[0], parts[1]):
        raise DataError(
            f"The first copy in {name!r} has more blanks than the next, so it seems to be the original data. "
            "Number it 0, or remove it."
        )
    return parts, original


def _has_more_blanks(first: Table, second: Table) -> bool:
    """Whether some column has more blanks in the first table than in the second, as the original data would.

    Some programs number their imputations from 0, so the number alone does not show the original.
    """
    return any(_blanks(first, name) > _blanks(second, name) for name in first.names)


def _blanks(table: Table, name: Any) -> int:
    """The number of blank cells in a column, or 0 if it cannot be read."""
    with suppress(DataError):
        return int(Needed(name, EMPTY_WORDS | table.blanks(name)).lacking(table).sum())
    return 0
