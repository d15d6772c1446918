"""The groups of terms such as (1 | herd), as fits by maximum likelihood and with priors both need them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import listing, quoted
from emdx.data.groups import Grouping, read_grouping
from emdx.data.spelling import key_of, label_of
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning
from emdx.estimators.subjects import Subjects

FEW_GROUPS = 5


def written(names: tuple[Any, ...]) -> str:
    """The term that gives an effect to each group of these columns."""
    spelled = (name if name.isidentifier() else f"`{name}`" for name in map(str, names))
    return f"(1 | {':'.join(spelled)})"


def can_be_written(names: tuple[Any, ...]) -> bool:
    """Whether a formula can name the groups of these columns."""
    return 1 <= len(names) <= 2 and all(isinstance(name, str) and "`" not in name for name in names)


def read_effects(
    table: Table, study: Study, effects: Mapping[str, list[tuple[str, ...]]], most: int
) -> tuple[dict[str, Grouping], dict[str, tuple[str, ...]]]:
    """Read the groups of each formula's `effects`, of which a term may have at `most` so many.

    It returns the groupings, each under the name of its column in a block; and for each formula, those names.
    """
    groupings: dict[str, Grouping] = {}
    columns: dict[str, tuple[str, ...]] = {}
    populations = study.grouping.names if study.grouping else ()
    spelt = {table.position(name): name for name in populations}
    coded = {table.position(coding.name) for coding in (*study.tests, study.truth) if coding is not None}
    for key, terms in effects.items():
        for term in terms:
            positions = [table.position(name) for name in term]
            names = tuple(spelt.setdefault(*named) for named in zip(positions, term, strict=True))
            source = f"{written(term)} in {key}="
            if coded.intersection(positions):
                raise DataError(f"{source} names a test or the truth. It needs a column of groups, such as herds.")
            if key == "prevalence" and set(names) <= set(populations):
                raise DataError(
                    f"population= already gives {listing(names)} its own prevalences. Drop it, or {source}."
                )
            column = f"groups of {positions}"
            groupings[column] = read_grouping(table, names, study.row_counts, most)
            if len(groupings[column].labels) < 2:
                raise DataError(f"{source} has only one group, so there is no spread to estimate. Leave it out.")
            columns[key] = tuple(dict.fromkeys([*columns.get(key, ()), column]))
    return groupings, columns


def few_groups(grouping: Grouping, consequence: str) -> Iterator[FitWarning]:
    """Yield a warning if there are too few groups to say much about their spread."""
    if (count := len(grouping.labels)) < FEW_GROUPS:
        yield FitWarning(
            "few_groups",
            f"{written(grouping.names)} has only {count} groups, which say little about how groups differ. "
            f"{consequence}",
        )


def labelled(partitions: Mapping[str, Grouping]) -> list[tuple[Any, str, int]]:
    """Each group of the `partitions`, as (label, its partition's key, code there). `Margin.group` indexes it.

    Among several partitions, a label says which column it is from.
    """
    return [
        (f"{grouping.names[0]}={label}" if len(partitions) > 1 == len(grouping.names) else label, column, code)
        for column, grouping in partitions.items()
        for code, label in enumerate(grouping.labels)
    ]


def named_groups(grouping: Grouping, table: Table) -> Array:
    """A mask of the groups that agree with the table's one row. A column that it lacks rules out none."""
    inside = np.ones(len(grouping.keys), dtype=bool)
    for place, name in enumerate(grouping.names):
        if not table.matches(name):
            continue
        value, keys = table.column(name).iloc[0], [key[place] for key in grouping.keys]
        if (wanted := key_of(value)) not in keys:
            raise DataError(
                f"at= has {label_of(value)!r} for {name!r}, which the fit never saw. Use "
                f"{quoted(dict.fromkeys(keys), 'or', 6)}; or leave it out, and pass typical=True."
            )
        inside &= np.array([key == wanted for key in keys])
    return inside


def require_some(inside: Array) -> None:
    """Refuse an `at` whose groups leave nothing `inside`."""
    if not inside.any():
        raise DataError("No subject was in all the groups that at= names. Name fewer, or groups that go together.")


def refuse_named_groups(columns: list[Any], table: Table) -> None:
    """Refuse an `at` that names a group of these `columns`, for a fit that has been made typical."""
    if named := [name for name in columns if table.matches(name)]:
        raise DataError(
            f"at= names a group of {quoted(named)}, but typical=True asks for a group whose effects are 0. "
            "Leave out one or the other."
        )


def first_alike(subjects: Subjects, column: str) -> Array:
    """For each group, the first whose members are of the same kinds in the same numbers, and so has its likelihood.

    Every one of the `subjects`' kinds must have someone, and `column` holds their groups.
    """
    kinds, group = subjects.only(subjects.columns.keys() - {column}).rows, subjects.columns[column]
    order = np.lexsort([kinds, group])
    members = np.column_stack([kinds, subjects.counts])[order]
    first: dict[bytes, int] = {}
    by_group = np.split(members, np.flatnonzero(np.diff(group[order])) + 1)
    return np.array([first.setdefault(its_own.tobytes(), code) for code, its_own in enumerate(by_group)])
