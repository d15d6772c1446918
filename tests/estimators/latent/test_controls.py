"""Control samples in `validation=`, against likelihoods that are written out here."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import emdx
from tests.helpers import assert_same, codes, hessian_errors, methods_text, offered


def sera(healthy=600, ill=50, shift=3.0, seed=0):
    """1,000 subjects, of whom 300 are ill; and then the controls."""
    rng = np.random.default_rng(seed)
    state = np.r_[np.arange(1000) < 300, np.zeros(healthy, bool), np.ones(ill, bool)]
    binary = {test: 1 * (rng.random(len(state)) < np.where(state, 0.85, 0.1)) for test in "abc"}
    control = np.where(np.arange(len(state)) < 1000, np.nan, state)
    return pd.DataFrame({"od": rng.normal(shift * state), **binary, "control": control, "state": state})


DATA = sera()


@pytest.fixture(scope="module")
def fit():
    return emdx.fit_latent(DATA, "od", continuous="od", validation="control")


def loglik(point):
    densities = norm.pdf(DATA.od.to_numpy(), point[1:3, None], point[3:5, None])
    of_controls = np.where(DATA.control == 1, densities[1], densities[0])
    return np.log(np.where(DATA.control.isna(), [1 - point[0], point[0]] @ densities, of_controls)).sum()


def test_controls_are_in_the_likelihood_and_are_no_subjects(fit, tmp_path):
    table = fit.estimates(["prevalence", "mean", "sd"], interval="wald")
    point = table.estimate.to_numpy()
    assert fit.loglik == pytest.approx(loglik(point))
    assert -minimize(lambda at: -loglik(at), point, method="Nelder-Mead").fun < fit.loglik + 1e-6
    assert table.std_error.tolist() == pytest.approx(hessian_errors(loglik, point), rel=1e-3)
    assert (fit.to_dict()["subjects"], fit.to_dict()["verified"], len(fit.predict()), codes(fit)) == (1000, 0, 1000, [])
    for text in (" ".join(fit.summary().split()), methods_text(fit, tmp_path)):
        assert "650 control samples: 600 healthy (0) and 50 diseased (1)" in text
    assert_same(pickle.loads(pickle.dumps(fit)).estimates(), fit.estimates())


@pytest.mark.slow
def test_the_bootstrap_and_the_posterior_have_the_controls_too(fit):
    measures = ["prevalence", "mean", "sd"]
    wald = fit.estimates(measures, interval="wald")
    posterior = emdx.fit_bayes(DATA, "od", continuous="od", validation="control", draws=500).estimates(measures)
    for other in (fit.estimates(measures, interval="bootstrap", replicates=300), posterior):
        assert ((other.upper - other.lower) / (wald.upper - wald.lower)).tolist() == pytest.approx([1] * 5, abs=0.2)
        assert (abs(other.estimate - wald.estimate) < 0.3 * wald.std_error).all()


def panels(test):
    controls = DATA.dropna()
    return {
        measure: (
            int((controls[controls.control == state][test] == state).sum()),
            int((controls.control == state).sum()),
        )
        for state, measure in enumerate(["specificity", "sensitivity"])
    }


def test_controls_of_binary_tests_are_their_validation_counts():
    by_counts = emdx.fit_latent(DATA[:1000], ["a", "b"], validation={test: panels(test) for test in "ab"})
    by_rows = emdx.fit_latent(DATA, ["a", "b"], validation="control")
    assert by_rows.loglik == pytest.approx(by_counts.loglik)
    assert_same(by_rows.estimates(), by_counts.estimates())
    expected = emdx.fit_prevalence(DATA[:1000], "a", **panels("a")).estimates()
    assert_same(emdx.fit_prevalence(DATA, "a", validation="control").estimates(), expected)


@pytest.mark.parametrize("options", [{"dependence": [["a", "b"]]}, {"known": {"c": (0.85, 0.9)}}], ids=str)
def test_controls_are_verified_subjects_of_a_population_of_their_own(options):
    """That adds only the binomial likelihood of the controls' own mix of states."""
    apart = emdx.fit_latent(
        DATA.assign(kind=DATA.control.notna()), list("abc"), truth="control", population="kind", **options
    )
    ours = emdx.fit_latent(DATA, list("abc"), validation="control", **options)
    assert ours.loglik == pytest.approx(apart.loglik - 600 * np.log(600 / 650) - 50 * np.log(50 / 650))
    assert_same(
        ours.estimates("prevalence", interval="wald"), apart.estimates("prevalence", interval="wald")[1:2], 1e-5
    )
    with pytest.raises(emdx.DataError, match="With controls, the goodness of fit needs"):
        ours.goodness_of_fit()


def test_controls_need_no_group_weight_or_covariate(fit):
    blank = pd.Series(np.arange(1650) % 2).where(DATA.control.isna())
    data = DATA.assign(site=blank, age=blank, weight=blank * 0 + 3, n=1)
    for options in (
        {"population": "site"},
        {"prevalence": "age"},
        {"survey": emdx.Survey(weights="weight")},
        {"count": "n"},
    ):
        other = emdx.fit_latent(data, "od", continuous="od", validation="control", **options)
        assert other.estimates("prevalence", interval="wald").estimate[0] == pytest.approx(
            fit.estimates().estimate[0], abs=1e-3
        )


@pytest.mark.parametrize(
    ("data", "tests"),
    [
        (DATA, ["od"]),
        (sera(shift=7), ["od"]),
        (sera(0, 300, shift=2), ["od", "a"]),
        (sera(0, 100), ["od"]),
        (DATA, list("abc")),
    ],
)
def test_controls_that_were_given_as_the_truth_are_warned_of(data, tests):
    found = emdx.fit_latent(data, tests, continuous=["od"] * ("od" in tests), truth="control")
    (warning,) = (each for each in found.warnings if each.code == "like_controls")
    assert offered(warning.message) == {"validation": "control"}


@pytest.mark.parametrize(("negatives", "positives"), [(0.1, 0.9), (0.3, 0.3), (0.8, 0.2)])
@pytest.mark.parametrize("tests", [["od", "a"], list("abc")], ids=str)
def test_subjects_who_were_verified_for_their_results_are_not(tests, negatives, positives):
    data = sera(0, 0, shift=2)
    chosen = np.random.default_rng(1).random(1000) < np.where(data.a, positives, negatives)
    data = data.assign(disease=data.state.where(chosen))
    assert "like_controls" not in codes(
        emdx.fit_latent(data, tests, continuous=["od"] * ("od" in tests), truth="disease")
    )


@pytest.mark.parametrize(
    ("control", "words"),
    [
        (np.nan, "There are no controls"),
        (DATA.state, "the study has no subjects"),
        (DATA.control.replace(1, 7), "'control'"),
    ],
    ids=["none", "all", "no state"],
)
def test_a_bad_column_of_controls_is_refused(control, words):
    with pytest.raises(emdx.DataError, match=words):
        emdx.fit_latent(DATA.assign(control=control), "od", continuous="od", validation="control")


def test_two_fits_with_the_same_controls_are_not_compared(fit):
    other = emdx.fit_latent(DATA[100:], "od", continuous="od", validation="control")
    with pytest.raises(emdx.DataError, match="the same controls"):
        emdx.compare(fit, other, measures="prevalence")


def test_from_the_command_line(cli, fit, tmp_path):
    DATA.assign(control=DATA.control.map({0: "neg", 1: "pos"})).to_csv(tmp_path / "sera.csv")
    printed = cli("latent", tmp_path / "sera.csv", *"--test od --continuous od --validation control --json".split())[1]
    assert json.loads(printed)["loglik"] == pytest.approx(fit.loglik)
    assert cli("prevalence", tmp_path / "sera.csv", *"--test a --validation control".split())[0] == 0
