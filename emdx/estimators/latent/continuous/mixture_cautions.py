"""Reasons not to believe what a mixture says of a continuous test."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.phrases import counted, listing, p_in_text, quoted
from emdx.core.units import EXACT
from emdx.data import remedies
from emdx.data.coding import titres
from emdx.data.coding.censoring import is_cycle_threshold
from emdx.data.coding.continuous import ContinuousTest
from emdx.data.study import Study
from emdx.errors import DataError, FitWarning
from emdx.estimators.latent.continuous import shapes
from emdx.estimators.latent.inspection import Inspection
from emdx.estimators.latent.like_controls import like_controls

_FAR = 6
"""A value is an outlier if its distance from the median is over this many times such distances' upper quartile."""
_MISFIT_P_VALUE = 0.01
"""A p-value of the smooth test below this brings a warning."""
_MOSTLY_CENSORED = 0.8
"""A state with more than this proportion of its values censored brings a warning."""


def cautions(inspection: Inspection, checks: pd.DataFrame, on_shape: bool) -> Iterator[FitWarning]:
    """Yield the warnings about the continuous tests: of one state only, misfit, heavy censoring and direction.

    `checks` is the table from `shapes.checks`, and `on_shape` is the answer of `shapes.rests_on_shape`.
    """
    rows = dict(zip(inspection.study.numbers, checks.itertuples(), strict=True))
    doubts = [_reason_for_one_state(inspection, test, row) for test, row in rows.items()] if on_shape else [None]
    if all(doubts):
        yield FitWarning(
            "shape_alone",
            f"Only the shape of the values speaks for {inspection.study.states} states, and {listing(doubts)}. A "
            "skewed healthy population would look the same, so do not report this prevalence or accuracy. Add an "
            f"independent test, or at least {shapes.FEWEST_VERIFIED} known cases. Those go in truth= if they are "
            "subjects of the study, and in validation= if they are control samples.",
        )
    log_states = partial(inspection.log_states, inspection.theta)
    yield from like_controls(inspection.study, inspection.block, inspection.weights, log_states)
    for test, row in rows.items():
        if row.p_value < _MISFIT_P_VALUE:
            yield _misfit(inspection, test, row)
        yield from _extrapolated(inspection, test)
        if inspection.study.states == 2 and _runs_backwards(inspection, test):
            yield _reversed(inspection, test)
        elif inspection.study.states == 2 and not inspection.beyond_limits(test).any():
            yield from _turning_risk(inspection, test)


def _reason_for_one_state(inspection: Inspection, test: int, row: Any) -> str | None:
    """A clause that says why this test's values could come from one state, or None. `row` is its row of the checks."""
    for family, gain in (("log-normal", row.over_one_lognormal), ("normal", row.over_one_normal)):
        if gain <= 0:
            return f"one {family} state fits {row.test!r} as well, by BIC"
    peaked = shapes.has_a_peak_for_each_state(inspection, test)
    return None if peaked else f"the fitted distribution of {row.test!r} has no peak for each"


def _misfit(inspection: Inspection, test: int, row: Any) -> FitWarning:
    """The warning that a test does not fit its family, normal or log-normal. It names the other if that is better."""
    continuous_tests = inspection.study.continuous_tests
    coding = continuous_tests[test]
    other = "normal" if coding.units.logged else "lognormal"
    remedy = "Look for outliers, transform the values, or try another state."
    if shapes.other_family_fits_better(inspection, test):
        families = {coding.name: coding.family for coding in continuous_tests.values()} | {coding.name: other}
        remedy = f"Try {remedies.as_continuous(families)}, which fits better."
    p_value = p_in_text(row.p_value)
    return FitWarning(
        "distribution",
        f"Within the states, {coding.name!r} is not {coding.family.replace('log', 'log-')} ({p_value}), and every "
        f"estimate leans on that. See plot('histogram'). {remedy}",
    )


def _extrapolated(inspection: Inspection, test: int) -> Iterator[FitWarning]:
    """Yield a warning for each state in which most or all of this test's values are censored."""
    study, (exact, censored) = inspection.study, inspection.in_states(test)
    for state in np.flatnonzero(censored > _MOSTLY_CENSORED * (exact + censored)):
        who = f"{study.names[test]!r} is censored for"
        subjects = f"of the subjects who are {study.state_names[state]}"
        if inspection.beyond_limits(test)[state]:
            cause = (
                f"{who} all {subjects}, so the data do not give their mean and sd, or any measure that needs those. In "
                "a Bayesian fit they come from the priors."
            )
        else:
            proportion = min(censored[state] / (exact + censored)[state], 0.99)
            cause = f"{who} {proportion:.0%} {subjects}, so their mean and sd, and the AUC, are guessed from one tail."
        yield FitWarning("extrapolated", f"{cause} Prefer the accuracy at a cut-off within the limits.")


def _runs_backwards(inspection: Inspection, test: int) -> bool:
    """Whether the values that were said to point to disease are those of the fit's healthy state."""
    mean = inspection.normals[test].mean
    return bool(np.average(mean[1] - mean[0], weights=inspection.weights) < 0)


def _advice_on_direction(coding: ContinuousTest) -> str:
    """A sentence that tells the user how to reverse the direction in which this test points to disease."""
    if coding.low:
        return f"If high values of {coding.name!r} mean diseased, take it out of positive=."
    return f"If low values of {coding.name!r} mean diseased, pass {remedies.as_positive(coding.name, 'low')}."


def _reversed(inspection: Inspection, test: int) -> FitWarning:
    """The warning for a test whose diseased mean is on the healthy side, with advice on which test to reverse."""
    study, coding = inspection.study, inspection.study.continuous_tests[test]
    opposed = [
        candidate for other, candidate in study.continuous_tests.items() if not _runs_backwards(inspection, other)
    ]
    if not (opposed and len(study.numbers) == len(study.tests) and inspection.specification.unlabelled()):
        return FitWarning(
            "reversed", f"{coding.name!r} does worse than chance, and was not flipped. {_advice_on_direction(coding)}"
        )

    # Nothing but the continuous tests names the states, so the stronger one wins, rightly or not.
    suspects, followed = [coding, *opposed], quoted(candidate.name for candidate in opposed)
    cycle_thresholds = [suspect for suspect in suspects if is_cycle_threshold(suspect.name) and not suspect.low]
    return FitWarning(
        "reversed",
        f"{coding.name!r} runs the opposite way to {followed}, and the data cannot say which is backwards. This fit "
        f"follows {followed}; if that is wrong, the healthy and the diseased are swapped in every estimate. "
        + " ".join(map(_advice_on_direction, cycle_thresholds or suspects)),
    )


def _turning_risk(inspection: Inspection, test: int) -> Iterator[FitWarning]:
    """Yield a warning if, at some exact value, the risk of disease falls as the standardised value rises.

    With unequal standard deviations, the log-odds of two normal states are quadratic in the value. Their slope is z0 /
    sd0 - z1 / sd1, where z is the value's z-score in a state, so it is negative in one tail.
    """
    coding, weights = inspection.study.continuous_tests[test], inspection.weights
    (codes, values), (prevalence, mean, sd) = inspection.cells(test), inspection.normals[test]
    z = (values - mean) / sd
    turned = (codes == EXACT) & (z[0] / sd[0] < z[1] / sd[1])
    if turned.any():
        log_odds = (
            np.log(prevalence[1] * sd[0] / np.maximum(prevalence[0] * sd[1], 1e-300)) + (z[0] ** 2 - z[1] ** 2) / 2
        )
        wider = sd[1, 0] > sd[0, 0]
        turn, end = (np.max, np.argmin) if wider else (np.min, np.argmax)
        furthest = np.flatnonzero(turned)[end(values[turned])]
        side = "below" if wider != coding.low else "above"
        risk = 1 / (1 + np.exp(min(-log_odds[furthest], 700)))
        yield FitWarning(
            "risk_turns",
            f"The states differ in spread, so the risk by {coding.name!r} {'rises' if wider else 'falls'} again {side} "
            f"about {coding.units.original(turn(values[turned])):.3g}, where {weights @ turned / weights.sum():.1%} of "
            f"the subjects are; at {coding.units.original(values[furthest]):.3g} it is {risk:.1%}. That comes from the "
            "normal tails, and predict() follows it. Cut-offs and the grey zone do not.",
        )


def collapse(study: Study) -> DataError:
    """The error for when a state's variance has collapsed in every fit, with the likeliest cause and its remedy.

    It looks first for a value that many subjects share at an end of the range, and then for an outlier.
    """
    heaps = []
    for test, coding in study.continuous_tests.items():
        values, subjects = study.distinct(test)
        heaps.append((subjects.max(), subjects.argmax(), values, coding))
    subjects, place, values, coding = max(heaps, key=lambda heap: heap[0])
    names = quoted((study.names[test] for test in study.numbers), "or")
    cause = (
        f"In every fit that was found, a state collapses on one value of {names}, or on a few, where the "
        "likelihood has no bound. Such a fit means nothing."
    )
    if not coding.units.diluted and (factor := titres.factor_of(values)):
        return DataError(
            f"{cause} The values of {coding.name!r} look like titres. If so, pass {titres.remedy(coding.name, factor)}."
        )
    if subjects > 1:
        cause += f" {counted(subjects, 'subject')} have {coding.name!r} exactly {values[place]:g}."
    if subjects > 1 and place in (0, len(values) - 1):
        return DataError(f"{cause} If that stands for a limit, pass {coding.as_limit(values[place], values)}.")
    for test, coding in study.continuous_tests.items():
        values = study.distinct(test)[0]
        standard = coding.units.standardised(values)
        distances = np.abs(standard - np.median(standard))
        if distances.max() > _FAR * np.quantile(distances, 0.75):
            far = f"Check the value {values[distances.argmax()]:g} of {coding.name!r}, which is far from the rest."
            if _could_be_lognormal(study, test):
                far += " If it is right, and the test is skewed, make it 'lognormal'."
            return DataError(f"{cause} {far}")
    checks = ["Check for a mistyped value", "give the values with more digits"]
    if any(_could_be_lognormal(study, test) for test in study.numbers):
        checks.append("make a skewed test 'lognormal'")
    checks += ["leave out a test that only repeats another", "add control samples of known state with validation="]
    return DataError(f"{cause} {listing(checks, 'or')}.")


def _could_be_lognormal(study: Study, test: int) -> bool:
    return not study.continuous_tests[test].units.logged and study.distinct(test)[0].min() > 0
