"""What `fit_bayes` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emdx.arguments import refuse_unused, whole_number
from emdx.errors import DataError
from emdx.results.capabilities import WithChains, require
from emdx.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class BayesFit(Fit):
    """A `Fit` whose estimates are posterior medians, standard deviations and equal-tailed intervals.

    `loglik` is at the posterior mean. `converged` means that every R-hat is at most 1.05.

    Attributes:
        dic: The deviance information criterion; lower is better.
        effective_params: DIC's effective number of parameters.
        divergences: How many draws diverged.

    >>> import emdx
    >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
    >>> fit.divergences
    0
    """

    dic: float = np.nan
    effective_params: float = np.nan
    divergences: int = 0

    @property
    def _sampled(self) -> WithChains:
        return require(self._analysis, WithChains)

    def diagnostics(self) -> pd.DataFrame:
        """Each unknown's prior shapes, rank-normalised `r_hat`, bulk `ess`, and prior-posterior `overlap`.

        An overlap near 1 means that the data changed nothing.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.diagnostics().parameter.tolist()
        ['prevalence', 'specificity:scan', 'sensitivity:scan']
        """
        return self._sampled.chains()[0].copy()

    def patterns(self) -> pd.DataFrame:
        """Each pattern's `observed` count, with its posterior predictive mean and 95% range.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.patterns().observed.tolist()
        [1, 0, 0, 1]
        """
        return self._sampled.predictive_check(0)[0]

    def goodness_of_fit(self, *, replicates: int | None = None, seed: int | None = None) -> pd.DataFrame:
        """One row: `dic`, `effective_params`, and the posterior predictive `p_value` of G2: near 0 for a misfit.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.goodness_of_fit().p_value.item() > 0.1
        True
        """
        refuse_unused("on a Bayesian fit, which repeats the study for each of its draws", replicates=replicates)
        p_value = self._sampled.predictive_check(whole_number("seed", seed or 0, 0))[1]
        return pd.DataFrame([{"dic": self.dic, "effective_params": self.effective_params, "p_value": p_value}])

    def to_arviz(self) -> Any:
        """The draws of every unknown, and which diverged, for ArviZ.

        ArviZ 1.x allows no "/" in a name, so there it becomes the division slash, U+2215.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease", draws=200)
        >>> fit.to_arviz().posterior["sensitivity:scan"].shape
        (4, 200)
        """
        try:
            import arviz
        except ImportError:
            raise DataError("to_arviz() needs ArviZ. Run: pip install arviz") from None
        unknowns, stated = self._sampled.chains()
        old = arviz.__version__.startswith("0.")
        names = [name if old else name.replace("/", "\N{DIVISION SLASH}") for name in unknowns.parameter]
        groups: dict[str, Any] = {"posterior": dict(zip(names, np.moveaxis(stated.copy(), -1, 0), strict=True))}
        groups["sample_stats"] = {"diverging": self._sampled.diverging.copy()}
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def _further(self) -> dict[str, pd.DataFrame]:
        return {"diagnostics": self.diagnostics()}

    def to_dict(self, measures: Any = None, **options: Any) -> dict[str, Any]:
        """As `Fit.to_dict`, with `diagnostics`, `dic` and `divergences`.

        >>> import emdx
        >>> emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease").to_dict()["divergences"]
        0
        """
        return super().to_dict(measures, **options) | {"dic": self.dic, "divergences": self.divergences}
