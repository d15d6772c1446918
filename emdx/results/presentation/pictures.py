"""The numbers behind each kind of plot. Each function in `KINDS` returns the `Picture` for one kind of `Fit.plot`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list, one_of, refuse_unused
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted
from emdx.core.vocabulary import Labels, capitalised, parameter
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.remedies import TWO_STATES
from emdx.errors import DataError
from emdx.inference.catalogue import Test, at_prevalence
from emdx.inference.likelihood_ratio.profile import signed_root_test
from emdx.inference.request import Request
from emdx.report import captions, plots
from emdx.report.blocks import Picture
from emdx.report.numbers import IN_UNITS
from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import AtCovariates, Correlated, Monitored, OverRatios, WithChains, require
from emdx.results.continuous_curves import curves_of
from emdx.results.options import Options
from emdx.results.presentation import histograms, of_raters, priors_tables
from emdx.results.record import Record

_MOST_ROWS = 60
_MOST_LINES = 8
_MOST_GROUPS = 200
_ACCURACY = ("sensitivity", "specificity")


def _accuracy(analysis: Analysis, options: Options) -> tuple[str, ...]:
    """The default measures of accuracy: AUC for continuous tests, sensitivity and specificity for discrete results."""
    catalogue = analysis.catalogue
    discrete = options.cutoff is not None or len(catalogue.continuous_tests) < len(catalogue.reported)
    return (("auc",) if catalogue.continuous_tests else ()) + (_ACCURACY if discrete else ())


def _few_lines(fit: Record, measures: Any, options: Options) -> list[Any]:
    """The quantities to draw as lines, pooled over any groups. It refuses none, or more than `_MOST_LINES`."""
    quantities = [q for q in options.quantities(fit._analysis, measures) if q.key.group is None]
    if not 0 < len(quantities) <= _MOST_LINES:
        raise DataError(
            f"This plot would have {len(quantities)} lines, and can show 1 to {_MOST_LINES}. Change measures=."
        )
    return quantities


def forest(fit: Record, measures: Any, options: Options) -> Picture:
    """A forest plot of the estimates. By default it leaves out means and SDs, which are in the data's units."""
    table = tables.with_verified_only(fit._analysis, measures, options)
    if options.at is not None:
        raise DataError("To see estimates at several covariates, use plot('covariate').")
    if measures is None:
        # A value that was given as known has an interval of no width, and is no estimate.
        table = table[~table.measure.isin(IN_UNITS) & (table.lower != table.upper)]
    return forest_of(table, options.level, fit._analysis.labels)


def forest_of(table: pd.DataFrame, level: float, labels: Labels) -> Picture:
    """A forest plot of a table's first `_MOST_ROWS` rows. In a long table, groups keep only their prevalence."""
    if len(table) > _MOST_ROWS / 2:
        table = table[table.group.isna() | (table.measure == "prevalence")]
    caption = captions.forest(level, "verified_only" in table, _MOST_ROWS, len(table))
    table = table[:_MOST_ROWS].reset_index(drop=True)
    return Picture(lambda ax: plots.forest(ax, table, level, labels), caption, 1.2 + 0.32 * len(table))


def flow(fit: Record, measures: Any, options: Options) -> Picture:
    """A STARD flow chart: the subjects with each pattern of results, and how many were verified in each state."""
    study, standard = fit._analysis.study.unweighted, fit._analysis.standard
    if len(study.tests) == len(study.numbers):
        raise DataError("A flow chart needs tests with a few results, not scores. Try plot('roc').")
    if study.readings is not None:
        raise DataError("A flow chart needs one result from each of a few tests. Try plot('raters').")
    discrete = [test for test in range(len(study.tests)) if test not in study.numbers]
    tests = [test for test in discrete if study.names[test] not in fit._analysis.catalogue.known] or discrete[:1]
    # As many tests as leave the chart readable.
    while len(tests) > 1 and len(np.unique(study.results[study.counts > 0][:, tests], axis=0)) > 9:
        tests.pop()
    patterns, place = np.unique(study.results[:, tests], axis=0, return_inverse=True)
    by_reference = study.truth is None and study.states == 2
    states = ["negative", "positive"] if by_reference else fit._analysis.labels.bare_states
    branches = []
    for index, pattern in list(enumerate(patterns))[::-1]:
        matching = place.ravel() == index
        # The modulus puts MISSING, which is -1, in the last bin.
        *seen, unseen = np.bincount(standard[matching] % (study.states + 1), study.counts[matching], study.states + 1)
        labels = [
            study.tests[t].labels[code] if code != MISSING else "not done"
            for t, code in zip(tests, pattern, strict=True)
        ]
        result = ("\n" if (standard != MISSING).any() else ",  ").join(
            plots.short(f"{study.names[t]} = {label}", 24) for t, label in zip(tests, labels, strict=True)
        )
        tally = ", ".join(f"{count:,.0f} {state}" for count, state in list(zip(seen, states, strict=True))[::-1])
        verified = f"Verified: {sum(seen):,.0f}\n{plots.short(tally)}" if sum(seen) else ""
        unverified = f"Not verified: {unseen:,.0f}" if unseen and (standard != MISSING).any() else ""
        if total := study.counts[matching].sum():
            branches.append((f"{result}\n{counted(total, study.noun)}", verified, unverified))
    everyone = f"Tested\n{study.subjects + study.dropped:,}"
    if study.dropped:
        branches.append((f"Dropped as incomplete\n{counted(study.dropped, study.noun)}", "", ""))
    return Picture(
        lambda ax: plots.flow(ax, everyone, branches),
        captions.FLOW,
        0.5 + (1.0 if (standard != MISSING).any() else 0.55) * len(branches),
    )


def _at_one_setting(analysis: Analysis, options: Options) -> Analysis:
    """The analysis at the covariates in `at`, for a plot that has room for only one set of them."""
    refusal = "This plot takes one value for each covariate in at=. Draw it once for each setting."
    return tables.at_one_setting(analysis, options.at, refusal)[1]


def predictive(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of the predictive values against prevalence, with sensitivity and specificity held fixed."""
    analysis = fit._analysis
    if analysis.study.states != 2:
        raise DataError(f"Predictive values against prevalence need two states. {TWO_STATES}")
    quantities = _few_lines(fit, measures or ("ppv", "npv"), options)
    grid = np.linspace(0.04, np.pi - 0.04, 25)
    # Cosine spacing crowds the points toward 0 and 1, where the curves are steepest.
    prevalences = (1 - np.cos(grid)) / 2
    moved = [at_prevalence(quantity, prevalence) for prevalence in prevalences for quantity in quantities]
    request = options.request(analysis)
    table = tables.inferred(
        _at_one_setting(analysis, options).estimate,
        moved,
        replace(request, method="logit") if options.interval == "auto" and not analysis.draws else request,
    )
    if table.estimate.isna().all():
        raise DataError("These data do not determine predictive values at other prevalences. See bounds().")
    table["prevalence"] = prevalences.repeat(len(quantities))
    in_study = tables.estimates(analysis, "prevalence", Options()).estimate[0]
    return Picture(lambda ax: plots.predictive(ax, table, in_study, analysis.labels), captions.PREDICTIVE)


def sensitivity(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of the sensitivity analysis: estimates against the verification ratio after a negative result."""
    measures = measures or _ACCURACY
    variable = require(fit._analysis, OverRatios)
    grid, k1 = variable.ratio_grid()
    table = variable.over_ratios([[k0, k1] for k0 in grid], measures, options)
    bounds = tables.bounds(fit._analysis, measures, options.losses)
    table = table[table.possible & table.group.isna()]
    bounds = bounds[bounds.group.isna()]
    return Picture(lambda ax: plots.ratios(ax, table, bounds, fit._analysis.labels), captions.sensitivity(k1))


def profile(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of each measure's profile deviance, with the line at z**2 that marks its interval."""
    analysis = _at_one_setting(fit._analysis, options)
    z = replace(options, interval="profile").request(analysis).z
    likelihood = analysis.estimate.likelihood()
    assert likelihood is not None
    # An AUC that is pooled over covariates would take a minute.
    usual = ["mean" if name == "auc" and analysis.catalogue.grids else name for name in _accuracy(analysis, options)]
    quantities, parts = _few_lines(fit, measures or usual, options), []
    # A wider interval than was asked for, so that each curve runs on past the line.
    wide = tables.inferred(analysis.estimate, quantities, Request("profile", 1 - (1 - options.level) / 12))
    for quantity, row in zip(quantities, wide.itertuples(), strict=True):
        if np.isfinite([row.lower, row.upper]).all():
            grid = np.unique([*np.linspace(row.lower, row.estimate, 13), *np.linspace(row.estimate, row.upper, 13)])
            signed_roots = signed_root_test(
                likelihood, [quantity] * len(grid), np.full((len(grid), 1), row.estimate), grid[:, None]
            )
            curve = tables.keyed([quantity.key] * len(grid)).assign(value=grid, deviance=signed_roots[:, 0] ** 2)
            parts.append(tables.with_cutoffs(curve, [quantity] * len(grid)))
    if not parts:
        raise DataError("None of these measures has a finite interval to draw. Choose other measures=.")
    curves = pd.concat(parts, ignore_index=True)
    return Picture(lambda ax: plots.profiles(ax, curves, z**2, options.level, analysis.labels), captions.PROFILE)


def convergence(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of how far the log-likelihood was below its final value after each EM step."""
    if not fit.history:
        raise DataError("This fit ran no EM on all its rows, so there are no steps to show. Try plot('forest').")
    return Picture(lambda ax: plots.convergence(ax, fit.history, fit.loglik), captions.CONVERGENCE, 3.2)


def residuals(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of the residual correlations of the first 30 pairs of tests."""
    table = require(fit._analysis, Correlated).residual_correlations()[:30]
    return Picture(lambda ax: plots.residuals(ax, table), captions.RESIDUALS, 1.3 + 0.3 * len(table))


def covariate(fit: Record, measures: Any, options: Options, name: Any = None) -> Picture:
    """A plot of the estimates against one covariate, with the others at their typical values or as `at` sets them."""
    summaries = require(fit._analysis, AtCovariates).covariates()
    if not summaries:
        raise DataError("This fit's formula has no covariate to plot against. Try plot('forest').")
    name = next(iter(summaries)) if name is None else name
    one_of("covariate", name, summaries)
    held = {other: summary.typical for other, summary in summaries.items()} | dict(options.at or {})
    held.pop(name)
    options = replace(options, at={name: list(summaries[name].span), **held})
    # Without a formula for accuracy, only prevalence and the predictive values vary.
    measures = as_list(measures) or (
        ["prevalence"] if fit._analysis.catalogue.shared_accuracy else _accuracy(fit._analysis, options)
    )
    _few_lines(fit, measures, options)
    table = tables.estimates(fit._analysis, measures, options)
    caption = captions.covariate(name, held, options.level)
    column = table.columns[list(summaries).index(name)]
    return Picture(lambda ax: plots.curves(ax, table, column, str(name), "Estimate", fit._analysis.labels), caption)


def caterpillar(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of one measure in each group with a random effect, in order of size. Of very many, an even sample."""
    analysis = fit._analysis
    refuse_unused("on a caterpillar plot, which shows each group as it is", at=options.at, typical=options.typical)
    if not analysis.columns_with_effects:
        raise DataError("A caterpillar plot needs a fit with a term such as (1 | herd). Try plot('forest').")
    if measures is None and "prevalence" not in analysis.formulas_with_effects:
        raise DataError("The groups' effects are not on the prevalence. Name the measure to show in measures=.")
    quantities = options.quantities(analysis, "prevalence" if measures is None else measures)
    pooled, of_groups = quantities[0], [quantity for quantity in quantities if quantity.key.group is not None]
    if len(quantities) - len(of_groups) > 1 or not of_groups:
        raise DataError(
            "A caterpillar plot shows one measure of one test or state, which must differ between the groups. Change "
            "measures=, or draw it from the rows of estimates()."
        )
    # A population is shown only if it is itself the group with an effect.
    of_groups = of_groups[analysis.populations :] or of_groups
    shown = [of_groups[i] for i in np.linspace(0, len(of_groups) - 1, min(len(of_groups), _MOST_GROUPS), dtype=int)]
    request = options.request(analysis)
    table = tables.inferred(*options.moved(analysis.estimate, [pooled, *shown], request), request)
    ranked = table[1:].sort_values("estimate", kind="stable")
    caption = captions.caterpillar(options.level, len(shown), len(of_groups))
    measure = capitalised(analysis.labels.measure(pooled.key._asdict()))
    measure += "" if pooled.key.test is None else f" of {pooled.key.test}"
    return Picture(lambda ax: plots.caterpillar(ax, ranked, table.estimate[0], measure), caption)


def roc(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of each score's or continuous test's ROC curve, with its pointwise band."""
    if not fit._analysis.catalogue.continuous_tests:
        refuse_unused("on the curve of a score, which is that of all the subjects", at=options.at)
    table = curves_of(_at_one_setting(fit._analysis, options)).curve(options.level, None)
    caption = captions.roc(options.level, table.attrs["warnings"], bool(fit._analysis.study.numbers))
    return Picture(lambda ax: plots.roc(ax, table), caption, 5.2)


def histogram(fit: Record, measures: Any, options: Options) -> Picture:
    """The histogram of the fit's first continuous test."""
    refuse_unused("on a histogram, which shows all the subjects", measures=measures, at=options.at)
    catalogue = fit._analysis.catalogue
    first = (
        catalogue.continuous_tests[0] if catalogue.continuous_tests else catalogue.continuous_test(None, "A histogram")
    )
    return histogram_of(fit._analysis, first, options)


def histogram_of(analysis: Analysis, test: Test, options: Options) -> Picture:
    drawn = histograms.of(analysis, test, options)
    return Picture(lambda ax: plots.histogram(ax, drawn), captions.histogram(drawn))


def raters(fit: Record, measures: Any, options: Options) -> Picture:
    """A scatter plot of the tests' sensitivity against their specificity, sized by their numbers of results."""
    refuse_unused("on this plot, which shows sensitivity against specificity", measures=measures, at=options.at)
    analysis = fit._analysis
    rows = of_raters.accuracy(analysis, options)
    points = rows.groupby(["test", "measure"], sort=False).estimate.mean().unstack()
    points = points.assign(readings=of_raters.readings_of(analysis))
    return Picture(
        lambda ax: plots.raters(ax, points, analysis.study.states), captions.raters(analysis.study.states), 5.4
    )


def usual_kind(analysis: Analysis) -> str:
    """The name of the plot that `Fit.plot` draws when no kind is given."""
    if len(analysis.study.tests) > MANY_TESTS and {test.determinate for test in analysis.study.tests} == {
        analysis.study.states
    }:
        return "raters"
    if analysis.study.numbers:
        return "roc" if analysis.catalogue.score is not None and analysis.study.states == 2 else "histogram"
    return "forest" if analysis.study.tests or analysis.study.states > 2 else "roc"


def _monitored(fit: Record, all_chains: bool) -> tuple[list[Monitored], int]:
    """The first 20 monitored parameters that can take a prior, and the number that are monitored in all."""
    monitored = require(fit._analysis, WithChains).monitored(all_chains)
    return [monitor for monitor in monitored if monitor.key][: _MOST_ROWS // 3], len(monitored)


def _densities(monitor: Monitored) -> tuple[str, Array, Array]:
    """A parameter's label, and its prior probability and its count of posterior draws in each of 100 equal bins.

    The bins cover 0 to 1 for a Beta prior. For a normal or half-normal one they cover three prior SDs and every draw,
    and the label gives that range.
    """
    distribution, label = monitor.distribution, plots.short(capitalised(parameter(monitor.name)))
    low, high = 0.0, 1.0
    if not distribution.is_beta:
        high = max(3 * distribution.a, np.abs(monitor.draws).max())
        low = 0.0 if distribution.folded else -high
        label += f"\n(from {low:.2g} to {high:.2g})"
    edges = np.linspace(low, high, 101)
    return label, np.diff(np.minimum(distribution.cdf(edges), 1)), np.histogram(monitor.draws, edges)[0]


def priors(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of each parameter's prior density over its posterior density."""
    shown, in_all = _monitored(fit, False)
    rows = list(map(_densities, shown))
    return Picture(lambda ax: plots.priors(ax, rows), captions.priors(len(shown), in_all), 1.2 + 0.55 * len(shown))


def prior_sensitivity(fit: Record, measures: Any, options: Options) -> Picture:
    """A plot of the estimates and intervals under the priors as given, and under each weaker set of priors."""
    if options.at is not None:
        raise DataError("This plot cannot show at=. Use the table of prior_sensitivity().")
    table = priors_tables.sensitivity(fit._analysis, measures, options)
    settings = table.priors.nunique()
    if settings == 1:
        raise DataError("This fit has no informative prior to weaken. See plot('priors').")
    table = table[table.group.isna()].groupby("priors", sort=False).head(_MOST_ROWS // 4)
    height = 1.4 + 0.1 * settings + (0.15 + 0.09 * settings) * len(table) / settings
    caption = captions.prior_sensitivity(options.level)
    return Picture(lambda ax: plots.prior_sensitivity(ax, table, fit._analysis.labels), caption, height)


def trace(fit: Record, measures: Any, options: Options) -> Picture:
    """A trace plot of each parameter's draws, chain by chain."""
    shown, in_all = _monitored(fit, True)
    unknowns = require(fit._analysis, WithChains).unknowns
    by_name = {monitor.name: monitor.draws for monitor in shown}
    unknowns = unknowns[unknowns.parameter.isin(by_name)]
    draws = np.stack([by_name[name] for name in unknowns.parameter], axis=-1)
    return Picture(
        lambda ax: plots.trace(ax, unknowns, draws), captions.trace(len(shown), in_all), 0.8 + 0.5 * len(shown)
    )


KINDS: dict[str, Callable[..., Picture]] = {
    kind.__name__: kind
    for kind in (
        histogram,
        raters,
        roc,
        forest,
        flow,
        predictive,
        sensitivity,
        profile,
        convergence,
        residuals,
        covariate,
        caterpillar,
        priors,
        prior_sensitivity,
        trace,
    )
}
