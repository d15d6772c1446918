"""What `fit_meta` returns. Like `Fit`, it only checks arguments and passes the work on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emdx.core.arguments import one_of, proportion, refuse_unused, whole_number
from emdx.errors import DataError, withheld
from emdx.estimators.meta import between_studies, by_study, funnel, summary_roc, term_tests
from emdx.estimators.meta.meta_analysis import NOT_JOINT, Meta
from emdx.estimators.meta.meta_design import EQUATIONS
from emdx.estimators.meta.meta_estimate import MetaEstimate
from emdx.results import tables
from emdx.results.fit import Fit
from emdx.results.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from emdx.report.blocks import Picture

_USUAL_KINDS = ("profile", "covariate")
"""The kinds of plot that are drawn as for any other fit."""


@dataclass(frozen=True, eq=False, repr=False)
class MetaFit(Fit):
    """A `Fit` of several studies. Its `estimates` are the summary point, and `compare` sets two tests side by side.

    A measure that depends on the prevalence, such as "ppv", needs `prevalence=`. With covariates, the methods that take
    `at` are by default at the covariates' means over the tables.

    >>> import emdx
    >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"))
    >>> fit.estimates("ppv", prevalence=0.2).estimate.round(2).item()
    0.7
    """

    _analysis: Meta

    @property
    def _labels(self) -> tuple[Any, ...]:
        return self._analysis.tables.test_labels

    def _at(self, at: Any, tabulate: Callable[[MetaEstimate], pd.DataFrame]) -> pd.DataFrame:
        """A table of the estimate at each row of `at`, with leading columns for those covariates."""
        parts = []
        for setting, estimate in tables.settings(self._analysis, at):
            assert isinstance(estimate, MetaEstimate)
            parts.append((setting, tabulate(estimate)))
        return tables.stacked(parts)

    def heterogeneity(self, *, level: float = 0.95, interval: str = "auto", at: Any = None) -> pd.DataFrame:
        """How much the studies differ, and what a new study's true accuracy could be.

        The measures are `sd_logit_sensitivity`, `sd_logit_specificity` and their `correlation`, unless the structure
        holds them at 0. Then `new_study_sensitivity` and `new_study_specificity` have each test's prediction interval.

        Args:
            level: The intervals' level.
            interval: "auto" allows for few studies. "logit" gives the textbook intervals: Wald's on the log and
                Fisher's scales, and predictions at the estimated spread.
            at: One value of each covariate, for the predictions.

        >>> import emdx
        >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"))
        >>> fit.heterogeneity()[["measure", "estimate", "lower", "upper"]].round(2)
                         measure  estimate  lower  upper
        0   sd_logit_sensitivity      0.78   0.50   1.24
        1   sd_logit_specificity      0.49   0.30   0.81
        2            correlation     -0.20  -0.71   0.43
        3  new_study_sensitivity      0.84   0.47   0.97
        4  new_study_specificity      0.91   0.76   0.97
        """
        one_of("interval", interval, ("auto", "logit"))
        level, textbook = proportion("level", level), interval == "logit"
        if not self._analysis.estimate.has_spread:
            raise DataError(
                "This fit has no spread between the studies: its structure is 'fixed', or no study has any error. To "
                "estimate one, leave structure= out."
            )
        there = tables.at_one_setting(self._analysis, at, "heterogeneity() takes one value of each covariate in at=.")[
            1
        ]
        assert isinstance(there, Meta)
        of_spreads = between_studies.spreads(self._analysis.estimate, level, textbook)
        return tables.stacked(
            [({}, of_spreads), ({}, between_studies.predictions(there.estimate, self._labels, level, textbook))]
        )

    def hsroc(self, *, at: Any = None) -> pd.DataFrame:
        """The parameters of the same model in Rutter and Gatsonis's hierarchical summary ROC form.

        Each test has its accuracy, `lambda`, and its threshold, `theta`. All share the shape, `beta`, and the variances
        `var_alpha` and `var_theta`. They need a spread in both sensitivity and specificity.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).hsroc().term.tolist()
        ['lambda', 'theta', 'beta', 'var_alpha', 'var_theta']
        """
        return self._at(at, lambda estimate: summary_roc.hsroc(estimate, self._labels))

    def revman(self, *, at: Any = None) -> pd.DataFrame:
        """The figures to type into Cochrane's RevMan for its summary ROC plot, each under RevMan's own `term`.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).revman().term[:3].tolist()
        ['E(logitSe)', 'E(logitSp)', 'Var(logitSe)']
        """
        return self._at(at, lambda estimate: summary_roc.revman(estimate, self._labels))

    def curve(self, *, at: Any = None) -> pd.DataFrame:
        """Points of each test's summary ROC curve, over the false-positive rates that its studies had.

        With `at`, those are the studies in the same categories, if there are any.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).curve().columns.tolist()
        ['test', 'false_positive_rate', 'sensitivity', 'specificity']
        """
        return self._at(at, lambda estimate: summary_roc.curve(estimate, self._labels))

    def auc(self, *, level: float = 0.95, at: Any = None) -> pd.DataFrame:
        """The area under each summary curve, over the "observed" `range` of false-positive rates and the "whole".

        An area is not rescaled. `mean_sensitivity` is the area over the width of its range. The whole area is an
        extrapolation, and warns of that.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).auc()[["range", "estimate", "mean_sensitivity"]].round(2)
              range  estimate  mean_sensitivity
        0  observed      0.21              0.86
        1     whole      0.94              0.94
        """
        level = proportion("level", level)
        return self._at(at, lambda estimate: summary_roc.areas(estimate, self._labels, level))

    def studies(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each table: its counts, its own sensitivity and specificity, their shrunken values and its weights.

        Its own limits are exact. If it is partly verified, or the reference errs, its own estimates are corrected for
        that, and their limits are from the profile likelihood. A shrunken estimate is the inverse logit of the
        posterior mean. A weight is the percentage that the row's study has in that test's summary.

        >>> import emdx
        >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"))
        >>> fit.studies()[["study", "sensitivity", "shrunken_sensitivity", "sensitivity_weight"]].head(2).round(2)
             study  sensitivity  shrunken_sensitivity  sensitivity_weight
        0  Study A         0.69                  0.74                5.68
        1  Study B         0.83                  0.84                5.04
        """
        return by_study.studies(self._analysis.estimate, self._analysis.tables, proportion("level", level))

    def influence(self) -> pd.DataFrame:
        """Each test's summary `sensitivity` and `specificity` with each study left out, and `cooks_distance`.

        That distance is the squared move of the two logits, in standard errors. A row is blank if the other studies do
        not determine the model. With over 100 studies, each refit is approximated by one Newton step.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).influence().nlargest(1, "cooks_distance").study.item()
        'Study R'
        """
        return by_study.influence(self._analysis.estimate, self._analysis.tables)

    def funnel_asymmetry(self) -> pd.DataFrame:
        """Deeks's test, for each test: the regression of the log odds ratio on 1 / sqrt(effective sample size).

        A positive `slope` says that small studies found the test more accurate.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).funnel_asymmetry().p_value.round(2).item()
        0.52
        """
        return funnel.asymmetry(self._analysis.tables)

    def likelihood_ratio_tests(self) -> pd.DataFrame:
        """A test of each term of `covariates`, and of `test`: in both logits together, and in each.

        `p_value` allows for the number of studies, and `chi_squared_p_value` is the textbook one. A term that is part
        of an interaction is not tested.

        >>> import emdx
        >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"), covariates="operator")
        >>> fit.likelihood_ratio_tests()[["term", "equation", "df", "p_value"]].round(3)
               term     equation  df  p_value
        0  operator         both   2    0.005
        1  operator  sensitivity   1    0.002
        2  operator  specificity   1    0.527
        """
        if not self._analysis.design.terms:
            raise DataError("This fit has no term to test. Add covariates=, or test= for several tests.")
        return term_tests.likelihood_ratio_tests(self._analysis.estimate, self._analysis.design.terms)

    def expected_results(self, prevalence: float, *, per: int = 1000, **options: Any) -> pd.DataFrame:
        """How many of every 1,000 people would have each `outcome`, at the summary point and this `prevalence`.

        The limits follow from those of the sensitivity and the specificity. `options` are those of `estimates`.

        >>> import emdx
        >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"))
        >>> fit.expected_results(0.2)[["outcome", "estimate", "lower", "upper"]].round()
                   outcome  estimate  lower  upper
        0   true positives     168.0  154.0  179.0
        1  false negatives      32.0   21.0   46.0
        2   true negatives     728.0  706.0  747.0
        3  false positives      72.0   53.0   94.0
        """
        prevalence, per = proportion("prevalence", prevalence), whole_number("per", per, 1)
        accuracy = tables.with_verified_only(self._analysis, list(EQUATIONS), Options.of(options))
        settings, rows = list(accuracy.columns[: accuracy.columns.get_loc("measure")]), []
        for row in accuracy.to_dict("records"):
            diseased = row["measure"] == "sensitivity"
            people = per * (prevalence if diseased else 1 - prevalence)
            right = people * np.array([row["estimate"], row["lower"], row["upper"]])
            outcomes = ("true positives", "false negatives") if diseased else ("true negatives", "false positives")
            for outcome, numbers in zip(outcomes, (right, people - right[[0, 2, 1]]), strict=True):
                rows.append((*(row[name] for name in settings), row["test"], prevalence, outcome, *numbers))
        table = pd.DataFrame(rows, columns=[*settings, "test", "prevalence", "outcome", "estimate", "lower", "upper"])
        table.attrs["warnings"] = accuracy.attrs["warnings"]
        return table

    def compare(self, first: Any = None, second: Any = None, measures: Any = None, **options: Any) -> pd.DataFrame:
        """As `Fit.compare`, for two tests' summary points. By default it compares sensitivity and specificity.

        >>> import emdx
        >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"), test="operator")
        >>> fit.compare("radiologist", "clinician")[["measure", "estimate", "lower", "upper"]].round(2)
               measure  estimate  lower  upper
        0  sensitivity      0.17   0.07   0.27
        1  specificity      0.02  -0.04   0.07
        """
        if options.get("groups") is not None:
            raise DataError("To compare two subgroups of studies, name their column in test=, and compare those tests.")
        return super().compare(first, second, list(EQUATIONS) if measures is None else measures, **options)

    def homogeneity(self, measures: Any = None, *, losses: Any = (1, 1), cutoff: Any = None) -> pd.DataFrame:
        """It is refused. Whether the tests differ is a row of `likelihood_ratio_tests`."""
        raise DataError("In a meta-analysis, whether the tests differ is in likelihood_ratio_tests().")

    def best_rule(self, losses: Any = (1, 1)) -> pd.DataFrame:
        """It is refused, since the tables do not say how the tests go together."""
        raise DataError(f"{NOT_JOINT} To weigh one test's errors, use estimates('risk', prevalence=0.1).")

    def plot(
        self, kind: str | None = None, *, ax: Any = None, measures: Any = None, covariate: Any = None, **options: Any
    ) -> "Figure":
        """Draw on `ax`, or on a new figure, and return the figure. The other arguments are those of `Fit.plot`.

        Args:
            kind: "roc" (the summary ROC plot, by default), "forest" (the coupled forest plot), "funnel" (Deeks's),
                "profile" or "covariate".

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).plot().axes[0].get_ylabel()
        'Sensitivity'
        """
        from emdx.estimators.meta.pictures import KINDS
        from emdx.report.plots import on_axes

        one_of("kind", kind := kind or "roc", [*KINDS, *_USUAL_KINDS])
        if kind in _USUAL_KINDS:
            return super().plot(kind, ax=ax, measures=measures, covariate=covariate, **options)
        given = Options.of(options)
        refuse_unused(f"on this {kind} plot", measures=measures, covariate=covariate, prevalence=given.prevalence)
        given.request(given.scope(self._analysis))
        picture = KINDS[kind](self._analysis, given)
        return on_axes(picture.draw, ax, picture.height, managed=True)

    def to_dict(self, measures: Any = None, **options: Any) -> dict[str, Any]:
        """As `Fit.to_dict`, with `n_studies`. Its `subjects` are the sum of all the tables.

        >>> import emdx
        >>> emdx.fit_meta(emdx.datasets.load("ultrasound")).to_dict()["n_studies"]
        18
        """
        of_studies = self._analysis.tables
        further = {"verified": int(of_studies.counts[:4].sum()), "n_studies": len(of_studies.study_labels)}
        return super().to_dict(measures, **options) | further

    def _derived(self, options: Options) -> dict[str, pd.DataFrame]:
        analysis, found = self._analysis, {}
        if analysis.estimate.has_spread:
            interval = "auto" if options.interval in ("auto", "profile") else "logit"
            several = len(tables.settings(analysis, options.at)) > 1
            table = self.heterogeneity(level=options.level, interval=interval, at=None if several else options.at)
            found["heterogeneity"] = table[table.test.isna()] if several else table
            if several:
                textbook = interval == "logit"
                predict = partial(
                    between_studies.predictions, labels=self._labels, level=options.level, textbook=textbook
                )
                found["heterogeneity"].attrs["warnings"] = [
                    warning for warning in table.attrs["warnings"] if warning["code"] != "no_interval"
                ]
                found["new_study"] = self._at(options.at, predict)
        if analysis.design.reader:
            found["coefficients"] = self.coefficients(level=options.level)
        if analysis.design.terms:
            found["likelihood_ratio_tests"] = self.likelihood_ratio_tests()
        if (prevalence := options.outside_prevalence) is not None:
            found["expected_results"] = self._expected(prevalence, options)
        return found

    def _expected(self, prevalence: float, options: Options) -> pd.DataFrame:
        # The estimates have already warned of anything that bears on these.
        with withheld():
            others = {name: value for name, value in vars(options).items() if name != "prevalence"}
            table = self.expected_results(prevalence, **others)
        table.attrs["warnings"] = []
        return table

    def _reported(self, options: Options) -> dict[str, pd.DataFrame]:
        analysis, found = self._analysis, {}
        if options.prevalence is None:
            found["expected_results"] = self._expected(by_study.median_prevalence(analysis.estimate), options)
        found["studies"] = self.studies(level=options.level)
        if analysis.estimate.model.studies > 1:
            found["influence"] = self.influence()
        # The reading of these tables has their cautions, which are no reason to doubt the summary point.
        with withheld():
            found["funnel_asymmetry"] = self.funnel_asymmetry()
            if summary_roc.has_a_curve(analysis.estimate):
                found |= {"hsroc": self.hsroc(at=options.at), "areas": self.auc(level=options.level, at=options.at)}
        for name in found.keys() & {"funnel_asymmetry", "areas"}:
            found[name].attrs["warnings"] = []
        return found | ({} if analysis.estimate.maximum.separating.size else {"revman": self.revman(at=options.at)})

    def _saved(self, options: Options) -> dict[str, pd.DataFrame]:
        return self._derived(options) | self._reported(options)

    def _pictures(self, options: Options) -> "list[Picture]":
        from emdx.estimators.meta.pictures import KINDS

        at = options.at if len(tables.settings(self._analysis, options.at)) == 1 else None
        pictures = []
        for name in ("forest", "roc", "funnel"):
            with suppress(DataError), withheld():
                pictures.append(KINDS[name](self._analysis, replace(options, at=None if name == "funnel" else at)))
        return pictures

    def __repr__(self) -> str:
        studies = len(self._analysis.tables.study_labels)
        return f"<emdx.MetaFit: {self._analysis.description.model}; {studies:,} studies. See .summary()>"
