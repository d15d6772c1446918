"""Tables of results as blocks for a reader, each with its title and a sentence on how to read it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.vocabulary import Labels, capitalised, formula_term, label_of_test, parameter, term
from emdx.report import numbers, of_intervals
from emdx.report.blocks import INDENT, Block, Grid, Heading, Paragraph
from emdx.report.numbers import number
from emdx.report.table_words import LEFT_OUT, Words, header, words_for

_MOST_PATTERNS = 200
_FIGURES = (
    "estimate",
    "std_error",
    "lower",
    "verified_only",
    "corrected",
    "bias",
    "p_value",
    "p_adjusted",
    "probability",
    "fraction_missing",
)
"""The columns that a table of measures shows, in order. "lower" stands for the whole interval."""
_TURNED = ("cutoff", "goodness_of_fit")
"""These tables have few rows and many columns, so each row is shown as a column."""
_OF_STUDIES = ("expected_results", "studies", "influence", "funnel_asymmetry", "hsroc", "areas", "revman")
"""These tables of a meta-analysis need not name a lone test."""


def section(name: str, table: pd.DataFrame, level: float, labels: Labels) -> list[Block]:
    """The blocks for a further table, which has this `name` in the JSON."""
    words = words_for(name, table)
    return [Heading(words.title), Paragraph(words.reading), *_laid_out(name, table, level, labels)]


def _laid_out(name: str, table: pd.DataFrame, level: float, labels: Labels) -> Iterator[Block]:
    if name == "prior_sensitivity":
        yield _sensitivity_grid(table, level, labels)
    elif name == "priors_and_posteriors":
        yield _priors_grid(table, level)
    elif "measure" in words_for(name, table).columns:
        yield from results(table, level, labels, name)
    else:
        if name == "cross-classified_results" and len(table) > _MOST_PATTERNS:
            yield Paragraph(f"These are the {_MOST_PATTERNS} commonest of {len(table):,} patterns.")
            table = table.iloc[np.argsort(-table.iloc[:, -1].to_numpy(), kind="stable")[:_MOST_PATTERNS]].sort_index()
        grid = _plain_grid(in_words(name, table, labels), words_for(name, table), level)
        yield _turned(grid, headed="test" in table) if name in _TURNED else grid
        yield from _methods(table) if "intervals" in table.attrs else []


def in_words(name: str, table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """The table with words in place of the keys in its cells, and of those in its predictions' columns."""
    if name in _OF_STUDIES and table.test.nunique() == 1:
        return table.drop(columns="test")
    if name == "predictions":
        return table.rename(columns={f"state_{i}": f"P({state})" for i, state in enumerate(labels.bare_states)})
    if name == "diagnostics":
        return table.assign(parameter=[capitalised(parameter(key)) for key in table.parameter])
    if name == "prior_sensitivity":
        return table.assign(priors=table.priors.map(priors_in_words))
    if name == "coefficients":
        given = {f" given state {i}": f" in {state}" for i, state in enumerate(labels.states)}
        given |= {f", state {i}": f" of {state}" for i, state in enumerate(labels.states)}
        table = table.assign(equation=[_with_ending_replaced(equation, given) for equation in table.equation])
    if name in ("coefficients", "odds_ratios"):
        return table.assign(term=table.term.map(formula_term))
    return table


def _with_ending_replaced(text: str, endings: Mapping[str, str]) -> str:
    return next((text.removesuffix(old) + new for old, new in endings.items() if text.endswith(old)), text)


def priors_in_words(label: str) -> str:
    """A set of priors of `prior_sensitivity`, such as "weaker sensitivity:scan", in words."""
    key = label.removeprefix("weaker ")
    return capitalised(label) if key == label else f"Weaker: {parameter(key)}"


def results(table: pd.DataFrame, level: float, labels: Labels, name: str = "estimates") -> list[Block]:
    """The blocks for a table of measures: a grid with a heading for each test, and a note on the intervals' methods."""
    words, bounded = words_for(name, table), name == "bounds"
    shown = [column for column in _FIGURES if column in table and not (column == "p_value" and "probability" in table)]
    span = "Bounds" if bounded else _span(level)
    headers = [span if column == "lower" else header(words, column, level) for column in shown]
    settings, rows = table.columns[: table.columns.get_loc("measure")], []
    setting, test, measure = "", None, None
    for row in table.to_dict("records"):
        if (here := _setting(row, settings, name)) != setting:
            rows.append([setting := here])
            test = measure = None
        depth = 1 if setting else 0
        if label_of_test(row) != test:
            test, measure = label_of_test(row), None
            rows += [] if test is None else [[INDENT * depth + test]]
        depth += test is not None
        # A group's row stands under the pooled row of its measure, and need not repeat that name.
        under = row["group"] is not None and measure == labels.measure(row)
        label = f"{INDENT}{labels.group(row)}" if under else labels.row(row)
        measure = labels.measure(row) if under or row["group"] is None else None
        rows.append([INDENT * depth + label, *(_cell(row, column) for column in shown)])
    return [Grid(["", *headers], rows), *(_methods(table) if "interval" in table else [])]


def _setting(row: Mapping[str, Any], columns: Any, name: str) -> str:
    """The heading for a row's covariates or verification ratios; "" if it has none."""
    if name == "sensitivity_analysis":
        ratios = f"Ratios {row['k0']:g} (negative) and {row['k1']:g} (positive)"
        return ratios if row["possible"] else f"{ratios}: impossible with these counts"
    return ", ".join(f"{column} = {row[column]}" for column in columns)


def _span(level: float) -> str:
    return f"{100 * level:g}% interval"


def _methods(table: pd.DataFrame) -> list[Block]:
    """The note on the methods of a table's intervals, if it has any."""
    return [Paragraph(methods, "Intervals")] if (methods := of_intervals.in_brief(table)) else []


def _cell(row: Mapping[str, Any], column: str) -> str:
    """The text of one cell of a row. The column "lower" stands for the whole interval."""
    decimals = numbers.decimals_of(row)
    if column == "lower":
        return _interval(number(row["lower"], decimals), number(row["upper"], decimals))
    if column == "probability":
        return numbers.probability(row[column])
    return numbers.p_value(row[column]) if column.startswith("p_") else number(row[column], decimals)


def _interval(lower: str, upper: str) -> str:
    return "-" if lower == upper == "-" else f"{lower} to {upper}"


def _priors_grid(table: pd.DataFrame, level: float) -> Grid:
    """A grid of each parameter's prior and posterior, with the median and interval of each."""
    rows = []
    for name, prior, *figures in table.to_numpy():
        rows.append([capitalised(parameter(name))])
        for label, (median, lower, upper) in ((f"Prior, {prior}", figures[:3]), ("Posterior", figures[3:])):
            rows.append([INDENT + label, number(median), _interval(number(lower), number(upper))])
    return Grid(["", "Median", _span(level)], rows)


def _sensitivity_grid(table: pd.DataFrame, level: float, labels: Labels) -> Grid:
    """A grid of each measure under every set of priors. It leaves out known values, whose intervals have no width."""
    settings = table.columns[1 : table.columns.get_loc("measure")]
    by_measure: dict[str, list[list[str]]] = {}
    for row in table[table.lower < table.upper].to_dict("records"):
        heading = ": ".join(filter(None, [_setting(row, settings, ""), label_of_test(row), labels.row(row)]))
        figures = _cell(row, "estimate"), _cell(row, "lower"), number(row["shift"], 2)
        by_measure.setdefault(heading, []).append([INDENT + priors_in_words(row["priors"]), *figures])
    rows = [row for heading, rows_of_measure in by_measure.items() for row in [[heading], *rows_of_measure]]
    return Grid(["", "Median", _span(level), "Shift"], rows)


def _plain_grid(table: pd.DataFrame, words: Words, level: float) -> Grid:
    """Any table as a grid, column for column, but for one column for an interval and none for what says nothing."""
    columns: list[tuple[str, list[str]]] = []
    for key, values in table.items():
        own = words.columns.get(key)
        if own == LEFT_OUT or (own and (values.isna().all() or (key == "failed" and not values.any()))):
            continue
        cells = [_plain_cell(key if own else None, value, "threshold" in table) for value in values]
        if key in words.decimals:
            cells = [number(value, words.decimals[key]) for value in values]
        if own and key == "upper" and columns[-1][0] == header(words, "lower", level):
            # Predictive counts have their own level, whatever that of the estimates.
            span = _span(level if "{level}" in own else 0.95)
            columns[-1] = span, list(map(_interval, columns[-1][1], cells))
        else:
            columns.append((header(words, key, level), cells))
    headers, cells_by_column = zip(*columns, strict=True)
    leading = next((i for i, kind in enumerate(table.dtypes) if kind.kind in "if"), 1)
    return Grid(headers, list(zip(*cells_by_column, strict=True)), leading)


def _plain_cell(key: Any, value: Any, in_units: bool) -> str:
    """One cell of the column with this `key`, which is None for a column of the user's own."""
    if isinstance(value, bool | np.bool_) and key is not None:
        return "yes" if value else "no"
    if key is not None and key.endswith("p_value"):
        return numbers.p_value(value)
    if in_units and key in ("threshold", "lower", "upper"):
        return numbers.threshold(value)
    if key == "ess":
        return number(value, 0)
    return number(value) if isinstance(value, float) or value is None else str(value)


def _turned(grid: Grid, headed: bool) -> Grid:
    """The grid with its rows as columns. If it is `headed`, its first column becomes the header."""
    rows = list(zip(grid.header, *grid.rows, strict=True))
    return Grid(rows[0], rows[1:]) if headed else Grid(["", "Value"], rows)


def plan(tables: Mapping[str, pd.DataFrame], measure: str, replicates: int) -> Iterator[Block]:
    """Yield the blocks that `emdx plan` shows: a heading and the answer for each of the planner's `tables`."""
    for name, table in tables.items():
        words, first = words_for(name, table), table.iloc[0]
        yield Heading(f"{words.title}, for the {term(measure).name}")
        if name == "sample_size":
            yield Paragraph(
                f"{first.n:,.0f} subjects, which gave {first.achieved:.3f} (Monte Carlo error {first.std_error:.3f}) "
                f"in simulation. The expected information alone suggested {first.expected:,.0f}."
            )
            continue
        yield Paragraph(words.reading)
        yield _plain_grid(table[[column for column in words.columns if column in table]], words, 0.95)
        if name == "allocation":
            yield Paragraph(f"Verifying at random would need {first.gain:.2f} times as many subjects.")
        elif name == "evaluation":
            error = table.coverage_std_error.max()
            yield Paragraph(f"From {replicates:,} studies. Coverage has a Monte Carlo error of up to {error:.3f}.")
