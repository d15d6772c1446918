"""Advice must name the real cause, and lead somewhere better."""

import numpy as np
import pandas as pd
import pytest

import emdx
from tests.helpers import codes, cohort, offered, pcr_study

ACCURACY = {"sensitivity": 0.95, "specificity": 0.98}


def message(fit, code):
    (warning,) = (warning for warning in fit.warnings if warning.code == code)
    return warning.message


def two_states(n=600, seed=0):
    rng = np.random.default_rng(seed)
    state = rng.random(n) < 0.3
    return rng, state, (rng.random(n) < np.where(state, 0.85, 0.05)) * 1


@pytest.mark.parametrize("rows", [6, 30, 150])
@pytest.mark.parametrize("count", ["tested", None])
def test_numbers_positive_are_not_offered_a_cut_off(rows, count):
    data = {"pos": np.arange(rows) * 3 + 8, "tested": [500] * rows}
    with pytest.raises(emdx.DataError, match="number of subjects who were positive, of those in 'tested'") as refused:
        emdx.fit_prevalence(data, "pos", count=count, **ACCURACY)
    assert offered(refused.value) == {"tested": "tested"}


def test_grades_in_a_table_of_frequencies_still_are():
    data = {"strip": [0, 1, 2, 3, 4], "n": [170, 20, 17, 13, 9]}
    with pytest.raises(emdx.DataError) as refused:
        emdx.fit_prevalence(data, "strip", count="n", **ACCURACY)
    assert "levels" in offered(refused.value)


@pytest.mark.parametrize(("cell", "limit"), [("-Inf", "'<1'"), (-np.inf, "'<1'"), ("Inf", "'>6'"), (np.inf, "'>6'")])
def test_an_infinite_value_is_sent_to_its_own_end_of_the_scale(cell, limit):
    data = {"t": [cell, 1, 2, 5, 6] * 20, "d": [0, 0, 1, 0, 1] * 20}
    for fit in (lambda: emdx.fit_latent(data, "t", continuous="t"), lambda: emdx.fit_roc(data, "t", truth="d")):
        with pytest.raises(emdx.DataError, match=limit):
            fit()


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.parametrize("shape", ["normal", "lognormal", "uniform", "skewed left", "log-uniform"])
def test_another_distribution_is_offered_only_if_it_fits_better(family, shape):
    rng, state, test = two_states()
    values = {
        "normal": 4 + 5 * state + rng.normal(size=600),
        "lognormal": np.exp(2 * state + 0.6 * rng.normal(size=600)),
        "uniform": 5 * state + rng.uniform(0.1, 6, 600),
        "skewed left": np.maximum(12 + 8 * state - rng.gamma(2, size=600), 0.01),
        "log-uniform": np.exp(2.5 * state + rng.uniform(0, 3, 600)),
    }[shape]
    fits = {
        own: emdx.fit_latent({"x": values, "t": test}, ["x", "t"], continuous={"x": own})
        for own in ("normal", "lognormal")
    }
    (other,) = fits.keys() - {family}
    assert ("distribution" in codes(fits[family])) == (shape != family)
    if shape != family:
        expected = {"continuous": {"x": other}} if fits[other].loglik > fits[family].loglik else {}
        assert offered(message(fits[family], "distribution")) == expected


def opposed(name):
    """The test called `name` is the stronger, and its low values point to disease."""
    rng, state, _ = two_states()
    return {"od": rng.normal(2 * state), name: rng.normal(35 - 10 * state, 2)}


def test_of_two_opposed_measurements_the_ct_is_the_one_to_flip():
    data, options = opposed("ct"), {"tests": ["od", "ct"], "continuous": ["od", "ct"]}
    said = message(emdx.fit_latent(data, **options), "reversed")
    mended = emdx.fit_latent(data, **options, **offered(said))
    assert "{'od': 'low'}" not in said
    assert "reversed" not in codes(mended)
    assert mended.estimates("prevalence", interval="wald").estimate.item() == pytest.approx(0.3, abs=0.05)


def test_of_two_opposed_measurements_with_plain_names_either_may_be_backwards():
    said = message(emdx.fit_latent(opposed("zone"), ["od", "zone"], continuous=["od", "zone"]), "reversed")
    assert all(part in said for part in ("cannot say which", "{'od': 'low'}", "{'zone': 'low'}"))


def separated():
    data = cohort(300)
    return emdx.fit_latent(data.assign(sign=data.state), ["t0", "t1"], truth="state", prevalence="sign")


@pytest.mark.parametrize(
    ("fitter", "reason"),
    [
        (lambda: emdx.fit_latent(cohort(), ["t0", "t1", "t2"], cluster="site"), "clusters"),
        (lambda: emdx.fit_verification(cohort(), "t0", truth="disease", cluster="site"), "clusters"),
        (lambda: emdx.fit_verification(cohort(), "t0", truth="disease", covariates="age"), "estimating equations"),
        (lambda: emdx.fit_latent(cohort(), ["t0", "t1", "t2"], control=emdx.Control(max_iterations=2)), "not converge"),
        (lambda: emdx.fit_latent(**pcr_study()), "beyond a limit"),
        (separated, "separation"),
    ],
)
def test_a_refused_profile_gives_its_own_reason_and_no_other(fitter, reason):
    with pytest.raises(emdx.DataError, match=reason) as refused:
        fitter().estimates("prevalence", interval="profile")
    assert {word for word in ("clusters", "separation") if word in str(refused.value)} <= {reason}


@pytest.mark.parametrize("question", ["compare", "compare all", "homogeneity", "bias", "two fits"])
def test_a_measurement_with_no_cut_off_is_offered_one_that_works(question):
    rng, state, test = two_states()
    data = pd.DataFrame({"x": rng.normal(2 * state), "t": test, "d": np.where(np.arange(600) % 2, state, np.nan)})
    fit, other = emdx.fit_latent(data, ["x", "t"], truth="d", continuous="x"), emdx.two_by_two(tp=8, fp=2, fn=3, tn=9)
    ask = {
        "compare": lambda **given: fit.compare("x", "t", interval="wald", **given),
        "compare all": lambda **given: fit.compare(pairs="all", measures="ppv", interval="wald", **given),
        "homogeneity": fit.homogeneity,
        "bias": lambda **given: fit.score("x").bias("sensitivity", **given),
        "two fits": lambda **given: emdx.compare(fit, other, tests=("x", "test"), interval="wald", **given),
    }[question]
    with pytest.raises(emdx.DataError) as refused:
        ask()
    assert "levels=" not in str(refused.value)
    assert ask(**offered(refused.value)).select_dtypes("float").notna().all(axis=None)


def test_a_few_positives_are_known_by_the_columns_name():
    with pytest.raises(emdx.DataError, match="number of subjects who were positive"):
        emdx.fit_prevalence({"pos": [0, 2, 1], "n": [100, 200, 90]}, "pos", count="n", **ACCURACY)


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], ["cat", "dog", "bird", "fish"]])
@pytest.mark.parametrize("raters", [5, 400])
def test_a_crowd_with_four_labels_is_offered_four_states(labels, raters):
    rng = np.random.default_rng(0)
    rows = {"item": np.arange(9000) // 3, "rater": np.arange(9000) % raters, "label": rng.choice(labels, 9000)}
    with pytest.raises(emdx.DataError, match=r"pass states=4 \(--states 4\)"):
        emdx.fit_latent(emdx.Long(rows, subject="item", test="rater", result="label"))


def test_four_words_for_four_states_are_spelled_out():
    rng, words = np.random.default_rng(0), ["none", "mild", "moderate", "severe"]
    state = rng.integers(4, size=300).repeat(3)
    labels = np.where(rng.random(900) < 0.85, state, rng.integers(4, size=900))
    rows = {"item": np.arange(900) // 3, "rater": np.arange(900) % 3, "label": np.take(words, labels)}
    data = emdx.Long(rows, subject="item", test="rater", result="label")
    with pytest.raises(emdx.DataError, match="in order from healthy") as refused:
        emdx.fit_latent(data, states=4)
    assert emdx.fit_latent(data, states=4, **offered(refused.value)).converged


@pytest.mark.parametrize("word", ["Not examined", "unverified", "No biopsy", "Refused"])
def test_a_truth_that_says_it_was_not_done_is_not_offered_as_a_state(word):
    data = {"scan": [0, 0, 1, 1, 0, 1], "exam": ["Healthy", word, "Retinopathy", "Healthy", "Retinopathy", word]}
    with pytest.raises(emdx.DataError) as refusal:
        emdx.fit_verification(data, "scan", truth="exam")
    assert offered(refusal.value) == {"missing": {"exam": [word]}}
