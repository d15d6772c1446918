"""Plots, the HTML report and saved tables."""

import html
import io
import json
import os
import re
import shutil
import subprocess

import matplotlib as mpl
import nbformat
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from nbclient import NotebookClient

import emdx
from emdx.report import saving, spreadsheets
from tests.helpers import cohort, table

AWKWARD = r"<script>alert(1)</script> $\x$"
COUNTS = [54, 27, 140, 32, 231, 166]
FLAGS = ["--test", "scan", "--truth", "disease", "--count", "n"]


@pytest.fixture(scope="module")
def awkward():
    return emdx.fit_verification(table(COUNTS, [AWKWARD]), AWKWARD, truth="disease", count="n")


@pytest.fixture(scope="module")
def adjusted():
    return emdx.fit_verification(cohort(), "t0", truth="disease", covariates="age + site")


def drawn(fit, kind, **options):
    ax = Figure().subplots()
    assert fit.plot(kind, ax=ax, **options) is ax.figure
    ax.figure.draw_without_rendering()
    return ax


def test_the_forest_plot_shows_corrected_and_verified_only_estimates(hepatic):
    before = dict(dict.items(mpl.rcParams))
    corrected, naive = drawn(hepatic, "forest").lines
    assert corrected.get_xdata().tolist() == hepatic.estimates().estimate.tolist()
    assert naive.get_xdata().tolist() == hepatic.bias().verified_only.tolist()
    assert dict(dict.items(mpl.rcParams)) == before


def test_each_plot_draws_the_right_numbers(hepatic, communities, adjusted):
    assert "Verified: 263\n231 diseased, 32 healthy" in [text.get_text() for text in drawn(hepatic, "flow").texts]
    prevalence, ppv = drawn(hepatic, "predictive").lines[0].get_data()
    assert ppv == pytest.approx(prevalence * 0.836467 / (prevalence * 0.836467 + (1 - prevalence) * 0.261602), abs=1e-5)
    ratios, sensitivity = drawn(hepatic, "sensitivity").lines[0].get_data()
    assert (ratios[0], ratios[-1], sensitivity[-1]) == pytest.approx((27 / 167, 194 / 54, 376.802 / 403.802), abs=1e-5)
    values, deviance = drawn(hepatic, "profile").lines[0].get_data()
    assert (values[deviance.argmin()], deviance.min()) == pytest.approx((0.836467, 0), abs=1e-5)
    assert ((deviance < 3.8415) == ((values > 0.78648) & (values < 0.88181))).all()
    assert len(drawn(communities, "convergence").lines[0].get_xdata()) == len(communities.history)
    assert drawn(communities, "residuals").get_yticklabels()[0].get_text().startswith("a and b")
    ages, found = drawn(adjusted, "covariate", at={"site": "east"}).lines[0].get_data()
    assert found[3] == pytest.approx(adjusted.estimates("sensitivity", at={"age": ages[3], "site": "east"}).estimate[0])
    sites = drawn(adjusted, "covariate", covariate="site").get_xticklabels()
    assert [label.get_text() for label in sites] == ["east", "north", "south"]


@pytest.mark.parametrize("kind", ["forest", "flow", "predictive", "sensitivity", "profile"])
def test_a_column_name_stays_text_in_plots(awkward, kind):
    assert any(r"$\x$" in text.get_text() for text in drawn(awkward, kind).findobj(Text))


@pytest.mark.parametrize(
    ("kind", "message"), [("forrest", "Did you mean"), ("convergence", "no EM"), ("covariate", "formula")]
)
def test_a_plot_that_does_not_suit_the_fit_says_so(hepatic, kind, message):
    with pytest.raises(emdx.DataError, match=message):
        hepatic.plot(kind)


def test_a_report_has_methods_references_and_a_call_that_reproduces_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table([14, 0, 59, 15, 9, 3]).to_csv("study.csv", index=False)
    fit = emdx.fit_latent("study.csv", ["scan"], truth="disease", count="n", control=emdx.Control(seed=3))
    page = html.unescape(fit.report("report.html", level=0.9).read_text())
    for expected in (
        "Warning (boundary)",
        "90% intervals were computed by profile",
        "Meng XL, Rubin DB (1991)",
        "jax 0.",
    ):
        assert expected in page
    fitting, asking = re.search(r"<pre>(.*)</pre>", page, re.S)[1].splitlines()
    again = eval(asking, {"fit": eval(fitting.removeprefix("fit = "))})
    pd.testing.assert_frame_equal(again, fit.estimates(level=0.9))
    with pytest.raises(emdx.DataError, match="is the input"):
        fit.report(tmp_path / "study.csv")


def test_a_page_and_a_workbook_in_memory_are_those_of_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = {"tp": 45, "fp": 10, "fn": 5, "tn": 90, "unverified_negative": 60}
    flags = [f"--{name.replace('_', '-')}={count}" for name, count in counts.items()]
    assert cli("table", *flags, "--bounds", "--report", "a.html", "--output", "a.xlsx")[0] == 0
    fit = emdx.two_by_two(**counts)
    further = {"bounds": fit.bounds()}
    tables = [
        re.findall("<table>.*?</table>", page, re.S)
        for page in (fit.to_html(tables=further), (tmp_path / "a.html").read_text())
    ]
    assert tables[0] == tables[1] != []
    ours, theirs = (
        pd.read_excel(book, sheet_name=None) for book in (io.BytesIO(fit.to_xlsx(tables=further)), "a.xlsx")
    )
    assert list(ours) == list(theirs) == ["Estimates", "Bounds", "Methods"]
    assert all(ours[name].equals(theirs[name]) for name in ours)


@pytest.mark.parametrize("name", ["cutoff", "anything"])
def test_a_further_table_under_the_wrong_name_is_refused(hepatic, name):
    with pytest.raises(emdx.DataError, match="table"):
        hepatic.to_html(tables={name: hepatic.bounds()})


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_report_in_a_browser_at_a_phones_width(awkward, tmp_path):
    awkward.report(tmp_path / "report.html")
    (tmp_path / "probe.html").write_text("""<iframe src="report.html" width="360" onload="
        const page = this.contentDocument;
        document.body.textContent = JSON.stringify({
            rows: [...page.querySelectorAll('tr')].map(row => row.innerText.trim().split(/\\t/)),
            pictures: [...page.images].map(image => image.naturalWidth),
            requests: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
            links: [...page.querySelectorAll('[src], [href]')].map(tag => (tag.src || tag.href).slice(0, 5)),
            scripts: page.scripts.length,
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe>""")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --no-proxy-server --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        ["chromium", *flags.split(), *offline, (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))
    assert ["Sensitivity", "0.836", "0.024", "0.786 to 0.882", "0.895"] in seen["rows"]
    assert [AWKWARD] in seen["rows"]
    assert [width > 100 for width in seen["pictures"]] == [True] * 4
    assert (seen["requests"], set(seen["links"]), seen["scripts"], seen["overflow"]) == ([], {"data:"}, 0, 0)


@pytest.mark.parametrize("name", ["=1+1", "{=1+1}"])
def test_saved_tables_keep_a_formula_as_text(cli, tmp_path, hepatic, name):
    table(COUNTS, [name]).to_csv(tmp_path / "study.csv", index=False)
    for target, more in (("out.csv", []), ("out.xlsx", ["--bounds"])):
        assert (
            cli(
                "verification", tmp_path / "study.csv", "--test", name, *FLAGS[2:], "--output", tmp_path / target, *more
            )[0]
            == 0
        )
    book, text = openpyxl.load_workbook(tmp_path / "out.xlsx"), pd.read_csv(tmp_path / "out.csv")
    assert (book.sheetnames, book["Estimates"]["B3"].value, book["Estimates"]["B3"].data_type) == (
        ["Estimates", "Bounds", "Methods"],
        name,
        "s",
    )
    assert text.test[1] == {"=1+1": "'=1+1", "{=1+1}": "{=1+1}"}[name]
    assert text.lower.tolist() == pytest.approx(hepatic.estimates().lower.tolist())


@pytest.mark.parametrize("flag", ["--output", "--report"])
def test_the_input_is_never_overwritten(cli, tmp_path, flag):
    table(COUNTS).to_csv(tmp_path / "study.csv", index=False)
    (tmp_path / "link.csv").symlink_to(tmp_path / "study.csv")
    before = (tmp_path / "study.csv").read_bytes()
    for target, message in (
        ("study.csv", "is the input"),
        ("link.csv", "is the input"),
        ("no/a.csv", "does not exist"),
    ):
        status, _, err = cli("verification", tmp_path / "study.csv", *FLAGS, flag, tmp_path / target)
        assert (status, message in err) == (2, True)
    assert (tmp_path / "study.csv").read_bytes() == before


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(emdx.DataError, match="No space left"):
        saving.write(tmp_path / "out.csv", b"new", None)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize("name", ["x;=1+1", 'x;"=1+1', "x\t@A1", "x\n+1"])
def test_a_csv_cell_stays_text_however_it_is_split(name):
    written = spreadsheets.csv({"estimates": pd.DataFrame({name: [name]})}).decode("utf-8-sig")
    assert not [cell for cell in re.split("[,;\t\n]", written) if cell.lstrip(' "').startswith(("=", "+", "@"))]
    assert written.replace("'", "").count(name.replace('"', '""')) == 2


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions_and_is_whole_when_synced(tmp_path, monkeypatch, mode):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size))
    (tmp_path / "a").touch()
    (tmp_path / "a").chmod(mode)
    before = (tmp_path / "a").stat().st_mode
    saving.write(tmp_path / "a", b"new", None)
    assert ((tmp_path / "a").stat().st_mode, synced) == (before, [3])


@pytest.mark.parametrize("flags", ["verification --test t0 --predict", "roc --score age --curve"])
def test_a_table_too_long_for_excel_is_refused_before_the_fit(cli, tmp_path, monkeypatch, flags):
    cohort(101).to_csv(tmp_path / "a.csv")
    arguments = [*flags.split(), tmp_path / "a.csv", "--truth", "disease", "--output", tmp_path / "a.xlsx"]
    assert cli(*arguments)[0] == 0
    monkeypatch.setattr(spreadsheets, "MAX_SHEET_ROWS", 100)
    for name in ("fit_verification", "fit_roc"):
        monkeypatch.setattr(emdx, name, lambda **_: pytest.fail("It was fitted."))
    status, _, message = cli(*arguments)
    assert (status, "Write a .csv" in message) == (2, True)


@pytest.mark.parametrize("kind", ["forest", "flow", "predictive", "covariate"])
def test_a_name_stays_text_on_the_users_own_axes(kind):
    names = {"t0": "scan_$_a_$", "age": "cost_$_vs_$"}
    data = cohort(300).rename(columns=names)
    fit = emdx.fit_verification(data, names["t0"], truth="disease", covariates=f"`{names['age']}`")
    ours, theirs = Figure().subplots(1, 2, sharey=True)
    theirs.tick_params(labelleft=True)
    title = ours.set_title(r"$\alpha$")
    fit.plot(kind, ax=ours).savefig(io.BytesIO())
    assert any("_$_" in text.get_text() for text in ours.findobj(Text))
    assert title.get_parse_math()


@pytest.mark.slow
def test_a_notebook_shows_figures_after_ours():
    cells = [
        "import emdx; fit = emdx.two_by_two(tp=40, fp=10, fn=8, tn=60); figure = fit.plot()",
        "from matplotlib import pyplot; lines = pyplot.plot([1, 2])",
        "figure = fit.plot('flow')",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=120, kernel_name="python3").execute()
    assert [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in notebook.cells] == [1, 1, 1]
