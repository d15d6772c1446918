"""Whether a table that was given as wide has a row for each result."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.data.column import distinct
from emdx.data.spelling import key_of
from emdx.data.table import Table
from emdx.errors import DataError

_MOST_COLUMNS = 30
_MOST_ROWS = 20_000


def _count(*columns: Array) -> int:
    """The number of distinct combinations of values that these columns have."""
    return len(np.unique(np.column_stack(columns), axis=0))


def hint(table: Table, tests: Sequence[Any]) -> str:
    """A sentence that suggests `emdx.Long`, with a leading space, if the table looks long; or else "".

    `tests` are the names that the user gave. If some are not columns, one of those must be a value in the column of
    tests. If all are columns, there may be at most one, which is taken for the result.

    The subject and the test are guessed to be the two columns with the most distinct combinations, since in long form
    nearly every row has its own. Unless it was named, the result is the column with the fewest values among those that
    vary within a subject.
    """
    if table.long is not None or not 3 <= len(table.names) <= _MOST_COLUMNS:
        return ""
    some, codes, holders = table.taking(np.arange(min(table.rows, _MOST_ROWS))), {}, []
    absent = {key_of(name) for name in tests if not table.matches(name)}
    for name in table.names:
        with suppress(DataError):
            codes[name], values = distinct(some.column(name))
            if absent.intersection(map(key_of, values)):
                holders.append(name)
    if absent and not holders:
        return ""
    named = [table.names[table.position(name)] for name in tests if not absent]
    sizes = {name: len(np.unique(column_codes)) for name, column_codes in codes.items()}
    pairs = [
        (
            _count(codes[subject], codes[test]),
            sizes[subject] >= sizes[test],
            sizes[subject],
            -sizes[test],
            subject,
            test,
        )
        for subject, test in permutations(codes, 2)
        if (test in holders or not absent)
        and not {subject, test} & set(named)
        and 1 < sizes[subject] < 0.75 * some.rows
        and sizes[test] > 1
    ]
    cells, *_, subject, test = max(pairs, key=lambda pair: pair[:4], default=(0, None, None))
    varying = [
        name
        for name in codes
        if cells and name not in (subject, test) and _count(codes[subject], codes[name]) > sizes[subject]
    ]
    if cells < (0.3 if absent else 0.7) * some.rows or not (candidates := named or varying):
        return ""
    # Of a plain column of results, any two covariates could pass for a subject and a test.
    if named and (len(named) > 1 or sizes[test] > sizes[subject] or sizes[subject] < 10):
        return ""
    result = min(candidates, key=lambda name: (sizes[name], -list(codes).index(name)))
    flags = " ".join(
        f"--{flag} {shlex.quote(str(name))}"
        for flag, name in (("subject", subject), ("test-column", test), ("result", result))
    )
    return (
        " This looks like a table in long form, with a row for each result. If so, pass the like of "
        f"emdx.Long(data, subject={subject!r}, test={test!r}, result={result!r}) ({flags})"
        + (", and None for the tests." if named else ".")
    )
