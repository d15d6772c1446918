"""The plots of a meta-analysis, drawn from its tidy tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from emdx.core.arrays import Array
from emdx.core.phrases import p_in_text
from emdx.report.plots import COLOURS, short

ROW_HEIGHT = 0.17
"""In inches."""
_MEASURES = ("sensitivity", "specificity")
_COUNTS = {"tp": "TP", "fp": "FP", "fn": "FN", "tn": "TN", "unverified_positive": "U+", "unverified_negative": "U-"}
_MARKERS = "osD^v<>P"
_GREY = "#666666"
_SMALL = 7
_LETTER, _FIGURES, _GAP = 0.0092, 0.148, 0.018
"""Widths in the forest plot, as proportions of the whole."""
_LONGEST_NAME = 26


class OfTest(NamedTuple):
    """One test in the summary ROC plot. Each outline is (2, points) of sensitivity and specificity, or None."""

    label: str | None
    studies: pd.DataFrame
    point: Array
    confidence: Array | None
    prediction: Array | None
    curve: Array | None


def forest_rows(studies: pd.DataFrame) -> int:
    """The number of lines in the coupled forest plot."""
    tests = studies.test.nunique()
    return len(studies) + tests * (2 if tests > 1 else 1) + 3


def _text(ax: Any, x: float, y: float, text: str, **style: Any) -> None:
    ax.text(x, y, text, fontsize=_SMALL, va="center", **style)


def _in_words(estimate: float, lower: float, upper: float) -> str:
    return "not estimable" if np.isnan(estimate) else f"{estimate:.2f} ({lower:.2f}, {upper:.2f})"


def _names(studies: pd.Series) -> dict[Any, str]:
    """Each study's label, cut short if need be. Any that this would make alike are numbered."""
    cut = pd.Series({study: short(study, _LONGEST_NAME) for study in studies})
    numbers = (cut.groupby(cut).cumcount() + 1).astype(str)
    return dict(cut.mask(cut.duplicated(keep=False), cut + " [" + numbers + "]"))


def coupled_forest(ax: Any, studies: pd.DataFrame, summary: pd.DataFrame, level: float) -> None:
    """Draw each study's counts, sensitivity and specificity, and each test's `summary` as a diamond."""
    counts = [name for name in _COUNTS if name in studies]
    widths = [0.012 + 0.009 * max(len(str(studies[name].max())), 2) for name in counts]
    names = _names(studies.study)
    ends = _LETTER * max(8, *map(len, names.values())) + np.cumsum(widths)
    panel = (1 - ends[-1] - 2 * _FIGURES - 3 * _GAP) / 2
    texts = ends[-1] + _GAP + (_FIGURES + panel + _GAP) * np.arange(2)
    lefts, line = texts + _FIGURES, 0
    _text(ax, 0, 0, "Study", weight="bold")
    for name, end in zip(counts, ends, strict=True):
        _text(ax, end, 0, _COUNTS[name], weight="bold", ha="right")
    for measure, start in zip(_MEASURES, texts, strict=True):
        _text(ax, start, 0, f"{measure.capitalize()} ({100 * level:g}% interval)", weight="bold")
    for test, pooled in summary.groupby("test", sort=False):
        if summary.test.nunique() > 1:
            _text(ax, 0, line := line + 1, short(test, 40), weight="bold")
        own = studies[studies.test == test]
        lines = range(line + 1, line + 1 + len(own))
        for line, row in zip(lines, own.to_dict("records"), strict=True):
            _text(ax, 0, line, names[row["study"]])
            for name, end in zip(counts, ends, strict=True):
                _text(ax, end, line, str(row[name]), ha="right")
        _text(ax, 0, line := line + 1, "Summary", weight="bold")
        for measure, start, left in zip(_MEASURES, texts, lefts, strict=True):
            figures = own[[measure, f"{measure}_lower", f"{measure}_upper"]].to_numpy()
            for place, row in zip(lines, figures, strict=True):
                _text(ax, start, place, _in_words(*row))
            middle, lower, upper = left + panel * figures.T
            ax.hlines(lines, lower, upper, color="black", linewidth=0.7)
            ax.plot(middle, lines, "s", color=COLOURS[0], markersize=3.5, clip_on=False)
            (of_all,) = pooled[pooled.measure == measure][["estimate", "lower", "upper"]].to_numpy()
            _text(ax, start, line, _in_words(*of_all), weight="bold")
            ax.fill(left + panel * of_all[[1, 0, 2, 0]], line + np.array([0, 0.35, 0, -0.35]), color=COLOURS[1], lw=0)
    for left in lefts:
        ticks = np.linspace(0, 1, 5)
        ax.vlines(left + panel * ticks, 0.6, line + 0.9, color="#dddddd", linewidth=0.5, zorder=0)
        ax.hlines(line + 0.9, left, left + panel, color="black", linewidth=0.7)
        for tick in ticks[::2]:
            _text(ax, left + panel * tick, line + 1.5, f"{tick:g}", ha="center")
    ax.hlines(0.55, 0, 1, color="black", linewidth=0.7)
    ax.set(xlim=(0, 1), ylim=(line + 2, -0.6))
    ax.set_axis_off()


def summary_roc(ax: Any, tests: Sequence[OfTest], level: float) -> None:
    """Draw the studies, with areas in proportion to their weights, and each test's summary point, regions and curve."""
    weights = [(test.studies.sensitivity_weight + test.studies.specificity_weight) / 2 for test in tests]
    unit = min(260 / max(each.max() for each in weights), 25 * max(map(len, weights)) ** 0.5 / 4)
    entries: dict[str, Any] = {}
    for place, (test, weight) in enumerate(zip(tests, weights, strict=True)):
        colour, marker = COLOURS[place % len(COLOURS)], _MARKERS[place % len(_MARKERS)]
        of_studies = 1 - test.studies.specificity, test.studies.sensitivity, unit * weight
        ax.scatter(*of_studies, facecolors="none", edgecolors=colour, marker=marker, linewidths=0.8, clip_on=False)
        ax.plot(
            1 - test.point[1], test.point[0], marker, color=colour, markeredgecolor="black", clip_on=False, zorder=4
        )
        if test.label is not None:
            entries[short(test.label, 24)] = Line2D([], [], color=colour, marker=marker, linestyle="none")
        outlines: dict[str, tuple[Array | None, Any]] = {
            "Summary curve": (test.curve, "-"),
            f"{100 * level:g}% confidence region": (test.confidence, "--"),
            f"{100 * level:g}% prediction region": (test.prediction, ":"),
        }
        for name, (outline, dash) in outlines.items():
            if outline is not None:
                ax.plot(1 - outline[1], outline[0], dash, color=colour, linewidth=1.3)
                entries.setdefault(name, Line2D([], [], color=colour if len(tests) == 1 else _GREY, linestyle=dash))
    colour = COLOURS[0] if len(tests) == 1 else _GREY
    marks = {
        "Study": Line2D([], [], color=colour, marker="o", markerfacecolor="none", linestyle="none"),
        "Summary point": Line2D([], [], color=colour, marker="o", markeredgecolor="black", linestyle="none"),
    }
    of_tests = {short(test.label, 24) for test in tests}
    entries = {name: entries[name] for name in sorted(entries, key=lambda name: name in of_tests)}
    ax.plot([0, 1], [0, 1], color="#cccccc", linewidth=0.7, zorder=0)
    ax.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="False-positive rate (1 - specificity)", ylabel="Sensitivity", aspect="equal"
    )
    _legend_beside(ax, marks | entries)


def _legend_beside(ax: Any, entries: Mapping[str, Any]) -> None:
    ax.legend(
        entries.values(), entries.keys(), frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1.02, 0.5)
    )


def funnel(ax: Any, points: pd.DataFrame, lines: pd.DataFrame) -> None:
    """Draw each study's odds ratio against 1 / sqrt(its effective size), with each test's regression line."""
    entries: dict[str, Any] = {}
    for test, line in enumerate(lines.itertuples()):
        own, colour = points[points.test == test], COLOURS[test % len(COLOURS)]
        heights, marker = own.effective_size**-0.5, _MARKERS[test % len(_MARKERS)]
        (marks,) = ax.plot(np.exp(own.log_dor), heights, marker, color=colour, markerfacecolor="none")
        ends = np.array([heights.min(), heights.max()])
        (drawn,) = ax.plot(np.exp(line.intercept + line.slope * ends), ends, "--", color=colour)
        entries[short(line.test, 24) if len(lines) > 1 else "Study"] = marks
        if not np.isnan(line.p_value):
            p = p_in_text(line.p_value)
            entries[f"{short(line.test, 16) if len(lines) > 1 else 'Regression line'}, {p}"] = drawn
    ax.set(xscale="log", xlabel="Diagnostic odds ratio", ylabel="1 / square root of the effective sample size")
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    ax.set_ylim(1.08 * (points.effective_size**-0.5).max(), 0)
    _legend_beside(ax, entries)
