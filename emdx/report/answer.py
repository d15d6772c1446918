"""The sentences with which a report opens: its main estimates, as a paper's results would give them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import isfinite
from typing import Any

import pandas as pd

from emdx.core.phrases import counted, listing, p_in_text
from emdx.core.vocabulary import Labels, capitalised, formula_term, label_of_test, term
from emdx.data.study import Study
from emdx.report import numbers
from emdx.report.table_words import AGAINST_THE_REFERENCE, has_optimism

Row = Mapping[str, Any]

_MOST_SENTENCES = 6
"""The most tests, settings or comparisons that get a sentence from one table."""
_MOST_LISTED = 4
_DO_NOT_REPORT = frozenset(
    """not_converged r_hat modes shape_alone weakly_identified empty_state duplicate_state accuracy_conflict
    reversed""".split()
)
"""The warnings after which the estimates are no results yet."""


def subjects(study: Study) -> str:
    """The sentence on who was studied."""
    sentence = f"The study had {study.in_numbers()}"
    if study.dropped:
        sentence += f", after {study.dropped:,} with incomplete data were left out"
    if study.truth is None:
        return f"{sentence}."
    verified = study.unweighted.verified
    if verified == study.subjects:
        return f"{sentence}. All had the gold standard."
    return f"{sentence}. Of those, {verified:,.0f} ({verified / study.subjects:.1%}) had the gold standard."


def reservation(warnings: Sequence[Mapping[str, str]]) -> list[str]:
    """The sentence that must come before the estimates, if some warning says not to report them."""
    if any(warning["code"] in _DO_NOT_REPORT for warning in warnings):
        return ["Do not report these estimates as they stand: the warning below says why."]
    return []


@dataclass
class Writer:
    """Writes the sentences of one paragraph. The first interval is named, and the later ones are not.

    `kind` is "CI" for confidence intervals, and "credible interval" for a posterior's.
    """

    labels: Labels
    level: float
    kind: str
    _named: bool = False

    def _with_interval(self, estimate: str, lower: str, upper: str, after: str = "") -> str:
        name, self._named = ("" if self._named else f"{100 * self.level:g}% {self.kind} "), True
        return f"{estimate} ({name}{lower} to {upper}{after})"

    def _figure(self, row: Row, percent: bool, unit: str = "%", after: str = "") -> str:
        """A row's estimate and interval. A `percent` is followed by the `unit`."""
        decimals = numbers.decimals_of(row)
        estimate, lower, upper = (_number(row[key], decimals, percent) for key in ("estimate", "lower", "upper"))
        estimate, sign = (estimate + unit, "%" if unit == "%" else "") if percent else (estimate, "")
        if pd.isna(row["lower"]) or pd.isna(row["upper"]):
            return f"{estimate} (with no interval)"
        if row["lower"] == row["upper"]:
            return f"taken to be {estimate}"
        return self._with_interval(estimate, lower + sign, upper + sign, after)

    def _of(self, row: Row) -> str:
        return self._figure(row, term(row["measure"]).percent)

    def _clauses(self, rows: Sequence[Row]) -> str:
        """Such as "the sensitivity was 83.6% (78.6% to 88.2%) and the specificity 73.8% (65.8% to 80.9%)"."""
        clauses = [
            f"{_the(self.labels.measure(row))} {'' if place else 'was '}{self._of(row)}"
            for place, row in enumerate(rows[:_MOST_SENTENCES])
        ]
        return listing(clauses)

    def estimates(self, table: pd.DataFrame, opening: str = "") -> Iterator[str]:
        """Yield a sentence for each test and setting of a table of estimates. The first begins with any `opening`."""
        parts = _by_subject(table[table.estimate.notna()])
        for place, ((setting, test), rows) in enumerate(parts[:_MOST_SENTENCES]):
            pooled = [row for row in rows if row["group"] is None]
            if pooled:
                where = [
                    opening if place == 0 else "",
                    f"at {setting}" if setting else "",
                    f"for {test}" if test else "",
                ]
                yield _sentence([*where, self._clauses(pooled)])
            if test is None:
                yield from self._by_group([row for row in rows if row["group"] is not None])
        if len(parts) > _MOST_SENTENCES:
            yield "The tables give the rest."
        blank = table[table.estimate.isna() & table.group.isna()].to_dict("records")
        if names := dict.fromkeys(_the(self.labels.measure(row)) for row in blank):
            of_some = (
                ""
                if table[table.measure.isin([row["measure"] for row in blank])].estimate.isna().all()
                else " in every case"
            )
            yield f"These data do not determine {listing(names, 'or')}{of_some}."

    def _by_group(self, rows: Sequence[Row]) -> Iterator[str]:
        """Yield the sentence on each group's prevalence, or on their range if there are many."""
        rows = [row for row in rows if row["measure"] == "prevalence" and row["state"] is None]
        if len(rows) > 1 and len({round(row["estimate"], 6) for row in rows}) == 1:
            yield "Its estimate was the same in every group."
        elif len(rows) > _MOST_LISTED:
            ends = (extreme(rows, key=lambda row: row["estimate"]) for extreme in (min, max))
            lowest, highest = (f"{self._of(row)} for {self.labels.group(row)}" for row in ends)
            yield f"Among the groups, it ranged from {lowest} to {highest}."
        elif rows:
            yield f"It was {listing(f'{self._of(row)} for {self.labels.group(row)}' for row in rows)}."

    def uncorrected(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield the sentence on what the verified alone give, for one test whose estimates differ from that."""
        if "verified_only" not in table:
            return
        rows = table[
            table.group.isna() & table.state.isna() & table.measure.isin(["sensitivity", "specificity", "auc"])
        ]
        rows = rows[(rows.verified_only - rows.estimate).abs() >= 0.0005]
        if rows.test.nunique() == 1:
            records = rows.to_dict("records")
            figures = (f"{_the(self.labels.measure(row))} at {_plain(row, 'verified_only')}" for row in records)
            of_test = f" for {label_of_test(records[0])}" if table.test.nunique() > 1 else ""
            yield f"An uncorrected analysis of the verified subjects alone would put {listing(figures)}{of_test}."

    def comparisons(self, table: pd.DataFrame, opening: str = "") -> Iterator[str]:
        """Yield a sentence for each pair of tests, on their differences or ratios."""
        parts = _by_subject(table[table.group.isna() & table.estimate.notna()])
        ratio = table.attrs["scale"] == "ratio"
        for (setting, pair), rows in parts[:_MOST_SENTENCES]:
            clauses = [
                f"{self._figure(row, term(row['measure']).percent and not ratio, ' percentage points', _test(row))} "
                f"for {_the(self.labels.measure(row))}"
                for row in rows[:_MOST_LISTED]
            ]
            subject = f"the {'ratio' if ratio else 'difference'} {pair}"
            yield _sentence([opening, f"at {setting}" if setting else "", f"{subject} was {listing(clauses)}"])
        if len(parts) > _MOST_SENTENCES:
            yield "The table of comparisons gives the rest."

    def between_groups(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield the sentences on the difference or the ratio of two groups."""
        named = [
            " ".join(filter(None, [str(row.group), row.test and f"(of {row.test})"])) for row in table.itertuples()
        ]
        yield from self.comparisons(table.assign(test=named, group=None), "between the groups")

    def cutoffs(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield a sentence on each chosen cut-off, with the accuracy there."""
        corrected = ", corrected for optimism," if has_optimism(table) else ""
        for row in table[:_MOST_SENTENCES].to_dict("records"):
            figure = self._with_interval(*(numbers.threshold(row[key]) for key in ("threshold", "lower", "upper")))
            yield (
                f"For {row['test']}, the cut-off with {table.attrs['criterion']} was {figure}. There{corrected} the "
                f"sensitivity was {row['corrected_sensitivity']:.1%} and the specificity "
                f"{row['corrected_specificity']:.1%}."
            )

    def odds_ratios(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield the sentence on a true prevalence's odds ratios, if there are few."""
        if 0 < table.odds_ratio.count() <= _MOST_LISTED:
            rows = table.dropna(subset="odds_ratio").rename(columns={"odds_ratio": "estimate"}).to_dict("records")
            clauses = (f"{self._figure(row, percent=False)} for {formula_term(row['term'])}" for row in rows)
            yield f"The odds ratio of true disease was {listing(clauses)}."
            if table.term.str.contains("[T.", regex=False).any():
                yield AGAINST_THE_REFERENCE

    def heterogeneity(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield the sentences on the spread of groups; or in a meta-analysis, on each test's prediction intervals."""
        predicted = table[table.measure.str.startswith("new_study_")]
        for test, of_test in list(predicted.groupby("test", sort=False))[:_MOST_SENTENCES]:
            ranges = (
                f"{_plain(row, 'lower')} to {_plain(row, 'upper')} for the {row['measure'].removeprefix('new_study_')}"
                for row in of_test.to_dict("records")
            )
            subject = f" of {test}" if predicted.test.nunique() > 1 else ""
            yield f"The {100 * self.level:g}% prediction interval for a new study{subject} was {listing(ranges)}."
        table = table[table.group.notna()]
        for column, rows in groupby(table.dropna(subset="estimate").to_dict("records"), key=lambda row: row["group"]):
            yield f"Between the groups (by {column}), {self._clauses(list(rows))}."


def goodness_of_fit(table: pd.DataFrame) -> Iterator[str]:
    """Yield the sentence on a test of the model against the counts, if one could be made."""
    row = table.to_dict("records")[0]
    kind = "bootstrap " if pd.notna(row.get("bootstrap_p_value")) else ""
    if "g2" not in row or pd.isna(p := row["bootstrap_p_value" if kind else "p_value"]):
        return
    figures = f"G² = {row['g2']:.1f} on {counted(row['df'], 'degree')} of freedom, {kind}{p_in_text(p)}"
    if p < 0.05:
        yield f"The model did not fit the counts ({figures}), so these estimates may be biased."
    else:
        yield f"There was no evidence of a lack of fit ({figures})."


def among_raters(table: pd.DataFrame, labels: Labels) -> Iterator[str]:
    """Yield the sentence on the median and the range of many raters' estimates."""
    of_tests = table[table.test.notna() & table.group.isna() & table.estimate.notna()]
    clauses = []
    for _, rows in list(of_tests.groupby(["measure", "state", "result"], dropna=False, sort=False))[:2]:
        first = rows.to_dict("records")[0]
        median, least, most = (
            _plain({"measure": first["measure"], "estimate": value}, "estimate")
            for value in rows.estimate.quantile([0.5, 0, 1], interpolation="nearest")
        )
        clauses.append(f"the median {labels.measure(first)} was {median} (range {least} to {most})")
    if clauses:
        yield f"Among the {of_tests.test.nunique():,} tests or raters, {listing(clauses)}."


def _by_subject(table: pd.DataFrame) -> list[tuple[tuple[str, str | None], list[Row]]]:
    """The table's rows, gathered by their setting of any covariates and by their test."""
    settings = table.columns[: table.columns.get_loc("measure")]

    def subject(row: Row) -> tuple[str, str | None]:
        return ", ".join(f"{name} = {row[name]}" for name in settings), label_of_test(row)

    return [(key, list(rows)) for key, rows in groupby(table.to_dict("records"), key=subject)]


def _sentence(parts: Sequence[str]) -> str:
    return f"{capitalised(', '.join(filter(None, parts)))}."


def _the(name: str) -> str:
    return name if name.startswith(("Youden's", "kappa")) else f"the {name}"


def _number(value: float, decimals: int, percent: bool) -> str:
    if pd.notna(value) and not isfinite(value):
        return "infinity" if value > 0 else "minus infinity"
    return numbers.number(100 * value, decimals - 2) if percent else numbers.number(value, decimals)


def _plain(row: Row, column: str) -> str:
    """One of a row's numbers, with no interval."""
    percent = term(row["measure"]).percent
    return _number(row[column], numbers.decimals_of(row), percent) + ("%" if percent else "")


def _test(row: Row) -> str:
    """What follows a comparison's interval: its p-value, or its posterior probability."""
    if "probability" in row:
        return f"; probability that the first is greater {numbers.probability(row['probability'])}"
    adjusted = "p_adjusted" in row
    if pd.isna(p := row["p_adjusted" if adjusted else "p_value"]):
        return ""
    return f"; {'Holm ' if adjusted else ''}{p_in_text(p)}"
