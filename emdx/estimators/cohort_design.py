"""The design matrices that a fit with formulas keeps, to build the columns of its own rows and of new ones."""

from dataclasses import dataclass

import pandas as pd

from emdx.data.cohort import Reader, design_chunks
from emdx.data.formulas.design import DesignMatrix
from emdx.data.table import Table
from emdx.estimators.rows import Pieces


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortDesign:
    """A fit's design matrices, by their keys in a block of rows, and the `reader` of the variables that they use."""

    reader: Reader
    designs: dict[str, DesignMatrix]

    def design_columns(self, table: Table, frame: pd.DataFrame) -> dict[str, Pieces]:
        """Each design matrix evaluated on `frame`, by its key, in chunks of rows."""
        return {key: design_chunks(design, frame, table) for key, design in self.designs.items()}
