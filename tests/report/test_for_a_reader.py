"""A report and a workbook are in the reader's words, and a report opens with the answer."""

import base64
import html
import io
import re
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
from PIL import Image

import emdx
from emdx.core.vocabulary import TERMS
from emdx.inference.measures import MEASURES
from emdx.report import bibliography
from tests.helpers import table

KEYS = re.compile(r"\b(?:p_value|std_error|over_one_\w+|lr_\w+|ppv|npv|auc|corrected_\w+|state [0-9]|failed 0|r_hat)\b")


def report_of(fit, folder, **options):
    return fit.report(folder / "report.html", **options).read_text(encoding="utf-8")


def visible(page):
    """The report's text, up to the call that reproduces it."""
    body = page.split("<body>")[1].split("<h2>To reproduce")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def answer(page):
    return html.unescape(re.search(r'<p class="answer">(.*?)</p>', page, re.S)[1])


def test_every_measure_has_its_words():
    assert set(MEASURES) <= set(TERMS)


def test_a_report_opens_with_the_published_results(hepatic, tmp_path):
    opening = answer(report_of(hepatic, tmp_path))
    assert "650 subjects. Of those, 344 (52.9%) had the gold standard" in opening
    assert "prevalence was 69.3% (95% CI 64.5% to 74.0%)" in opening
    assert "the sensitivity was 83.6% (78.6% to 88.2%), the specificity 73.8% (65.8% to 80.9%)" in opening
    assert f"the sensitivity at {231 / 258:.1%} and the specificity at {54 / 86:.1%}" in opening


def test_the_opening_follows_the_options(hepatic, tmp_path):
    options = {"level": 0.9, "prevalence": 0.1}
    (row,) = hepatic.estimates("ppv", **options).itertuples()
    opening = answer(report_of(hepatic, tmp_path, measures="ppv", **options))
    assert f"positive predictive value was {row.estimate:.1%} (90% CI {row.lower:.1%} to {row.upper:.1%})" in opening
    assert "sensitivity was" not in opening


def test_estimates_that_must_not_be_reported_are_flagged_before_they_are_given(tmp_path):
    control = emdx.Control(max_iterations=2)
    fit = emdx.fit_latent(
        emdx.datasets.load("communities"), ["a", "b"], count="n", population="community", control=control
    )
    page = report_of(fit, tmp_path)
    assert answer(page).startswith("Do not report these estimates")
    assert page.index("warnings.md#not_converged") < page.index("<h2>Data")


def test_each_figure_can_be_saved_as_svg_and_at_300_dpi(hepatic, tmp_path):
    page = report_of(hepatic, tmp_path)
    files = re.findall(r'download="figure-\d\.(\w+)" href="data:[^,]*,([^"]*)"', page)
    assert [suffix for suffix, _ in files] == ["svg", "png"] * page.count("<figure>")
    drawing, picture = (base64.b64decode(content) for _, content in files[:2])
    inches = float(ElementTree.fromstring(drawing).get("width").removesuffix("pt")) / 72
    with Image.open(io.BytesIO(picture)) as opened:
        assert (opened.info["dpi"][0], opened.width) == pytest.approx((300, 300 * inches), abs=1)


def test_no_flow_is_drawn_where_nobody_was_verified(hepatic, communities, tmp_path):
    captions = [re.findall(r'alt="([^"]*)"', report_of(fit, tmp_path)) for fit in (hepatic, communities)]
    assert [any("flow" in caption.lower() for caption in of_fit) for of_fit in captions] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "latent elisa --test od --test pcr --continuous od=lognormal --cutoff youden --cutoff-replicates 50 --check",
        "verification alzheimer --test t1 --test t2 --truth disease --count n --compare t1,t2 --bounds --bias "
        "--homogeneity --best-rule --combine series --measure lr_positive,ppv",
        "bayes cows --test elisa --test pcr --test culture --draws 500 --check --prior-sensitivity",
        "roc marker --score marker --truth disease --count n --cutoff youden --partial-auc 0.2 --coefficients",
    ],
    ids=lambda command: command.split()[0],
)
def test_no_key_reaches_the_reader_and_every_further_table_says_how_to_read_it(cli, tmp_path, command):
    name, dataset, *flags = command.split()
    (tmp_path / "data.csv").write_text(emdx.datasets.as_csv(dataset))
    files = ["--report", tmp_path / "report.html", "--output", tmp_path / "tables.xlsx"]
    status, summary, _ = cli(name, tmp_path / "data.csv", *flags, *files)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "tables.xlsx") for row in sheet.values for cell in row]
    assert status == 0
    assert [KEYS.findall(text) for text in (summary, visible(page), " ".join(map(str, cells)))] == [[], [], []]
    assert not re.findall(r"</h2>\s*<div class=\"grid\">", page)


def test_the_users_own_states_are_named_and_the_frame_keeps_its_keys():
    names = ["none", "mild", "severe"]
    data = table([30, 5, 2, 9, 6, 25, 4, 9, 1, 6, 28, 9], levels=3, states=3)
    data["disease"] = data.disease.map(dict(enumerate(names)))
    fit = emdx.fit_verification(data, "scan", truth="disease", count="n", levels={"disease": names})
    assert "Prevalence of severe" in fit.summary()
    assert fit.estimates("prevalence").state.tolist()[-1] == 2


def test_a_workbook_has_words_and_a_csv_file_has_keys(cli, tmp_path):
    counts = "table --tp 20 --fp 5 --fn 4 --tn 30 --measure lr_positive --output".split()
    for name in ("tables.xlsx", "tables.csv"):
        assert cli(*counts, tmp_path / name)[0] == 0
    sheet, plain = pd.read_excel(tmp_path / "tables.xlsx"), pd.read_csv(tmp_path / "tables.csv")
    assert (sheet["Measure"][0], plain["measure"][0]) == ("Positive likelihood ratio", "lr_positive")
    assert (sheet["Estimate"][0], plain["estimate"][0]) == pytest.approx([(20 / 24) / (5 / 35)] * 2)


def test_every_work_that_a_report_or_the_manual_cites_is_in_the_bibliography():
    package = Path(emdx.__file__).parent
    paths = [*(package / "report").rglob("*.py"), *(package.parent / "docs").rglob("*.md")]
    text = " ".join(" ".join(path.read_text(encoding="utf-8").split()) for path in paths).replace('" "', "")
    cited = re.findall(r"[(;] ?((?:le )?[A-Z][\w -]+(?: et al\.)?, (?:19|20)\d\d)(?=[);])", text)
    assert len(set(cited)) > 25
    assert set(cited) - set(bibliography.references()) == set()


def opening_of(cli, folder, dataset, command):
    (folder / "data.csv").write_text(emdx.datasets.as_csv(dataset))
    name, *flags = command.split()
    assert cli(name, folder / "data.csv", *flags, "--report", folder / "report.html")[0] == 0
    return answer((folder / "report.html").read_text(encoding="utf-8"))


SCANS = "verification --test scan --truth disease --count n"
SERA = "prevalence --test elisa --sensitivity 103/122 --specificity 392/400"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dataset", "command", "said", "unsaid"),
    [
        ("hepatic", f"{SCANS} --ratio 2,1", "taken to be 2 after a negative result", "missing at random"),
        ("hepatic", f"{SCANS} --method naive", "of the verified alone, with no correction", "would put"),
        ("serosurvey", f"{SERA} --at-prevalence 0.5", "outside prevalence of 0.5", "prevalence was"),
        ("serosurvey", f"{SERA} --prevalence region", "for region = south. A category is set against", "[T."),
        (
            "prostate",
            "verification --test psa --test dre --truth disease --count n --partial --compare psa,dre --scale ratio",
            "p < 0.001) for the false-positive rate",
            "was not determined",
        ),
        (
            "communities",
            "latent --test a --test b --count n --population community --check",
            "no evidence of a lack of fit (G² = 4.3 on 6 degrees of freedom, p = 0.630)",
            "did not fit",
        ),
        (
            "judges",
            "latent --test judge_a --test judge_b --test judge_c --test judge_d --truth label --check",
            "did not fit",
            "no evidence",
        ),
    ],
)
def test_the_opening_has_what_a_reader_must_know(cli, tmp_path, dataset, command, said, unsaid):
    opening = opening_of(cli, tmp_path, dataset, command)
    assert said in opening
    assert unsaid not in opening


def test_a_figure_of_everyone_says_so_beside_tables_at_given_covariates(tmp_path):
    fit = emdx.fit_verification(emdx.datasets.load("clinic"), "scan", truth="disease", count="n", covariates="age")
    assert "not at the given covariates" in re.findall(r'alt="([^"]*)"', report_of(fit, tmp_path, at={"age": 40}))[0]


def test_a_workbook_says_what_changed_its_numbers(cli, tmp_path):
    assert (
        cli(*"table --tp 20 --fp 5 --fn 4 --tn 30 --at-prevalence 0.02 --output".split(), tmp_path / "a.xlsx")[0] == 0
    )
    sentences = pd.read_excel(tmp_path / "a.xlsx", "Methods").iloc[:, 0].tolist()
    assert "The estimates are for an outside prevalence of 0.02." in sentences
