"""A latent model's continuous tests as scores: their curves, cut-offs and grey zones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, ndtri

from emdx.core.arguments import is_number, one_of, pair, proportion
from emdx.core.arrays import Array
from emdx.core.progress import progress, silenced
from emdx.core.units import Units
from emdx.errors import DataError, FitWarning
from emdx.inference import continuous_measures, intervals
from emdx.inference.binormal import Binormal
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.estimate import Estimate
from emdx.inference.likelihood_ratio.inversion import where_reached
from emdx.inference.measures import Losses
from emdx.inference.quantity import Key
from emdx.inference.request import Inference, Request
from emdx.inference.scales import REAL
from emdx.inference.textbook.percentiles import stream
from emdx.results import pooled_groups, tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import WithCurve, require
from emdx.results.options import Options
from emdx.results.remembered import remembered

_MOST_SDS = 6
RISKS = (0.05, 0.95)
"""The probabilities of disease at the two ends of the default grey zone."""
_POINTS = np.linspace(-3.3, 3.3, 34)
"""Where a curve's thresholds lie, in standard deviations from each state's mean."""
_CURVE_DRAWS = 1000
_FURTHEST = 6.0
"""An end of a threshold's interval that lies further off, in standard deviations of all the values, is infinite."""


def curves_of(analysis: Analysis) -> WithCurve:
    """The object that gives this analysis's ROC curves, partial areas and cut-offs. It refuses if there is none."""
    return ContinuousCurves(analysis) if analysis.catalogue.continuous_tests else require(analysis, WithCurve)


def as_score(analysis: Analysis, name: Any, options: Options) -> Analysis:
    """The analysis of one continuous test alone, at any covariates or typical group that the `options` set."""
    analysis = options.scope(analysis)
    test = analysis.catalogue.continuous_test(name, "score()")
    refusal = "score() takes one value for each covariate in at=. Call it once for each setting."
    setting, analysis = tables.at_one_setting(analysis, options.at, refusal)
    description = analysis.description
    if setting or options.typical:
        values = [f"{covariate} = {value}" for covariate, value in setting.items()]
        places = [f"at {', '.join(values)}"] if values else []
        where = " ".join([*places, "in a typical group"] if options.typical else places)
        sentence = f"These results are {where}."
        description = replace(
            description,
            model=f"{description.model}; {where}",
            method=f"{description.method} {sentence}",
            notes=(sentence, *description.notes),
        )
    catalogue = replace(analysis.catalogue, score=test.members[0])
    return replace(analysis, catalogue=catalogue, description=description)


def units_of(test: Test) -> Units:
    assert test.units is not None
    return test.units


def normals_of(estimate: Estimate, test: Test, states: int = 2) -> Binormal:
    """The probability of each state, and a continuous test's mean and SD in it, in standardised units."""
    with np.errstate(all="ignore"):
        return Binormal.of(
            estimate.tables([continuous_measures.moments(test.members[0], states)])[0].reshape(states, -1)
        )


def estimate_from_normals(
    analysis: Analysis, estimate: Estimate, test: Test, function: Callable[[Binormal], Array]
) -> Array:
    """`function` of the fitted normals; or for a Bayesian fit, its posterior median.

    The normals with the posterior mean's moments would be too wide, by the uncertainty of their means.
    """
    with np.errstate(all="ignore"):
        if not analysis.draws:
            return function(normals_of(estimate, test))
        batches = estimate.resampled([continuous_measures.moments(test.members[0], 2)], analysis.draws, stream(0))
        moments = np.concatenate([cells for (cells,) in batches])
        return _median(function(Binormal.of(moments.reshape(len(moments), 2, -1))))


def _median(draws: Array) -> Array:
    """The median along the first axis, without interpolation, since some draws may be infinite."""
    return np.quantile(draws, 0.5, axis=0, method="inverted_cdf")


def _varies_with_covariates(catalogue: Catalogue) -> bool:
    """Whether a continuous test's distribution within a state depends on covariates.

    The effects of groups do not count: a normal effect on a normal value leaves it normal.
    """
    return bool(catalogue.grids) and not catalogue.groups_alone


def is_binormal(analysis: Analysis) -> bool:
    """Whether each continuous test has just one known distribution in each of two states."""
    catalogue = analysis.catalogue
    return catalogue.states == 2 and not _varies_with_covariates(catalogue) and not catalogue.beyond_limits


def _require_binormal(analysis: Analysis, purpose: str, remedy: str) -> None:
    if analysis.study.states != 2:
        raise DataError(f"{purpose} needs two states. Use estimates('classification', cutoff=).")
    if _varies_with_covariates(analysis.catalogue):
        raise DataError(f"{purpose} depends on the covariates in accuracy=. Say for whom, with {remedy} (--at).")
    if not is_binormal(analysis):
        raise DataError(
            f"{purpose} needs each state's distribution, and one lies wholly beyond a limit. Give estimates() a "
            "cutoff= within the limits."
        )


def _beyond_a_limit(catalogue: Catalogue, test: Test, thresholds: Any, noun: str) -> list[FitWarning]:
    """A list of one warning if any of the `thresholds` is beyond the test's censoring limit; or else an empty list."""
    if any(tail.test == test.members[0] and tail.holds(thresholds).any() for tail in catalogue.tails):
        return [tables.extrapolated(f"{noun} of {test.name!r} would lie")]
    return []


def _quick(analysis: Analysis, level: float, method: str) -> Request:
    """A request for intervals by `method` in place of the slow profile. A Bayesian fit keeps its posterior ones."""
    request = Options(level).request(analysis)
    return request if analysis.draws else replace(request, method=method, automatic=method == "beta")


@dataclass(frozen=True, eq=False)
class ContinuousCurves:
    """The ROC curves, partial areas and best cut-offs of a latent model's continuous tests."""

    analysis: Analysis

    def _thresholds(self, test: Test) -> Array:
        """The thresholds of a test's ROC curve, in the user's units, from the laxest to the strictest.

        They crowd where either state's values do.
        """
        units, normal = units_of(test), normals_of(self.analysis.estimate, test)
        points = (normal.mean[:, None] + normal.sd[:, None] * _POINTS).ravel()
        if self.analysis.catalogue.beyond_limits:
            seen = units.standardised(self.analysis.study.distinct(test.members[0])[0])
            points = np.clip(points, seen.min(), seen.max())
        return units.original(np.unique(points[np.isfinite(points)]))

    def _curve(self, test: Test, request: Request) -> pd.DataFrame:
        """One test's ROC curve: a row for each threshold, with pointwise limits for sensitivity and specificity."""
        catalogue, thresholds = replace(self.analysis.catalogue, groups=()), self._thresholds(test)
        quantities = [
            quantity
            for threshold in thresholds.tolist()
            for quantity in catalogue.cut({test.name: threshold}).quantities(
                ["specificity", "sensitivity"], (1, 1), [test]
            )
        ]
        inference = intervals.infer(self.analysis.estimate, quantities, request)
        # With the two ends, at which everyone is positive, and nobody.
        estimate, lower, upper = (
            np.vstack([(0, 1), figures.reshape(-1, 2), (1, 0)]).T
            for figures in (inference.estimate, inference.lower, inference.upper)
        )
        laxest, strictest = units_of(test).original(np.array([-np.inf, np.inf]))
        table = tables.curve_points(
            np.array([laxest, *thresholds, strictest]), np.array([1 - estimate[0], estimate[1]])
        )
        bands = {"lower": lower[1], "upper": upper[1], "specificity_lower": lower[0], "specificity_upper": upper[0]}
        table = table.assign(**{name: ends[::-1] for name, ends in bands.items()})
        return tables.warned(table, _beyond_a_limit(catalogue, test, thresholds, "Some thresholds"))

    def curve(self, level: float, smooth: str | None) -> pd.DataFrame:
        """The table of `RocFit.curve`: every continuous test's fitted ROC curve, stacked with a column `test`."""
        if self.analysis.study.states != 2:
            raise DataError("A curve needs two states. Use estimates('classification', cutoff=).")
        one_of("For a continuous test, whose curve is smooth already, smooth", smooth, (None, "binormal"))
        request = _quick(self.analysis, level, "beta")
        request = replace(request, replicates=min(request.replicates, _CURVE_DRAWS), profiles=False)
        with silenced(not self.analysis.control.progress):
            parts = [
                ({"test": test.name}, self._curve(test, request)) for test in self.analysis.catalogue.continuous_tests
            ]
        return tables.stacked(parts)

    def partial_areas(self, false_positive_rate: float, options: Options) -> pd.DataFrame:
        """The table of `RocFit.partial_auc`: each test's binormal area up to this false-positive rate."""
        analysis, most = options.scope(self.analysis), proportion("false_positive_rate", false_positive_rate)
        _require_binormal(replace(analysis, catalogue=options.catalogue(analysis)), "A partial area", "at=")
        quantities = [
            continuous_measures.partial_area(t.name, t.members[0], most) for t in analysis.catalogue.continuous_tests
        ]
        with silenced(not analysis.control.progress):
            request = options.request(analysis)
            settings = tables.settings(analysis, options.at)
            table = tables.stacked([(where, tables.inferred(e, quantities, request)) for where, e in settings])
        raised = pooled_groups.not_normal(analysis, [estimate for _, estimate in settings])
        for test in analysis.catalogue.continuous_tests:
            laxest = np.array([normals_of(estimate, test).best(None, None, 1 - most) for _, estimate in settings])
            noun = "The cut-off with that false-positive rate"
            raised += _beyond_a_limit(analysis.catalogue, test, units_of(test).original(laxest), noun)
        return tables.warned(table, raised)

    def cutoffs(
        self, losses: Losses | None, sensitivity: float | None, specificity: float | None, options: Options
    ) -> pd.DataFrame:
        """The table of `RocFit.cutoff`: each test's best threshold, its percentile interval, and its accuracy.

        The corrected sensitivity and specificity subtract the bootstrap optimism: the mean of how much better a
        resample's own cut-off does on that resample than on the study. A Bayesian fit gives posterior medians.
        """
        analysis = self.analysis
        _require_binormal(analysis, "The best cut-off", "score(test, at=)")
        request = (Options(options.level) if analysis.draws else options).request(analysis)
        tests, tail = analysis.catalogue.continuous_tests, (1 - request.level) / 2
        margins, batches = [continuous_measures.moments(test.members[0], 2) for test in tests], []
        with progress("Bootstrap", analysis.control.progress) as report:
            for batch in analysis.estimate.resampled(margins, request.replicates, stream(request.seed)):
                batches.append(batch)
                report(sum(len(cells[0]) for cells in batches) / request.replicates)
        rows = []
        for test, drawn in zip(tests, map(np.concatenate, zip(*batches, strict=True)), strict=True):
            if len(kept := drawn[np.isfinite(drawn).all(axis=1)]) < 2:
                raise DataError(f"No bootstrap sample of {test.name!r} could be fitted. See the fit's warnings.")
            with np.errstate(all="ignore"):
                normal, again = normals_of(analysis.estimate, test), Binormal.of(kept.reshape(len(kept), 2, -1))
                threshold, others = (
                    _best(normals.at(options.prevalence), units_of(test), losses, sensitivity, specificity)
                    for normals in (normal, again)
                )
            ends = np.sort(_as_read(units_of(test), np.quantile(others, [tail, 1 - tail], method="inverted_cdf")))
            if analysis.draws:
                # A posterior's draws are no resamples, and it needs no correction for optimism.
                on_a_step = units_of(test).diluted
                threshold = np.quantile(others, 0.5, method="inverted_cdf") if on_a_step else _median(others)
                rates = corrected = _median(again.rates(threshold))
            else:
                rates = normal.rates(threshold)
                corrected = np.clip(rates - (again.rates(others) - normal.rates(others)).mean(axis=0), 0, 1)
            (false, true), (less_false, less_true) = rates, corrected
            figures = true, 1 - false, less_true, 1 - less_false, len(drawn) - len(kept)
            rows.append((test.name, float(_as_read(units_of(test), threshold)), *ends, *figures))
        table = pd.DataFrame(rows, columns=tables.CUTOFF_COLUMNS)
        raised = pooled_groups.not_normal(analysis, [analysis.estimate])
        for test, threshold in zip(tests, table.threshold, strict=True):
            raised += _beyond_a_limit(analysis.catalogue, test, threshold, "The cut-off")
        return tables.warned(table, raised)


def _best(
    normals: Binormal, units: Units, losses: Losses | None, sensitivity: float | None, specificity: float | None
) -> Array:
    """The best standardised threshold. For a titre, it is the better of the steps on either side of that."""
    threshold: Array = normals.best(losses, sensitivity, specificity)
    if not units.diluted:
        return threshold
    lenient, strict = np.sort(units.standardised(np.array(units.steps_around(units.original(threshold)))), axis=0)
    if sensitivity is not None or specificity is not None:
        return np.asarray(strict if sensitivity is None else lenient)
    is_better: Array = normals.gain(lenient, losses) >= normals.gain(strict, losses)
    return np.asarray(np.where(is_better, lenient, strict))


def _as_read(units: Units, thresholds: Array) -> Array:
    """Standardised thresholds in the user's units. Where low is positive, a titre's is the step below the boundary."""
    values = units.original(thresholds)
    if not units.diluted:
        return values
    with np.errstate(divide="ignore"):
        return units.steps_around(values / units.dilution if units.scale < 0 else values)[0]


def specificity_at(analysis: Analysis, sd: Any) -> float:
    """The specificity of a cut-off that is `sd` standard deviations beyond the healthy mean."""
    if not analysis.catalogue.continuous_tests:
        raise DataError(
            "sd= needs a test that is normal or log-normal in the healthy, and fit_roc assumes no distribution. Use "
            "specificity=; or name the test in continuous=, in fit_latent."
        )
    if not (is_number(sd) and 0 < sd <= _MOST_SDS):
        raise DataError(f"sd must be a number of standard deviations above 0 and up to {_MOST_SDS}, not {sd!r}.")
    return float(ndtr(sd))


def shown(analysis: Analysis, options: Options) -> dict[str, pd.DataFrame]:
    """The table of the default grey zone under the key "grey_zone"; or {} if these options do not allow one."""
    analysis = options.scope(analysis)
    here = replace(analysis, catalogue=options.catalogue(analysis))
    if not (here.catalogue.continuous_tests and is_binormal(here)):
        return {}
    return {"grey_zone": grey_zone(analysis, RISKS, options.level, options.at, options.outside_prevalence)}


@remembered
def grey_zone(analysis: Analysis, risks: Any, level: float, at: Any, prevalence: Any) -> pd.DataFrame:
    """The table of `Fit.grey_zone`: a row for each setting of `at`, continuous test and risk."""
    if not analysis.catalogue.continuous_tests:
        analysis.catalogue.continuous_test(None, "A grey zone")
    _require_binormal(replace(analysis, catalogue=Options(at=at).catalogue(analysis)), "A grey zone", "at=")
    risks = [proportion("Each of risks", risk) for risk in pair("risks", risks, "as in (0.05, 0.95)")]
    if risks[0] >= risks[1]:
        raise DataError(f"risks must have the lower first, as in (0.05, 0.95), not {tuple(risks)!r}.")
    prevalence = None if prevalence is None else proportion("For a grey zone, prevalence", prevalence)
    request = Options(level).request(analysis)
    settings = tables.settings(analysis, at)
    with silenced(not analysis.control.progress):
        parts = [
            (where, _grey_zone(analysis, estimate, test, risks, prevalence, request))
            for where, estimate in settings
            for test in analysis.catalogue.continuous_tests
        ]
    table = tables.stacked(parts)
    raised = pooled_groups.not_normal(analysis, [estimate for _, estimate in settings])
    for test in analysis.catalogue.continuous_tests:
        ends = table.threshold[(table.test == test.name) & np.isfinite(table.threshold)]
        raised += _beyond_a_limit(analysis.catalogue, test, ends.to_numpy(), "An end of the grey zone")
    return tables.warned(table, raised)


def _grey_zone(
    analysis: Analysis, estimate: Estimate, test: Test, risks: list[float], prevalence: float | None, request: Request
) -> pd.DataFrame:
    """One test's two rows: the threshold at which P(disease | value) equals each risk, with its interval.

    `share` is the probability of a value between the two thresholds, averaged over the states by their prevalence.
    """
    values = (partial(Binormal.where_risk, risk=risk, prevalence=prevalence) for risk in risks)
    quantities = [
        continuous_measures.of_moments(Key("grey zone"), test.members[0], 2, function, scale=REAL)
        for function in values
    ]
    with np.errstate(all="ignore"):
        if analysis.draws:
            inference = intervals.infer(estimate, quantities, request)
        else:
            inference = intervals.estimated(estimate, quantities, Request("wald"))
            _invert_the_test_of_risk(inference, estimate, test, risks, prevalence, request)
        thresholds, *ends = units_of(test).original(np.hstack([inference.estimate, inference.lower, inference.upper]).T)

    def proportion_inside(normal: Binormal) -> Array:
        from_lower, from_upper = (normal.rates(np.asarray(end)) for end in inference.estimate[:, 0])
        return ((from_lower - from_upper) * normal.at(prevalence).prevalences).sum(axis=-1)

    inside = float(estimate_from_normals(analysis, estimate, test, proportion_inside))
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    table = pd.DataFrame(
        {"test": test.name, "risk": risks, "threshold": thresholds, "lower": lower, "upper": upper, "share": inside}
    )
    tables.record_rules(table, inference, [f"a risk of {risk:g}" for risk in risks])
    return tables.warned(table, [tables.unfinished(f"the grey zone of {test.name!r}")] if inference.unfinished else [])


def _invert_the_test_of_risk(
    inference: Inference, estimate: Estimate, test: Test, risks: list[float], prevalence: float | None, request: Request
) -> None:
    """Fill in each threshold's interval: the values at which the default test does not reject its risk.

    That is the threshold's own profile interval, and it holds also where no value may give that risk.
    """
    thresholds, errors = inference.estimate[:, 0], inference.std_error[:, 0]
    finite, normal = np.isfinite(thresholds), normals_of(estimate, test)
    if np.isnan(np.where(finite, errors, thresholds)).any() or np.isnan(estimate.parameters().covariance_factor).any():
        return
    # Where no value gives the risk, one end is that infinite threshold, and the other is sought from a state's mean.
    which, side = np.nonzero(np.column_stack([thresholds > -np.inf, thresholds < np.inf]))
    starts = np.where(finite, thresholds, np.where(thresholds > 0, normal.mean[1], normal.mean[0]))
    z = float(ndtri((1 + request.level) / 2))

    def statistic(searches: Array, values: Array) -> Array:
        quantities = [
            continuous_measures.of_moments(
                Key("log odds"),
                test.members[0],
                2,
                partial(Binormal.log_odds, value=value, prevalence=prevalence),
                scale=REAL,
                null=logit(risks[risk]),
            )
            for risk, value in zip(which[searches], values, strict=True)
        ]
        tested = intervals.infer(estimate, quantities, replace(request, test_only=True))
        inference.rules |= tested.rules
        inference.method[which[searches]] = [f"inverted {method}" for method in tested.method]
        return -np.sign(tested.statistic[:, 0]) * ndtri(np.maximum(tested.p_value[:, 0], 1e-300) / 2)

    steps = np.where(finite, np.minimum(z * errors, 1), normal.sd.min())
    ends, failed = where_reached(statistic, starts[which], steps[which], np.where(side, z, -z), _FURTHEST)
    limits = np.column_stack([thresholds, thresholds])
    limits[which, side] = ends
    inference.lower[:, 0], inference.upper[:, 0] = limits.T
    inference.unfinished = which[failed].tolist()
