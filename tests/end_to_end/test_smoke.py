"""One use of each library. CI runs this at the lowest versions declared too, with no other test dependency."""

import json

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter

import emdx

HEPATIC = emdx.datasets.load("hepatic")
COLUMNS = {"truth": "disease", "count": "n"}


def sensitivity(fit):
    return fit.estimates("sensitivity").estimate[0]


def write_workbook(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        rows = HEPATIC.sort_values("scan")[["scan", "disease", "n"]]
        sheet.write_row(0, 0, list(rows))
        for place, row in enumerate(rows.astype(object).where(rows.notna(), None).to_numpy(), 1):
            sheet.write_row(place, 1, row[1:])
        for scan in (0, 1):
            sheet.merge_range(1 + 3 * scan, 0, 3 + 3 * scan, 0, scan)


WORDED = HEPATIC.assign(scan=HEPATIC.scan.map({0: "négatif", 1: "positif"}))
LABELS = {"scan": {1: "no", 2: "yes"}}
WRITERS = {
    "csv": lambda path: WORDED.to_csv(path, encoding="cp1252"),
    "workbook": write_workbook,
    "parquet": lambda path: WORDED.astype({"scan": "category"}).to_parquet(path),
    "folder": lambda path: WORDED.to_parquet(path, partition_cols=["scan"]),
    "stata": lambda path: HEPATIC.assign(scan=HEPATIC.scan + 1).to_stata(path, value_labels=LABELS),
    "spss": lambda path: pyreadstat.write_sav(
        HEPATIC.assign(scan=HEPATIC.scan + 1), path, variable_value_labels=LABELS
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files(kind, tmp_path):
    WRITERS[kind](str(tmp_path / "study"))
    assert sensitivity(emdx.fit_verification(tmp_path / "study", "scan", **COLUMNS)) == pytest.approx(0.8365, abs=1e-4)


def test_arrow_and_em():
    data = pa.table(HEPATIC.drop(columns="scan")).append_column("scan", pa.array(list(WORDED.scan), pa.string_view()))
    assert sensitivity(emdx.fit_latent(data, "scan", **COLUMNS)) == pytest.approx(0.8365, abs=1e-4)


def test_formulas_and_scores():
    data = emdx.datasets.load("alzheimer")
    adjusted = emdx.fit_verification(data, "t1", covariates="t1 * C(over75)", method="dr", **COLUMNS)
    stratified = emdx.fit_verification(data, "t1", strata="over75", **COLUMNS)
    assert sensitivity(adjusted) == pytest.approx(sensitivity(stratified))
    area = emdx.fit_roc(HEPATIC, "scan", **COLUMNS).estimates().estimate.item()
    assert area == pytest.approx((0.8365 + 0.7384) / 2, abs=1e-4)


def test_nuts_and_arviz():
    fit = emdx.fit_bayes(HEPATIC, "scan", draws=200, **COLUMNS)
    assert float(fit.to_arviz().posterior["sensitivity:scan"].mean()) == pytest.approx(0.835, abs=0.01)


def test_the_command_and_its_files(cli, tmp_path):
    counts = "--tp 45 --fp 10 --fn 5 --tn 90 --measure sensitivity --json".split()
    status, printed, _ = cli("table", *counts, "--report", tmp_path / "a.html", "--output", tmp_path / "a.xlsx")
    assert (status, json.loads(printed)["estimates"][0]["estimate"]) == (0, pytest.approx(0.9))
    assert "0.900" in (tmp_path / "a.html").read_text(encoding="utf-8")
    assert pd.read_excel(tmp_path / "a.xlsx", engine="calamine")["Estimate"][0] == pytest.approx(0.9)
    assert "--unverified-positive" in cli("table", "--help")[1]
