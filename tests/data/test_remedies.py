"""Whatever a message spells out is pasted here, in Python and as flags, and must give a sensible result."""

import ast
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emdx
from tests.helpers import codes, cohort, offered, row

HEPATIC = emdx.datasets.load("hepatic")
STRIP = pd.DataFrame({"scan": [0, 1, 2, 3] * 2, "disease": [0] * 4 + [1] * 4, "n": [170, 20, 7, 3, 10, 10, 30, 50]})
COLUMNS = {"tests": "scan", "truth": "disease", "count": "n"}
FLAGS = ["--test", "scan", "--truth", "disease", "--count", "n", "--measure", "sensitivity", "--json"]


def recoded(column, *labels, blank=None):
    return HEPATIC.assign(**{column: [blank if np.isnan(code) else labels[int(code)] for code in HEPATIC[column]]})


def sensitivity(fit):
    return fit.estimates("sensitivity", interval="wald").estimate[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (STRIP, 0.9),
        (STRIP.assign(scan=STRIP.scan + 1), 0.8),
        (STRIP.assign(scan=4 - STRIP.scan), 0.8),
        (STRIP.assign(scan=STRIP.scan / 2), 0.9),
        (STRIP.assign(scan=["nil", "trace", "fair", "bright"] * 2), 0.8),
        (STRIP.assign(scan=["-", "+", "++", "+++"] * 2), 0.9),
        (STRIP.assign(scan=["negative", "weak positive", "positive", "positive"] * 2), 0.9),
        (STRIP.assign(scan=["no", "yes", "very", "utterly"] * 2), 0.9),
        (STRIP.assign(scan=[1, 2, 4, 5] * 2), 0.8),
        (recoded("scan", 1, 2), 0.8365),
        (recoded("scan", 2, 1), 0.8365),
        (recoded("scan", -1, 1), 0.8365),
        (recoded("scan", "clear", "a shadow"), 0.8365),
        (recoded("scan", "it's clear", "shadow"), 0.8365),
        (recoded("scan", "-", "pos"), 0.8365),
        (recoded("scan", "neg", "lesion"), 0.8365),
        (recoded("disease", 2, 1), 0.8365),
        (recoded("disease", "well", "ill"), 0.8365),
        (recoded("disease", 0, 1, blank=9), 0.8365),
        (recoded("disease", 0, 1, blank=-99), 0.8365),
        (recoded("disease", "no", "yes", blank="refused"), 0.8365),
        (recoded("disease", "no", "yes", blank="-"), 0.8365),
        (recoded("disease", "no", "yes", blank="equivocal"), 0.8365),
    ],
)
def test_remedies_for_labels(data, expected, cli, tmp_path):
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_verification(data, **COLUMNS)
    assert sensitivity(emdx.fit_verification(data, **COLUMNS, **offered(refusal.value))) == pytest.approx(
        expected, abs=1e-4
    )
    data.to_csv(tmp_path / "study.csv", index=False)
    message = cli("verification", tmp_path / "study.csv", *FLAGS)[2]
    pasted = shlex.split(re.search(r"\((--(?:levels|missing|positive) .*?)\)[.;,]", message)[1])
    found = json.loads(cli("verification", tmp_path / "study.csv", *FLAGS, *pasted)[1])
    assert found["estimates"][0]["estimate"] == pytest.approx(expected, abs=1e-4)


def test_one_remedy_leads_to_the_next():
    data, options = recoded("disease", 1, 2, blank=9), {}
    for expected in ("missing", "levels"):
        with pytest.raises(emdx.DataError) as refusal:
            emdx.fit_verification(data, **COLUMNS, **options)
        assert list(offered(refusal.value)) == [expected]
        options |= offered(refusal.value)
    assert sensitivity(emdx.fit_verification(data, **COLUMNS, **options)) == pytest.approx(0.8365, abs=1e-4)


def test_words_that_nothing_can_order_get_both_orders():
    data = recoded("scan", "clear", "shadow").assign(disease=recoded("disease", "well", "ill").disease)
    with pytest.raises(emdx.DataError, match="Say which is the positive") as refusal:
        emdx.fit_verification(data, **COLUMNS)
    assert all(str(order) in str(refusal.value) for order in (["ill", "well"], ["well", "ill"]))


def test_grades_listed_flat_warn_and_the_remedy_merges_them():
    flat = emdx.fit_verification(STRIP, **COLUMNS, levels={"scan": [0, 1, 2, 3]})
    assert (codes(flat), sensitivity(flat)) == (["graded"], pytest.approx(0.1))
    assert sensitivity(emdx.fit_verification(STRIP, **COLUMNS, **offered(flat.warnings[0]))) == pytest.approx(0.9)


def test_either_end_of_an_offered_range_is_allowed():
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_verification(HEPATIC, **COLUMNS, ratio=[9, 1])
    low, high = map(float, re.search(r"between (\S+) and (\S+)\.$", str(refusal.value)).groups())
    found = [sensitivity(emdx.fit_verification(HEPATIC, **COLUMNS, ratio=[end, 1])) for end in (low, high)]
    assert found == pytest.approx([376.8 / (376.8 + 167), 376.8 / (376.8 + 27)], abs=1e-3)


def test_a_footer_that_is_too_short(tmp_path):
    (path := tmp_path / "study.csv").write_text(HEPATIC.to_csv(index=False) + "Total,,650\nSource: the clinic,,\n")
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_verification(emdx.File(path, footer=1), **COLUMNS)
    assert emdx.fit_verification(emdx.File(path, **offered(refusal.value)), **COLUMNS).to_dict()["subjects"] == 650


def test_a_forgotten_count():
    (warning,) = (
        w for w in emdx.fit_verification(HEPATIC, "scan", truth="disease").warnings if w.code == "unused_counts"
    )
    assert emdx.fit_verification(HEPATIC, "scan", truth="disease", **offered(warning)).to_dict()["subjects"] == 650


def test_two_states_are_not_told_to_be_fewer():
    fit = emdx.fit_latent({"t": [1, 0], "n": [50, 3280]}, ["t"], count="n", known={"t": (0.90, 0.98)})
    assert "empty_state" in codes(fit)
    assert "fewer" not in fit.summary()


def test_a_fit_with_no_profile_does_not_point_to_one():
    data = pd.DataFrame({"scan": [0, 1, 1] * 40, "disease": [0, 0, 1] * 40, "herd": np.arange(120) // 3})
    plain, clustered = (emdx.fit_verification(data, "scan", truth="disease", cluster=by) for by in (None, "herd"))
    scored = emdx.fit_roc(data, "scan", truth="disease", method="ml")
    assert ["Profile" in fit.warnings[0].message for fit in (plain, clustered, scored)] == [True, False, False]


DATA = cohort(600)
ROC = {"data": DATA, "score": "age", "truth": "disease"}
ADJUSTED = {"data": DATA, "tests": ["t0", "t1"], "truth": "disease", "covariates": "age"}
PROSTATE = {"data": emdx.datasets.load("prostate"), "tests": ["psa", "dre"], "truth": "disease", "count": "n"}
NEW = {"t0": [1], "t1": [1], "age": [70]}


def risk(fit):
    return fit.predict(NEW)[1].item()


def slope(fit):
    return fit.coefficients().set_index("term").estimate["age"]


def area(fit):
    return fit.estimates().estimate[0]


@pytest.mark.parametrize(
    ("fitter", "arguments", "ask", "low", "high"),
    [
        (emdx.fit_verification, PROSTATE, lambda fit: row(fit.estimates(), "ppv", test="psa").estimate, 0.34, 0.36),
        (emdx.fit_verification, ADJUSTED | {"method": "naive"}, risk, 0.9, 1),
        (emdx.fit_verification, ADJUSTED | {"method": "naive"}, slope, 0.03, 0.12),
        (emdx.fit_roc, ROC | {"method": "naive"}, risk, 0.5, 0.8),
        (emdx.fit_roc, ROC | {"truth": "state"}, slope, 0.04, 0.1),
        (emdx.fit_roc, ROC | {"method": "ml"}, area, 0.6, 0.8),
        (emdx.fit_roc, ROC | {"method": "ml", "data": DATA.round()}, area, 0.6, 0.8),
        (emdx.fit_roc, ROC | {"method": "ml", "score": "t0"}, lambda fit: fit.coefficients().estimate[1], 2, 4),
    ],
)
def test_remedies_that_change_the_fit(fitter, arguments, ask, low, high):
    with pytest.raises(emdx.EmdxError) as refusal:
        ask(fitter(**arguments))
    assert low < ask(fitter(**arguments | offered(refusal.value))) < high


@pytest.mark.parametrize("interval", ["profile", "wilson", "exact"])
@pytest.mark.parametrize("question", ["estimates", "compare"])
def test_remedies_that_change_the_interval(interval, question):
    fit = emdx.fit_verification(**ADJUSTED)
    ask = fit.estimates if question == "estimates" else lambda **options: fit.compare("t0", "t1", **options)
    with pytest.raises(emdx.DataError) as refusal:
        ask(interval=interval)
    found = ask(**offered(refusal.value))
    assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()


def test_every_value_that_a_message_spells_out_is_one_that_its_argument_takes():
    """A net under the cases above: it reads every message in the source."""
    from emdx.estimators.verification.logits import ENGINES
    from emdx.inference.intervals import METHODS as INTERVALS
    from emdx.models.adjustment import METHODS

    allowed = {
        "method": METHODS,
        "interval": INTERVALS,
        "smooth": ("binormal", "beta"),
        "engine": ENGINES,
    }
    spelled = [
        pair
        for path in Path(emdx.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for pair in re.findall(rf"\b({'|'.join(allowed)})='(\w+)'", node.value)
    ]
    assert len(spelled) > 20
    assert [(name, value) for name, value in spelled if value not in allowed[name]] == []
