"""Tables as a workbook for a reader, or as a CSV file for a program. Users' text stays text in both."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from emdx.core.vocabulary import Labels, capitalised, term
from emdx.errors import DataError, where_explained
from emdx.report import grids, of_intervals
from emdx.report.table_words import header, words_for

MAX_SHEET_ROWS = 2**20 - 1
"""The rows of an Excel sheet, less one for the header."""
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+@-])""")
"""Matches each place where a spreadsheet could start a cell, if what follows would be read as a formula."""
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z0-9])")
_WIDEST = 60
"""The most characters that a column is made wide enough for."""


def check_length(name: str, rows: int) -> None:
    if rows > MAX_SHEET_ROWS:
        raise DataError(
            f"The table of {name} has {rows:,} rows, and an Excel sheet holds {MAX_SHEET_ROWS:,}. Write a .csv file."
        )


def csv(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """The tables with their keys as they are. A first column tells several apart."""
    plain = {name: table.astype(object).map(_inert).rename(columns=_inert) for name, table in tables.items()}
    whole = next(iter(plain.values()))
    if len(plain) > 1:
        whole = pd.concat(plain, names=["table"]).reset_index(level=0, allow_duplicates=True)
    # The mark makes Excel read accents as UTF-8.
    return whole.to_csv(index=False).encode("utf-8-sig")


def workbook(
    tables: Mapping[str, pd.DataFrame],
    warnings: Sequence[Mapping[str, str]],
    methods: str,
    level: float,
    labels: Labels,
) -> bytes:
    """A workbook in the reader's words, with a sheet for each table, one for any warnings, and one for the methods."""
    if warnings:
        explained = [{**each, "message": f"{each['message']} {where_explained(each['code'])}"} for each in warnings]
        tables = {**tables, "warnings": pd.DataFrame(explained)}
    tables = {**tables, "methods": pd.DataFrame({"sentence": _SENTENCE_END.split(methods)})}
    book = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with pd.ExcelWriter(book, engine="xlsxwriter", engine_kwargs={"options": options}) as writer:
        for name, table in tables.items():
            check_length(name, len(table))
            # Excel allows no question mark in a sheet's name.
            title = words_for(name, table).title.removesuffix("?")
            _write_sheet(writer, title, _for_a_reader(name, table, level, labels))
    return book.getvalue()


def _for_a_reader(name: str, table: pd.DataFrame, level: float, labels: Labels) -> pd.DataFrame:
    """The table with words for its keys, and without the labelling columns that no row uses."""
    words, table = words_for(name, table), grids.in_words(name, table, labels)
    if "measure" in words.columns:
        table = table.assign(
            measure=[capitalised(term(measure).name) for measure in table.measure],
            state=[None if state is None else labels.bare_states[state] for state in table.state],
        )
        table = table.drop(columns=[key for key in ("test", "group", "state", "result") if table[key].isna().all()])
        if "interval" in table:
            table["interval"] = table.interval.map(of_intervals.METHODS)
    return table.rename(columns=lambda column: header(words, column, level))


def _write_sheet(writer: pd.ExcelWriter, title: str, table: pd.DataFrame) -> None:
    """Write one table, with columns that are wide enough to read. Cells keep all their digits."""
    sheet = writer.book.add_worksheet(title)
    # Even with strings_to_formulas off, xlsxwriter would take {=...} for an array formula.
    sheet.add_write_handler(str, _write_text)
    table.to_excel(writer, sheet_name=title, index=False, freeze_panes=(1, 0))
    sheet.set_row(0, None, writer.book.add_format({"bold": True}))
    wrapped = writer.book.add_format({"text_wrap": True})
    # Small numbers, such as p-values, would otherwise show as 0.000.
    rounded = writer.book.add_format({"num_format": "[>=0.001]0.000;[<=-0.001]-0.000;General"})
    for place, (name, values) in enumerate(table.items()):
        numeric = values.dtype.kind == "f"
        width = max([10, len(str(name)), *([] if numeric else (len(str(value)) for value in values[:100]))])
        sheet.set_column(place, place, min(width, _WIDEST) + 2, rounded if numeric else wrapped)


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> Any:
    """An xlsxwriter handler that writes a string as literal text. For "" it returns None, to get the default."""
    return sheet.write_string(row, column, text, style) if text else None


def _inert(cell: Any) -> Any:
    """A CSV cell with an apostrophe before any text that a spreadsheet would run as a formula.

    A spreadsheet that splits on semicolons or tabs starts a cell after each of those, and after a line break, so those
    places are guarded too.
    """
    return _FORMULA.sub("'", cell) if isinstance(cell, str) and len(cell) > 1 else cell
