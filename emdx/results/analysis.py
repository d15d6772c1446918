"""What each kind of model hands to `Fit`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emdx.arrays import MISSING, Array, Margin
from emdx.control import Control
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.errors import DataError
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.evidence import Evidence
from emdx.report.overview import Account

if TYPE_CHECKING:
    from emdx.data.covariates import Covariate
    from emdx.estimators.latent.checking import Checker
    from emdx.results.tables import Options

MAX_AUTO_PROFILED = 60
NO_RULE = "prior= and roc() need a closed form, or a fit_latent with truth= and no formula or dependence."
_NO_RATIOS = "A sensitivity analysis needs a fit by fit_verification with one test and no covariates."


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis(ABC):
    """`interval` is what "auto" means. `standard` is each pattern's state as a naive analysis would take it.

    A Bayesian analysis has some number of `draws`.
    """

    study: Study
    catalogue: Catalogue
    evidence: Evidence
    interval: str
    standard: Array
    account: Account
    control: Control
    draws: int = 0

    @abstractmethod
    def risks(self, table: Table | None) -> Array:
        """P(state given all that is known) for each row of new data, or of the data that were fitted."""

    @property
    def covariates(self) -> dict[str, "Covariate"]:
        """The columns that `at` needs."""
        raise DataError("at= needs a fit with a formula, by fit_verification or fit_latent. Leave it out.")

    @property
    def lacks_the_unverified(self) -> bool:
        """Whether the data are the verified alone, weighted up to stand for subjects who have no row."""
        return False

    def at(self, table: Table) -> Evidence:
        """The evidence at the covariates of a table's one row."""
        raise NotImplementedError

    @property
    def models(self) -> dict[str, Any]:
        return {}

    def coefficients(self) -> pd.DataFrame:
        """Columns equation, term, estimate and std_error."""
        raise DataError("This fit has no formula, and so no coefficients. Use estimates().")

    def over_ratios(self, ratios: Any, measures: Any, options: "Options") -> pd.DataFrame:
        raise DataError(_NO_RATIOS)

    def ratio_grid(self) -> tuple[Array, float]:
        """Verification ratios to try after a negative result, and the fit's own after a positive."""
        raise DataError(_NO_RATIOS)

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        """`risks`, with the pseudo-counts of a Beta prior."""
        raise DataError(NO_RULE)

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        """Each pattern's smoothed risk with its truth hidden, from a fit to each of a batch of other counts."""
        raise DataError(NO_RULE)

    def verified_tables(self, margins: Sequence[Margin]) -> list[Array]:
        """The margins' cells if the unverified are dropped, and the reference believed."""
        return [self.study.tally(margin.tests, self.standard, margin.group)[:-1].reshape(1, -1) for margin in margins]

    def curve(self, level: float, smooth: str | None) -> pd.DataFrame:
        raise DataError("Only a fit by fit_roc has a curve to plot. For a rule from several tests, see roc().")

    def chains(self) -> tuple[pd.DataFrame, Array]:
        """A row for each unknown, and their draws (chains, draws, unknowns)."""
        raise DataError("Only a fit by fit_bayes has priors and chains to show. Try plot('forest').")

    def checker(self) -> "Checker":
        raise DataError(
            "Only a fit_latent model with no formula can be checked against its table. A closed form fits it exactly; "
            "models with formulas can be set against each other with compare_models."
        )

    def outcome(self) -> tuple[Any, ...]:
        """What the likelihood is a likelihood of. Only fits that agree on it can be compared."""
        study = self.study
        order, seen = np.argsort([str(name) for name in study.names]), study.counts > 0
        patterns, places = unique_rows([*study.results[seen][:, order].T, study.status[seen]])
        return sorted(map(str, study.names)), patterns.tobytes(), np.bincount(places, study.counts[seen]).tobytes()


def catalogue_of(study: Study, **options: Any) -> Catalogue:
    tests = (Test(test.name, (i,), (test.size,), test.labels, test.pointing) for i, test in enumerate(study.tests))
    return Catalogue(tuple(tests), study.states, study.grouping.labels if study.grouping else (), **options)


def by_row(study: Study, risks: Array) -> Array:
    """Spread each pattern's risks over its rows."""
    return with_truth(study, risks[study.rows])


def with_truth(study: Study, risks: Array) -> Array:
    """Each row's risks: exactly 0 or 1 where the truth is known, and blank for a row in no pattern."""
    status = study.status[study.rows]
    risks = np.where((status != MISSING)[:, None], np.eye(study.states)[status], risks)
    return np.where((study.rows == MISSING)[:, None], np.nan, risks)
