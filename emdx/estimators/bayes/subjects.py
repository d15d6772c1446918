"""The distinct kinds of subject, by all that the model reads of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.data.unique_rows import unique_rows
from emdx.engine.compute.blocks import Blocks, pack
from emdx.models.patterns import without_values

RESULTS = ("results", "status", "operator")
"""All that a test's result depends on, unless accuracy has a formula."""
_WIDEST = 2**15


@dataclass(frozen=True, eq=False)
class Subjects:
    """Each of `columns` is (..., kinds), and `counts` their subjects. `rows` gives each row's kind, or MISSING."""

    columns: dict[str, Array]
    counts: Array
    rows: Array

    @classmethod
    def of(cls, columns: Mapping[str, Array], counts: Array, usable: Array | bool = True) -> "Subjects":
        """In an order that does not depend on that of the rows."""
        codes = [
            line if line.dtype.kind == "i" else np.unique(line, return_inverse=True)[1]
            for column in columns.values()
            for line in np.atleast_2d(column)
        ]
        distinct, kinds = unique_rows(codes)
        examples = np.zeros(len(distinct), dtype=int)
        examples[kinds] = np.arange(len(kinds))
        collapsed = {name: column[..., examples] for name, column in columns.items()}
        return cls(collapsed, np.bincount(kinds, counts), np.where(usable, kinds, MISSING))

    def __len__(self) -> int:
        return len(self.counts)

    def chosen(self, kinds: Any) -> "Subjects":
        """Some kinds, each as a row of its own."""
        counts = self.counts[kinds]
        return Subjects({name: c[..., kinds] for name, c in self.columns.items()}, counts, np.arange(len(counts)))

    def seen(self) -> "Subjects":
        return self.chosen(self.counts > 0)

    def only(self, names: Collection[str]) -> "Subjects":
        """Its `rows` are these kinds."""
        return Subjects.of({name: self.columns[name] for name in self.columns if name in names}, self.counts)

    def blank(self) -> "Subjects":
        """The same subjects before anything was done to them."""
        outcomes = self.columns.keys() & {"results", "status", "verified"}
        columns = without_values(self.columns) | {name: np.full_like(self.columns[name], MISSING) for name in outcomes}
        columns |= {"selection": 0 * columns["selection"]} if "selection" in columns else {}
        return Subjects.of(columns, self.counts)

    def with_each(self, outcomes: Mapping[str, Array]) -> "Subjects":
        """Each kind with each of some other outcomes (..., n) in turn."""
        count = next(iter(outcomes.values())).shape[-1]
        repeated = self.chosen(np.arange(len(self)).repeat(count))
        tiled = {name: np.tile(column, len(self)) for name, column in outcomes.items()}
        return Subjects(repeated.columns | tiled, repeated.counts, repeated.rows)

    def _laid_out(self, shared: Mapping[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
        """Where only prevalence has a formula, the tests are evaluated once for each pattern of results."""
        if "prevalence" not in self.columns or self.columns.keys() & {"accuracy", "values", "repeats"}:
            return self.columns, dict(shared)
        patterns = self.only(RESULTS)
        return self.columns | {"pattern": patterns.rows.astype(np.int32)}, {**shared, "patterns": patterns.columns}

    def block(self, shared: Mapping[str, Any]) -> dict[str, Any]:
        columns, shared = self._laid_out(shared)
        return columns | shared

    def blocks(self, shared: Mapping[str, Any]) -> Blocks:
        """Padded by up to an eighth, so that a study of much the same size compiles nothing more."""
        step = max(8, 2 ** (len(self).bit_length() - 4))
        columns, shared = self._laid_out(shared)
        return pack(columns, self.counts, min(-(-len(self) // step) * step, _WIDEST), shared)
