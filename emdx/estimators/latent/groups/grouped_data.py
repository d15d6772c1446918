"""Subjects who come in groups, laid out so that each block holds whole groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.data.groups import Grouping
from emdx.engine.compute.blocks import Blocks
from emdx.engine.problem import Problem
from emdx.estimators.effect_groups import first_alike
from emdx.estimators.latent.latent_data import RowData
from emdx.estimators.latent.specification import Specification
from emdx.estimators.subjects import Subjects
from emdx.models.latent_model import LatentModel

_WIDTH = 2048
"""About how many rows a block has, unless one group has more."""
CODE = "code"
"""The column of each row's group, numbered through the whole study."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedData(RowData):
    """The `rows` in the user's order, and the same subjects by group, in the form that `GroupedModel` reads.

    A *stratum* is the part of one group that is in one population.

    Attributes:
        grouping: The groups.
        codes: Each of the user's rows' group; negative for a row with no subject, in a group that has none.
        whole: Every group. Its column "stratum" numbers the `strata`.
        distinct: One of each set of groups that are alike, weighted by the size of that set. The likelihood is a sum
            over these, and in a batch of replicates `weights` replace theirs.
        alike: For each group, the one that stands for it in `distinct`.
        strata: The population and the group of each stratum, as (2, strata).
    """

    grouping: Grouping
    codes: Array
    whole: Blocks
    distinct: Blocks
    alike: Array
    strata: Array

    @classmethod
    def beside(cls, data: RowData, grouping: Grouping, codes: Array, shared: Mapping[str, Any]) -> "GroupedData":
        """The same `data`, whose rows have these `codes` in the `grouping`. Every block sees what is `shared`."""
        rows, present = data.rows, data.rows.weights > 0
        columns = {name: rows.column(name)[..., present] for name in rows.blocks.rows if name != "pattern"}
        subjects = Subjects.of({CODE: codes[present], **columns}, rows.weights[present])
        alike, by_stratum = first_alike(subjects, CODE), subjects.only((CODE, "group"))
        copies = np.bincount(alike, minlength=len(alike))
        with_strata = replace(subjects, columns=subjects.columns | {"stratum": by_stratum.rows.astype(np.int32)})
        return cls(
            rows,
            grouping=grouping,
            codes=codes,
            whole=_by_group(with_strata, np.ones(len(alike)), shared),
            distinct=_by_group(subjects.chosen(copies[subjects.columns[CODE]] > 0), copies, shared),
            alike=alike,
            strata=np.array([by_stratum.columns["group"], by_stratum.columns[CODE]], dtype=int),
        )

    def of_subjects(self, specification: Specification, model: LatentModel) -> Problem:
        return Problem(model, self.distinct, self.rows.subjects, self.weights)

    @property
    def pooled(self) -> Self:
        return self

    def bootstrap(self, model: LatentModel, replicates: int, rng: np.random.Generator) -> Iterator[Self]:
        """Whole groups are drawn with replacement."""
        groups, rows = len(self.alike), self.distinct.rows
        chances = np.bincount(self.alike, minlength=groups) / groups
        for part in chunks(replicates, max(self.distinct.weights.size, groups, 2**15)):
            copies = rng.multinomial(groups, chances, part.stop - part.start)
            yield replace(self, weights=copies[:, rows[CODE]] * rows["count"])


def _by_group(subjects: Subjects, copies: Array, shared: Mapping[str, Any]) -> Blocks:
    """The kinds of subject, which are sorted by group, in blocks of whole groups. Each group has so many `copies`."""
    _, starts, rank = np.unique(subjects.columns[CODE], return_index=True, return_inverse=True)
    count = -(-len(subjects) // _WIDTH)
    # A group goes where its first row would, if the rows were shared out evenly.
    _, first_groups, of_group = np.unique(starts * count // len(subjects), return_index=True, return_inverse=True)
    block = of_group[rank]
    place, member = np.arange(len(subjects)) - starts[first_groups][block], rank - first_groups[block]

    def laid_out(column: Array) -> Array:
        stored = np.zeros((len(first_groups), *column.shape[:-1], place.max() + 1), column.dtype)
        stored[block, ..., place] = np.moveaxis(column, -1, 0)
        return stored

    columns = subjects.columns | {"member": member, "count": subjects.counts}
    return Blocks(
        {name: laid_out(column) for name, column in columns.items()},
        laid_out(subjects.counts * copies[subjects.columns[CODE]]),
        {**shared, "slots": np.arange(member.max() + 1)},
    )
