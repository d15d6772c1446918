"""`Fit`, the result of every `fit_*` function, and `RocFit`, which is built on it and which it also returns.

They only check arguments and pass the work on.
"""

import os
from dataclasses import dataclass, fields, replace
from math import log
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from emdx import stored
from emdx.core.arguments import one_of, proportion, refuse_unused
from emdx.core.arrays import MISSING
from emdx.core.phrases import counted
from emdx.errors import DataError
from emdx.report import grids, html, overview, records, text
from emdx.report.blocks import Block, Heading
from emdx.report.descriptions import of_options
from emdx.results import comparisons, continuous_curves, heterogeneity, model_checks, predictions, rules, tables
from emdx.results.capabilities import Checkable, Correlated, Differentiable, OverRatios, WithStatsmodels, require
from emdx.results.options import Options
from emdx.results.presentation import designs, of_raters, typical_group
from emdx.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from emdx.engine.log_likelihood import LogLikelihood

_BY_WALD = "Judge a term by its interval, in coefficients() or estimates()."


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """A fitted model. It is frozen, and every table is computed when asked for.

    It can be pickled, and later releases will open it. A pickle may hold each subject's row.

    Attributes:
        loglik: The log-likelihood, given the strata or populations, with no multinomial constant. It is NaN for
            a covariate method other than "ml". With `survey=` it is the weighted sum, which is no likelihood.
        n_params: The number of free parameters, counting any on a boundary.
        converged: Whether the gradient vanishes at the estimate. A closed form always converges.
        iterations: The steps taken from the best start.
        warnings: Reasons for care, each with a `code` and a `message`.
        sem: For a fit by EM, its rate of convergence and the proportion of information that is missing.
        history: For a fit by EM, the log-likelihood after each of its first 512 steps.
        starts: For a fit by EM, the number of starting points.
        starts_at_best: How many of them reached the best likelihood.
        devices: Where the fit ran.

    >>> import emdx
    >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
    >>> round(fit.loglik, 2), fit.n_params, fit.converged
    (-565.61, 3, True)
    """

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> round(fit.aic, 1)
        1137.2
        """
        self._analysis.require_likelihood("AIC", _BY_WALD)
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion on the number of subjects, however many rows held them.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> round(fit.bic, 1)
        1150.6
        """
        self._analysis.require_likelihood("BIC", _BY_WALD)
        return log(self._analysis.study.subjects) * self.n_params - 2 * self.loglik

    def estimates(
        self,
        measures: Any = None,
        *,
        level: float = 0.95,
        interval: str = "auto",
        losses: Any = (1, 1),
        at: Any = None,
        prevalence: Any = None,
        replicates: int | None = None,
        seed: int | None = None,
        cutoff: Any = None,
        typical: bool = False,
        standard: Any = None,
    ) -> pd.DataFrame:
        """A row for each measure, test, group and state, with its standard error and interval.

        Args:
            measures: One name or several; by default prevalence, sensitivity, specificity, ppv and npv, and for a
                continuous test auc, mean and sd.
            level: The intervals' confidence level.
            interval: "profile", "logit", "wald", "bootstrap", or for complete data "wilson" and "exact". "auto" is
                the profile with allowances for small samples, scaled by the design effect with clusters or a survey.
                For estimating equations, scores and over 60 parameters, it is Korn and Graubard's Beta interval. A
                measure on a boundary has no standard error, and gets one of those two whatever was asked for; the
                column `interval` says what each row got.
            losses: The cost of a false negative and of a false positive, for risk and kappa.
            at: Values of the covariates, as a dict or a frame. With `(1 | herd)` it may name a herd too.
            prevalence: An outside prevalence to give the measures at: a number, or `(cases, n)` from a survey.
            replicates: The number of bootstrap samples; by default 2,000.
            seed: Seeds the bootstrap; by default 0.
            cutoff: Makes continuous tests positive at or beyond these values, such as `{"od": 0.6}`.
            typical: With `(1 | herd)`, give the measures of a typical herd, whose random effects are 0.
            standard: Standardise the overall prevalence to these sizes of the groups: `{"young": 5000, "old": 2000}`,
                or a frame or a file with the group columns and one of sizes.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.estimates("ppv", prevalence=0.1)[["estimate", "lower", "upper"]].round(3)
           estimate  lower  upper
        0     0.262   0.21  0.331
        """
        return tables.estimates(
            self._analysis,
            measures,
            Options(level, interval, losses, at, prevalence, replicates, seed, cutoff, typical, standard),
        )

    def compare(
        self,
        first: Any = None,
        second: Any = None,
        measures: Any = None,
        *,
        pairs: Any = None,
        groups: Any = None,
        scale: str = "difference",
        **options: Any,
    ) -> pd.DataFrame:
        """The first test minus the second, or with `scale="ratio"` over it, with a `statistic` and `p_value`.

        A profile interval comes with the likelihood-ratio test, and a Wald or logit interval with z. On complete
        data, `interval="exact"` gives McNemar's exact p-value beside the profile interval. `pairs` is a list of
        pairs, or "all", and adds Holm's `p_adjusted` within each measure. A Bayesian fit gives instead the
        `probability` that the first is greater. `options` are those of `estimates`.

        `groups=("north", "south")` compares two groups in place of two tests, by default in their prevalence.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("alzheimer"), ["t1", "t2"], truth="disease", count="n")
        >>> fit.compare("t1", "t2", "specificity")[["test", "estimate", "lower", "upper"]].round(3)
              test  estimate  lower  upper
        0  t1 - t2     0.061   0.04  0.082
        """
        if groups is not None:
            refuse_unused("with groups=", first=first is not None, second=second is not None, pairs=pairs)
            return comparisons.of_groups(self._analysis, groups, measures, scale, Options.of(options))
        return comparisons.compare(self._analysis, first, second, pairs, measures, scale, Options.of(options))

    def homogeneity(self, measures: Any = None, *, losses: Any = (1, 1), cutoff: Any = None) -> pd.DataFrame:
        """One Wald test that all the tests are equal in all these measures, pooled over any groups.

        By default they are sensitivity and specificity, or for scores the area. The p-value allows for few errors, and
        for the number of clusters. `losses` and `cutoff` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("alzheimer"), ["t1", "t2"], truth="disease", count="n")
        >>> fit.homogeneity().df.item()
        2
        """
        return comparisons.homogeneity(self._analysis, measures, Options(losses=losses, cutoff=cutoff))

    def combine(
        self, tests: Any = None, *, rule: str | None = None, k: int | None = None, measures: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The estimates of a rule: "parallel" (any test positive, the default), "series" (all), or at least `k`.

        By default it is over all the tests. The estimates come from their joint table, with no further assumption.
        `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("alzheimer"), ["t1", "t2"], truth="disease", count="n")
        >>> fit.combine(["t1", "t2"], rule="series").test[0]
        't1 and t2'
        """
        catalogue = self._analysis.catalogue
        combined = catalogue.combined([test.name for test in catalogue.reported] if tests is None else tests, rule, k)
        return tables.estimates(self._analysis, measures, Options.of(options), [combined])

    def bounds(self, measures: Any = None, *, losses: Any = (1, 1)) -> pd.DataFrame:
        """The least and greatest that each estimate could be, whatever the true state of the unverified.

        These are limits on the estimate in this sample, not confidence limits.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.bounds("sensitivity")[["lower", "upper"]].round(3)
           lower  upper
        0   0.58  0.936
        """
        return tables.bounds(self._analysis, measures, losses)

    def bias(self, measures: Any = None, *, losses: Any = (1, 1), cutoff: Any = None) -> pd.DataFrame:
        """What the verified alone would give, beside the corrected estimate; `bias` is the first minus the second.

        `losses` and `cutoff` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.bias("sensitivity")[["verified_only", "corrected", "bias"]].round(3)
           verified_only  corrected   bias
        0          0.895      0.836  0.059
        """
        return tables.bias(self._analysis, measures, Options(losses=losses, cutoff=cutoff))

    def sensitivity_analysis(self, ratios: Any, measures: Any = None, **options: Any) -> pd.DataFrame:
        """The estimates under each of several verification ratios, in columns `k0`, `k1` and `possible`.

        `ratios` is a list of pairs `[k0, k1]`, or a list of numbers, of which every pair is tried. A pair that the
        counts rule out keeps its rows, blank. `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.sensitivity_analysis([[1, 1], [2, 1.2], [9, 1]], "sensitivity")[["possible", "estimate"]].round(3)
           possible  estimate
        0      True     0.836
        1      True     0.893
        2     False       NaN
        """
        return require(self._analysis, OverRatios).over_ratios(ratios, measures, Options.of(options))

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Every equation's coefficients, in the units of the data, with their intervals.

        Those are profile intervals, or Wald's in a large study, or a posterior's for a Bayesian fit.

        >>> import emdx
        >>> data = emdx.datasets.load("alzheimer")
        >>> fit = emdx.fit_verification(data, ["t1", "t2"], truth="disease", count="n", covariates="over75")
        >>> fit.coefficients().query("equation == 'disease'").estimate.round(3).tolist()
        [-5.025, 2.498, 1.699, 1.21]
        """
        return heterogeneity.coefficients(self._analysis, level)

    def heterogeneity(self, *, level: float = 0.95) -> pd.DataFrame:
        """How much the groups of `(1 | herd)` differ in prevalence: `sd_logit_prevalence`, and the `icc`.

        The intraclass correlation is on the logit scale, sd^2 / (sd^2 + pi^2 / 3). `group` names the groups' column.

        >>> import emdx
        >>> herds = {"herd": [*range(6)] * 2, "ill": [1] * 6 + [0] * 6, "n": [1, 3, 4, 8, 12, 15, 19, 17, 16, 12, 8, 5]}
        >>> fit = emdx.fit_prevalence(herds, "ill", count="n", sensitivity=1, specificity=1, prevalence="(1 | herd)")
        >>> fit.heterogeneity()[["measure", "estimate"]].round(2)
                       measure  estimate
        0  sd_logit_prevalence      1.22
        1                  icc      0.31
        """
        return heterogeneity.table(self._analysis, level)

    @property
    def models(self) -> dict[str, Any]:
        """statsmodels' results for the logits of `fit_verification`: "disease", "verification" or "results".

        They are built on first use. Their standard errors are statsmodels' own, not the sandwich.

        >>> import emdx
        >>> data = emdx.datasets.load("alzheimer")
        >>> fit = emdx.fit_verification(data, ["t1", "t2"], truth="disease", count="n", covariates="over75")
        >>> print(fit.models["disease"].params["over75"].round(2))
        1.21
        """
        return self._analysis.statsmodels_results() if isinstance(self._analysis, WithStatsmodels) else {}

    def likelihood(self) -> "LogLikelihood":
        """The observed log-likelihood as a JAX `function` of the free parameters, with their `params` and `names`.

        The parameters are those of `sem`, and any on a boundary; a formula's are for its standardised columns. At an
        interior maximum the gradient is zero, and minus the inverse Hessian is the covariance of independent
        subjects. A Bayesian fit's `params` are posterior means. Ask JAX for double precision, as below.

        >>> import emdx, jax, numpy as np
        >>> fit = emdx.fit_latent(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> likelihood = fit.likelihood()
        >>> with jax.enable_x64(True):
        ...     hessian = jax.jit(jax.hessian(likelihood.function))(likelihood.params)
        >>> likelihood.names[2], np.sqrt(np.linalg.inv(-np.array(hessian))[2, 2]).round(3).item()
        ('sensitivity of scan', 0.024)
        """
        self._analysis.require_likelihood("likelihood()", "Fit again without survey=.")
        return require(self._analysis, Differentiable).log_likelihood()

    def predict(self, data: Any = None, *, prevalence: float | None = None, prior: Any = None) -> pd.DataFrame:
        """P(state given all that is known): a column for each state, and a row for each row of the data, in order.

        New `data` need the same columns, except for the truth. `prevalence` moves the risks to another setting, and
        the Beta shapes of a `prior` smooth those of rare and unseen patterns.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.predict({"scan": [0, 1]}).round(3)
               0      1
        0  0.667  0.333
        1  0.122  0.878
        """
        return predictions.predict(self._analysis, data, prevalence, prior)

    def score(self, test: Any = None, *, at: Any = None, typical: bool = False) -> "RocFit":
        """One continuous test of a latent model as a `RocFit`, for its curve and cut-offs.

        `at` and `typical` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_latent(emdx.datasets.load("elisa"), ["od", "pcr"], continuous={"od": "lognormal"})
        >>> fit.score("od").cutoff(replicates=50).threshold.round(2).item()
        0.45
        """
        kept = {field.name: getattr(self, field.name) for field in fields(Record)}
        arguments = [repr(test), *([] if at is None else [f"at={at!r}"]), *(["typical=True"] if typical else [])]
        analysis = continuous_curves.as_score(self._analysis, test, Options(at=at, typical=typical))
        kept.update(_analysis=analysis, _call=f"{self._call}.score({', '.join(arguments)})")
        return RocFit(**kept)

    def grey_zone(
        self,
        risks: Any = continuous_curves.RISKS,
        *,
        level: float = 0.95,
        at: Any = None,
        prevalence: float | None = None,
        typical: bool = False,
    ) -> pd.DataFrame:
        """For each continuous test, the `threshold` at which its value alone gives each of two `risks`, with an
        interval.

        Between the two lies the `share` of subjects whom it leaves in doubt. If no value gives that risk, the
        threshold is the end of the scale. The risks are at the study's prevalence, unless another is given.
        `at` and `typical` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_latent(emdx.datasets.load("elisa"), ["od", "pcr"], continuous={"od": "lognormal"})
        >>> fit.grey_zone().threshold.round(2).tolist()
        [0.28, 0.86]
        """
        return continuous_curves.grey_zone(Options(typical=typical).scope(self._analysis), risks, level, at, prevalence)

    def best_rule(self, losses: Any = (1, 1)) -> pd.DataFrame:
        """Each pattern of results, riskiest first: its `share`, its `risk`, and whether to call it `positive`.

        `losses` are the costs of a false negative and a false positive. A pattern with no subject is negative.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("alzheimer"), ["t1", "t2"], truth="disease", count="n")
        >>> fit.best_rule((10, 1)).positive.tolist()
        [True, True, True, False]
        """
        return rules.best_rule(self._analysis, losses)

    def roc(self, *, folds: int = 10, prior: Any = (1, 1), seed: int = 0) -> pd.DataFrame:
        """The cross-validated ROC curve of `predict`, by its `threshold`, with its `auc` in every row.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("alzheimer"), ["t1", "t2"], truth="disease", count="n")
        >>> bool(fit.roc(folds=5).auc[0] > 0.7)
        True
        """
        return rules.cross_validated(self._analysis, folds, prior, seed)

    def goodness_of_fit(self, *, replicates: int | None = None, seed: int | None = None) -> pd.DataFrame:
        """One row: `g2` and `pearson` against the saturated model, their `df`, and p-values.

        `p_value` is that of G2, scaled down if some cells expect under five subjects. With `replicates`, a
        parametric bootstrap adds `bootstrap_p_value`, which is the one to trust for a sparse table or a boundary.
        With continuous tests there is instead a row for each, with the `p_value` of its distribution within the states,
        and by how much the fit's BIC beats that of one normal and of one log-normal state.

        >>> import emdx
        >>> fit = emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
        >>> fit.goodness_of_fit()[["g2", "df"]].round(1)
            g2  df
        0  4.3   6
        """
        return model_checks.goodness_of_fit(self._analysis, replicates, seed)

    def patterns(self) -> pd.DataFrame:
        """Each pattern of results, with its `observed` and `expected` counts and Pearson's `residual`.

        >>> import emdx
        >>> fit = emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
        >>> fit.patterns().head(1).round(1)
          group  a  b  observed  expected  residual
        0     1  0  0       839     840.7      -0.1
        """
        return require(self._analysis, Checkable).patterns()

    def residual_correlations(self) -> pd.DataFrame:
        """Each pair of tests' `observed` and `expected` correlation within populations, and their `residual`.

        `z` is the likelihood-ratio test for letting that pair covary, and the rows are sorted by it. The first is the
        candidate for `dependence`, if its `z` is above 2 or 3. In a Bayesian fit, `z` is the residual over its
        posterior predictive standard deviation, which errs toward 0.

        >>> import emdx
        >>> fit = emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
        >>> fit.residual_correlations()[["first", "second", "observed"]].round(2)
          first second  observed
        0     a      b      0.38
        """
        return require(self._analysis, Correlated).residual_correlations()

    def summary(self, measures: Any = None, **options: Any) -> str:
        """Who was counted, what was assumed, the estimates and any warnings, in 80 columns.

        It takes the arguments of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> print(fit.summary())
        Test accuracy corrected for partial verification (closed form)
        ...
        """
        return text.render(self._overview(measures, options))

    def plot(
        self, kind: str | None = None, *, ax: Any = None, measures: Any = None, covariate: Any = None, **options: Any
    ) -> "Figure":
        """Draw on `ax`, or on a new figure, and return the figure. `options` are those of `estimates`.

        Args:
            kind: "forest" (corrected against verified-only estimates), "flow" (of subjects, as in STARD),
                "predictive" (values against prevalence), "sensitivity" (to the verification ratio), "profile"
                (likelihoods), "convergence" (of EM), "residuals" (correlations), "covariate", "caterpillar" (of the
                groups of `(1 | herd)`), or for a Bayesian fit "priors" (against posteriors), "prior_sensitivity" and
                "trace", for scores "roc", and for a continuous test also "histogram" (with each state's density, and
                the cut-off). By default it is "forest", "roc" or "histogram"; or with over 20 tests "raters", their
                sensitivity against their specificity.
            ax: Matplotlib axes.
            measures: What to show.
            covariate: For "covariate", the one to vary; by default the first. The others are held at their median
                or commonest value, or as `at` says.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> fit.plot("predictive").axes[0].get_xlabel()
        'Prevalence'
        """
        from emdx.report.plots import on_axes
        from emdx.results.presentation.pictures import KINDS, usual_kind

        kind = kind or usual_kind(self._analysis)
        one_of("kind", kind, KINDS)
        if kind != "covariate":
            refuse_unused("unless kind is 'covariate'", covariate=covariate)
        if kind in ("flow", "convergence", "residuals", "priors", "trace"):
            refuse_unused(f"on a {kind} plot", measures=measures, **options)
        given = Options.of(options)
        picture = KINDS[kind](
            replace(self, _analysis=given.scope(self._analysis)),
            measures,
            given,
            *([] if covariate is None else [covariate]),
        )
        return on_axes(picture.draw, ax, picture.height, managed=True)

    def report(self, path: str | os.PathLike[str], measures: Any = None, *, tables: Any = None, **options: Any) -> Path:
        """Write one self-contained HTML file: data, estimates, plots, warnings, methods, and the call that made them.

        It takes the arguments of `estimates`, and returns the path. `tables` adds further tables, as a dict such as
        `{"bounds": fit.bounds()}`. Its keys may be "comparisons", "group_comparisons", "cutoff", "coefficients",
        "bounds", "goodness_of_fit" and "residual_correlations". Each table is shown as this fit's, and that is not
        checked.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(f"{folder}/scan.html").name
        'scan.html'
        """
        from emdx.results.presentation.reporting import further_tables, write_report

        return write_report(self, path, measures, options, further_tables(tables))

    def to_html(self, measures: Any = None, *, tables: Any = None, **options: Any) -> str:
        """The page that `report` would write.

        >>> import emdx
        >>> fit = emdx.two_by_two(tp=45, fp=10, fn=5, tn=90, unverified_negative=60)
        >>> "<h2>Bounds" in fit.to_html(tables={"bounds": fit.bounds()})
        True
        """
        from emdx.results.presentation.reporting import further_tables, report_page

        return report_page(self, measures, options, further_tables(tables))

    def to_xlsx(self, measures: Any = None, *, tables: Any = None, **options: Any) -> bytes:
        """An Excel workbook's bytes, with a sheet for each table, one for any warnings, and one for the methods.

        It takes the arguments of `to_html`. Save it with `pathlib.Path("results.xlsx").write_bytes(fit.to_xlsx())`.

        >>> import io, emdx, pandas as pd
        >>> workbook = emdx.two_by_two(tp=45, fp=10, fn=5, tn=90).to_xlsx("sensitivity")
        >>> pd.read_excel(io.BytesIO(workbook), "Estimates", engine="calamine")["Estimate"].round(2).item()
        0.9
        """
        from emdx.results.presentation import reporting, saved_tables

        further, given = reporting.further_tables(tables), Options.of(options)
        gathered = saved_tables.gathered(self, self.estimates(measures, **options), measures, given, further)
        return saved_tables.workbook(self, *gathered, given)

    def to_dict(self, measures: Any = None, **options: Any) -> dict[str, Any]:
        """The fit as strict JSON values, with null for what is blank or infinite.

        It takes the arguments of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_verification(emdx.datasets.load("hepatic"), ["scan"], truth="disease", count="n")
        >>> result = fit.to_dict()
        >>> result["subjects"], result["verified"], result["estimates"][0]["measure"]
        (650, 344, 'prevalence')
        """
        study, table, given = self._analysis.study, self.estimates(measures, **options), Options.of(options)
        beside = self._beside(given)
        if (of_typical := typical_group.estimates(self._analysis, measures, given, table)) is not None:
            beside["typical"] = of_typical
        raised = records.warnings_kept_with([table, *beside.values()])
        return {
            "format": 1,
            "estimates": records.of(table),
            **{name: records.plain(getattr(self, name)) for name in ("loglik", "n_params", "converged", "iterations")},
            "devices": list(self.devices),
            "warnings": records.warnings(self.warnings) + raised,
            **{name: records.of(further) for name, further in beside.items()},
            "subjects": study.subjects,
            "dropped": study.dropped,
            "verified": int(study.unweighted.counts[self._analysis.standard != MISSING].sum()),
            **({"survey": designs.facts(self._analysis)} if study.survey else {}),
        }

    def _overview(self, measures: Any, options: dict[str, Any]) -> list[Block]:
        """The summary as blocks, which `summary` lays out as text and a notebook as HTML."""
        analysis, given = self._analysis, Options.of(options)
        whole = tables.with_verified_only(analysis, measures, given)
        table, in_brief = of_raters.condensed(analysis, whole, given)
        leading = typical_group.leading(
            analysis, typical_group.estimates(analysis, measures, given, whole), given.level
        )
        beside, asked_for = self._beside(given), of_options.sentences(given, whole)
        raised = records.warnings_kept_with([whole, *beside.values()])
        return [
            Heading(analysis.description.title),
            *designs.who(analysis),
            *overview.findings(analysis.description, table, given.level, analysis.labels, asked_for, leading),
            *(
                block
                for name, further in (in_brief | beside).items()
                for block in grids.section(name, further, given.level, analysis.labels)
            ),
            *overview.cautions(records.warnings(self.warnings) + raised),
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        study = self._analysis.study
        columns = (
            counted(len(study.tests), "test") if study.tests else counted(len(self._analysis.catalogue.tests), "score")
        )
        contents = f"{self._analysis.description.model}; {columns}, {counted(study.subjects, 'subject')}"
        return f"<emdx.{type(self).__name__}: {contents}. See .summary()>"

    def _repr_html_(self) -> str:
        return html.render(self._overview(None, {}))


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
        return continuous_curves.curves_of(self._analysis).curve(level, smooth)

    def partial_auc(self, false_positive_rate: float, **options: Any) -> pd.DataFrame:
        """The area from 0 up to this false-positive rate, not rescaled. `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_roc({"marker": [1, 2, 2, 3], "disease": [0, 0, 1, 1]}, "marker", truth="disease")
        >>> fit.partial_auc(0.5).estimate.item()
        0.375
        """
        return continuous_curves.curves_of(self._analysis).partial_areas(false_positive_rate, Options.of(options))

    def cutoff(
        self,
        *,
        losses: Any = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        sd: float | None = None,
        prevalence: float | None = None,
        level: float = 0.95,
        replicates: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each score's best `threshold` with a bootstrap interval, and its accuracy before and after optimism.

        It is chosen by Youden's index; or by the `losses` of a false negative and a false positive at the study's
        prevalence or a given one; or to reach a `sensitivity` or a `specificity`. For a continuous test, `sd=3` puts it
        three standard deviations beyond the mean of the healthy, on the log scale if the test is log-normal.

        >>> import emdx
        >>> data = {"marker": [1, 2, 3, 4], "disease": [0, 0, 1, 1], "n": [20, 20, 20, 20]}
        >>> emdx.fit_roc(data, "marker", truth="disease", count="n").cutoff(replicates=50).threshold.item()
        3.0
        """
        if sum(given is not None for given in (losses, sensitivity, specificity, sd)) > 1:
            raise DataError(
                "A cut-off has one criterion. Give losses=, sensitivity=, specificity= or sd=, or none for Youden's."
            )
        if sd is not None:
            specificity = continuous_curves.specificity_at(self._analysis, sd)
        sensitivity, specificity = (
            given if given in (None, 1) else proportion("The required accuracy", given)
            for given in (sensitivity, specificity)
        )
        losses = None if losses is None else Options(losses=losses).checked_losses()
        if losses is None:
            refuse_unused("without losses=, the only criterion that depends on it", prevalence=prevalence)
        prevalence = None if prevalence is None else proportion("For a cut-off, prevalence", prevalence)
        options = Options(level, "bootstrap", prevalence=prevalence, replicates=replicates, seed=seed)
        table = continuous_curves.curves_of(self._analysis).cutoffs(losses, sensitivity, specificity, options)
        by_accuracy = of_options.criterion(losses, sensitivity, specificity, prevalence)
        table.attrs["criterion"] = by_accuracy if sd is None else of_options.criterion_of_spread(sd)
        return table
