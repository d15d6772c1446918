"""What `fit_roc` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from emdx.arguments import one_of, proportion
from emdx.arrays import Array, Margin
from emdx.data.scores import Score
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning
from emdx.estimators.roc import curves
from emdx.estimators.roc.score_evidence import Scores
from emdx.estimators.verification.adjusted import Adjusted
from emdx.estimators.verification.fit_verification import Verification
from emdx.inference.catalogue import Test
from emdx.inference.score_catalogue import ScoreCatalogue
from emdx.progress import silenced
from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import AtCovariates, Checkable, OverRatios
from emdx.results.fit import Fit
from emdx.results.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Analysis):
    """The fit behind the scores' weights is either `adjusted` or `tabled`."""

    kind = "a fit of scores"
    instead: ClassVar[Mapping[type, str]] = {
        AtCovariates: "For the area in each group, use strata=.",
        OverRatios: "Cut the score with positive= in fit_verification first.",
        Checkable: "Its models are in coefficients(), and it warns if a score's terms do not fit.",
    }

    catalogue: ScoreCatalogue
    evidence: Scores
    adjusted: Adjusted | None
    tabled: Verification | None = None
    codings: tuple[Score, ...] = ()

    def _modelled(self) -> Adjusted:
        if self.adjusted is None:
            raise DataError("The closed form has no regression. Use method='fi'.")
        return self.adjusted

    def coding(self, test: Test) -> Score:
        return self.codings[test.members[0]] if self.codings else Score(test.name)

    def risks(self, table: Table | None) -> Array:
        if self.tabled is None and self.adjusted is None:
            raise DataError("The release that stored this fit kept nothing to predict from. Fit it again.")
        if self.tabled is None:
            return self._modelled().risks(table)
        if table is None:
            table_of_ranks = None
        else:
            pairs = zip(self.codings, self.evidence.values, strict=True)
            table_of_ranks = table.replacing({table.position(c.name): c.places(table, values) for c, values in pairs})
        return self.tabled.risks(table_of_ranks)

    def outcome(self) -> tuple[Any, ...]:
        names = [test.name for test in self.catalogue.tests]
        return (*super().outcome(), names) if self.tabled is None else self.tabled.outcome()

    def coefficients(self) -> pd.DataFrame:
        return self._modelled().coefficients()

    def statsmodels_results(self) -> dict[str, Any]:
        return {} if self.adjusted is None else self.adjusted.statsmodels_results()

    def verified_tables(self, margins: Sequence[Margin]) -> list[Array]:
        return replace(self.evidence, weights=self.evidence.verified()).tables(margins)

    def curve(self, level: float, smooth: str | None) -> pd.DataFrame:
        self.require_two_states()
        one_of("smooth", smooth, (None, "binormal", "beta"))
        z, parts, raised = Options(level).request(self).z, [], list[FitWarning]()
        for test in self.catalogue.tests:
            table, mended = (
                (curves.smooth(self.evidence, test, self.coding(test), smooth), [])
                if smooth
                else curves.empirical(self.evidence, self.catalogue, test, self.coding(test), z)
            )
            parts.append(({"test": test.name}, table))
            raised += mended
        return tables.warned(tables.stacked(parts), raised)

    def require_two_states(self) -> None:
        if self.study.states != 2:
            raise DataError(
                "A curve or a cut-off needs two states. Merge them with levels=, or use the VUS in estimates()."
            )


@dataclass(frozen=True, eq=False, repr=False)
class RocFit(Fit):
    """A `Fit` of scores, whose measure is "auc", or "vus" with three states. `compare` sets two scores side by side.

    >>> import emdx
    >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
    >>> fit.estimates().estimate.item()
    0.875
    """

    _analysis: Scored

    def curve(self, *, level: float = 0.95, smooth: str | None = None) -> pd.DataFrame:
        """A row for each `threshold`, at or beyond which the score is positive, pooled over any strata.

        Thresholds are the score's own values or labels.
        `lower` and `upper` are the pointwise band of `sensitivity` at that threshold, and specificity has its own.
        `smooth` is "binormal", or "beta" for a score between 0 and 1; a smooth curve has no thresholds or bands.

        >>> import emdx
        >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
        >>> fit.curve().sensitivity.tolist()
        [0.0, 0.5, 1.0, 1.0]
        """
        return self._analysis.curve(level, smooth)

    def partial_auc(self, false_positive_rate: float, **options: Any) -> pd.DataFrame:
        """The area from 0 up to this false-positive rate, not rescaled. `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
        >>> fit.partial_auc(0.5).estimate.item()
        0.375
        """
        self._analysis.require_two_states()
        catalogue = replace(self._analysis.catalogue, most=proportion("false_positive_rate", false_positive_rate))
        return tables.estimates(replace(self._analysis, catalogue=catalogue), None, Options.of(options))

    def cutoff(
        self,
        *,
        losses: Any = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        level: float = 0.95,
        replicates: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each score's best `threshold` with a bootstrap interval, and its accuracy before and after optimism.

        It is chosen by Youden's index; or by the `losses` of a false negative and a false positive at the study's
        prevalence; or to reach a `sensitivity` or a `specificity`.

        >>> import emdx
        >>> data = {"marker": [1, 2, 3, 4], "disease": [0, 0, 1, 1], "n": [20, 20, 20, 20]}
        >>> emdx.fit_roc(data, "marker", truth="disease", count="n").cutoff(replicates=50).threshold.item()
        3.0
        """
        analysis = self._analysis
        analysis.require_two_states()
        if sum(given is not None for given in (losses, sensitivity, specificity)) > 1:
            raise DataError(
                "A cut-off has one criterion. Give losses=, sensitivity= or specificity=, or none for Youden's."
            )
        required = [
            given if given in (None, 1) else proportion("The required accuracy", given)
            for given in (sensitivity, specificity)
        ]
        choose = curves.chooser(
            None if losses is None else Options(losses=losses).checked_losses(), required[0], required[1]
        )
        request = Options(level, "bootstrap", replicates=replicates, seed=seed).request(analysis)
        with silenced(not analysis.control.progress):
            return curves.cutoffs(
                analysis.evidence, list(map(analysis.coding, analysis.catalogue.tests)), choose, request
            )
