"""Tidy tables of estimates, from any analysis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list, one_of, whole_number
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing, quoted
from emdx.core.progress import silenced
from emdx.data.opening import as_table
from emdx.data.spelling import label_of
from emdx.errors import DataError, FitWarning, issue
from emdx.inference import delta, from_panels, intervals
from emdx.inference.bounds import extremes
from emdx.inference.catalogue import Test
from emdx.inference.coefficients import limits
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Key, Quantity, margins_of
from emdx.inference.request import Inference, Request
from emdx.inference.textbook.percentiles import summarised
from emdx.report import records
from emdx.results import pooled_groups
from emdx.results.analysis import Analysis
from emdx.results.capabilities import AtCovariates, Regressed, SampledCoefficients, has, require
from emdx.results.options import Options
from emdx.results.remembered import remembered

MAX_SETTINGS = 1_000
CUTOFF_COLUMNS = (
    "test",
    "threshold",
    "lower",
    "upper",
    "sensitivity",
    "specificity",
    "corrected_sensitivity",
    "corrected_specificity",
    "failed",
)
_MOST_LISTED = 12
"""With more groups than this, those that have only a random effect get no rows in a summary."""
_VAST = 100
"""A measure with an infinite range is undetermined if its standard error is over this multiple of its size."""


def settings(analysis: Analysis, at: Any) -> list[tuple[dict[Any, Any], Estimate]]:
    """A pair of covariate values and the estimate there, for each row of `at`.

    Without `at` there is one pair: no values, and the estimate for the whole sample.
    """
    if at is None:
        return [({}, analysis.estimate)]
    adjustable = require(analysis, AtCovariates)
    required = list(adjustable.covariates())
    allowed = list(dict.fromkeys([*required, *analysis.columns_with_effects]))
    if not allowed:
        raise DataError("This fit's formulas have no covariate for at= to set. Leave it out.")
    table = as_table(_columns_of_one_length(at, allowed) if isinstance(at, Mapping) else at)
    if lacking := [name for name in required if not table.matches(name)]:
        raise DataError(f"at= needs a value for every covariate. Add {quoted(lacking)}.")
    if not (names := [name for name in allowed if table.matches(name)]):
        raise DataError(f"at= sets nothing in this fit. Give it {quoted(allowed, 'or')}, or leave it out.")
    whole_number("The number of rows in at", table.rows, 1, MAX_SETTINGS)
    rows = [table.taking(np.array([row])) for row in range(table.rows)]
    return [({name: label_of(row.column(name).iloc[0]) for name in names}, adjustable.at(row)) for row in rows]


def at_one_setting(analysis: Analysis, at: Any, refusal: str) -> tuple[dict[Any, Any], Analysis]:
    """The one set of covariates in `at`, and the analysis there. If `at` has several, it raises the `refusal`."""
    (setting, estimate), *others = settings(analysis, at)
    if others:
        raise DataError(refusal)
    if not setting:
        return setting, analysis
    return setting, replace(analysis, estimate=estimate, catalogue=replace(analysis.catalogue, groups=(), grids=()))


def _columns_of_one_length(at: Mapping[Any, Any], allowed: Sequence[Any]) -> dict[Any, Any]:
    """The dict `at` with each single value repeated to the length of its lists, which must all be equally long."""
    for name in at:
        one_of("A column of at", name, allowed)
    longest = max((len(as_list(values)) for values in at.values()), default=1)
    if any(np.ndim(values) and len(values) != longest for values in at.values()):
        raise DataError("The lists in at are read row by row, so each needs the same length, or a single value.")
    return {name: as_list(values) * longest if np.ndim(values) == 0 else values for name, values in at.items()}


def estimates(analysis: Analysis, measures: Any, options: Options, tests: Sequence[Test] | None = None) -> pd.DataFrame:
    """The table of `Fit.estimates`, for these `tests` or by default for all that the fit reports."""
    if (sizes := options.standard_sizes(analysis)) is None:
        return _estimates(analysis, measures, options, tests)
    # The census is read once, and what it held goes with the table.
    table = _estimates(analysis, measures, replace(options, standard=sizes), tests)
    table.attrs["standard"] = sizes
    return table


def _estimates(analysis: Analysis, measures: Any, options: Options, tests: Sequence[Test] | None) -> pd.DataFrame:
    analysis = options.scope(analysis)
    request = options.request(analysis)
    at_once = request.method in ("beta", "logit", "wald") and options.at is None and np.ndim(options.prevalence) == 0
    if tests is None and at_once and (by_test := analysis.estimate.each_test()) is not None:
        return _of_each_test(analysis, by_test, measures, options, request)
    quantities = options.quantities(analysis, measures, tests)
    with silenced(not analysis.control.progress):
        where_asked = settings(analysis, options.at)
        parts = [(where, inferred(*options.moved(e, quantities, request), request)) for where, e in where_asked]
    if options.catalogue(analysis).grids or all(quantity.key.measure != "auc" for quantity in quantities):
        return stacked(parts)
    return warned(stacked(parts), pooled_groups.not_normal(analysis, [estimate for _, estimate in where_asked]))


def _of_each_test(
    analysis: Analysis, by_test: Estimate, measures: Any, options: Options, request: Request
) -> pd.DataFrame:
    """The table of estimates for many raters, computed in one batch with an element for each rater.

    The tests have the same form, so the first one's quantities serve for all. `by_test` is the batched estimate.
    """
    tests = analysis.catalogue.tests
    first = replace(analysis, catalogue=replace(analysis.catalogue, tests=tests[:1]))
    quantities = options.moved(by_test, options.quantities(first, measures), request)[1]
    parts: list[tuple[dict[Any, Any], pd.DataFrame]] = []
    if shared := [quantity for quantity in quantities if quantity.key.test is None]:
        inferred_rows = intervals.infer(analysis.estimate, shared, request)
        parts.append(({}, _tabled(_opened(inferred_rows, shared), shared, request, undetermined=False)))
    if of_tests := [quantity for quantity in quantities if quantity.key.test is not None]:
        inferred_rows = intervals.infer(by_test, of_tests, request)
        method = np.where(np.isnan(inferred_rows.std_error), "beta", request.method).astype(object)
        figures = (
            inferred_rows.estimate,
            inferred_rows.std_error,
            inferred_rows.lower,
            inferred_rows.upper,
            inferred_rows.statistic,
            inferred_rows.p_value,
        )
        inference = Inference(*(column.T.reshape(-1, 1) for column in figures), method.T.ravel())  # type: ignore[call-arg, arg-type]
        inference.rules = inferred_rows.rules
        named = [
            replace(quantity, key=quantity.key._replace(test=test.name)) for test in tests for quantity in of_tests
        ]
        parts.append(({}, _tabled(_opened(inference, named), named, request, undetermined=False)))
    return stacked(parts)


def _opened(inference: Inference, quantities: Sequence[Quantity]) -> Inference:
    """The `inference`, changed in place so that each undetermined quantity has its whole range as its interval.

    A quantity is undetermined if its standard error exceeds the width of its range; or for an infinite range, `_VAST`
    times the size of its estimate. Its standard error becomes NaN.
    """
    low, high = np.transpose([quantity.scale[:2] for quantity in quantities])
    flat = inference.std_error[:, 0] > np.where(
        np.isfinite(high - low), high - low, _VAST * np.abs(inference.estimate[:, 0])
    )
    inference.lower[flat, 0], inference.upper[flat, 0], inference.std_error[flat] = low[flat], high[flat], np.nan
    inference.method[flat] = "undetermined"
    return inference


def inferred(estimate: Estimate, quantities: Sequence[Quantity], request: Request) -> pd.DataFrame:
    """A table with each quantity's estimate, standard error and interval, and for a contrast its test."""
    inference = intervals.infer(estimate, quantities, request)
    from_panels.fill(inference, estimate, quantities, request)
    return _tabled(inference, quantities, request, estimate.another_maximum() is not None)


def _tabled(inference: Inference, quantities: Sequence[Quantity], request: Request, undetermined: bool) -> pd.DataFrame:
    """An `inference` as a table with a row for each quantity. It issues the table's warnings.

    `undetermined` says that the likelihood has another maximum, in which case blank estimates are not warned of.
    """
    table = keyed(quantity.key for quantity in quantities)
    for column in ("estimate", "std_error", "lower", "upper"):
        table[column] = getattr(inference, column)[:, 0]
    table["interval"] = pd.Series(inference.method, dtype=object).where(table.lower.notna() | table.upper.notna(), None)
    if quantities[0].null is not None:
        table["statistic"], table["p_value"] = inference.statistic[:, 0], inference.p_value[:, 0]
    if quantities[0].null is not None and inference.probability is not None:
        table["probability"] = inference.probability
    if inference.failed is not None:
        table["failed"] = inference.failed
    record_rules(table, inference, [quantity.key for quantity in quantities])
    return warned(with_cutoffs(table, quantities), list(_warnings(inference, quantities, request, undetermined)))


def record_rules(table: pd.DataFrame, inference: Inference, names: Sequence[Any]) -> None:
    """Put in the table's `attrs` what `emdx.report.of_intervals` needs to describe its intervals.

    `names` has one for each of the rows of the `inference`.
    """
    table.attrs["rules"] = sorted(inference.rules)
    table.attrs["cut_offs"] = {str(names[row]): cut_off for row, cut_off in sorted(inference.cut_offs.items())}
    if "interval" not in table:
        table.attrs["intervals"] = [(str(name), method) for name, method in zip(names, inference.method, strict=True)]


def with_cutoffs(table: pd.DataFrame, quantities: Sequence[Quantity]) -> pd.DataFrame:
    """The table, given a last column `cutoff` if any row's quantity is that of a continuous test at a cut-off."""
    if any(quantity.cutoffs for quantity in quantities):
        table["cutoff"] = pd.Series([", ".join(quantity.cutoffs) or None for quantity in quantities], dtype=object)
    return table


def warned(table: pd.DataFrame, raised: Sequence[FitWarning]) -> pd.DataFrame:
    """Issue these warnings, and return the table with them at the front of its `attrs["warnings"]`."""
    table.attrs["warnings"] = records.warnings(raised) + table.attrs.get("warnings", [])
    issue(raised)
    return table


def _warnings(
    inference: Inference, quantities: Sequence[Quantity], request: Request, undetermined: bool
) -> Iterable[FitWarning]:
    """Yield a warning for each way in which estimates or intervals are extrapolated, blank or unreliable."""

    def named(rows: Array) -> str:
        return listing([quantity.key for quantity in compress(quantities, rows)], most=4)

    estimated = ~np.isnan(inference.estimate[:, 0])
    if (beyond := np.array([quantity.extrapolated for quantity in quantities])).any():
        yield extrapolated(f"The cut-off for {named(beyond)} is")
    if not estimated.all() and not undetermined:
        yield FitWarning("undefined", f"These data give no value to {named(~estimated)}: it comes to 0/0.")
    blank = np.isnan(inference.lower[:, 0]) | np.isnan(inference.upper[:, 0])
    blank = estimated & (
        blank | (np.isnan(inference.p_value[:, 0]) & (quantities[0].null is not None and inference.probability is None))
    )
    if (lost := blank & (inference.method == "profile")).any():
        remedy = "Try interval='logit' or 'bootstrap'."
        if not request.automatic and request.method != "profile":
            remedy = f"It stood in for interval={request.method!r}. Leave out interval= to get the default."
        yield FitWarning(
            "profile_failed",
            f"The profile likelihood of {named(lost)} could not be followed to its end, so that value is left blank. "
            + remedy,
        )
    if (stalled := np.isin(np.arange(len(quantities)), inference.unfinished)).any():
        yield unfinished(named(stalled))
    if (bare := blank & ~lost).any():
        yield FitWarning(
            "no_interval", f"There is no interval for {named(bare)}: it has no standard error and cannot be profiled."
        )
    if (flat := inference.method == "undetermined").any():
        yield FitWarning(
            "singular",
            f"These data do not determine {named(flat)}, as when a test never met a state, or shares its subjects with "
            "no other. Such an estimate is arbitrary, and its interval is the whole range.",
        )
    if (unknown := inference.method == "unknown spread").any():
        yield _unknown_spread(named(unknown))
    if inference.failed is not None and (failed := inference.failed[estimated].max(initial=0)):
        yield FitWarning(
            "bootstrap_failures",
            f"Up to {failed:,} of {request.replicates:,} bootstrap replicates gave no estimate (see the column "
            "'failed'), as when a pattern has nobody verified. The intervals use the rest and may be too narrow.",
        )


def _unknown_spread(subject: str) -> FitWarning:
    return FitWarning(
        "no_interval",
        "These data set no limit to how much the groups differ, as when the disease is very rare. So the "
        f"interval of {subject} is the whole range. For each group's own interval, name its column in "
        "population= in place of the random effect; or give the spread a prior, in fit_bayes (emdx bayes).",
    )


def unfinished(subject: str) -> FitWarning:
    """The warning for default intervals, of what `subject` names, with an end that the profile search did not find."""
    return FitWarning(
        "profile_failed",
        f"The profile likelihood of {subject} could not be followed to its end, so the interval runs to the end of the "
        "range there, and may be too wide.",
    )


def extrapolated(subject: str) -> FitWarning:
    """The warning for thresholds beyond a censoring limit. `subject` names them, and ends with its verb."""
    return FitWarning(
        "extrapolated",
        f"{subject} beyond the limit at which the data were censored. Accuracy there rests on the tails of the fitted "
        "distributions alone, and the intervals do not allow for that. Prefer a cut-off within the limits.",
    )


def keyed(keys: Iterable[Key]) -> pd.DataFrame:
    """A table with a row for each key, and a column for each of the fields of `Key`."""
    return pd.DataFrame(list(keys), columns=Key._fields, dtype=object)


def stacked(parts: Sequence[tuple[dict[Any, Any], pd.DataFrame]]) -> pd.DataFrame:
    """The parts' tables as one, with all their warnings, and leading columns that give each part's setting.

    The columns are inserted into the parts themselves. One whose name is taken gets the prefix "at_".
    """
    for setting, part in parts:
        for position, (name, value) in enumerate(setting.items()):
            part.insert(position, f"at_{name}" if name in part else name, value)
    table = pd.concat([part for _, part in parts], ignore_index=True)
    table.attrs["warnings"] = records.warnings_kept_with(part for _, part in parts)
    table.attrs["rules"] = sorted({rule for _, part in parts for rule in part.attrs.get("rules", ())})
    table.attrs["cut_offs"] = {
        name + "".join(f", {column} {value}" for column, value in setting.items()): cut_off
        for setting, part in parts
        for name, cut_off in part.attrs.get("cut_offs", {}).items()
    }
    if methods := [row for _, part in parts for row in part.attrs.get("intervals", ())]:
        table.attrs["intervals"] = methods
    if "criterion" in parts[0][1].attrs:
        table.attrs["criterion"] = parts[0][1].attrs["criterion"]
    return table


def curve_points(thresholds: Array, rates: Array) -> pd.DataFrame:
    """An ROC curve as a table, from the strictest threshold, at which nobody is positive, to the laxest.

    The arguments run the other way, from the laxest. The two rows of `rates` are the false-positive rate and the
    sensitivity.
    """
    columns = {"threshold": thresholds, "false_positive_rate": rates[0], "sensitivity": rates[1]}
    return pd.DataFrame(columns).assign(specificity=1 - rates[0])[::-1].reset_index(drop=True)


def verified_only(analysis: Analysis, quantities: Sequence[Quantity]) -> Array:
    """Each quantity's complete-case estimate: its value if the unverified are dropped and the reference is believed.

    It is NaN for a measure of an operator. With pools, it is NaN for whatever is averaged over the individuals.
    """
    margins = margins_of(quantities)
    cells = dict(zip(margins, analysis.verified_tables(margins), strict=True))
    of_states = np.array([quantity.margins[0].operator is None for quantity in quantities])
    of_any_pool = np.array([quantity.intrinsic and analysis.catalogue.shared_accuracy for quantity in quantities])
    comparable = of_any_pool | (analysis.study.pooling is None)
    return np.where(of_states & comparable, delta.values(quantities, cells)[:, 0], np.nan)


def bias(analysis: Analysis, measures: Any, options: Options) -> pd.DataFrame:
    """The table of `Fit.bias`: each measure in the verified alone, its corrected estimate, and their difference."""
    if (analysis.standard == MISSING).all():
        raise DataError("bias() needs subjects with a truth or a known reference, and this fit has none.")
    quantities = options.quantities(analysis, measures)
    corrected = intervals.point_estimates(analysis.estimate, quantities, delta.cells_of(analysis.estimate, quantities))
    if analysis.draws:
        corrected = intervals.infer(analysis.estimate, quantities, Options().request(analysis)).estimate
    table = keyed(q.key for q in quantities).assign(verified_only=verified_only(analysis, quantities))
    table = table.assign(corrected=corrected[:, 0], bias=lambda table: table.verified_only - table.corrected)
    return with_cutoffs(table, quantities)


def bounds(analysis: Analysis, measures: Any, losses: Any) -> pd.DataFrame:
    """The table of `Fit.bounds`: each measure's least and greatest value over all true states of the unverified."""
    study = analysis.study
    if study.pooling:
        raise DataError("bounds() needs a row for each individual, and this fit has pool_size=. Use estimates().")
    if study.truth is None or not study.tests or study.by_row or (study.results[study.counts > 0] == MISSING).any():
        raise DataError(
            "bounds() needs a fit with truth=, in which every subject has one result for every test, and none is a "
            "score or a continuous test."
        )
    if analysis.lacks_the_unverified or (
        study.sampling_design.weighted and (study.status[study.counts > 0] != MISSING).all()
    ):
        raise DataError(
            "bounds() needs the results of the unverified, whom these data lack. If there were any, add their rows."
        )
    if "covariance" in as_list(measures):
        raise DataError("bounds() is for prevalence and the measures of one test. Leave covariance out.")
    quantities = analysis.catalogue.quantities(measures, Options(losses=losses).checked_losses())
    quantities = [quantity for quantity in quantities if quantity.margins[0].operator is None]
    table = keyed(quantity.key for quantity in quantities)
    table[["lower", "upper"]] = [extremes(q, analysis.tally(q.margins[0])) for q in quantities]
    return table


def coefficients(analysis: Analysis, level: float) -> pd.DataFrame:
    """The table of `Fit.coefficients`, with the default intervals, or for a Bayesian fit posterior summaries.

    The intervals are infinite if the fit rests on one test that may be no better than chance.
    """
    request = Options(level).request(analysis)
    if has(analysis, SampledCoefficients):
        table, draws = require(analysis, SampledCoefficients).coefficient_draws()
        return table.assign(
            **dict(zip(("estimate", "std_error", "lower", "upper"), summarised(draws, level), strict=True))
        )
    regressed = require(analysis, Regressed)
    table = regressed.coefficients()
    if analysis.estimate.may_be_chance(level):
        return table.assign(lower=-np.inf, upper=np.inf)
    with silenced(not analysis.control.progress):
        values, errors = table.estimate.to_numpy(), table.std_error.to_numpy()
        inference = limits(regressed.linear_coefficients(), values, errors, request)
    table = table.assign(lower=inference.lower[:, 0], upper=inference.upper[:, 0])
    names = [f"{term} in the model of {equation}" for term, equation in zip(table.term, table.equation, strict=True)]
    record_rules(table, inference, names)
    stalled = [names[row] for row in inference.unfinished]
    unlimited = list(compress(names, inference.method == "unknown spread"))
    reasons = (unfinished, stalled), (_unknown_spread, unlimited)
    return warned(table, [warning(listing(terms, most=4)) for warning, terms in reasons if terms])


@remembered
def with_verified_only(analysis: Analysis, measures: Any, options: Options) -> pd.DataFrame:
    """The estimates, and beside them those of the verified alone if there was anything to correct."""
    study = analysis.study
    if len(analysis.catalogue.groups) > max(study.groups, _MOST_LISTED):
        # Groups with a random effect come in hundreds. Their rows are left to estimates().
        analysis = analysis.by_population()
    table = estimates(analysis, measures, options)
    corrected = (analysis.standard[study.counts > 0] != MISSING).any() and study.verified < study.subjects
    corrected &= study.pooling is None or analysis.catalogue.shared_accuracy
    if corrected and not study.crowd and options.at is None and options.prevalence is None and not options.typical:
        table["verified_only"] = verified_only(analysis, options.quantities(analysis, measures))
    return table
