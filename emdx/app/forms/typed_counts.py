"""The grids into which counts are typed, and the table that each stands for."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from emdx.app.forms.fields import Field, Form

GRID = "grid"
"""Stands for a field's name, in a refusal that concerns the grid as a whole."""
_RESULTS = ("positive", "negative")
_TRUTHS = {"Diseased": "yes", "Healthy": "no", "Not verified": ""}
_LETTERS = "ABCD"
_GRADES = 7
_POPULATIONS = 4


class CountGrid(NamedTuple):
    """A table of fields, by the heading of each row. The `settings` stand above it."""

    text: str
    headings: Sequence[str]
    rows: Mapping[str, Sequence[Field]]
    settings: Sequence[Field] = ()

    @property
    def cells(self) -> list[Field]:
        return [cell for row in self.rows.values() for cell in row]


class Typed(NamedTuple):
    """What a grid stands for: a table's records, and each column's role."""

    records: list[dict[str, Any]]
    roles: dict[str, str]

    def as_csv(self) -> bytes:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(self.roles), extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.records)
        return text.getvalue().encode("utf-8-sig", errors="replace")


def _grid(
    name: str, text: str, rows: Sequence[str], headings: Sequence[str], *settings: Field, named: bool = False
) -> CountGrid:
    """A grid with a field for each row and heading. If it is `named`, its first column takes text."""
    cells = {
        row: [
            Field(f"{name}-{i}-{j}", f"{row}, {heading.lower()}", "text" if named and not j else "number")
            for j, heading in enumerate(headings)
        ]
        for i, row in enumerate(rows)
    }
    return CountGrid(text, headings, cells, settings)


def _filled(cells: Sequence[Field], form: Form) -> bool:
    return any(form.text(cell) for cell in cells)


def _size(name: str, label: str, sizes: Sequence[int], default: int) -> Field:
    return Field(name, label, "choice", str(default), choices={str(size): str(size) for size in sizes}, refreshes=True)


def _name(cell: Field, form: Form) -> str:
    """A name that was typed. The table can be downloaded, so one that a spreadsheet would run is refused."""
    if (name := " ".join(form.text(cell).split())).startswith(tuple("=+-@")):
        form.refuse(cell.name, "Start the name with a letter or a digit.")
    return name


# ---- One test against a gold standard


def _of_one_test(form: Form, truths: int = 3) -> CountGrid:
    text = "Type the number of subjects in each cell."
    return _grid("one-test", text, [f"Test {result}" for result in _RESULTS], list(_TRUTHS)[:truths])


def two_by_two(form: Form) -> dict[str, int]:
    """The four counts of a complete table, by the names of their arguments."""
    return dict(zip(("tp", "fp", "fn", "tn"), map(form.count, _of_one_test(form, 2).cells), strict=True))


def _one_test(grid: CountGrid, form: Form) -> Typed:
    cells = zip(product(_RESULTS, map(_TRUTHS.get, grid.headings)), grid.cells, strict=True)
    records = [{"test": result, "disease": truth, "n": form.count(cell)} for (result, truth), cell in cells]
    return Typed(records, {"test": "test", "disease": "truth", "n": "count"})


# ---- Patterns of several tests or readers


def _of_patterns(form: Form, noun: str = "Test", populations: int = _POPULATIONS) -> CountGrid:
    size = _size(f"how-many-{noun}", f"How many {noun.lower()}s", (2, 3, 4), 2 if populations > 1 else 3)
    letters = _LETTERS[: int(form.shown(size))]
    names = [Field(f"name-{noun}-{letter}", f"Name of {letter}", "text", f"{noun} {letter}") for letter in letters]
    signs = product("+\N{MINUS SIGN}", repeat=len(letters))
    rows = [" ".join(letter + sign for letter, sign in zip(letters, pattern, strict=True)) for pattern in signs]
    text = "Type the number of subjects with each pattern of results."
    if populations == 1:
        return _grid(f"{noun}-{len(letters)}", text, rows, ["Cases"], size, *names)
    text += " Use a column for each population that differs in prevalence, and leave the rest empty."
    headings = [f"Population {number + 1}" for number in range(populations)]
    return _grid(f"{noun}-{len(letters)}", text, rows, headings, size, *names)


def _patterns(grid: CountGrid, form: Form) -> Typed:
    names: list[str] = []
    for field in grid.settings[1:]:
        if (name := _name(field, form)).casefold() in ("", "n", "population", *map(str.casefold, names)):
            form.refuse(field.name, "Give it another name.")
        names.append(name)
    columns = zip(grid.headings, zip(*grid.rows.values(), strict=True), strict=True)
    used = {heading: cells for heading, cells in columns if _filled(cells, form)}
    records = [
        {"population": heading, **dict(zip(names, results, strict=True)), "n": form.count(cell)}
        for heading, cells in used.items()
        for results, cell in zip(product(_RESULTS, repeat=len(names)), cells, strict=True)
    ]
    groups = {"population": "group"} if len(used) > 1 else {}
    return Typed(records, {**groups, **dict.fromkeys(names, "test"), "n": "count"})


# ---- Positives among those tested


def _of_groups(form: Form) -> CountGrid:
    size = _size("how-many-groups", "How many rows", (1, 2, 3, 5, 10, 20), 1)
    text = (
        "One row is enough. Name the rows to get each group's prevalence too. If samples were pooled, count the pools, "
        "and give their size."
    )
    rows = [f"Row {number + 1}" for number in range(int(form.shown(size)))]
    return _grid(
        "groups", text, rows, ["Group (optional)", "Positive", "Tested", "Pool size (optional)"], size, named=True
    )


def _groups(grid: CountGrid, form: Form) -> Typed:
    rows = [row for row in grid.rows.values() if _filled(row, form)]
    named, pooled = (_filled([row[place] for row in rows], form) for place in (0, 3))
    records = []
    for group, of_positive, of_tested, of_size in rows:
        positive, tested = form.count(of_positive), form.count(of_tested)
        if positive > tested:
            form.refuse(of_tested.name, "This counts the positives too, so it cannot be fewer.")
        if named and not form.text(group):
            form.refuse(group.name, "Name every row, or none.")
        if pooled and not form.text(of_size):
            form.refuse(of_size.name, "Give every row's pool size, which is 1 for single samples.")
        shared = {"group": _name(group, form), "pool size": form.count(of_size, blank=1)}
        records += [
            {**shared, "test": "positive", "n": positive},
            {**shared, "test": "negative", "n": tested - positive},
        ]
    roles = ({"group": "group"} if named else {}) | ({"pool size": "pool"} if pooled else {})
    return Typed(records, {**roles, "test": "test", "n": "count"})


# ---- Grades against a gold standard


def _of_grades(form: Form) -> CountGrid:
    text = "For a rating, type the number of subjects at each grade, from the least suspicious. Leave spare rows empty."
    return _grid("grades", text, [f"Grade {grade + 1}" for grade in range(_GRADES)], list(_TRUTHS))


def _grades(grid: CountGrid, form: Form) -> Typed:
    records = [
        {"grade": grade, "disease": truth, "n": form.count(cell, blank=None if truth else 0)}
        for grade, row in enumerate(grid.rows.values(), 1)
        if _filled(row, form)
        for truth, cell in zip(_TRUTHS.values(), row, strict=True)
    ]
    return Typed(records, {"grade": "high", "disease": "truth", "n": "count"})


# ---- Several studies


def _of_studies(form: Form) -> CountGrid:
    size = _size("how-many-studies", "How many rows", (5, 10, 20, 40), 10)
    rows = [f"Study {number + 1}" for number in range(int(form.shown(size)))]
    headings = ["Name", "True positives", "False positives", "False negatives", "True negatives"]
    return _grid("studies", "Type each study's counts, and leave spare rows empty.", rows, headings, size, named=True)


def _studies(grid: CountGrid, form: Form) -> Typed:
    counts = ("tp", "fp", "fn", "tn")
    records = [
        {"study": _name(name, form) or heading, **dict(zip(counts, map(form.count, cells), strict=True))}
        for heading, (name, *cells) in grid.rows.items()
        if _filled([name, *cells], form)
    ]
    return Typed(records, {name: name for name in ("study", *counts)})


_GRIDS: dict[str, Callable[[Form], CountGrid]] = {
    "table": partial(_of_one_test, truths=2),
    "verification": _of_one_test,
    "complete": partial(_of_one_test, truths=2),
    "latent": _of_patterns,
    "prevalence": _of_groups,
    "score": _of_grades,
    "readers": partial(_of_patterns, noun="Reader", populations=1),
    "meta": _of_studies,
}
_TABLES = {
    "verification": _one_test,
    "complete": _one_test,
    "latent": _patterns,
    "prevalence": _groups,
    "score": _grades,
    "readers": _patterns,
    "meta": _studies,
}


def grid_for(question: str, form: Form) -> CountGrid | None:
    return _GRIDS[question](form) if question in _GRIDS else None


def table_in(question: str, form: Form) -> Typed:
    """The table that was typed into this question's grid."""
    grid = _GRIDS[question](form)
    if not _filled(grid.cells, form):
        form.refuse(GRID, "Type the counts here; or paste cells, or choose a file.")
        return Typed([], {})
    _refuse_hidden_rows(grid, form)
    return _TABLES[question](grid, form)


def _refuse_hidden_rows(grid: CountGrid, form: Form) -> None:
    """Rows that were filled in before the grid was made shorter must not be left out unseen."""
    name = grid.cells[0].name.removesuffix("0-0")
    rows = (
        key.removeprefix(name).partition("-")[0]
        for key, text in form.answers.items()
        if key.startswith(name) and text.strip()
    )
    if (last := max((int(row) + 1 for row in rows if row.isdecimal()), default=0)) > len(grid.rows):
        form.refuse(grid.settings[0].name, f"Row {last} is filled in. Show it again, and empty it to leave it out.")
