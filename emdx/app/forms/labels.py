"""What each label of a test, a gold standard or a score means: the fields that ask, and the arguments that say it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from emdx.app.forms.columns import AssignedColumn, Columns
from emdx.app.forms.fields import Field, Form, Panel, Section, key_for

HEADING = "How the labels are read"
SCORES = ("high", "low")
_MOST_CODES = 6
"""A test with more different numbers than this is cut at a threshold, and not sorted label by label."""
_OF_A_TEST = {"negative": "Negative", "positive": "Positive", "indeterminate": "Indeterminate", "empty": "Not done"}
_OF_THE_TRUTH = {"negative": "Healthy", "positive": "Diseased", "empty": "Not verified"}
_AMONG_NUMBERS = {"empty": "Not done", "<": "Below a limit", ">": "Above a limit"}
_COMPARISONS = {">=": "At or above", ">": "Above", "<=": "At or below", "<": "Below"}
_LIMIT_OR_TITRE = re.compile(r"([<>≤≥]=?\s*)?(1\s*[:/]\s*)?[+-]?[\d., ]*\d")
_TITRE = re.compile(r"(?:([<>])\s*)?1\s*:\s*(\d+)")

Arguments = dict[str, dict[str, Any]]
"""`levels`, `missing`, `positive` and `censored`, each by column."""


def _field(column: AssignedColumn, value: Any, purpose: str, choices: dict[str, str]) -> Field:
    """The choice of what one label means. It starts as emdx would read it."""
    shown = "Empty cells" if value.label == "" else f"“{value.label}”"
    label = f"{shown} ({value.rows:,} {'row' if value.rows == 1 else 'rows'})"
    default = value.read_as if value.read_as in choices else ""
    return Field(f"{purpose}-{key_for(column.key, value.label)}", label, "choice", default, choices=choices)


def _words(column: AssignedColumn) -> list[Any]:
    """The column's labels that are neither numbers, limits nor titres."""
    labels = column.preview.labels
    return [value for value in labels if isinstance(value.label, str) and not _LIMIT_OR_TITRE.fullmatch(value.label)]


def _code_for_none(column: AssignedColumn) -> Field:
    return Field(f"code-{column.key}", "A code for no result", "text", help="If there is one, such as 999.")


def _merged(labels: list[Any]) -> Any:
    return labels[0] if len(labels) == 1 else labels


def _sorted_by_choice(fields: list[tuple[Any, Field]], form: Form) -> defaultdict[str, list[Any]]:
    """The labels that were given each choice. Those that emdx itself takes for empty are left out of "empty"."""
    by_choice = defaultdict(list)
    for value, field in fields:
        if not (choice := form.choice(field)) == "empty" == value.read_as:
            by_choice[choice].append(value.label)
    return by_choice


@dataclass(frozen=True)
class _ByLabel:
    """A test or a gold standard with a few labels, each of which is given a meaning."""

    column: AssignedColumn

    @property
    def choices(self) -> dict[str, str]:
        return _OF_THE_TRUTH if self.column.role == "truth" else _OF_A_TEST

    @property
    def fields(self) -> list[tuple[Any, Field]]:
        return [(value, _field(self.column, value, "label", self.choices)) for value in self.column.preview.labels]

    def panel(self) -> Panel:
        if not self.column.preview.complete:
            return Panel(self.column.name, (), "It has too many different values to list.")
        return Panel(self.column.name, tuple(field for _, field in self.fields))

    def read(self, form: Form, arguments: Arguments) -> None:
        name = self.column.name
        if not self.column.preview.complete:
            form.refuse(self.column.field.name, "This column has too many different values to be a result.")
            return
        if all(form.choice(field) == value.read_as for value, field in self.fields):
            return
        chosen = _sorted_by_choice(self.fields, form)
        arguments["missing"][name] += chosen["empty"]
        if chosen["negative"] and chosen["positive"]:
            sides = (chosen[meaning] for meaning in ("negative", "positive", "indeterminate"))
            arguments["levels"][name] = [_merged(side) for side in sides if side]
        elif not chosen[""] and any(form.shown(field) not in ("empty", value.read_as) for value, field in self.fields):
            sides_in_words = f"“{self.choices['negative']}” and one as “{self.choices['positive']}”"
            form.refuse(self.fields[-1][1].name, f"Mark at least one label as {sides_in_words}.")


@dataclass(frozen=True)
class _ByThreshold:
    """A test or a gold standard whose numbers are cut in two."""

    column: AssignedColumn

    @property
    def rule(self) -> tuple[Field, Field]:
        positive = "Diseased" if self.column.role == "truth" else "Positive"
        return (
            Field(f"side-{self.column.key}", f"{positive} when the number is", "choice", choices=_COMPARISONS),
            Field(f"threshold-{self.column.key}", "This threshold"),
        )

    @property
    def fields(self) -> list[tuple[Any, Field]]:
        choices = {key: _ByLabel(self.column).choices[key] for key in ("negative", "positive", "empty")}
        return [(value, _field(self.column, value, "label", choices)) for value in _words(self.column)]

    def panel(self) -> Panel:
        return Panel(self.column.name, (*self.rule, *(field for _, field in self.fields), _code_for_none(self.column)))

    def read(self, form: Form, arguments: Arguments) -> None:
        name, (side, threshold), chosen = self.column.name, self.rule, _sorted_by_choice(self.fields, form)
        arguments["positive"][name] = f"{form.choice(side)}{form.number(threshold):.15g}"
        arguments["missing"][name] += [*chosen["empty"], *filter(None, [form.text(_code_for_none(self.column))])]
        if chosen["negative"] or chosen["positive"]:
            arguments["levels"][name] = [chosen["negative"], *filter(None, [chosen["positive"]])]


@dataclass(frozen=True)
class _AsNumbers:
    """A score that is read as numbers. A word among them is no result, or stands for a limit."""

    column: AssignedColumn

    @property
    def fields(self) -> Iterator[tuple[Any, Field, Field]]:
        for value in _words(self.column):
            if value.read_as != "empty":
                meaning = _field(self.column, value, "word", _AMONG_NUMBERS)
                yield value, meaning, Field(f"limit-{meaning.name}", "That limit", when=(meaning.name, "<", ">"))

    def panel(self) -> Panel:
        of_words = [field for _, *fields in self.fields for field in fields]
        text = "It is read as numbers. A cell such as <10 is read as a limit."
        return Panel(self.column.name, (*of_words, _code_for_none(self.column)), text)

    def read(self, form: Form, arguments: Arguments) -> None:
        name = self.column.name
        arguments["missing"][name] += filter(None, [form.text(_code_for_none(self.column))])
        for value, meaning, limit in self.fields:
            if (choice := form.choice(meaning)) == "empty":
                arguments["missing"][name].append(value.label)
            elif choice:
                arguments["censored"].setdefault(name, {})[value.label] = f"{choice}{form.number(limit):.15g}"


def _by_dilution(values: list[Any]) -> list[Any] | None:
    """The labels from the lowest titre to the highest; None unless all are titres, such as 1:40 or <1:10."""
    places = {}
    for value in values:
        if not (titre := _TITRE.fullmatch(str(value.label))):
            return None
        places[value.label] = int(titre[2]), ("<", None, ">").index(titre[1])
    return sorted(values, key=lambda value: places[value.label])


@dataclass(frozen=True)
class _AsGrades:
    """A score in words, which the user puts in order. Titres start in theirs."""

    column: AssignedColumn

    @property
    def fields(self) -> list[tuple[Any, Field]]:
        values = [value for value in self.column.preview.labels if value.read_as != "empty"]
        choices = {**{str(grade): f"Grade {grade}" for grade in range(1, len(values) + 1)}, "empty": "Not done"}
        titres = _by_dilution(values)
        return [
            (value, replace(_field(self.column, value, "grade", choices), default=str(grade) if titres else ""))
            for grade, value in enumerate(titres or values, 1)
        ]

    def panel(self) -> Panel:
        text = "Put the labels in order, from grade 1 for the lowest. Two labels may share a grade."
        return Panel(self.column.name, tuple(field for _, field in self.fields), text)

    def read(self, form: Form, arguments: Arguments) -> None:
        chosen = _sorted_by_choice(self.fields, form)
        grades = sorted((grade for grade in chosen if grade.isdecimal()), key=int)
        arguments["missing"][self.column.name] += chosen["empty"]
        arguments["levels"][self.column.name] = [_merged(chosen[grade]) for grade in grades]


def _readers(columns: Columns) -> Iterator[_ByLabel | _ByThreshold | _AsNumbers | _AsGrades]:
    """Yield the way in which each column of results is read."""
    for column in columns.having("test", "reading", "truth", *SCORES):
        preview = column.preview
        if column.role in SCORES:
            graded = columns.having("truth") and preview.complete and not preview.numeric
            yield _AsGrades(column) if graded else _AsNumbers(column)
        else:
            codes = sum(value.read_as != "empty" for value in preview.labels)
            is_measured = preview.numeric and (not preview.complete or codes > _MOST_CODES)
            yield _ByThreshold(column) if is_measured else _ByLabel(column)


def section(columns: Columns) -> Section:
    text = "Check each one, and change any that is wrong."
    if counts := columns.name("count"):
        text += f" A row stands for as many subjects as “{counts}” says."
    return Section(HEADING, tuple(reader.panel() for reader in _readers(columns)), text)


def arguments_for(columns: Columns, form: Form, errors_are_empty: bool) -> Arguments:
    """The arguments that make emdx read the labels as the form says, without those that would say nothing."""
    arguments: Arguments = {"levels": {}, "missing": defaultdict(list), "positive": {}, "censored": {}}
    for reader in _readers(columns):
        reader.read(form, arguments)
    arguments["positive"] |= dict.fromkeys(columns.names("low"), "low")
    for column in columns.used if errors_are_empty else []:
        arguments["missing"][column.name].append("#N/A")
    arguments["missing"] = {name: labels for name, labels in arguments["missing"].items() if labels}
    return {name: by_column for name, by_column in arguments.items() if by_column}
