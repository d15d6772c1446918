"""What a fit holds, apart from what it can do. Plots, reports and the planner need no more."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from emdx.errors import FitWarning
from emdx.results import continuous_curves, heterogeneity, prevalence_tables
from emdx.results.analysis import Analysis

if TYPE_CHECKING:
    from emdx.engine.sem import Sem
    from emdx.report.blocks import Picture
    from emdx.results.options import Options


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of a fit. The public ones are described in `Fit`.

    `_call` is the code that made the fit. `_source` is the path of its input file, "-" for standard input, or None.
    """

    _analysis: Analysis
    loglik: float
    n_params: int
    warnings: tuple[FitWarning, ...]
    converged: bool = True
    iterations: int = 0
    sem: "Sem | None" = None
    history: tuple[float, ...] = ()
    starts: int = 0
    starts_at_best: int = 0
    devices: tuple[str, ...] = ("cpu:0",)
    _call: str = ""
    _source: Any = None

    def _derived(self, options: "Options") -> dict[str, pd.DataFrame]:
        """Tables derived from the fit, by name: a grey zone, an apparent prevalence, odds ratios or heterogeneity."""
        analysis, level = self._analysis, options.level
        of_prevalence = prevalence_tables.shown(analysis, level) | heterogeneity.shown(analysis, level)
        return continuous_curves.shown(analysis, options) | of_prevalence

    def _beside(self, options: "Options") -> dict[str, pd.DataFrame]:
        """All the tables that `summary` and `to_dict` give beside the estimates, by name."""
        return self._derived(options) | self._further()

    def _further(self) -> dict[str, pd.DataFrame]:
        """Tables that this kind of fit shows wherever it shows its estimates."""
        return {}

    def _saved(self, options: "Options") -> dict[str, pd.DataFrame]:
        """The tables that a workbook or a CSV file has beside the estimates, by name."""
        return prevalence_tables.shown(self._analysis, options.level)

    def _pictures(self, options: "Options") -> "list[Picture] | None":
        """The report's plots, if they are not those of the usual kinds that suit the fit."""
        return None

    def _reported(self, options: "Options") -> dict[str, pd.DataFrame]:
        """The tables that the HTML report shows in place of those of `_further`, by name."""
        return self._further()


def analysis_of(fit: Record) -> Analysis:
    """A fit's `Analysis`, for other packages of emdx, which build on its model rather than on its tables."""
    return fit._analysis
