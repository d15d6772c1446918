"""What `fit_roc` and `Fit.score` return."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from emdx.core.arguments import proportion, refuse_unused
from emdx.errors import DataError
from emdx.results.fit import Fit
from emdx.results.measured_curves import curves_of
from emdx.results.options import Options


@dataclass(frozen=True, eq=False, repr=False)
class RocFit(Fit):
    """A `Fit` of scores, whose measure is "auc", or "vus" with three states. `compare` sets two scores side by side.

    >>> import emdx
    >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
    >>> fit.estimates().estimate.item()
    0.875
    """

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
        return curves_of(self._analysis).curve(level, smooth)

    def partial_auc(self, false_positive_rate: float, **options: Any) -> pd.DataFrame:
        """The area from 0 up to this false-positive rate, not rescaled. `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
        >>> fit.partial_auc(0.5).estimate.item()
        0.375
        """
        return curves_of(self._analysis).partial_areas(false_positive_rate, Options.of(options))

    def cutoff(
        self,
        *,
        losses: Any = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        prevalence: float | None = None,
        level: float = 0.95,
        replicates: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each score's best `threshold` with a bootstrap interval, and its accuracy before and after optimism.

        It is chosen by Youden's index; or by the `losses` of a false negative and a false positive at the study's
        prevalence or a given one; or to reach a `sensitivity` or a `specificity`.

        >>> import emdx
        >>> data = {"marker": [1, 2, 3, 4], "disease": [0, 0, 1, 1], "n": [20, 20, 20, 20]}
        >>> emdx.fit_roc(data, "marker", truth="disease", count="n").cutoff(replicates=50).threshold.item()
        3.0
        """
        if sum(given is not None for given in (losses, sensitivity, specificity)) > 1:
            raise DataError(
                "A cut-off has one criterion. Give losses=, sensitivity= or specificity=, or none for Youden's."
            )
        sensitivity, specificity = (
            given if given in (None, 1) else proportion("The required accuracy", given)
            for given in (sensitivity, specificity)
        )
        losses = None if losses is None else Options(losses=losses).checked_losses()
        if losses is None:
            refuse_unused("without losses=, the only criterion that depends on it", prevalence=prevalence)
        prevalence = None if prevalence is None else proportion("For a cut-off, prevalence", prevalence)
        options = Options(level, "bootstrap", prevalence=prevalence, replicates=replicates, seed=seed)
        return curves_of(self._analysis).cutoffs(losses, sensitivity, specificity, options)
