"""The kinds of subject in each group, for a posterior in which the groups' effects are integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Blocks
from emdx.engine.quadrature import QuadratureRule
from emdx.estimators.effect_groups import first_alike
from emdx.estimators.subjects import Subjects
from emdx.models.group_prevalence import Members

_FEW_KINDS = 256
_FINDING_THE_MODE = 10
"""About how many nodes' work it takes to adapt them."""
_NODES_A_ROW = 4
"""About how many nodes of one entry take as long as one row of the model."""


class InGroups(NamedTuple):
    """The subjects, apart from their groups, and who is in each.

    Attributes:
        kinds: The kinds of subject, whatever their group.
        every: The members of every group.
        distinct: Those of one of each set of groups that are alike, with the size of that set as its copies.
        alike: For each group, its place in `distinct`.
    """

    kinds: Subjects
    every: Members
    distinct: Members
    alike: Array

    @classmethod
    def of(cls, subjects: Subjects, column: str) -> "InGroups":
        """From the kinds of subject by group, which is in that `column`."""
        kinds, group = subjects.only(subjects.columns.keys() - {column}), subjects.columns[column].astype(int)
        first, alike, copies = np.unique(first_alike(subjects, column), return_inverse=True, return_counts=True)
        every = Members(group, subjects.counts, np.ones(len(alike)), kinds.rows.astype(int))
        kept = first[alike[group]] == group
        distinct = Members(alike[group[kept]], every.count[kept], 1.0 * copies, every.kind[kept])
        if len(kinds) <= _FEW_KINDS:
            table = np.zeros((len(kinds), len(copies)))
            table[distinct.kind, distinct.group] = distinct.count
            distinct = distinct._replace(table=table)
        return cls(kinds, every, distinct, alike)

    def blocks(self, shared: Mapping[str, Any]) -> Blocks:
        """The kinds as one block, with the `distinct` groups as its "members"."""
        return self.kinds.blocks({**shared, "members": self.distinct}, widest=len(self.kinds))

    def work(self, rule: QuadratureRule) -> int:
        """How many rows of the model take about as long as integrating the `distinct` groups by this rule."""
        if rule.adaptive:
            return len(self.distinct.group) * (rule.nodes + _FINDING_THE_MODE) // _NODES_A_ROW
        return (len(self.distinct.copies) + len(self.kinds)) * rule.nodes // _NODES_A_ROW
