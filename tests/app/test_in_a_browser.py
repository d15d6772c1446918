"""Chromium goes through every question, from the data to the downloads, on a real server."""

import re
import time
import zipfile

import numpy as np
import pandas as pd
import psutil
import pytest

import emdx
from emdx.app.forms.questions import LISTED, QUESTIONS
from emdx.app.guards import MOST_BYTES
from tests.app.driving import run_shown, tables_in

pytestmark = pytest.mark.end_to_end
load = emdx.datasets.load
TABLE = {
    "Test positive, diseased": 45,
    "Test positive, healthy": 10,
    "Test negative, diseased": 5,
    "Test negative, healthy": 90,
}


def start(tab, question):
    tab.press(f"Start: {QUESTIONS[question].title}")


def assert_gives(tab, expected, data=None):
    """The workbook has the library's numbers, and both the call and the command that are shown give the same report."""
    report = tab.result()
    found = pd.read_excel(tab.download("The tables"), sheet_name="Estimates")
    columns = [name for name in found if re.match(r"Estimate|(Posterior m|M)edian|Lower|Upper", name)]
    np.testing.assert_allclose(found[columns], expected[["estimate", "lower", "upper"]], rtol=1e-6, atol=1e-9)
    assert f"{expected.estimate.iloc[-1]:.3f}" in report.locator("body").inner_text()
    with zipfile.ZipFile(tab.download("The figures")) as figures:
        assert len(figures.namelist()) == 2 * report.locator("figure").count() > 0
        assert figures.read("figure-1.png").startswith(b"\x89PNG")

    page = tab.download("The report").read_text(encoding="utf-8")
    folder = tab.download(data).parent if data else tab.folder / "downloads"
    for kind in ("python", "command"):
        (folder / "emdx-report.html").unlink()
        run_shown(tab.page.locator(f"#{kind}").inner_text(), folder, python=kind == "python")
        assert set(tables_in(page)) <= set(tables_in((folder / "emdx-report.html").read_text(encoding="utf-8")))


def test_one_table(tab):
    start(tab, "table")
    tab.fill({**TABLE, "Prevalence where the test will be used": "2%"})
    tab.press("Show the result")
    measures = ["prevalence", "sensitivity", "specificity", "ppv", "npv", "lr_positive", "lr_negative", "dor"]
    assert_gives(tab, emdx.two_by_two(tp=45, fp=10, fn=5, tn=90).estimates(measures, prevalence=0.02))
    assert tab.download("SVG", within=tab.result()).read_text().startswith("<?xml")


def test_only_some_were_verified(tab, tmp_path):
    data = load("clinic").rename(columns={"age": "Age (years)"})
    worded = data.assign(disease=data.disease.map({0: "benign", 1: "cancer"}).fillna("refused"))
    worded.to_excel(tmp_path / "my clinic.xlsx", index=False)
    start(tab, "verification")
    tab.choose_file(tmp_path / "my clinic.xlsx")
    tab.fill({"scan": "A test's result", "disease": "The gold standard", "Age (years)": "A covariate: a number"})
    tab.fill({"“benign”": "Healthy", "“cancer”": "Diseased", "“refused”": "Not verified"})
    tab.unfold("More options")
    tab.fill({"How to adjust for the covariates": "Doubly robust", "Confidence level": "0,9"})
    tab.press("Show the result")
    fit = emdx.fit_verification(load("clinic"), "scan", truth="disease", count="n", covariates="age", method="dr")
    assert_gives(tab, fit.estimates(level=0.9), "my clinic.xlsx")


def test_no_gold_standard_with_an_experts_opinion(tab):
    start(tab, "latent")
    minus, counts = "\N{MINUS SIGN}", (38, 2, 87, 35)
    patterns = ("A+ B+", f"A+ B{minus}", f"A{minus} B+", f"A{minus} B{minus}")
    tab.fill({"Name of A": "stool", "Name of B": "serology"})
    tab.fill({f"{pattern}, population 1": count for pattern, count in zip(patterns, counts, strict=True)})
    tab.press("Continue")
    tab.press("Show the result")
    tab.page.locator(".fault", has_text="What is known already").wait_for()

    opinions = {("Specificity", "stool"): (0.96, 0.9), ("Sensitivity", "serology"): (0.9, 0.7)}
    for (measure, test), (mode, above) in opinions.items():
        answers = {
            f"What is known of the {measure.lower()}": "An expert's opinion",
            "Most likely": mode,
            "This value": above,
        }
        tab.fill(answers, f"{measure} of {test}")
    curve = tab.page.get_by_role("group", name="Sensitivity of serology").locator("figure")
    curve.get_by_text("Most likely 0.9, and 95% sure that it is above 0.7. That is Beta(15.034, 2.5594).").wait_for()
    x, y = np.array([point.split(",") for point in curve.locator("polygon").get_attribute("points").split()], float).T
    assert x[y == 0].mean() / x.max() == pytest.approx(0.9, abs=0.005)

    tab.press("Show the result")
    priors = {
        f"{measure.lower()}:{test}": [float(f"{shape:.5g}") for shape in emdx.priors.from_mode(mode, above=above)]
        for (measure, test), (mode, above) in opinions.items()
    }
    data = {"stool": [1, 1, 0, 0], "serology": [1, 0, 1, 0], "n": counts}
    assert_gives(tab, emdx.fit_bayes(data, ["stool", "serology"], count="n", priors=priors).estimates(), "counts.csv")


def test_true_prevalence(tab):
    data = pd.DataFrame({"Region": ["north", "south"], "Reactors": [12, 61], "Cattle": [300, 410]})
    start(tab, "prevalence")
    tab.fill(
        {
            "Paste cells": True,
            "Cells from a spreadsheet, with the row of column names": data.to_csv(sep="\t", index=False),
        }
    )
    tab.press("Continue")
    tab.fill({"How many tested positive": 88, "Of how many known to be diseased": 100})
    tab.fill({"Reactors": "How many were positive", "Cattle": "How many were tested"})
    tab.fill({"Region": "A group, with its own prevalence"})
    tab.fill({"What is known of the specificity": "Its exact value", "The specificity": "99%"})
    tab.press("Show the result")
    fit = emdx.fit_prevalence(
        data, "Reactors", tested="Cattle", population="Region", sensitivity=(88, 100), specificity=0.99
    )
    assert_gives(tab, fit.estimates(), "pasted.tsv")


def test_a_score(tab, tmp_path):
    load("marker").to_parquet(tmp_path / "marker.parquet")
    start(tab, "score")
    tab.choose_file(tmp_path / "marker.parquet")
    tab.fill({"marker": "A score: high points to disease", "disease": "The gold standard, if any"})
    tab.fill({"Choose the cut-off": "To reach a sensitivity", "Of at least": "80%"})
    tab.press("Show the result")
    fit = emdx.fit_roc(load("marker"), "marker", truth="disease", count="n")
    assert_gives(tab, fit.estimates(), "marker.parquet")
    cutoff = pd.read_excel(tab.download("The tables"), sheet_name="Cut-off")
    assert cutoff["Cut-off"].item() == fit.cutoff(sensitivity=0.8, replicates=20).threshold.item()


def test_several_readers(tab, tmp_path):
    load("readers").to_stata(tmp_path / "readers.dta", write_index=False)
    start(tab, "readers")
    tab.choose_file(tmp_path / "readers.dta")
    tab.fill({"_case": "Which case was read", "reader": "Who read it", "reading": "The reading"})
    tab.fill({"“fracture”": "Positive", "“intact”": "Negative"})
    tab.press("Show the result")
    long = emdx.Long(load("readers"), subject="case", test="reader", result="reading")
    assert_gives(tab, emdx.fit_latent(long, levels={"reading": ["intact", "fracture"]}).estimates(), "readers.dta")


def test_several_studies_pasted_into_the_grid(tab):
    data = load("ultrasound").drop(columns="operator")
    paste = """(field, text) => {
        const clipboardData = new DataTransfer();
        clipboardData.setData("text", text);
        field.dispatchEvent(new ClipboardEvent("paste", {clipboardData, bubbles: true, cancelable: true}));
    }"""
    cells = data.to_csv(sep="\t", header=False, index=False)
    start(tab, "meta")
    tab.field("Study 1, name").evaluate(paste, cells)
    assert "18 rows and 5 columns, and do not fit" in tab.page.locator(".fault").inner_text()
    tab.fill({"How many rows": "20"})
    tab.field("Study 1, name").evaluate(paste, cells)
    tab.press("Continue")
    tab.press("Show the result")
    assert_gives(tab, emdx.fit_meta(data, study="study").estimates(), "counts.csv")


def test_planning(tab):
    start(tab, "plan")
    tab.fill({"Prevalence": "20%", "Sensitivity": 0.85, "Specificity": 0.8, "Of those who test negative": "30%"})
    tab.fill({"The aim": "To rule out a value", "The value to rule out": 0.7})
    tab.press("Show the result")
    design = emdx.Design(0.2, {"test": (0.85, 0.8)}, verification={1: 1, 0: 0.3})
    size = int(design.sample_size("sensitivity", power=0.8, null=0.7))
    assert f"needs {size:,} subjects" in tab.result().locator(".answer").inner_text()
    assert f"{size:,} subjects" in tab.download("The report").read_text(encoding="utf-8")
    assert pd.read_excel(tab.download("The tables")).Value[0] == size
    assert zipfile.ZipFile(tab.download("The figures")).namelist() == ["figure-1.svg", "figure-1.png"]
    for kind in ("python", "command"):
        printed = run_shown(tab.page.locator(f"#{kind}").inner_text(), tab.folder, python=kind == "python")
        assert str(size) in printed.replace(",", "").split()


@pytest.mark.parametrize("question", LISTED)
def test_an_example_runs_in_one_click_and_each_page_suits_a_phone(tab, question):
    unlabelled = """[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
        .filter((field) => !field.labels.length && !field.ariaLabel).length"""
    overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
    tab.page.set_viewport_size({"width": 360, "height": 740})
    tab.press(f"See an example: {QUESTIONS[question].title}")
    assert re.search(r"\d", tab.result().locator(".answer").inner_text())
    for step in ["Columns", "Data", "Question", None][not QUESTIONS[question].roles :]:
        assert (tab.page.evaluate(unlabelled), tab.page.evaluate(overflow)) == (0, 0)
        if step:
            tab.follow(re.compile(rf"\d\. {step}"))


def test_the_keyboard_alone_will_do(tab):
    keys = tab.page.keyboard
    while tab.page.evaluate("document.activeElement.value") != "table":
        keys.press("Tab")
    with tab.page.expect_navigation():
        keys.press("Enter")
    while tab.page.evaluate("document.activeElement.ariaLabel") != "Test positive, diseased":
        keys.press("Tab")
    for count in TABLE.values():
        keys.type(str(count))
        keys.press("Tab")
    keys.press("Enter")
    assert "sensitivity was 90.0%" in tab.result().locator(".answer").inner_text()


def test_two_tabs_keep_separate_studies(new_tab):
    tabs = {45: new_tab(), 15: new_tab()}
    for tab in tabs.values():
        start(tab, "table")
    for found, tab in tabs.items():
        tab.fill(TABLE | {"Test positive, diseased": found})
    for tab in tabs.values():
        tab.press("Show the result")
    for found, tab in tabs.items():
        tab.result()
        assert pd.read_excel(tab.download("The tables")).Estimate[1] == pytest.approx(found / (found + 5))


def test_going_back_loses_nothing(tab):
    tab.press(f"See an example: {QUESTIONS['readers'].title}")
    tab.result()
    tab.follow("Change something")
    tab.unfold("More options")
    tab.fill({"Confidence level": "80%"})
    tab.follow("1. Question")
    tab.press(f"Change to this: {QUESTIONS['meta'].title}")
    tab.follow("1. Question")
    tab.press(f"Change to this: {QUESTIONS['readers'].title}")
    tab.press("Continue")
    tab.press("Show the result")
    assert "80% CI" in tab.result().locator(".answer").inner_text()


def test_a_footer_for_one_file_does_not_drop_a_row_of_the_next(tab, tmp_path):
    (tmp_path / "with.csv").write_text("scan,n\n1,2\n0,3\nTotal,5\n")
    (tmp_path / "without.csv").write_text("scan,n\n1,2\n0,3\n0,7\n")
    start(tab, "verification")
    tab.choose_file(tmp_path / "with.csv")
    tab.fill({"Rows to leave out at the end": 1})
    tab.press("Continue")
    assert "1 row was left out" in tab.page.inner_text("main")
    tab.follow("2. Data")
    tab.choose_file(tmp_path / "without.csv")
    assert "without.csv has 3 rows" in tab.page.inner_text("main")


def test_the_browsers_back_button_shows_a_report_that_matches_its_code(tab):
    start(tab, "table")
    for found in (45, 15):
        tab.fill(TABLE | {"Test positive, diseased": found})
        tab.press("Show the result")
        tab.result()
        tab.follow("Change something")
    for _ in range(3):
        tab.page.go_back()
    assert "tp=15" in tab.page.locator("#python").inner_text()
    assert "sensitivity was 75.0%" in tab.result().locator(".answer").inner_text()


def test_a_long_fit_shows_progress_and_cancelling_it_frees_its_core(new_tab, served, tmp_path):
    rng = np.random.default_rng(0)
    diseased = rng.random(100_000) < 0.3
    scores = pd.DataFrame({name: rng.normal(diseased) for name in "abcd"})
    scores.assign(disease=np.where(rng.random(len(scores)) < 0.5, diseased, np.nan)).to_parquet(
        tmp_path / "large.parquet"
    )
    slow, other = new_tab(), new_tab()
    start(slow, "score")
    slow.choose_file(tmp_path / "large.parquet")
    slow.fill({**dict.fromkeys("abcd", "A score: high points to disease"), "disease": "The gold standard, if any"})
    slow.press("Show the result")
    slow.page.get_by_role("status").filter(has_text="Making the further tables").wait_for()

    other.press(f"See an example: {QUESTIONS['table'].title}")
    other.result()
    workers = served.workers()
    before = [sum(worker.cpu_times()[:2]) for worker in workers]
    time.sleep(1)
    busy = workers[np.argmax(np.subtract([sum(worker.cpu_times()[:2]) for worker in workers], before))]
    assert busy.status() == psutil.STATUS_RUNNING or busy.cpu_percent(1) > 0

    slow.press("Cancel")
    assert not busy.is_running()
    assert slow.field("a").input_value() == "high"


def test_a_file_that_is_too_large_is_never_sent(tab, tmp_path):
    (tmp_path / "large.csv").write_bytes(bytes(MOST_BYTES + 1))
    start(tab, "meta")
    tab.fill({"Choose a file": True})
    tab.page.locator("#file").set_input_files(tmp_path / "large.csv")
    tab.page.get_by_role("button", name="Continue").click()
    assert "The limit here is 50 MB" in tab.page.get_by_role("alert").inner_text()
