"""ROC curves as tables, and cut-offs on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv, ndtr, ndtri

from emdx.core.arrays import Array
from emdx.core.progress import progress
from emdx.core.weights import kish_size
from emdx.data.coding.scores import Score
from emdx.errors import DataError, FitWarning
from emdx.estimators.roc.bands import bands
from emdx.estimators.roc.score_estimate import Scores
from emdx.inference.catalogue import Test
from emdx.inference.request import Request
from emdx.inference.small_sample import crossing
from emdx.inference.textbook.percentiles import stream
from emdx.models import rank_statistics
from emdx.results.tables import CUTOFF_COLUMNS, curve_points

_TIE = 1e-12
"""Rates or gains that differ by no more than this count as equal."""


def monotone(table: Array) -> tuple[Array, bool]:
    """The rates P(score >= each value | state) of a score's table, and whether they had to be made monotone.

    Negative doubly robust weights can make a rate rise with the threshold. Isotonic regression then replaces the rates.
    """
    rates = rank_statistics.rates(table)
    if not (np.diff(rates, axis=1) > 1e-12).any():
        return np.clip(rates, 0, 1), False
    from scipy.optimize import isotonic_regression

    fitted = np.clip([isotonic_regression(rate, increasing=False).x for rate in rates], 0, 1)
    fitted[:, 0], fitted[:, -1] = 1, 0
    return fitted, True


def empirical(scores: Scores, test: Test, coding: Score, level: float) -> tuple[pd.DataFrame, list[FitWarning]]:
    """A score's empirical ROC curve with its pointwise band, and a warning if it had to be made monotone."""
    score = test.members[0]
    rates, mended = monotone(scores.table(score))
    lower, upper = bands(scores, score, rates, level)[..., ::-1]
    table = curve_points(coding.thresholds(scores.values[score]), rates)
    table = table.assign(lower=lower[1], upper=upper[1], specificity_lower=1 - upper[0], specificity_upper=1 - lower[0])
    message = (
        f"Negative doubly robust weights made the curve of {test.name} turn back, so it was made monotone. The AUC "
        "is that of the curve as it was."
    )
    return table, ([FitWarning("not_monotone", message)] if mended else [])


def smooth(scores: Scores, test: Test, coding: Score, kind: str) -> pd.DataFrame:
    """A score's "binormal" or "beta" ROC curve, at false-positive rates that are evenly spaced on the probit scale."""
    values = scores.values[test.members[0]]
    table = scores.table(test.members[0])
    if kind == "beta" and coding.grades is not None:
        raise DataError(
            f"A Beta curve is for numbers between 0 and 1, and {test.name!r} has levels=. Use smooth='binormal'."
        )
    # A score whose low values point to disease is held negated, so this is 1 - score.
    values = 1 + values if coding.low else values
    grid = ndtr(np.linspace(-3.5, 3.5, 199))
    sensitivity = _binormal(table, grid, test.name) if kind == "binormal" else _beta(values, table, grid, test.name)
    return curve_points(
        np.full(len(grid) + 2, np.nan),
        np.pad([grid[::-1], sensitivity[::-1]], [(0, 0), (1, 1)], constant_values=(1, 0)),
    ).drop(columns="threshold")


def _binormal(table: Array, grid: Array, name: Any) -> Array:
    """The binormal curve's sensitivity, Phi(a + b Phi^-1(f)), at each false-positive rate f of `grid`.

    The line is fitted to the empirical curve's inner points on the probit scales, so it depends only on the score's
    ranks. The fit is by least squares, with weights f (1 - f) t (1 - t) for a point with sensitivity t.
    """
    rates = monotone(table)[0]
    inner = rates[:, ((rates > 1e-9) & (rates < 1 - 1e-9)).all(axis=0)]
    if inner.shape[1] < 2 or np.ptp(inner[0]) == 0:
        raise DataError(
            f"A binormal curve needs at least two inner points, and {name!r} has fewer. Use the plain curve."
        )
    weights = np.sqrt((inner * (1 - inner)).prod(axis=0))
    return ndtr(np.polyval(np.polyfit(ndtri(inner[0]), ndtri(inner[1]), 1, w=weights), ndtri(grid)))


def _beta(values: Array, table: Array, grid: Array, name: Any) -> Array:
    """The sensitivity at each false-positive rate of `grid`, if the score has a Beta distribution in each state.

    Each Beta is fitted by the method of moments, to the state's corrected mean m and variance v: a + b = m (1 - m) / v
    - 1.
    """
    mean = table @ values / table.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = mean * (1 - mean) / (table @ values**2 / table.sum(axis=1) - mean**2) - 1
    if values[0] < 0 or values[-1] > 1 or not (np.isfinite(size) & (size > 1e-9)).all():
        raise DataError(
            f"A Beta curve needs a score that varies between 0 and 1, unlike {name!r}. Use smooth='binormal'."
        )
    a, b = mean * size, (1 - mean) * size
    return 1 - betainc(a[1], b[1], betaincinv(a[0], b[0], 1 - grid))


def _costs(table: Array, losses: tuple[float, float] | None, prevalence: float | None) -> Array:
    """What the criterion loses for each unit of the false-negative rate, and of the false-positive rate."""
    diseased = table[1].sum() / table.sum() if prevalence is None else prevalence
    return np.ones(2) if losses is None else np.multiply(losses, [diseased, 1 - diseased])


def _chooser(
    losses: tuple[float, float] | None, sensitivity: float | None, specificity: float | None, prevalence: float | None
) -> Callable[[Array, Array], int]:
    """A function that gives the rank of the best threshold, from a score's table and its rates.

    Given a required sensitivity or specificity, the best threshold reaches it with the most of the other. Otherwise it
    has the least expected loss or, with no `losses`, the greatest Youden index.
    """

    def choose(table: Array, rates: Array) -> int:
        false, true = rates
        if sensitivity is not None:
            return _best(true >= sensitivity - _TIE, -false, true)
        if specificity is not None:
            return _best(1 - false >= specificity - _TIE, true, -false)
        missed, alarmed = _costs(table, losses, prevalence)
        return _best(np.ones(len(true), dtype=bool), missed * true - alarmed * false, true - false)

    return choose


def _best(allowed: Array, *gains: Array) -> int:
    """The allowed rank with the most of the first gain; among ties, of the next; and then the highest."""
    for gain in gains:
        allowed = allowed & (gain >= gain[allowed].max() - _TIE)
    return int(np.flatnonzero(allowed)[-1])


def _undecided(ends: Array, sensitivity: float | None, specificity: float | None) -> list[int]:
    """The ranks between which the band cannot tell whether a required accuracy is reached (Woodruff, 1952)."""
    if sensitivity is not None:
        return [int(np.flatnonzero(end >= sensitivity - _TIE).max(initial=0)) for end in ends[:, 1]]
    return [int(np.argmax(1 - end >= (specificity or 0) - _TIE)) for end in ends[:, 0]]


def _as_good(scores: Scores, score: int, best: int, costs: Array, level: float) -> tuple[int, int]:
    """The ranks between which a likelihood-ratio test cannot tell that a threshold loses more than the `best`."""
    table = scores.table(score)
    healthy, diseased = table.sum(axis=1)
    missed, alarmed = costs
    break_even = alarmed * diseased / (alarmed * diseased + missed * healthy)
    # Only the verified tell of the risk at a score.
    size = kish_size(scores.verified().sum(), scores.squares().sum())
    return crossing.not_rejected(table * size / table.sum(), best, break_even, level)


def cutoffs(
    scores: Scores,
    tests: Sequence[Score],
    losses: tuple[float, float] | None,
    sensitivity: float | None,
    specificity: float | None,
    prevalence: float | None,
    request: Request,
) -> pd.DataFrame:
    """A row for each score: its best cut-off with an interval, and its accuracy, both apparent and less optimism.

    The interval is the bootstrap's percentile interval, widened to the thresholds that a test cannot rule out.
    Optimism is how much better, on average, a resample's own cut-off does on it than on the study.
    The last column counts the resamples that could not be fitted.
    """
    choose = _chooser(losses, sensitivity, specificity, prevalence)
    required = sensitivity is not None or specificity is not None

    def best(sample: Scores, score: int) -> tuple[int, Array]:
        table = sample.table(score)
        rates = monotone(table)[0]
        return (choose(table, rates) if np.isfinite(rates).all() else -1), rates

    chosen = [best(scores, score) for score in range(len(tests))]
    draws = np.full((len(tests), request.replicates, 3), np.nan)
    with progress("Bootstrap") as report:
        for replicate, weights in enumerate(scores.redrawn(request.replicates, stream(request.seed))):
            for score in range(len(tests)):
                rank, rates = best(replace(scores, weights=weights), score)
                if rank >= 0:
                    draws[score, replicate] = rank, *(rates[:, rank] - chosen[score][1][:, rank])
            report((replicate + 1) / request.replicates)
    rows, tail = [], (1 - request.level) / 2
    for score, (test, (rank, rates), drawn) in enumerate(zip(tests, chosen, draws, strict=True)):
        if len(kept := drawn[~np.isnan(drawn[:, 0])]) < 2:
            raise DataError(
                f"No bootstrap sample of {test.name!r} could be fitted, so the data are too few for a cut-off."
            )
        ends = np.quantile(kept[:, 0], [tail, 1 - tail], method="inverted_cdf").astype(int)
        # A resample holds no score that the study lacked, so a test has its say too.
        if required:
            reached = [*ends, *_undecided(bands(scores, score, rates, request.level), sensitivity, specificity)]
        else:
            costs = _costs(scores.table(score), losses, prevalence)
            reached = [*ends, *_as_good(scores, score, rank, costs, request.level)]
        ends = np.array([min(reached), max(reached)])
        thresholds = test.thresholds(scores.values[score])[[rank, *(ends[::-1] if test.descending else ends)]]
        false, true = rates[:, rank]
        less_false, less_true = np.clip(rates[:, rank] - kept[:, 1:].mean(axis=0), 0, 1)
        rows.append((test.name, *thresholds, true, 1 - false, less_true, 1 - less_false, len(drawn) - len(kept)))
    found = pd.DataFrame(rows, columns=CUTOFF_COLUMNS)
    found.attrs["widened"] = "band" if required else "crossing"
    return found
