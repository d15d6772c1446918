"""Files as people really save them give the result of a clean one; ambiguous ones say what settles them."""

import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import emdx
from emdx.data.io import arrow, files, workbooks
from tests.helpers import assert_same, codes, cohort, expanded, table

ROWS = ["gammagrafía,disease,n", "1,sí,231", "0,sí,27", "1,no,32", "0,no,54", "1,,166", "0,,140"]
CLEAN = "\n".join(ROWS) + "\n"
HEPATIC = table([54, 27, 140, 32, 231, 166], ["gammagrafía"])


def fit(data, **options):
    return emdx.fit_verification(data, "gammagrafía", **{"truth": "disease", "count": "n"} | options)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "study"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


CELLS = [[int(cell) if cell.isdecimal() else cell or None for cell in row.split(",")] for row in ROWS]
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace("\n1;", "\n1,0;").replace(";27", ";27,00"),
    "floats": CLEAN.replace("\n1,", "\n1.0,").replace("231", "231.0"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "padded with nulls": CLEAN.replace("0,no", "0,no\x00") + "\x00" * 40,
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.strip(),
    "title": "Liver scans, second look, 1972\n\nExported today\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n0", "\n\n,,\n \n0") + ",,\n",
    "empty columns": "".join(f",{row},,\n" for row in ROWS),
    "trailing delimiter": ROWS[0] + "\n" + ",\n".join(ROWS[1:]),
    "spaces": CLEAN.replace(",", " \u00a0, "),
    "quotes": "\n".join(",".join(f'"{cell}"' for cell in row.split(",")) for row in ROWS),
    "a stray full stop": CLEAN.replace("0,no", "0,no."),
    "capitals": CLEAN.upper(),
    "decomposed": CLEAN.replace("í", "i\u0301"),
    "signs": CLEAN.replace("\n1,", "\n+,").replace("\n0,", "\n-,"),
    "notes": "\n".join(f'{row},"two lines,\nand a ""quote"""' for row in ROWS),
    **{
        f"unverified as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "N/A", "#N/A", ".", "?", "not done")
    },
    "workbook": workbook(data=CELLS),
    "workbook with a title and notes": workbook(
        notes=[["Read me"]], data=[[], [None, "Scans"], *([None, *row] for row in CELLS)]
    ),
    "parquet": HEPATIC.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_result_of_a_clean_one(saved, hepatic, form):
    found = fit(saved(FORMS[form]))
    assert (found.loglik, found.warnings) == (hepatic.loglik, ())
    assert_same(found.estimates(interval="wald"), hepatic.estimates(interval="wald"), 0)


@pytest.mark.parametrize("form", ["utf-16", "workbook", "parquet"])
def test_standard_input(monkeypatch, hepatic, form):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS[form])))
    assert fit("-").loglik == hepatic.loglik


def test_sheets(saved, hepatic):
    path = saved(workbook(first=CELLS[:5], second=CELLS))
    assert fit(path, sheet="second").loglik == fit(path, sheet=1).loglik == hepatic.loglik
    with pytest.raises(emdx.DataError, match=r"several sheets.*sheet="):
        fit(path)
    with pytest.raises(emdx.DataError, match="Did you mean 'second'"):
        fit(path, sheet="secnd")
    with pytest.raises(emdx.DataError, match="no effect"):
        fit(saved(CLEAN), sheet="first")


def test_a_folder_of_parquet_files_is_read_by_column(tmp_path, hepatic, monkeypatch):
    HEPATIC.assign(site=["a", "b"] * 3, unread=[[1]] * 6).to_parquet(tmp_path, partition_cols=["site"])
    read, usual = [], arrow.to_series
    monkeypatch.setattr(arrow, "to_series", lambda column, field: read.append(str(field.type)) or usual(column, field))
    assert fit(tmp_path).loglik == hepatic.loglik
    assert read
    assert not any("list" in kind for kind in read)


def test_stata_and_spss_labels_and_declared_missing_values(tmp_path, hepatic):
    data = HEPATIC.rename(columns={"gammagrafía": "scan"}).assign(
        scan=lambda d: 2 - d.scan, disease=lambda d: d.disease + 1
    )
    labels = {"scan": {1: "Positivo", 2: "Negativo"}, "disease": {1: "No", 2: "Sí"}}
    data.to_stata(tmp_path / "a.dta", value_labels=labels, version=118)
    data.to_stata(tmp_path / "old.dta", value_labels=labels, version=114)
    labels["disease"][9] = "Sin biopsia"
    pyreadstat.write_sav(
        data.fillna(9), tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"disease": [9]}
    )
    for name in ("a.dta", "old.dta", "a.sav"):
        found = emdx.fit_verification(tmp_path / name, "scan", truth="disease", count="n")
        assert_same(found.estimates(), hepatic.estimates(), 0)
        assert "Positivo  positive" in found.summary()


def test_spss_without_its_library_says_how_to_install_it(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(emdx.DataError, match="pip install pyreadstat"):
        fit(saved(b"$FL2@(#)"))


def test_covariates_with_decimal_commas_and_categories_named_none_and_na(saved):
    data = cohort(600).round(3)
    awkward = data.assign(site=data.site.map({"east": "NA", "north": "None", "south": "Other"}))
    options = {"tests": "t0", "truth": "disease", "covariates": "age + site"}
    found = emdx.fit_verification(saved(awkward.to_csv(sep=";", decimal=",", index=False)), **options)
    assert_same(found.coefficients(), emdx.fit_verification(data, **options).coefficients())
    assert "site[T.None]" in set(found.coefficients().term)
    lines = data.to_csv(index=False).splitlines()
    lines[300] = lines[300].replace(str(data.age[299]), "unknown")
    with pytest.raises(emdx.DataError, match=r"'unknown' in row 301 of the file.*C\(age\)"):
        emdx.fit_verification(saved("\n".join(lines)), **options)


@pytest.mark.parametrize(
    ("content", "message", "settled", "subjects"),
    [
        (CLEAN.replace("231", '"1,231"'), r"row 2 of the file: '1,231'.*--decimal", {"decimal": "."}, 1650),
        (CLEAN.replace("231", "2.000"), r"row 2 of the file: '2.000'.*--decimal", {"decimal": ","}, 2419),
        (CLEAN + "Total,,650\n", r"Row 8 .*'Total'.*--footer", {"footer": 1}, 650),
        (CLEAN + ",,650\n", r"row 8 .*sum of the others.*--footer", {"footer": 1}, 650),
        (workbook(data=[*CELLS, ["Total", None, 650]]), r"Row 8 .*totals", {"footer": 1}, 650),
        (CLEAN + "\nSource: the archive\n", r"Row 9 .*1 cells.*--footer", {"footer": 1}, 650),
    ],
    ids=range(6),
)
def test_an_ambiguous_file_names_the_row_and_the_option_that_settles_it(saved, content, message, settled, subjects):
    with pytest.raises(emdx.DataError, match=message):
        fit(saved(content))
    assert fit(emdx.File(saved(content), **settled)).to_dict("prevalence")["subjects"] == subjects


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(f"{row},{row.split(',')[1]}" for row in ROWS), "Columns 2 and 4 are each named 'disease'"),
        (CLEAN.replace("0,no,54", "0,54"), "Row 5 .* has 2 cells, and the header 3"),
        (CLEAN.replace("0,no,54", "0,no,5,4"), "Row 5 .* has 4 cells"),
        (CLEAN.replace("0,no", '0,"no'), "Row 5 .* opens a quote"),
        (CLEAN.replace(",,", ",-,"), "'-' .* may mean 'not done'"),
        ("", "is empty"),
        (ROWS[0], "no rows"),
        (b"\x1f\x8b\x08\x00\x00\x00abcdefghijklmnopqrstuvwxyz", "is not a CSV"),
        (FORMS["workbook"][:200], "Cannot read .* as a workbook"),
        (FORMS["parquet"][:200], "Cannot read .* as Parquet"),
        (b"<stata_dta><header>", "Cannot read .* as Stata"),
        (b"$FL2@(#)", "Cannot read .* as SPSS"),
        ("a," * 10_001, "limit is 10,000"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(emdx.DataError, match=message):
        fit(saved(content))


def test_limits_on_size(saved, monkeypatch):
    far = openpyxl.Workbook()
    far.active["A1"], far.active["NTP1048576"], content = "scan", 1, io.BytesIO()
    far.save(content)
    with pytest.raises(emdx.DataError, match="stray cell"):
        fit(saved(content.getvalue()))
    unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(FORMS["workbook"])).infolist())
    monkeypatch.setattr(workbooks, "MAX_UNPACKED", unpacked - 1)
    with pytest.raises(emdx.DataError, match="unpacks to over"):
        fit(saved(FORMS["workbook"]))
    monkeypatch.setattr(files, "MAX_BYTES", 50)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    for source in (saved(CLEAN), "-"):
        with pytest.raises(emdx.DataError, match="which is the limit"):
            fit(source)


def test_an_unused_column_of_counts_warns():
    assert "unused_counts" in codes(fit(HEPATIC, count=None))
    assert "count='pacientes'" in fit(HEPATIC.rename(columns={"n": "pacientes"}), count=None).warnings[0].message
    rows = expanded(HEPATIC).assign(n=np.arange(650), age=pd.Series(np.arange(650) % 70))
    assert codes(fit(rows, count=None)) == []


def test_a_guessed_encoding_is_named(saved):
    assert "encoding was guessed to be cp1252" in " ".join(fit(saved(FORMS["cp1252"])).summary().split())
    assert "guessed" not in fit(emdx.File(saved(FORMS["cp1252"]), encoding="cp1252")).summary()
    assert "guessed" not in fit(saved(FORMS["utf-16"])).summary()


def test_a_stray_byte_in_a_note_spoils_no_other_column(saved, hepatic):
    noted = "".join(f"{row},café\n" for row in ROWS).encode()
    assert fit(saved(noted[:-3] + b"\xe9\n")).loglik == hepatic.loglik
