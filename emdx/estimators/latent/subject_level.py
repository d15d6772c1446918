"""The analysis of a latent model with no formula, whose subjects do not collapse to a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

from emdx.core.arrays import Array
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.rows_estimate import RowsEstimate, outcomes, row_risks
from emdx.estimators.rows import Rows
from emdx.results.analysis import Analysis, with_truth
from emdx.results.capabilities import AtCovariates, Checkable, Correlated, Regressed

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood


def risks_of(estimate: LatentEstimate, study: Study) -> Array:
    """For new rows."""
    rows = Rows.loose(outcomes(study), len(study.rows), estimate.specification.shared)
    return with_truth(study, rows.each(row_risks, estimate.model, estimate.theta).T)


@dataclass(frozen=True, eq=False, kw_only=True)
class SubjectLevel(Analysis):
    instead: ClassVar[Mapping[type, str]] = {
        AtCovariates: "Add prevalence= or accuracy=.",
        Regressed: "Use estimates().",
        Checkable: "Set it against another model with compare_models.",
    }
    estimate: RowsEstimate

    def risks(self, table: Table | None) -> Array:
        if table is None:
            return with_truth(self.study, self.estimate.risks())
        return risks_of(self.estimate, self.estimate.specification.recode(table))

    def log_likelihood(self) -> "LogLikelihood":
        return self.estimate.log_likelihood(self.estimate.rows.all_blocks())


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeated(SubjectLevel):
    kind = "a latent model with repeated readings"
    instead: ClassVar[Mapping[type, str]] = {
        **SubjectLevel.instead,
        **dict.fromkeys((Checkable, Correlated), "Fit each test's first reading of a subject, and check that."),
    }

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        return replace(self, estimate=self.estimate.smoothed(prior)).risks(table)

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        raise DataError(f"roc() needs one result from each of a few tests, and this is {self.kind}. Use predict().")
