"""Control samples: rows of known state that were tested beside the study's subjects, and are not among them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emdx.core import peers
from emdx.core.arrays import MISSING, Array
from emdx.data.coding.coder import Coder
from emdx.data.coding.labels import Coding
from emdx.data.reading import Reading
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError


class ControlRows(NamedTuple):
    """The `table` of the control samples, the `coding` of their states, and each row's number of samples."""

    table: Table
    coding: Coding
    counts: Array

    def coded_like(self, study: Study) -> Study:
        """The controls as a study of their own, with the subjects' codings and no groups."""
        if self.coding.size > min(self.coding.determinate, study.states):
            raise DataError(
                f"Column {self.coding.name!r} holds {self.coding.labels[-1]!r}, which is none of the {study.states} "
                "states. Give each control its true state, and leave the cell empty for a subject of the study."
            )
        controls = replace(study, truth=self.coding, grouping=None).recode_once(self.table)
        controls = replace(controls, row_counts=self.counts, index=None)
        return replace(controls, counts=controls.by_pattern(self.counts))


def split(table: Table, reading: Reading, states: int | None) -> tuple[Table, ControlRows]:
    """The study's subjects, whose cell in the column of controls is empty; and the controls."""
    peers.require_one("validation= as a column")
    name, counts = reading.controls, reading.counts(table)
    coding, status = Coder(table, reading, counts, {}).code(name, states)
    counts = np.ones(table.rows) if counts is None else counts
    subjects, controls = np.flatnonzero(status == MISSING), np.flatnonzero((status > MISSING) & (counts > 0))
    if not counts[subjects].any():
        raise DataError(
            f"Every row has a state in {name!r}, so all are controls, and the study has no subjects. Leave that cell "
            "empty for each subject. If the column is a gold standard, pass it as truth= instead."
        )
    return table.taking(subjects), ControlRows(table.taking(controls), coding, counts[controls])
