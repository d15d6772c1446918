"""Fits that do not belong together are not combined in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact

import emdx
from tests.helpers import cohort

PANELS = {"sensitivity": (103, 122), "specificity": (399, 401)}
DATA = cohort(500).assign(herd=np.arange(500) % 40, w=1 + np.arange(500) % 3)
DATA = DATA.assign(od=np.random.default_rng(0).lognormal(2 * DATA.state, 0.6), grade=DATA.t0 + DATA.t1 + DATA.t2)


def serosurvey(positives, test="e", **accuracy):
    data = {test: [1, 0], "n": [positives, 3330 - positives]}
    return emdx.fit_prevalence(data, test, count="n", **PANELS | accuracy)


def raised(table):
    return [warning["code"] for warning in table.attrs["warnings"]]


@pytest.mark.parametrize("accuracy", [{}, {"sensitivity": 0.85}, {"specificity": (290, 293)}], ids=str)
def test_two_rounds_that_share_any_validation_are_refused(accuracy):
    with pytest.raises(emdx.DataError, match="same validation of 'e'"):
        emdx.compare(serosurvey(90), serosurvey(50, **accuracy), measures="prevalence")


def test_the_joint_fit_that_the_refusal_offers_finds_the_difference():
    data = {"e": [1, 0, 1, 0], "n": [50, 3280, 90, 3240], "sample": [1, 1, 2, 2]}
    slope = emdx.fit_prevalence(data, "e", count="n", prevalence="C(sample)", **PANELS).coefficients().iloc[1]
    assert fisher_exact([[90, 3240], [50, 3280]]).pvalue < 0.001
    assert slope.lower > 0


def test_the_same_counts_under_another_name_warn_and_separate_validations_do_not():
    assert raised(emdx.compare(serosurvey(90), serosurvey(50, "f"), measures="prevalence")) == ["shared_validation"]
    other = serosurvey(50, sensitivity=(80, 100), specificity=(290, 293))
    assert raised(emdx.compare(serosurvey(90), other, measures="prevalence")) == []


def test_one_prior_in_two_bayesian_fits_warns():
    def fit(rows, shapes):
        return emdx.fit_bayes(DATA[rows], "t0", truth="state", priors={"sensitivity:t0": shapes}, draws=100)

    first = fit(slice(250), (8, 2))
    assert raised(emdx.compare(first, fit(slice(250, 500), (8, 2)))) == ["shared_prior"]
    assert raised(emdx.compare(first, fit(slice(250, 500), (7, 3)))) == []


def test_two_fits_to_the_same_subjects_warn():
    counted = emdx.datasets.load("alzheimer")
    for data, tests, count in ((DATA, ["t0", "t1"], None), (counted, ["t1", "t2"], "n")):
        fits = [emdx.fit_verification(data, test, truth="disease", count=count) for test in tests]
        assert raised(emdx.compare(*fits, interval="wald")) == ["same_subjects"]


def test_two_case_control_studies_of_one_size_do_not():
    studies = [pd.DataFrame({"d": [1] * 50 + [0] * 50, "t": [1] * k + [0] * (98 - k) + [1] * 2}) for k in (40, 45)]
    assert raised(emdx.compare(*(emdx.fit_verification(data, "t", truth="d") for data in studies))) == []


LATENT = emdx.fit_latent, {"tests": ["t0", "t1", "t2"]}
MEASURED = emdx.fit_latent, {"tests": ["od", "t0"], "continuous": {"od": "lognormal"}}
VERIFIED = emdx.fit_verification, {"tests": "t0", "truth": "disease"}
WEIGHTED = emdx.fit_verification, VERIFIED[1] | {"covariates": "age", "method": "ipw"}
SCORED = emdx.fit_roc, {"score": "od", "truth": "disease"}


@pytest.mark.parametrize(
    ("call", "first", "second"),
    [
        ((emdx.fit_prevalence, {"test": "t0", "specificity": 0.9}), {"sensitivity": 0.6}, {"sensitivity": 0.95}),
        ((emdx.fit_prevalence, {"test": "t0", "specificity": 0.9}), {"sensitivity": (8, 10)}, {"sensitivity": 0.8}),
        (LATENT, {"known": {"t0": (0.85, 0.8)}}, {"known": {"t0": (0.8, 0.8)}}),
        (LATENT, {"validation": {"t0": {"sensitivity": (8, 10)}}}, {"validation": {"t0": {"sensitivity": (80, 100)}}}),
        (LATENT, {}, {"tests": ["t0", "t1", "t3"]}),
        (LATENT, {}, {"truth": "disease"}),
        (LATENT, {}, {"cluster": "herd"}),
        (LATENT, {"accuracy": "age"}, {"accuracy": "age", "slopes": "shared"}),
        (LATENT, {"survey": emdx.Survey(weights="w")}, {"survey": emdx.Survey(weights="w", cluster="herd")}),
        (MEASURED, {}, {"positive": {"od": "low"}}),
        (MEASURED, {}, {"censored": {"od": {">=9": ">9"}}}),
        (VERIFIED, {}, {"ratio": [1.2, 1]}),
        (VERIFIED, {"tests": "od", "positive": {"od": ">2"}}, {"tests": "od", "positive": {"od": ">3"}}),
        (VERIFIED, {}, {"levels": {"disease": [1, 0]}}),
        (WEIGHTED, {}, {"propensity": "site"}),
        (WEIGHTED, {}, {"probability": "chance"}),
        (SCORED, {}, {"positive": {"od": "low"}}),
        (SCORED, {"score": "grade"}, {"score": "grade", "levels": {"grade": [0, [1, 2], 3]}}),
    ],
    ids=lambda given: "+".join(given) if isinstance(given, dict) else given[0].__name__,
)
def test_pool_takes_only_fits_of_one_model(call, first, second):
    fitter, common = call
    one, other = (fitter(DATA, **common | options) for options in (first, second))
    with pytest.raises(emdx.DataError, match="Fit 2 differs from the first in its"):
        emdx.pool([one, other], "prevalence")
    assert emdx.pool([other, fitter(DATA[20:], **common | second)], "prevalence").estimate.notna().all()


def test_pool_takes_imputations_of_one_test_that_are_stored_side_by_side():
    fits = [emdx.fit_prevalence(DATA, test, sensitivity=0.8, specificity=0.9) for test in ("t1", "t3")]
    assert len(emdx.pool(fits)) == 1


def test_the_same_table_in_another_order_is_the_same_subjects():
    fits = [emdx.fit_verification(rows, "t0", truth="disease") for rows in (DATA, DATA.sort_values("t0"))]
    assert raised(emdx.compare(*fits, interval="wald")) == ["same_subjects"]


@pytest.mark.parametrize(
    "other",
    [{"data": DATA[:300]}, {"truth": "t3"}, {"survey": emdx.Survey(weights="age")}],
    ids=lambda own: next(iter(own)),
)
def test_pool_warns_of_fits_that_seem_not_to_be_imputations(other):
    call = {"data": DATA, "tests": "t0", "truth": "state", "survey": emdx.Survey(weights="w")}
    first = emdx.fit_verification(**call)
    assert raised(emdx.pool([first, first])) == []
    assert raised(emdx.pool([first, emdx.fit_verification(**call | other)])) == ["unlike_imputations"]


def test_two_surveys_with_a_known_test_compare_their_prevalences():
    """By Rogan and Gladen, they differ by the difference of the apparent ones over Youden's index."""
    first, second = (
        emdx.fit_prevalence({"e": [1, 0], "n": [x, 500 - x]}, "e", count="n", sensitivity=0.9, specificity=0.98)
        for x in (90, 50)
    )
    table = emdx.compare(first, second)
    assert table.measure.tolist() == ["prevalence"]
    assert table.estimate.item() == pytest.approx(40 / 500 / 0.88)


def test_a_perfect_count_that_two_validations_both_have_only_warns():
    first, second = (serosurvey(right, sensitivity=(right, 100), specificity=(100, 100)) for right in (90, 80))
    assert raised(emdx.compare(first, second, measures="prevalence")) == ["shared_validation"]
