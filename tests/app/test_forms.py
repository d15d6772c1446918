"""What the answers become: the call, the code that is shown for it, and the refusals."""

import ast
import re
import shlex
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emdx
from emdx.app import entries
from emdx.app.forms import refusals
from emdx.app.forms.fields import Field, Form
from tests.app.driving import tables_in

load = emdx.datasets.load
CODE = re.compile(r"\b[a-z_]+=(?![\d'])|--[a-z]|\bfit_[a-z]|emdx\.\w|Traceback")
HEPATIC = {"scan": "test", "disease": "truth"}


@pytest.fixture
def reproduced(cli, tmp_path, monkeypatch):
    """Checks that the program and the command that a visitor is shown both give the tables of the app's report."""
    monkeypatch.chdir(tmp_path)

    def check(visitor):
        python, command, draft = visitor.code("python"), visitor.code("command"), visitor.draft
        Path(draft.data.path).write_bytes(draft.data.content)
        shown, report = tables_in(draft.job.outcome.page), Path("emdx-report.html")
        exec(python, {})
        assert tables_in(report.read_text(encoding="utf-8")) == shown
        report.unlink()
        status, _, errors = cli(*shlex.split(command.replace("\\\n", ""))[1:])
        assert status == 0, errors
        assert set(shown) <= set(tables_in(report.read_text(encoding="utf-8")))
        return pd.read_excel(BytesIO(draft.job.outcome.workbook))

    return check


def with_cycles():
    rng = np.random.default_rng(0)
    diseased = rng.random(200) < 0.4
    cycles = rng.normal(np.where(diseased, 28, 39), 3).round(1)
    ct = np.where(np.arange(200) < 3, "999", np.where(cycles > 40, "Undetermined", cycles))
    return pd.DataFrame(
        {"ct": ct, "culture": np.where(diseased, "pos", "neg"), "smear": diseased & (rng.random(200) < 0.6)}
    )


CT = {"ct: “Undetermined”": ">", "ct: That limit": "40", "ct: A code": "999"}
VALIDATED = {"How many tested positive": "85", "Of how many known to be diseased": "100"}
VALIDATED |= {"How many tested negative": "490", "Of how many known to be healthy": "500"}
GRADED = pd.DataFrame(
    {"strip": ["none", "faint", "strong"] * 2, "ill": [0, 0, 0, 1, 1, 1], "n": [50, 12, 3, 4, 15, 40]}
)
STUDIES = {
    "two tests in strata": (
        "verification",
        load("alzheimer"),
        {"t1": "test", "t2": "test", "disease": "truth", "over75": "group"},
        {"Add the likelihood": "yes", "Prevalence where": "0.1"},
        lambda data: emdx.fit_verification(data, ["t1", "t2"], truth="disease", count="n", strata="over75").estimates(
            "prevalence", prevalence=0.1
        ),
    ),
    "numbers as categories, and bounds": (
        "verification",
        load("alzheimer"),
        {"t1": "test", "disease": "truth", "over75": "category"},
        {"Add bounds": "yes"},
        lambda data: emdx.fit_verification(data, "t1", truth="disease", count="n", covariates="C(over75)").estimates(),
    ),
    "a threshold": (
        "verification",
        with_cycles()[3:],
        {"ct": "test", "culture": "truth"},
        {"Positive when": "<=", "This threshold": "35", "ct: “Undetermined”": "negative"},
        lambda data: emdx.fit_verification(
            data, "ct", truth="culture", positive={"ct": "<=35"}, levels={"ct": ["Undetermined"]}
        ).estimates(),
    ),
    "a known reference, and dependence": (
        "latent",
        load("judges"),
        {f"judge_{letter}": "test" for letter in "abcd"},
        {
            "judge_a": "yes",
            "judge_b": "yes",
            "Specificity of judge_c: What": "exact",
            "Specificity of judge_c: The spec": "0.65",
            "Add the checks": "yes",
        },
        lambda data: emdx.fit_latent(
            data, list(data)[:4], dependence=[["judge_a", "judge_b"]], known={"judge_c": (None, 0.65)}
        ).estimates(),
    ),
    "herds": (
        "latent",
        load("cows")[:240],
        {"elisa": "test", "pcr": "test", "culture": "test", "herd": "herd", "parity": "number"},
        {},
        lambda data: emdx.fit_latent(data, ["elisa", "pcr", "culture"], prevalence="parity + (1 | herd)").estimates(
            "prevalence"
        )[:1],
    ),
    "a survey": (
        "prevalence",
        load("serosurvey"),
        {"elisa": "test", "weight": "weight", "village": "cluster", "region": "stratum"},
        VALIDATED,
        lambda data: emdx.fit_prevalence(
            data,
            "elisa",
            sensitivity=(85, 100),
            specificity=(490, 500),
            survey=emdx.Survey(weights="weight", cluster="village", strata="region"),
        ).estimates(),
    ),
    "pools": (
        "prevalence",
        load("mosquitoes"),
        {"pcr": "test", "size": "pool", "habitat": "category"},
        VALIDATED,
        lambda data: emdx.fit_prevalence(
            data, "pcr", sensitivity=(85, 100), specificity=(490, 500), pool_size="size", prevalence="habitat"
        ).estimates(),
    ),
    "an opinion of a test in a survey": (
        "prevalence",
        load("serosurvey"),
        {"elisa": "test"},
        {
            **VALIDATED,
            "What is known of the sens": "opinion",
            "Sensitivity of the test: Most": "0.9",
            "Sensitivity of the test: This": "0.7",
        },
        lambda data: emdx.fit_bayes(
            data,
            "elisa",
            validation={"elisa": {"specificity": (490, 500)}},
            priors={"sensitivity:elisa": (15.034, 2.5594)},
        ).estimates("prevalence"),
    ),
    "a score in words": (
        "score",
        GRADED,
        {"strip": "high", "ill": "truth"},
        {"strip: “none”": "1", "strip: “faint”": "2", "strip: “strong”": "3"},
        lambda data: emdx.fit_roc(
            data, "strip", truth="ill", count="n", levels={"strip": ["none", "faint", "strong"]}
        ).estimates(),
    ),
    "a censored score": (
        "score",
        with_cycles(),
        {"ct": "low", "culture": "truth"},
        {**CT, "Leave out": "yes"},
        lambda data: emdx.fit_roc(
            data[3:], "ct", truth="culture", positive={"ct": "low"}, censored={"ct": {"Undetermined": ">40"}}
        ).estimates(),
    ),
    "a continuous test": (
        "score",
        load("elisa"),
        {"od": "high", "pcr": "test"},
        {"Choose the cut-off": "specificity"} | {"od": "lognormal"},
        lambda data: emdx.fit_latent(data, ["od", "pcr"], continuous={"od": "lognormal"}).estimates(),
    ),
    "a column for each reader": (
        "readers",
        load("judges"),
        {**{f"judge_{letter}": "test" for letter in "abc"}, "label": "truth"},
        {"Compare": "yes"},
        lambda data: emdx.fit_latent(data, list(data)[:3], truth="label").estimates(),
    ),
    "two tests in a meta-analysis": (
        "meta",
        load("ultrasound").rename(columns={"tp": "Found"}),
        {"Found": "tp", "operator": "which"},
        {"Between": "independent"},
        lambda data: emdx.fit_meta(load("ultrasound"), test="operator", structure="independent").estimates(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_answers_make_the_right_call_and_the_code_shown_repeats_it(visitor, reproduced, name):
    question, data, roles, answers, expected = STUDIES[name]
    found = reproduced(visitor.start(question).upload(data).choose(roles, answers))
    wanted = expected(data).estimate.to_numpy()
    np.testing.assert_allclose(found.filter(regex="Estimate|edian").iloc[: len(wanted), 0], wanted, rtol=1e-5)


AWKWARD = [
    "<script>alert(1)</script>",
    "a'b\"c $(touch ran) `touch ran`",
    "x=1,y|z",
    "-n",
    "{{ 7 * 7 }}",
    "=1+1",
    "año 日本",
]


@pytest.mark.slow
@pytest.mark.parametrize("text", AWKWARD)
def test_names_and_labels_stay_text(visitor, reproduced, text):
    data = load("hepatic")
    data = data.assign(scan=data.scan.map({0: f"{text} a", 1: f"{text} b"}), disease=data.disease.fillna(text))
    visitor.start("verification").upload(data.rename(columns={"scan": text}), name=f"{text.replace('/', '')}.csv")
    answers = {f"{text}: “{text} a”": "negative", f"{text}: “{text} b”": "positive", f"disease: “{text}”": "empty"}
    columns_page = visitor.choose({text: "test", "disease": "truth"}, answers, go="stay").page.text
    assert reproduced(visitor.submit()).Estimate[1] == pytest.approx(0.8365, abs=1e-4)
    for page in (columns_page, visitor.page.text, visitor.draft.job.outcome.page):
        assert "<script>alert" not in page
        assert "{{ 7 * 7 }}" in page or text != "{{ 7 * 7 }}"


@pytest.mark.slow
@pytest.mark.parametrize("role", ["number", "category"])
@pytest.mark.parametrize(
    "name",
    [
        "open('ran', 'w')",
        "a` + open('ran', 'w') + `b",
        "a) + exec(x",
        "{open(chr(97))}",
        "a\\",
        "1",
        ".",
        "class",
        "(1 | x)",
    ],
)
def test_a_covariates_name_is_never_run(visitor, tmp_path, monkeypatch, name, role):
    monkeypatch.chdir(tmp_path)
    data = load("alzheimer")
    visitor.start("verification").upload(data.rename(columns={"over75": name})).choose(
        {"t1": "test", "disease": "truth", name: role}
    )
    if visitor.step == "result":
        expected = emdx.fit_verification(data, "t1", truth="disease", count="n", covariates="over75").estimates()
        np.testing.assert_allclose(
            pd.read_excel(BytesIO(visitor.draft.job.outcome.workbook)).Estimate, expected.estimate
        )
    else:
        assert "Rename it" in visitor.faults[visitor.role_of(name)]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("question", "answers", "rows"),
    [
        (
            "verification",
            {f"one-test-{i}-{j}": str(3 * i + j) for i in range(2) for j in range(3)},
            ["positive,yes,0", "positive,no,1", "positive,,2", "negative,yes,3", "negative,no,4", "negative,,5"],
        ),
        (
            "prevalence",
            {"groups-0-1": "3", "groups-0-2": "40", "groups-0-3": "10"},
            ["10,positive,3", "10,negative,37"],
        ),
        ("score", {"grades-1-0": "4", "grades-1-1": "9"}, ["2,yes,4", "2,no,9", "2,,0"]),
        (
            "latent",
            {f"Test-2-{i}-{j}": str(i) for i in range(4) for j in (1,)},
            ["positive,positive,0", "positive,negative,1", "negative,positive,2", "negative,negative,3"],
        ),
    ],
)
def test_each_cell_of_a_grid_is_the_count_that_its_headings_say(visitor, question, answers, rows):
    assert visitor.start(question).submit(**answers).draft.data.content.decode().splitlines()[1:] == rows


@given(st.integers(1, 9999))
def test_a_percentage_is_exactly_its_proportion(basis_points):
    form = Form({"a": f"{basis_points / 100:g} %".replace(".", ","), "b": f"{basis_points / 10_000:.4f}"})
    assert form.proportion(Field("a", "")) == form.proportion(Field("b", "")) == basis_points / 10_000
    assert form.faults == {}


@pytest.mark.parametrize("text", ["", "-1", "2.5", "1,000", "1e3", "ten", "9" * 5000])
def test_a_bad_count_is_refused_beside_its_cell_and_the_rest_are_kept(visitor, text):
    visitor.start("table").submit(
        **{"one-test-0-0": "45", "one-test-0-1": text, "one-test-1-0": "5", "one-test-1-1": "90"}
    )
    assert list(visitor.faults) == ["one-test-0-1"]
    assert 'value="45"' in visitor.page.text


def test_a_label_that_emdx_does_not_know_must_be_chosen(visitor):
    data = load("hepatic")
    visitor.start("verification").upload(data.assign(scan=data.scan + 1)).choose(HEPATIC)
    assert visitor.faults == {visitor.named(f"scan: “{code}”"): "Choose one." for code in (1, 2)}


@pytest.mark.parametrize(
    ("content", "field", "words"),
    [
        (b"", "file", "is empty"),
        (b"scan,n\n1,2\n0,3\nTotal,5\n", "footer", "looks like totals"),
        (b"PK\x03\x04 broken", "file", "Save it again"),
        (",".join(map(str, range(501))).encode() + b"\n" + b"1," * 500 + b"1", "file", "limit here is 500"),
    ],
    ids=["empty", "totals", "broken", "wide"],
)
def test_a_file_is_refused_beside_what_would_mend_it(visitor, content, field, words):
    ((name, message),) = visitor.start("verification").upload(content).faults.items()
    assert (name, words in message, CODE.search(message)) == (field, True, None)


def test_the_librarys_refusal_stands_beside_its_column_with_a_remedy_that_works(visitor):
    data = load("clinic")
    visitor.start("verification").upload(data.assign(age=data.age.mask(data.index == 4))).choose(
        HEPATIC | {"age": "number"}
    )
    message = visitor.faults[visitor.role_of("age")]
    assert ("row 6" in message, "tick “Leave out subjects" in message, CODE.search(message)) == (True, True, None)
    assert visitor.choose({}, {"Leave out subjects": "yes"}).step == "result"


def test_a_footer_that_is_submitted_with_the_next_file_is_honoured_and_stated(visitor):
    visitor.start("verification").upload(b"scan,n\n1,2\n0,3\nTotal,5\n", footer="1")
    visitor.submit(go="data").upload(b"scan,n\n1,4\n0,3\nNorth,9\n", footer="1")
    assert (visitor.draft.preview.rows, "1 row was left out" in visitor.page.text) == (2, True)


def test_a_column_named_n_does_not_multiply_the_totals_unasked(visitor):
    herds = pd.DataFrame({"n": [400, 250, 900], "sampled": [40, 30, 50], "reactors": [5, 2, 11]})
    visitor.start("prevalence").upload(herds).choose({"sampled": "tested", "reactors": "positives"}, VALIDATED)
    assert "already says how many were tested" in visitor.faults[visitor.role_of("n")]
    assert visitor.choose({"n": "unused"}).step == "result"


def test_titres_start_in_the_order_of_their_dilutions(visitor):
    titres = ["<1:10", "1:10", "1:20", "1:160", ">1:160"]
    data = pd.DataFrame({"titre": titres * 2, "ill": [0] * 5 + [1] * 5, "n": [40, 20, 9, 3, 1, 2, 5, 11, 30, 18]})
    visitor.start("score").upload(data).choose({"titre": "high", "ill": "truth", "n": "count"})
    assert entries.call_of(visitor.draft).arguments["levels"] == {"titre": titres}


@pytest.mark.parametrize(("level", "cause"), [("5%", "usually 95%"), ("100%", "above 0 and below 100%")])
def test_a_confidence_level_that_cannot_be_meant_is_refused(visitor, level, cause):
    visitor.start("verification").upload(load("hepatic")).choose(HEPATIC, {"Confidence level": level})
    assert cause in visitor.faults["level"]


def test_rows_that_a_shorter_grid_hides_are_not_left_out_unseen(visitor):
    typed = {f"studies-{row}-{column}": "9" for row in (0, 1, 6) for column in range(1, 5)}
    assert (
        "Row 7 is filled in"
        in visitor.start("meta").submit(**typed, **{"how-many-studies": "5"}).faults["how-many-studies"]
    )


def test_a_spreadsheet_in_which_everyone_was_verified(visitor):
    visitor.start("table").post(visitor.path.replace("data", "question"), {"question": "complete"})
    visitor.upload(load("hepatic").dropna()).choose(HEPATIC)
    assert f"sensitivity was {231 / 258:.1%}" in visitor.draft.job.outcome.page


def test_a_refusal_that_is_stated_in_code_keeps_its_cause(visitor):
    assert (
        "no effect on 'study.csv'"
        in visitor.start("prevalence").upload(load("serosurvey"), sheet="Results").faults["sheet"]
    )
    visitor.submit(sheet="").choose({"elisa": "test", "region": "group", "village": "category"}, VALIDATED)
    (message,) = visitor.faults.values()
    assert ("village" in message, "Leave out a covariate" in message, CODE.search(message)) == (True, True, None)


def refusals_in_the_source():
    """Yield the text of each message that is written out in a call of one of the library's errors."""
    for path in Path(emdx.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.Call)
                and ast.unparse(node.func) in ("DataError", "NotIdentifiedError")
                and node.args
            ):
                parts = node.args[0].values if isinstance(node.args[0], ast.JoinedStr) else node.args[:1]
                yield "".join(part.value if isinstance(part, ast.Constant) else "'x'" for part in parts)


def test_no_refusal_reaches_the_page_with_python_or_a_flag_in_it():
    messages = [refusals.reworded(message, [])[0] for message in refusals_in_the_source()]
    assert len(messages) > 300
    assert [message for message in messages if CODE.search(re.sub(r"'[^']*'", "'x'", message))] == []


def test_a_fault_of_our_own_shows_no_traceback(visitor, monkeypatch, capsys):
    monkeypatch.setattr(emdx.Fit, "to_html", lambda *arguments, **options: 1 / 0)
    visitor.post("/secret/", {"example": "table"})
    assert "a fault of its own" in visitor.faults["grid"]
    assert "ZeroDivisionError" in capsys.readouterr().err
