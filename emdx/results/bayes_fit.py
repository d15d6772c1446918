"""What `fit_bayes` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import refuse_unused, whole_number
from emdx.errors import DataError, FitWarning, issue
from emdx.results.capabilities import PosteriorPredictive, WithChains, require
from emdx.results.fit import Fit
from emdx.results.options import Options
from emdx.results.presentation import priors_tables

MAX_POINTWISE = 250_000_000
"""The most pointwise log-likelihoods, chains * draws * subjects, that `to_arviz` includes."""


@dataclass(frozen=True, eq=False, repr=False)
class BayesFit(Fit):
    """A `Fit` whose estimates are posterior medians, standard deviations and equal-tailed intervals.

    `loglik` is at the posterior mean; with `(1 | group)`, at that of the linear predictors.
    `converged` means that every R-hat is at most 1.05.

    Attributes:
        dic: The deviance information criterion; lower is better.
        effective_params: DIC's effective number of parameters.
        divergences: How many draws diverged, which only those of NUTS can.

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

        An overlap near 1 means that the data changed nothing. A slope, a loading or a spread has a `prior_sd` in place
        of shapes. A test in a block of three or more has the shapes of the prior that results.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.diagnostics().parameter.tolist()
        ['prevalence', 'specificity:scan', 'sensitivity:scan']
        """
        return self._sampled.unknowns.copy()

    def patterns(self) -> pd.DataFrame:
        """Each pattern's `observed` count, with its posterior predictive mean and 95% range.

        With a formula, each draw first fills in any missing results and truth, so `observed` may be fractional.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.patterns().observed.tolist()
        [1, 0, 0, 1]
        """
        return require(self._analysis, PosteriorPredictive).predictive_check(0)[0]

    def goodness_of_fit(self, *, replicates: int | None = None, seed: int | None = None) -> pd.DataFrame:
        """One row: `dic`, `effective_params`, and the posterior predictive `p_value` of G2: near 0 for a misfit.

        With continuous tests the rows and their p-values are those of `Fit.goodness_of_fit`, at the posterior mean.

        >>> import emdx
        >>> fit = emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease")
        >>> fit.goodness_of_fit().p_value.item() > 0.1
        True
        """
        refuse_unused("on a Bayesian fit, which repeats the study for each of its draws", replicates=replicates)
        if self._analysis.distribution_checks is not None:
            return super().goodness_of_fit().assign(dic=self.dic, effective_params=self.effective_params)
        p_value = require(self._analysis, PosteriorPredictive).predictive_check(whole_number("seed", seed or 0, 0))[1]
        return pd.DataFrame([{"dic": self.dic, "effective_params": self.effective_params, "p_value": p_value}])

    def prior_sensitivity(self, measures: Any = None, **options: Any) -> pd.DataFrame:
        """The estimates again with each informative prior weakened in turn, and with all flat; `priors` says which.

        A weakened prior keeps its mode and a quarter of its weight, and a scale is doubled. `shift` is how far the
        estimate moved, in the standard deviations of the fit as given. Each is a new fit, with the same choice of
        `sampler`.
        `options` are those of `estimates`.

        >>> import emdx
        >>> data = {"scan": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [8, 1, 2, 9]}
        >>> fit = emdx.fit_bayes(data, "scan", truth="disease", count="n", priors={"sensitivity:scan": (2, 8)})
        >>> fit.prior_sensitivity("sensitivity")[["priors", "estimate"]].round(1)
                            priors  estimate
        0                 as given       0.5
        1  weaker sensitivity:scan       0.7
        2                 all flat       0.8
        """
        return priors_tables.sensitivity(self._analysis, measures, Options.of(options))

    def to_arviz(self) -> Any:
        """Every chain's draws of every unknown, which diverged, and each subject's log-likelihood, for ArviZ.

        The effects of groups are labelled by their groups, along a dimension that has their column's name.
        The subjects are in the order of the rows, each row as often as its count. Their log-likelihood is what LOO
        needs; it is left out, with a warning, if it would be over 250 million numbers.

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
        sampled, old = self._sampled, arviz.__version__.startswith("0.")

        def allowed(name: str) -> str:
            return name if old else name.replace("/", "\N{DIVISION SLASH}")

        drawn = {allowed(monitor.name): monitor.draws.copy() for monitor in sampled.monitored(True)}
        labelling: dict[str, Any] = {"coords": {}, "dims": {}}
        for effects in sampled.group_effects():
            taken = effects.column in ("chain", "draw", "subjects", *drawn)
            dimension = allowed(f"{effects.column} (group)" if taken else effects.column)
            drawn[allowed(effects.name)] = effects.draws
            labelling["dims"][allowed(effects.name)] = [dimension]
            labelling["coords"][dimension] = list(effects.labels)
        groups: dict[str, Any] = {"posterior": drawn, "sample_stats": {"diverging": sampled.diverging.copy()}}
        if sampled.diverging.size * self._analysis.study.subjects <= MAX_POINTWISE:
            groups["log_likelihood"] = {"subjects": sampled.pointwise_loglik()}
        else:
            message = (
                f"Each subject's log-likelihood would be over {MAX_POINTWISE:,} numbers, so it is left out and LOO "
                "will not work. Fit again with fewer draws=, or compare models by DIC."
            )
            issue([FitWarning("no_log_likelihood", message)])
        return arviz.from_dict(**groups, **labelling) if old else arviz.from_dict(groups, **labelling)

    def _further(self) -> dict[str, pd.DataFrame]:
        return {"diagnostics": self.diagnostics()}

    def _reported(self, options: Options) -> dict[str, pd.DataFrame]:
        """The report's further tables, by name: what STARD-BLCM asks of the analysis (Kostoulas et al., 2017)."""
        return {
            "cross-classified_results": self._sampled.cross_classified(),
            "priors_and_posteriors": priors_tables.beside_posteriors(self._analysis, options.level),
            "diagnostics": self.diagnostics(),
            "prior_sensitivity": priors_tables.sensitivity(
                self._analysis, None, Options(options.level, typical=options.typical)
            ),
        }

    def to_dict(self, measures: Any = None, **options: Any) -> dict[str, Any]:
        """As `Fit.to_dict`, with `diagnostics`, `dic` and `divergences`.

        >>> import emdx
        >>> emdx.fit_bayes({"scan": [1, 0], "disease": [1, 0]}, "scan", truth="disease").to_dict()["divergences"]
        0
        """
        return super().to_dict(measures, **options) | {"dic": self.dic, "divergences": self.divergences}
