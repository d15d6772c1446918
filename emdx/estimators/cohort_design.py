"""What every fit with formulas keeps of them, so that it can lay out its own rows and any new ones."""

from dataclasses import dataclass

import pandas as pd

from emdx.data.cohort import Reader, design_chunks
from emdx.data.formulas.design import DesignMatrix
from emdx.data.table import Table
from emdx.estimators.rows import Pieces


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortDesign:
    """`designs` are by their keys in a block, and the `reader` gives the columns that they use."""

    reader: Reader
    designs: dict[str, DesignMatrix]

    def design_columns(self, table: Table, frame: pd.DataFrame) -> dict[str, Pieces]:
        return {key: design_chunks(design, frame, table) for key, design in self.designs.items()}
