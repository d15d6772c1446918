"""Draw tidy tables on matplotlib axes. Series differ in marker or dash as well as colour, so they survive print."""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from emdx.core.phrases import counted, printable
from emdx.core.vocabulary import Labels, capitalised, label_of_test, parameter
from emdx.report.grids import priors_in_words
from emdx.report.histogram import Histogram

_MOST_NAMED_GROUPS = 40
_RARE = 0.2
# Okabe and Ito's palette, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_GREY = "#666666"


def on_axes(draw: Callable[[Any], object], ax: Any, height: float, managed: bool) -> Figure:
    """Call `draw` on `ax`, or on a new figure `height` inches tall, and return the figure.

    pyplot knows of a new figure only if it is `managed`. The text that is drawn is never parsed as mathematics, since
    it holds users' names.
    """
    # Not by rc_context: leaving it would undo a notebook's interactive mode, and ticks are made only later.
    if ax is None and managed:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.8, height), layout="constrained").subplots()
    elif ax is None:
        ax = Figure(figsize=(6.8, height), layout="constrained").subplots()
    figure = ax.get_figure(root=True)
    theirs = {text: text.get_text() for text in figure.findobj(Text)}
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    for text in [*figure.findobj(Text), *_shared_ticks(ax)]:
        if text.get_text() not in ("", theirs.get(text)):
            text.set(parse_math=False, usetex=False)
    return figure


def _shared_ticks(ax: Any) -> Iterator[Text]:
    """Yield the fixed tick labels of other axes that share an axis with `ax`, and so show the same names."""
    for shared, name in ((ax.get_shared_x_axes(), "xaxis"), (ax.get_shared_y_axes(), "yaxis")):
        for axis in (getattr(other, name) for other in shared.get_siblings(ax) if other is not ax):
            if isinstance(axis.get_major_locator(), FixedLocator):
                yield from axis.get_ticklabels()


def short(text: Any, most: int = 44) -> str:
    """Printable text of at most `most` characters, with an ellipsis in the middle if it had to be cut."""
    text = printable(str(text))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}"


def _styles() -> Iterator[dict[str, str]]:
    return ({"color": colour, "linestyle": dash} for colour, dash in zip(cycle(COLOURS), cycle(_DASHES), strict=False))


def _legend(ax: Any, entries: Sequence[tuple[Any, str]]) -> None:
    # Handles are passed by hand, since matplotlib hides a label that starts with an underscore.
    handles, labels = zip(*entries, strict=True)
    columns = 3 if max(map(len, labels)) < 22 else 2
    ax.legend(handles, labels, frameon=False, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))


def _names(table: pd.DataFrame, labels: Labels) -> pd.Series:
    """Each row's test, measure and group, such as "scan: Sensitivity"."""
    names = (": ".join(filter(None, [label_of_test(row), labels.row(row)])) for row in table.to_dict("records"))
    return pd.Series([short(name, 60) for name in names], table.index)


def forest(ax: Any, table: pd.DataFrame, level: float, labels: Labels) -> None:
    """Draw each row's estimate and interval, and any verified-only estimate. An arrow marks an infinite upper limit."""
    places = np.arange(len(table))
    finite = table[["estimate", "lower", "upper"]].replace([np.inf, -np.inf], np.nan)
    naive = table.get("verified_only", pd.Series(np.nan, table.index)).replace([np.inf, -np.inf], np.nan)
    low = np.nanmin([0, *finite.min(), naive.min()])
    high = np.nanmax([0, *finite.max(), naive.max()])
    # The axis runs to 1, unless that would crowd a rare disease into a corner.
    high = high if 0 < high < _RARE and np.isfinite(table.upper).all() else max(high, 1)
    margin = 0.03 * (high - low)
    ax.hlines(
        places, table.lower.clip(low - margin), table.upper.clip(upper=high + margin), color=COLOURS[0], linewidth=2
    )
    entries = [
        (ax.plot(finite.estimate, places, "o", color=COLOURS[0], zorder=3)[0], f"Estimate, {100 * level:g}% interval")
    ]
    for place in places[np.isinf(table.upper)]:
        ax.plot(high + margin / 2, place, ">", color=COLOURS[0], clip_on=False)
    if naive.notna().any():
        marks = ax.plot(naive, places + 0.22, "D", markerfacecolor="white", color=COLOURS[1], markersize=5)[0]
        entries.append((marks, "Verified only"))
    ax.set_yticks(places, _names(table, labels))
    ax.set(xlim=(low - margin, high + margin), ylim=(len(table) - 0.4, -0.6), xlabel="Estimate")
    ax.grid(axis="x", color="#e5e5e5")
    ax.set_axisbelow(True)
    _legend(ax, entries)


def caterpillar(ax: Any, ranked: pd.DataFrame, pooled: float, measure: str) -> None:
    """Draw each group's estimate and interval from left to right, and the `pooled` estimate as a line."""
    places, few = np.arange(1, len(ranked) + 1), len(ranked) <= _MOST_NAMED_GROUPS
    ax.vlines(places, ranked.lower, ranked.upper, color=COLOURS[0], linewidth=1.5 if few else 0.7, alpha=0.7)
    points = ax.plot(places, ranked.estimate, "o", color=COLOURS[0], markersize=4 if few else 2)[0]
    line = ax.axhline(pooled, color=COLOURS[1], linestyle="--", linewidth=1)
    ax.set_xticks(places if few else [], [short(group, 16) for group in ranked.group] if few else [], rotation=90)
    ax.set(xlabel="Groups, in order of their estimates", ylabel=short(measure, 60))
    _legend(ax, [(points, "One group"), (line, "All the groups")])


def curves(ax: Any, table: pd.DataFrame, x: str, xlabel: str, ylabel: str, labels: Labels) -> list[tuple[Any, str]]:
    """Draw each measure against the column `x`, and return the legend's entries as (handle, label).

    A measure is a line with a band; or points with bars, if `x` holds categories or at most two values.
    """
    names, entries = _names(table, labels), []
    numeric = pd.api.types.is_numeric_dtype(table[x]) and table[x].nunique() > 2
    for place, (name, style, marker) in enumerate(zip(names.unique(), _styles(), cycle("osD^v"), strict=False)):
        line = table[names == name]
        if numeric:
            ax.fill_between(line[x], line.lower, line.upper, color=style["color"], alpha=0.15, linewidth=0)
            entries.append((ax.plot(line[x], line.estimate, **style)[0], name))
        else:
            spots = np.arange(len(line)) + 0.5 * (place + 0.5) / names.nunique() - 0.25
            ax.vlines(spots, line.lower, line.upper, color=style["color"])
            entries.append((ax.plot(spots, line.estimate, marker, color=style["color"])[0], name))
            ax.set_xticks(np.arange(len(line)), [short(value, 16) for value in line[x]])
    ax.set(xlabel=short(xlabel, 80), ylabel=ylabel)
    _legend(ax, entries)
    return entries


def predictive(ax: Any, table: pd.DataFrame, prevalence: float, labels: Labels) -> None:
    """Draw predictive values against prevalence, with a vertical line at the study's own `prevalence`."""
    entries = curves(ax, table, "prevalence", "Prevalence", "Predictive value", labels)
    ax.set(xlim=(0, 1), ylim=(0, 1.02))
    _legend(ax, [*entries, (ax.axvline(prevalence, color=_GREY, linewidth=1, linestyle=":"), "This study")])


def ratios(ax: Any, table: pd.DataFrame, bounds: pd.DataFrame, labels: Labels) -> None:
    """Draw the estimates against the verification ratio `k0` on a log scale, with their `bounds` as dotted lines."""
    label = "Probability of being verified after a negative result: diseased over healthy"
    entries = curves(ax, table, "k0", label, "Estimate", labels)
    for (_, row), style in zip(bounds.iterrows(), _styles(), strict=False):
        lines = [
            ax.axhline(row[end], color=style["color"], linewidth=1, linestyle=(0, (1, 2))) for end in ("lower", "upper")
        ]
        entries.append((lines[0], f"Bounds on {labels.measure(row)}"))
    entries.append((ax.axvline(1, color=_GREY, linewidth=1), "Missing at random"))
    ax.set_xscale("log")
    ax.set_xticks(
        [
            tick
            for tick in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
            if table.k0.min() <= tick <= table.k0.max()
        ]
    )
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    _legend(ax, entries)


def profiles(ax: Any, table: pd.DataFrame, cutoff: float, level: float, labels: Labels) -> None:
    """Draw each measure's profile deviance, with a line at `cutoff`, the deviance at the interval's limits."""
    names = _names(table, labels)
    entries = [
        (ax.plot(table.value[names == name], table.deviance[names == name], **style)[0], name)
        for name, style in zip(names.unique(), _styles(), strict=False)
    ]
    entries.append((ax.axhline(cutoff, color=_GREY, linewidth=1), f"{100 * level:g}% limit"))
    ax.set(xlabel="Value", ylabel="Twice the fall in log-likelihood", ylim=(0, 2 * cutoff))
    _legend(ax, entries)


def convergence(ax: Any, history: Sequence[float], loglik: float) -> None:
    """Draw the gap between the final `loglik` and that after each EM step, on a log scale."""
    # A log scale cannot show a gap of 0 or less, so gaps are raised to about the rounding error.
    floor = 1e-13 * max(1, abs(loglik))
    ax.plot(
        np.arange(1, len(history) + 1),
        np.maximum(loglik - np.array(history), floor),
        "o-",
        color=COLOURS[0],
        markersize=4,
    )
    ax.set(yscale="log", xlabel="EM step", ylabel="Log-likelihood below the final value")
    ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def residuals(ax: Any, table: pd.DataFrame) -> None:
    """Draw each pair of tests' residual correlation, and mark those whose z is beyond 2 in size."""
    places, flagged = np.arange(len(table)), (table.z.abs() > 2).to_numpy()
    ax.axvline(0, color=_GREY, linewidth=1)
    ax.hlines(places, 0, table.residual, color=_GREY, linewidth=1)
    entries = [
        (ax.plot(table.residual[rows], places[rows], marker, color=colour)[0], label)
        for rows, marker, colour, label in (
            (~flagged, "o", COLOURS[0], "Within chance"),
            (flagged, "s", COLOURS[1], "z beyond ±2"),
        )
    ]
    scores = ["" if np.isnan(z) else f"  (z = {z:.1f})" for z in table.z]
    ax.set_yticks(
        places,
        [f"{short(a, 18)} and {short(b, 18)}{z}" for a, b, z in zip(table["first"], table.second, scores, strict=True)],
    )
    reach = 1.15 * np.nanmax([0.05, *table.residual.abs()])
    ax.set(xlim=(-reach, reach), ylim=(len(table) - 0.4, -0.6), xlabel="Observed minus expected correlation")
    _legend(ax, entries)


def flow(ax: Any, total: str, branches: Sequence[tuple[str, str, str]]) -> None:
    """Draw a STARD flow chart, left to right: all subjects; each result; and its verified and unverified subjects.

    Each of `branches` is the text of three boxes: the result, the verified and the unverified. Either of the last two
    may be empty, and is then not drawn.
    """

    def box(x: float, y: float, text: str, colour: str) -> Any:
        style = {
            "boxstyle": "round,pad=0.45",
            "facecolor": "white",
            "edgecolor": colour,
            "linestyle": "--" if colour == _GREY else "-",
        }
        return ax.text(x, y, text, ha="left", va="center", fontsize=9, bbox=style, zorder=3)

    def link(start: tuple[float, float], bend: float, end: tuple[float, float]) -> None:
        ax.plot([start[0], bend, bend, end[0]], [start[1], start[1], end[1], end[1]], color=_GREY, linewidth=1)

    middle = (len(branches) - 1) / 2
    box(0.02, middle, total, "black")
    for place, (result, verified, unverified) in enumerate(branches):
        link((0.05, middle), 0.22, (0.27, place))
        box(0.27, place, result, "black")
        shown = [(text, colour) for text, colour in ((verified, COLOURS[0]), (unverified, _GREY)) if text]
        for (text, colour), offset in zip(shown, [0] if len(shown) == 1 else [-0.2, 0.26], strict=False):
            link((0.3, place), 0.58, (0.63, place + offset))
            box(0.63, place + offset, text, colour)
    ax.set(xlim=(0, 1), ylim=(len(branches) - 0.5, -0.5))
    ax.set_axis_off()


def priors(ax: Any, rows: Sequence[tuple[str, Any, Any]]) -> None:
    """Draw each parameter's prior and posterior density, each scaled to its own peak.

    Each of `rows` is a label, and the prior's and the posterior's heights in equal bins across the axis.
    """
    for place, (_, prior, posterior) in enumerate(rows):
        middles = (np.arange(len(prior)) + 0.5) / len(prior)
        filled = ax.fill_between(
            middles, place, place - 0.8 * posterior / posterior.max(), color=COLOURS[0], alpha=0.6, linewidth=0
        )
        line = ax.plot(middles, place - 0.8 * prior / prior.max(), "--", color=COLOURS[1])[0]
    ax.set_yticks(np.arange(len(rows)) - 0.3, [label for label, _, _ in rows])
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.9, -1), xlabel="Value, or proportion of the range given")
    _legend(ax, [(line, "Prior"), (filled, "Posterior")])


def prior_sensitivity(ax: Any, table: pd.DataFrame, labels: Labels) -> None:
    """Under each measure, an interval for each set of priors, in the legend's order."""
    settings, entries = table.groupby("priors", sort=False), []
    styles = zip(cycle((COLOURS[-1], *COLOURS[:-1])), cycle("osD^v<>PX"), strict=False)
    for number, ((label, rows), (colour, marker)) in enumerate(zip(settings, styles, strict=False)):
        places = np.arange(len(rows)) + 0.8 * ((number + 0.5) / len(settings) - 0.5)
        ax.hlines(places, rows.lower, rows.upper, color=colour, linewidth=1.2)
        points = ax.plot(rows.estimate, places, marker, color=colour, markersize=3.5)[0]
        entries.append((points, short(priors_in_words(label), 34)))
    ax.set_yticks(np.arange(len(rows)), _names(rows, labels))
    ax.hlines(np.arange(1, len(rows)) - 0.5, 0, 1, transform=ax.get_yaxis_transform(), color="#e5e5e5", linewidth=1)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Estimate")
    _legend(ax, entries)


def trace(ax: Any, unknowns: pd.DataFrame, draws: Any) -> None:
    """Draw each parameter's thinned chains side by side, scaled to its range, and label it with its R-hat.

    `draws` is (chains, draws, parameters), and `unknowns` has a row of diagnostics for each parameter.
    """
    thinned = draws[:, :: max(1, draws.shape[1] // 250)]
    scaled = (thinned - thinned.min(axis=(0, 1))) / np.ptp(thinned, axis=(0, 1))
    for chain, of_chain in enumerate(scaled):
        ax.plot(
            chain + np.linspace(0.02, 0.98, len(of_chain)),
            np.arange(len(unknowns)) + 0.42 - 0.84 * of_chain,
            color=COLOURS[chain],
            linewidth=0.4,
        )
    ax.set_yticks(
        np.arange(len(unknowns)),
        [f"{short(capitalised(parameter(row.parameter)), 36)}\nR-hat {row.r_hat:.3f}" for row in unknowns.itertuples()],
    )
    ax.set_xticks(np.arange(len(draws)) + 0.5, [f"Chain {chain + 1}" for chain in range(len(draws))])
    ax.set(xlim=(0, len(draws)), ylim=(len(unknowns) - 0.5, -0.5))


def roc(ax: Any, table: pd.DataFrame) -> None:
    """Draw each test's ROC curve, thinned to at most 2,000 points, with the pointwise band of its sensitivity."""
    entries = []
    for (name, curve), style in zip(table.groupby("test", sort=False), _styles(), strict=False):
        curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, 2000).astype(int))]
        entries.append((ax.plot(curve.false_positive_rate, curve.sensitivity, **style)[0], short(name)))
        ax.fill_between(
            curve.false_positive_rate, curve.lower, curve.upper, color=style["color"], alpha=0.15, linewidth=0
        )
    entries.append((ax.plot([0, 1], [0, 1], color=_GREY, linewidth=1, linestyle=":")[0], "Chance"))
    ax.set(xlim=(-0.01, 1), ylim=(0, 1.01), xlabel="False-positive rate", ylabel="Sensitivity", aspect="equal")
    _legend(ax, entries)


def histogram(ax: Any, drawn: Histogram) -> None:
    """Draw a continuous test's bars and fitted curves, with any grey zone, cut-off and counts of censored values."""
    bars = ax.bar(
        drawn.edges[:-1], drawn.counts, np.diff(drawn.edges), align="edge", color="#d4d4d4", edgecolor="white"
    )
    entries = [(bars[0], "Observed")]
    for (state, expected), style in zip(drawn.expected.items(), _styles(), strict=False):
        entries.append((ax.plot(drawn.grid, expected, **style)[0], capitalised(state)))
    entries.append((ax.plot(drawn.grid, sum(drawn.expected.values()), color="black", linewidth=0.8)[0], "All states"))
    if drawn.grey_zone is not None:
        entries.append((ax.axvspan(*drawn.grey_zone, color=COLOURS[4], alpha=0.15, linewidth=0, zorder=0), "Grey zone"))
    if drawn.cutoff is not None:
        entries.append((ax.axvline(drawn.cutoff, color="black", linestyle=":"), f"Cut-off {drawn.cutoff:.3g}"))
    for sign, (side, x) in {"<": ("left", 0.01), ">": ("right", 0.99)}.items():
        lines = [f"{label}: {subjects:,.0f}" for label, _, subjects in drawn.limits if label[0] == sign]
        text = "\n".join(["Censored", *lines[:3], *(["…"] if len(lines) > 3 else [])]) if lines else ""
        ax.text(x, 0.98, text, transform=ax.transAxes, ha=side, va="top", fontsize="small", color=_GREY)
    if drawn.logged:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(drawn.edges))
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1,) if decades > 3 else (1, 2, 5)) if decades > 0.7 else MaxNLocator()
        )
        ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    ax.set(xlabel=short(drawn.name, 80), ylabel="Subjects", ylim=(0, 1.15 * ax.get_ylim()[1]))
    _legend(ax, entries)


def raters(ax: Any, points: pd.DataFrame, states: int) -> None:
    """Draw each test at its specificity and sensitivity, as a circle whose area grows with its number of results.

    `points` has each test's sensitivity, specificity and readings, under its name.
    """
    most = points.readings.max()
    largest = np.clip(2000 / np.sqrt(len(points)), 25, 300)
    style = {"color": COLOURS[0], "alpha": 0.5, "linewidths": 0, "clip_on": False}
    ax.scatter(points.specificity, points.sensitivity, np.maximum(largest * points.readings / most, 2), **style)
    # A test that guesses has a mean sensitivity of (1 - specificity) / (states - 1).
    (chance,) = ax.plot([0, 1], [1 / (states - 1), 0], color=_GREY, linestyle=":")
    for name, point in points.iterrows() if len(points) <= 20 else ():
        ax.annotate(
            short(name, 16),
            (point.specificity, point.sensitivity),
            (7, 5),
            textcoords="offset points",
            fontsize="small",
        )
    sizes = dict.fromkeys(max(float(f"{most / part:.1g}"), 1) for part in (10, 1))
    entries = [(ax.scatter([], [], max(largest * size / most, 2), **style), counted(size, "result")) for size in sizes]
    low = max(min(points[["sensitivity", "specificity"]].min().min() - 0.05, 0.45), 0)
    ylabel = "Sensitivity" if states == 2 else "Mean sensitivity, over the states other than 0"
    ax.set(xlim=(low, 1), ylim=(low, 1), xlabel="Specificity", ylabel=ylabel, aspect="equal")
    _legend(ax, [*entries, (chance, "Chance")])
