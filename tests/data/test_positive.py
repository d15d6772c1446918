"""`positive=`: a numeric test made binary, and a score on which low means diseased."""

import json

import numpy as np
import pandas as pd
import pytest

import emdx
from tests.helpers import assert_same, codes, cohort, offered

DATA = cohort(600)
NOISE = np.random.default_rng(0).random(600)
DATA = DATA.assign(
    eggs=DATA.t0 * (1 + 900 * NOISE).round(),
    ct=np.where(DATA.t0, 35 - 15 * NOISE, 35.1 + 4 * NOISE).round(1),
    risk=(0.3 * DATA.state + 0.7 * NOISE).round(3),
)


def fit(data=DATA, test="ct", **options):
    return emdx.fit_verification(data, test, truth="disease", **options)


BINARY = fit(test="t0")


@pytest.mark.parametrize(
    ("test", "rule"), [("eggs", ">0"), ("eggs", ">= 1"), ("ct", "<=35"), ("ct", "≤ 35,0"), ("ct", "<35.1")]
)
def test_a_cut_gives_the_fit_of_the_binary_test(test, rule):
    found = fit(test=test, positive={test: rule})
    assert_same(found.estimates(), BINARY.estimates(), 0)
    assert np.array_equal(found.predict(DATA), BINARY.predict())
    assert found.warnings == ()


def test_a_value_at_the_cut_is_there_in_32_bits_too():
    data = DATA.assign(od=np.where(DATA.t0, 0.9, 0.3).astype("float32"))
    for stored in (data, data.astype({"od": "category"})):
        assert fit(stored, "od", positive={"od": ">0.3"}).loglik == BINARY.loglik


def test_the_truth_may_be_cut_and_a_formula_may_name_a_cut_test():
    data = DATA.assign(disease=DATA.disease * 40)
    found = fit(data, positive={"ct": "<=35", "disease": ">0"}, covariates="age * ct")
    assert_same(found.coefficients(), fit(test="t0", covariates="age * t0").coefficients())


def test_a_blank_is_a_test_not_done():
    data, tests = DATA.assign(ct=DATA.ct.where(NOISE > 0.1), t0=DATA.t0.where(NOISE > 0.1)), ["t1", "t2"]
    cut = emdx.fit_latent(data.fillna({"ct": -9}), ["ct", *tests], positive={"ct": "<=35"}, missing=[-9])
    assert cut.loglik == pytest.approx(emdx.fit_latent(data, ["t0", *tests]).loglik)


@pytest.mark.parametrize("word", [">40", ">35", "neg", "Not detected"])
def test_words_and_limits_that_are_plainly_on_one_side(word):
    data = DATA.assign(ct=DATA.ct.astype(object).where(DATA.t0 == 1, word))
    assert fit(data, positive={"ct": "<=35"}).loglik == BINARY.loglik


@pytest.mark.parametrize("word", ["Undetermined", ">30", ">=35", "-", "N"])
def test_other_words_are_refused_with_a_remedy(word):
    data = DATA.assign(ct=DATA.ct.astype(object).where(DATA.t0 == 1, word))
    with pytest.raises(emdx.DataError, match="not plainly >35 or <=35") as refusal:
        fit(data, positive={"ct": "<=35"})
    assert fit(data, positive={"ct": "<=35"}, **offered(refusal.value)).loglik == BINARY.loglik


@pytest.mark.parametrize("no_signal", [0, -1])
def test_a_ct_of_zero_warns(no_signal):
    data = DATA.assign(ct=DATA.ct.where((NOISE < 0.5) | (DATA.t0 == 1), no_signal))
    assert "zeros_positive" in codes(emdx.fit_roc(data, "ct", truth="disease", positive={"ct": "low"}))
    warned = fit(data, positive={"ct": "<=35"})
    assert codes(warned)[0] == "zeros_positive"
    mended = fit(data, positive={"ct": "<=35"}, **offered(warned.warnings[0].message))
    assert (mended.loglik, mended.warnings) == (BINARY.loglik, ())


@pytest.mark.parametrize("rows", [30, 600])
def test_a_numeric_test_is_told_of_positive(rows):
    with pytest.raises(emdx.DataError) as refusal:
        fit(DATA[:rows], "eggs")
    assert fit(test="eggs", **offered(refusal.value)).loglik == BINARY.loglik


@pytest.mark.parametrize("options", [{}, {"method": "ml"}, {"covariates": "np.log(risk + 1) + age"}])
def test_a_low_score_keeps_its_units(options):
    high = DATA.assign(risk=DATA.risk.round(1))
    low = high.assign(risk=1 - high.risk)
    mirrored = {name: text.replace("risk + 1", "2 - risk") for name, text in options.items()}
    expected = emdx.fit_roc(high, "risk", truth="disease", **options)
    found = emdx.fit_roc(low, "risk", truth="disease", positive={"risk": "low"}, **mirrored)
    assert_same(found.estimates(), expected.estimates(), 1e-7)
    assert np.allclose(found.curve().threshold, 1 - expected.curve().threshold)
    assert np.allclose(found.curve(smooth="beta").sensitivity, expected.curve(smooth="beta").sensitivity)
    assert np.allclose(found.predict(low), expected.predict(), atol=1e-7)
    ours, theirs = (own.cutoff(replicates=20) for own in (found, expected))
    assert np.allclose(ours[["threshold", "upper", "lower"]], 1 - theirs[["threshold", "lower", "upper"]])
    assert "Low values of risk" in " ".join(found.summary().split())


def test_a_backward_score_is_told_of_low():
    (warning,) = (w for w in emdx.fit_roc(DATA, "ct", truth="disease").warnings if w.code == "reversed")
    assert emdx.fit_roc(DATA, "ct", truth="disease", **offered(warning.message)).estimates().estimate.item() > 0.7


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        (emdx.fit_verification, {"positive": {"ct": "low"}}, "'low' is for a score"),
        (emdx.fit_verification, {"positive": {"ct": 35}}, "must be a comparison"),
        (emdx.fit_verification, {"positive": {"ct": "<1,000"}}, "must be a comparison"),
        (emdx.fit_verification, {"positive": "<=35"}, "must map a column"),
        (emdx.fit_verification, {"positive": {"age": ">50"}}, "neither a test nor the truth"),
        (emdx.fit_roc, {"positive": {"ct": "<=35"}}, "must be 'low' or 'high'"),
        (emdx.fit_roc, {"positive": {"ct": "low"}, "levels": {"ct": [2, 1]}}, "no effect"),
    ],
)
def test_misuse(fitter, options, message):
    with pytest.raises(emdx.DataError, match=message):
        fitter(DATA, "ct", truth="disease", **options)


@pytest.mark.parametrize("flag", ["ct=<=35", "ct<=35", "ct <= 35"])
def test_the_flag(cli, tmp_path, flag):
    DATA.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    printed = cli(
        "verification", tmp_path / "a.csv", "--test", "ct", "--truth", "disease", "--positive", flag, "--json"
    )
    assert_same(pd.DataFrame(json.loads(printed[1])["estimates"]), BINARY.estimates())


def test_an_empty_cell_can_be_named_a_negative():
    data = DATA.assign(ct=DATA.ct.where(DATA.t0 == 1))
    assert fit(data, positive={"ct": "<=35"}, levels={"ct": [""]}).loglik == BINARY.loglik
