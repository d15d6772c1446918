"""Find the error cells, and the formulas with no stored result, which calamine reads as empty."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from emdx.data.io.faults import Fault

_SUSPECT = re.compile(rb"""t\s*=\s*["']e["']|<(?:\w+:)?f[\s>/]""")
"""Matches an error cell or a formula in a sheet's XML. A sheet with neither need not be parsed."""
_XLWT_SIGNATURE = b"\x5c\x00\x70\x00None"
"""The start of the record in which xlwt writes "None" as the name of the user who saved the file."""
_ADDRESS = re.compile(r"\$?([A-Za-z]+)\$?(\d+)")


def column_number(letters: str) -> int:
    """The number of a spreadsheet column from its letters: A is 1, and AA is 27."""
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))


def find(content: bytes, sheet: str) -> list[Fault] | None:
    """The faulty cells of the named sheet; or None for a kind of workbook, such as .xlsb, that hides them."""
    if not content.startswith(b"PK"):
        return list(_in_xls(content, sheet))
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name.casefold().replace("\\", "/"): name for name in archive.namelist()}
        if "xl/workbook.xml" not in members:
            return None
        book = _elements(archive.read(members["xl/workbook.xml"]))
        links = _elements(archive.read(members["xl/_rels/workbook.xml.rels"]))
        link = next(attributes["id"] for tag, attributes in book if tag == "sheet" and attributes["name"] == sheet)
        target = next(attributes["Target"] for _, attributes in links if attributes.get("Id") == link)
        path = posixpath.normpath(posixpath.join("/xl", target.removeprefix("xl/"))).lstrip("/")
        xml = archive.read(members[path.casefold()])
    uncalculated = any(attributes.get("fullCalcOnLoad") in ("1", "true") for _, attributes in book)
    return _Cells().faults(xml, uncalculated) if _SUSPECT.search(xml) else []


def _elements(xml: bytes) -> list[tuple[str, dict[str, str]]]:
    """Each element's tag and attributes, without their namespaces."""
    return [
        (element.tag.rpartition("}")[2], {key.rpartition("}")[2]: value for key, value in element.items()})
        for element in ElementTree.fromstring(xml).iter()
    ]


class _Cells:
    """One pass over a sheet's XML. A row or cell with no address follows the one before it.

    `found` holds the certain faults, `zeros` the formulas whose stored result is 0, and `calculated` the columns in
    which some formula has another result. In the XML, c is a cell, f its formula, and v or t its value.
    """

    def __init__(self) -> None:
        self.row = self.column = -1
        self.tag = self.kind = self.value = ""
        self.formula = False
        self.calculated: set[int] = set()
        self.found: list[Fault] = []
        self.zeros: list[Fault] = []

    def faults(self, xml: bytes, uncalculated: bool) -> list[Fault]:
        """The sheet's faults, by row and column. `uncalculated` says that the workbook asks to be recalculated."""
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(xml, True)
        # XlsxWriter stores 0 for every formula, and asks whoever opens the file to calculate them.
        placeholders = [fault for fault in self.zeros if uncalculated and fault.column not in self.calculated]
        return sorted(self.found + placeholders, key=lambda fault: fault[:2])

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.tag = tag.rpartition(":")[2]
        if self.tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 2)) - 1, -1
        elif self.tag == "c":
            self.kind, self.value, self.formula = attributes.get("t", ""), "", False
            self.column += 1
            if address := _ADDRESS.fullmatch(attributes.get("r", "")):
                self.row, self.column = int(address[2]) - 1, column_number(address[1]) - 1
        elif self.tag == "f":
            self.formula = True
        elif self.tag == "v" and self.kind == "str":
            # Text may be empty, as from =IF(A1, 1, "").
            self.value = " "

    def _text(self, text: str) -> None:
        if self.tag in ("v", "t"):
            self.value += text

    def _end(self, tag: str) -> None:
        self.tag = ""
        if tag.rpartition(":")[2] != "c":
            return
        if self.kind == "e":
            self.found.append(Fault(self.row, self.column, self.value.strip() or None))
        elif self.formula and self.value in ("", "0"):
            (self.zeros if self.value else self.found).append(Fault(self.row, self.column, None))
        elif self.formula:
            self.calculated.add(self.column)


def _in_xls(content: bytes, name: str) -> Iterator[Fault]:
    """The faulty cells of the named sheet of an .xls workbook."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO())
        sheet: Any = book.sheet_by_name(name)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError) as error:
        raise ValueError(error) from None
    by_xlwt = _XLWT_SIGNATURE in content[:4096]
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield Fault(row, column, xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR"))
            # xlwt stores empty text for every formula.
            elif kind == xlrd.XL_CELL_TEXT and by_xlwt and not sheet.cell_value(row, column):
                yield Fault(row, column, None)
