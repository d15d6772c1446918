"""The structure of a workbook: merged cells, errors, formulas and hidden sheets."""

import io
import re
import zipfile

import openpyxl
import pytest
import xlsxwriter
import xlwt

import emdx
from emdx.data.io import sheet_faults
from tests.helpers import codes

ROWS = [["scan", "disease", "n"], [1, 1, 231], [1, 0, 32], [1, None, 166], [0, 1, 27], [0, 0, 54], [0, None, 140]]


@pytest.fixture
def fit(tmp_path):
    def run(content, **options):
        (tmp_path / "book").write_bytes(content)
        return emdx.fit_verification(tmp_path / "book", "scan", truth="disease", count="n", **options)

    return run


def book(rows=ROWS, merged=(), hidden=None, **cells):
    made, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        made.active.append(row)
    for address, value in cells.items():
        made.active[address] = value
    for cell_range in merged:
        made.active.merge_cells(cell_range)
    if hidden is not None:
        sheet = made.create_sheet("backup")
        sheet.sheet_state = "hidden"
        for row in hidden:
            sheet.append(row)
    made.save(content)
    return content.getvalue()


def edited(content, pattern, replacement):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, re.sub(pattern, replacement, part) if "worksheets" in name else part)
    return result.getvalue()


def with_formula(result, elsewhere=0):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as made:
        sheet = made.add_worksheet()
        for place, row in enumerate(ROWS):
            sheet.write_row(place, 0, row)
        sheet.write_formula("B2", "=1*1", None, result)
        sheet.write_formula("F1", "=3+4", None, elsewhere)
        sheet.write_formula("B3", "=1*0", None, 0)
    return content.getvalue()


BY_TRUTH = [ROWS[0], ROWS[1], ROWS[4], ROWS[2], ROWS[5], ROWS[3], ROWS[6]]
SHIFTED = [[], [None, "Liver scans"], *([None, *row] for row in ROWS)]
MERGED = {
    "results": book(merged=["A2:A4", "A5:A7"]),
    "the truth": book(BY_TRUTH, ["B2:B3", "B4:B5", "B6:B7"]),
    "below a title, away from the corner": book(SHIFTED, ["B2:D2", "B4:B6", "B7:B9"]),
    "a tall header": book([ROWS[0], [], *ROWS[1:]], ["A1:A2", "B1:B2", "C1:C2"]),
    "two tiers": book([["scan", "Biopsy"], [None, "disease", "n"], *ROWS[1:]], ["A1:A2", "B1:C1"]),
    "wide cells": book([[row[0], None, *row[1:]] for row in ROWS], [f"A{row}:B{row}" for row in range(1, 8)]),
    "a legend beside the header": book(merged=["E1:G4"], E1="1 is positive"),
    "a note that outruns the table": book(merged=["D2:D30"], D1="remark", D2="one batch"),
}


@pytest.mark.parametrize("form", MERGED)
def test_merged_cells_fill_their_range(fit, hepatic, form):
    found = fit(MERGED[form])
    assert (found.loglik, found.to_dict("prevalence")["verified"]) == (hepatic.loglik, 344)
    assert re.search(r"sheet 'Sheet', with \d merged range", " ".join(found.summary().split()))


def test_a_range_may_hold_the_last_rows_alone(fit):
    found = fit(book(merged=["A7:A9", "C7:C9"]))
    assert found.to_dict("prevalence")["subjects"] == 650 + 2 * 140


def test_values_under_a_wide_heading_are_not_passed_over(fit):
    rows = [["scan", "n", "disease"], *([scan, n, None, truth] for scan, truth, n in ROWS[1:])]
    with pytest.raises(emdx.DataError, match="each named 'disease'"):
        fit(book(rows, ["C1:D1"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (book(B2="#REF!", B5="#REF!"), "'disease' has the error #REF! in cell B2 and 1 more"),
        (book(B4="#N/A"), "#N/A in cell B4"),
        (book(SHIFTED, C5="#DIV/0!"), "#DIV/0! in cell C5"),
        (book(C3="=4*8"), "'n' has a formula with no stored result in cell C3"),
        (with_formula(0, elsewhere=7), "no stored result in cell B2 and 1 more"),
        (with_formula(0), "no stored result in cell B2 and 1 more"),
        (edited(book(B4="NA", B5="#NAME?", B7="NA"), rb' r="[A-Z]*\d+"', b""), "#NAME\\? in cell B5"),
        (book([ROWS[0], ["=1", "=1", "=5"]]), "no stored result in cell A2"),
    ],
    ids=range(8),
)
def test_a_cell_with_no_value_is_refused_by_its_address(fit, content, message):
    with pytest.raises(emdx.DataError, match=message):
        fit(content)


def test_faults_that_do_not_bear_on_the_fit(fit, hepatic):
    empty_text = edited(book(B4="=X"), rb'<c r="B4">.*?</c>', b'<c r="B4" t="str"><f>""</f><v></v></c>')
    assert fit(empty_text).loglik == fit(with_formula(1)).loglik == hepatic.loglik
    assert fit(book(D1="other", D2="#REF!", D3="=1+1", D40="=1+1")).loglik == hepatic.loglik
    assert fit(book(H20="checked twice")).loglik == hepatic.loglik
    assert fit(book(SHIFTED, C1="#REF!")).loglik == hepatic.loglik
    for missing in (["#N/A"], {"disease": ["#N/A"]}):
        assert fit(book(B4="#N/A", B7="#N/A"), missing=missing).loglik == hepatic.loglik
    with pytest.raises(emdx.DataError, match="#REF! in cell B7"):
        fit(book(B4="#N/A", B7="#REF!"), missing=["#N/A"])


def test_a_footer_may_hold_formulas(tmp_path, hepatic):
    (tmp_path / "book").write_bytes(book(A8="Total", C8="=SUM(C2:C7)"))
    found = emdx.fit_verification(emdx.File(tmp_path / "book", footer=1), "scan", truth="disease", count="n")
    assert found.loglik == hepatic.loglik


def test_the_old_format(fit, hepatic):
    def old(error):
        made, content = xlwt.Workbook(), io.BytesIO()
        sheet = made.add_sheet("data", cell_overwrite_ok=True)
        for place, row in enumerate(ROWS):
            for column, value in enumerate(row):
                sheet.write(place, column, value)
        sheet.write_merge(1, 3, 0, 0, 1)
        if error == "formula":
            sheet.write(3, 1, xlwt.Formula("1*1"))
        elif error:
            sheet.row(3).set_cell_error(1, "#REF!")
        made.save(content)
        return content.getvalue()

    assert fit(old(False)).loglik == hepatic.loglik
    with pytest.raises(emdx.DataError, match="#REF! in cell B4"):
        fit(old(True))
    with pytest.raises(emdx.DataError, match="no stored result in cell B4"):
        fit(old("formula"))


def test_a_workbook_whose_cells_cannot_be_checked_warns(fit, monkeypatch):
    binary = io.BytesIO()
    with zipfile.ZipFile(binary, "w") as archive:
        archive.writestr("xl/workbook.bin", b"")
    unseen = sheet_faults.find(binary.getvalue(), "data")
    monkeypatch.setattr(sheet_faults, "find", lambda *_: unseen)
    assert codes(fit(book())) == ["unchecked_cells"]


def test_a_hidden_sheet_is_read_only_by_name(fit, hepatic):
    assert fit(book(hidden=ROWS[:5])).loglik == hepatic.loglik
    content = book([["Read me"]], hidden=ROWS)
    with pytest.raises(emdx.DataError, match="hidden sheet 'backup', name it in sheet="):
        fit(content)
    assert "sheet 'backup'" in " ".join(fit(content, sheet="backup").summary().split())
    with pytest.raises(emdx.DataError, match="no column 'disease'"):
        fit(book(B1="disease (final)", hidden=ROWS))
