"""The sizes of a study's groups in a standard population, such as a census gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emdx.core.arguments import as_list
from emdx.core.arrays import Array
from emdx.core.phrases import listing, quoted
from emdx.data.groups import Grouping, read_grouping
from emdx.data.numbers import looks_numeric, read_numbers
from emdx.data.opening import as_table
from emdx.data.table import Table
from emdx.errors import DataError

_SIZE = "size in the standard"


def sizes_of(standard: Any, grouping: Grouping) -> Array:
    """Each group's size, from a dict of sizes by group, or from a table of the group columns and one of sizes.

    Rows of one group are added up. Every group needs a size, and every group of some size needs subjects.
    """
    table = as_table(_as_columns(standard, grouping), grouping.names)
    if lacking := [name for name in grouping.names if not table.matches(name)]:
        raise DataError(f"standard= has no column {quoted(lacking, 'or')}. Its columns are {quoted(table.names)}.")
    sizes = _sizes(table, _column_of_sizes(table, grouping))
    listed = read_grouping(table, grouping.names, np.ones(table.rows))
    by_key = dict(zip(listed.keys, np.bincount(listed.encode(table), sizes), strict=True))
    if unsized := [label for key, label in zip(grouping.keys, grouping.labels, strict=True) if key not in by_key]:
        raise DataError(
            f"standard= has no size for the group {quoted(unsized, 'or')}. It has {quoted(listed.labels)}. Check the "
            "spelling; or to leave a group out, give it a size of 0."
        )
    seen = set(grouping.keys)
    if empty := [
        label for key, label in zip(listed.keys, listed.labels, strict=True) if by_key[key] and key not in seen
    ]:
        raise DataError(
            f"The study has no subjects in the group {quoted(empty, 'or')} of standard=, so its prevalence is unknown. "
            "Merge it with another group in both tables; or leave it out, which changes the standard population."
        )
    return np.array([by_key[key] for key in grouping.keys])


def _as_columns(standard: Any, grouping: Grouping) -> Any:
    """A dict or a Series of sizes by group as a dict of columns; and any other kind of table as it is."""
    if isinstance(standard, list | tuple | int | float):
        raise DataError(f"standard= must name each size's group, as in {{{grouping.labels[0]!r}: 5000, ...}}.")
    by_group = standard.to_dict() if getattr(standard, "ndim", None) == 1 and hasattr(standard, "to_dict") else standard
    if not isinstance(by_group, Mapping) or any(np.ndim(size) for size in by_group.values()):
        return standard
    # With several columns, a group is a tuple of their values, or its label in the tables.
    by_label = dict(zip(grouping.labels, grouping.keys, strict=True)) if len(grouping.names) > 1 else {}
    keys = [as_list(by_label.get(group, group)) for group in by_group]
    if not keys or any(len(key) != len(grouping.names) for key in keys):
        example = grouping.keys[0] if len(grouping.names) > 1 else grouping.labels[0]
        raise DataError(
            f"standard= needs a size for each group of {listing(grouping.names)}, as in {{{example!r}: 5000, ...}}."
        )
    return dict(zip(grouping.names, map(list, zip(*keys, strict=True)), strict=True)) | {_SIZE: list(by_group.values())}


def _column_of_sizes(table: Table, grouping: Grouping) -> Any:
    """The only column, besides those of the groups, that holds numbers."""
    of_groups = {table.position(name) for name in grouping.names}
    others = [name for place, name in enumerate(table.names) if place not in of_groups]
    numeric = [name for name in others if len(others) == 1 or any(map(looks_numeric, table.column(name)))]
    if len(numeric) != 1:
        found = f"it has {quoted(numeric)}" if numeric else "it has none"
        raise DataError(f"standard= needs one column of sizes beside {quoted(grouping.names)}, and {found}. Keep one.")
    return numeric[0]


def _sizes(table: Table, name: Any) -> Array:
    sizes = read_numbers(table, name, remedy="with digits only", droppable=False)
    if (sizes < 0).any():
        raise DataError(f"In standard=, the size in {table.locate(int(sizes.argmin()))} is negative. Correct it.")
    if not sizes.any():
        raise DataError("Every size in standard= is 0. Give each group's number in the standard population.")
    return sizes
