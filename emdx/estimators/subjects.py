"""The distinct kinds of subject, by all that the model reads of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.data.unique_rows import unique_rows
from emdx.engine.compute.blocks import Blocks, pack
from emdx.models.patterns import without_values
from emdx.models.pools import SIZE

RESULTS = ("results", "status", "operator")
"""All that a test's result depends on, unless accuracy has a formula."""
_WIDEST = 2**15
"""The most kinds in one block."""


@dataclass(frozen=True, eq=False)
class Subjects:
    """The data collapsed to distinct rows, called kinds: subjects of one kind agree in all that the model reads.

    Attributes:
        columns: The columns of a block, by name, each as (..., kinds).
        counts: The number of subjects of each kind.
        rows: The kind of each row that was collapsed, or MISSING.
    """

    columns: dict[str, Array]
    counts: Array
    rows: Array

    @classmethod
    def of(cls, columns: Mapping[str, Array], counts: Array, usable: Array | bool = True) -> "Subjects":
        """Collapse columns (..., rows) to their distinct rows, in an order that does not depend on that of the rows.

        A row that is not `usable` has MISSING for its kind.
        """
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
        """The kinds that an index or a mask selects, each as a row of its own."""
        counts = self.counts[kinds]
        return Subjects({name: c[..., kinds] for name, c in self.columns.items()}, counts, np.arange(len(counts)))

    def seen(self) -> "Subjects":
        """The kinds that have any subjects."""
        return self.chosen(self.counts > 0)

    def only(self, names: Collection[str]) -> "Subjects":
        """The subjects collapsed on the named columns alone. The result's `rows` gives each old kind's new one."""
        return Subjects.of({name: self.columns[name] for name in self.columns if name in names}, self.counts)

    def blank(self) -> "Subjects":
        """The subjects with their results, truth and verification made missing, collapsed again on what is left.

        The design for selection is set to 0 as well.
        """
        outcomes = self.columns.keys() & {"results", "status", "verified"}
        columns = without_values(self.columns) | {name: np.full_like(self.columns[name], MISSING) for name in outcomes}
        columns |= {"selection": 0 * columns["selection"]} if "selection" in columns else {}
        return Subjects.of(columns, self.counts)

    def as_individuals(self) -> "Subjects":
        """The individuals in any pools, collapsed again without the pools' sizes."""
        if SIZE not in self.columns:
            return self
        return replace(self, counts=self.counts * self.columns[SIZE]).only(self.columns.keys() - {SIZE})

    def with_each(self, outcomes: Mapping[str, Array]) -> "Subjects":
        """Every kind crossed with each of n `outcomes` (..., n), which replace its own. The outcomes vary fastest."""
        count = next(iter(outcomes.values())).shape[-1]
        repeated = self.chosen(np.arange(len(self)).repeat(count))
        tiled = {name: np.tile(column, len(self)) for name, column in outcomes.items()}
        return Subjects(repeated.columns | tiled, repeated.counts, repeated.rows)

    def _laid_out(self, shared: Mapping[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
        """The entries of a block: those with a value for each kind, and those that all kinds share.

        With a formula for prevalence but none for accuracy, and no continuous or repeated tests, they include the
        distinct "patterns" of results and each kind's "pattern". The tests are then evaluated once for each pattern.
        """
        if "prevalence" not in self.columns or self.columns.keys() & {"accuracy", "values", "repeats"}:
            return self.columns, dict(shared)
        patterns = self.only(RESULTS)
        return self.columns | {"pattern": patterns.rows.astype(np.int32)}, {**shared, "patterns": patterns.columns}

    def block(self, shared: Mapping[str, Any]) -> dict[str, Any]:
        """All the kinds as one block, without padding or weights, together with the `shared` entries."""
        columns, shared = self._laid_out(shared)
        return columns | shared

    def blocks(self, shared: Mapping[str, Any], widest: int | None = None) -> Blocks:
        """The kinds packed into blocks of equal width, weighted by their counts.

        The width is rounded up, by at most an eighth or to a multiple of 8, so that a study of much the same size
        compiles nothing more.
        """
        step = max(8, 2 ** (len(self).bit_length() - 4))
        columns, shared = self._laid_out(shared)
        return pack(columns, self.counts, min(-(-len(self) // step) * step, widest or _WIDEST), shared)
