"""Half-known tests, validation counts, dependence by state and linked pairs, against direct maximisation."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import emdx
from tests.helpers import assert_same, codes, cohort, hessian_errors, row

CELLS = np.array(list(product([0, 1], repeat=5)))
TESTS = list("abcde")
PANELS = {"a": {"sensitivity": (40, 50), "specificity": (93, 100)}}
CORE = ["prevalence", "sensitivity", "specificity"]


def chance(positive, results):
    return np.where(results, positive, 1 - np.asarray(positive))


def chain(p):
    """In the diseased, a depends on b and so does c. The healthy are independent."""
    a, b, c, d, e = CELLS.T
    diseased = chance(p[1], b) * chance(p[2:4][b], a) * chance(p[4:6][b], c) * chance(p[6], d) * chance(p[7], e)
    return p[0] * diseased + (1 - p[0]) * chance(p[8:], CELLS).prod(axis=1)


TRUTH = np.array([0.35, 0.8, 0.45, 0.9, 0.5, 0.85, 0.8, 0.7, 0.1, 0.12, 0.15, 0.08, 0.1])
CHAIN = pd.DataFrame(CELLS, columns=TESTS).assign(n=np.random.default_rng(0).multinomial(4000, chain(TRUTH)))


def directly(loglik, start):
    found = minimize(lambda x: -loglik(expit(x)), np.log(start / (1 - start)), method="BFGS", options={"gtol": 1e-7})
    return expit(found.x), -found.fun, hessian_errors(loglik, expit(found.x))


def latent(data=CHAIN, tests=TESTS, **options):
    return emdx.fit_latent(data, tests, count="n", **options)


def test_pairs_that_share_a_test_in_one_state():
    best, loglik, errors = directly(lambda p: CHAIN.n @ np.log(chain(p)), TRUTH)
    fit = pickle.loads(pickle.dumps(latent(dependence={"diseased": [["a", "b"], ["b", "c"]]})))
    assert (fit.loglik, fit.n_params, codes(fit)) == (pytest.approx(loglik, abs=1e-6), 13, [])
    found = fit.estimates([*CORE, "covariance"], interval="wald")
    for place, key in ((0, {"measure": "prevalence"}), (1, {"measure": "sensitivity", "test": "b"})):
        assert row(found, **key)[["estimate", "std_error"]].tolist() == pytest.approx(
            [best[place], errors[place]], abs=1e-5
        )
    assert set(found.query("measure == 'covariance'").state) == {1}
    assert "In the healthy, the tests are independent." in " ".join(fit.summary(interval="wald").split())
    assert fit.goodness_of_fit().df.item() == 31 - 13


def test_states_with_different_models_are_never_relabelled():
    wrong, right = (latent(dependence={state: [["a", "b"], ["b", "c"]]}) for state in ("healthy", 1))
    assert codes(wrong) == ["reversed_states"]
    assert f"higher by {right.loglik - wrong.loglik:.3g}" in wrong.warnings[0].message
    assert (wrong.estimates("youden", interval="wald").estimate > 0.5).all()


def test_the_dependence_check_is_the_likelihood_ratio_of_the_wider_model():
    options = {"known": {"e": (None, 0.9)}, "validation": PANELS}
    fit = latent(dependence={1: [["a", "b"]]}, **options)
    wider = latent(dependence={0: [["b", "c"]], 1: [["a", "b", "c"]]}, **options)
    p_value = stats.chi2.sf(2 * (wider.loglik - fit.loglik), wider.n_params - fit.n_params)
    found = fit.residual_correlations().set_index(["first", "second"]).z
    assert found["b", "c"] == pytest.approx(stats.norm.isf(p_value / 2), abs=1e-4)


def test_the_same_dependence_in_each_state_is_the_plain_form():
    for own, plain in (([["a", "b"]], [["a", "b"]]), ("random", "random_by_state")):
        options = {"control": emdx.Control(starts=3)}
        assert latent(dependence={0: own, 1: own}, **options).loglik == latent(dependence=plain, **options).loglik


def test_a_random_effect_in_one_state_lies_between_none_and_both():
    control = emdx.Control(starts=4)
    none, one, both = (latent(dependence=d, control=control) for d in (None, {1: "random"}, "random_by_state"))
    assert none.loglik + 1 < one.loglik <= both.loglik + 1e-6
    assert one.sem.parameters[-1] == "loading in state 1"


def test_a_link_from_a_result_that_never_occurs_leaves_the_errors_whole():
    data = CHAIN.assign(truth=CHAIN.b.where(CHAIN.d == 1))
    fit = latent(data, truth="truth", dependence=[["a", "b"], ["b", "c"]])
    assert "singular" not in codes(fit)
    assert row(fit.estimates(CORE), "sensitivity", test="b").lower > 0.99


def independent(p, false_positive):
    return p[0] * chance(p[1:6], CELLS).prod(axis=1) + (1 - p[0]) * chance(false_positive, CELLS).prod(axis=1)


@pytest.mark.parametrize("specificity", [1.0, 0.9])
def test_a_known_specificity(specificity):
    def loglik(p):
        return CHAIN.n @ np.log(independent(p, [*p[6:], 1 - specificity]))

    best, top, errors = directly(loglik, np.array([0.4, *[0.7] * 5, *[0.1] * 4]))
    fit = latent(known={"e": (None, specificity)})
    found = fit.estimates([*CORE, "ppv", "lr_positive"])
    assert fit.loglik == pytest.approx(top, abs=1e-6)
    assert row(found, "sensitivity", test="e")[["estimate", "std_error"]].tolist() == pytest.approx(
        [best[5], errors[5]], abs=1e-5
    )
    assert row(found, "specificity", test="e")[["estimate", "lower", "upper"]].tolist() == [specificity] * 3
    assert (row(found, "ppv", test="e").lower == 1) == (specificity == 1)
    assert not found.attrs["warnings"]


def test_a_perfect_specificity_is_exact_in_comparisons_and_rules():
    options = {"tests": list("abe"), "known": {"e": (None, 1)}, "validation": PANELS}
    found = latent(**options).compare("a", "e", ["specificity", "ppv"])
    # The panel's seven false positives rule out that the two are equal.
    assert found.statistic[0] == -np.inf
    assert (found.p_value < 1e-15).all()
    assert (found.upper < 0).all()
    wald = latent(**options).compare("e", "a", "specificity", interval="wald").iloc[0]
    assert latent(**options).compare("e", "a", "specificity", interval="logit").statistic.item() == pytest.approx(
        wald.statistic, rel=0.05
    )
    clustered = latent(CHAIN.assign(herd=np.arange(32) % 5), cluster="herd", **options)
    assert clustered.combine(["a", "e"], rule="series", measures="specificity").lower.item() == 1


def test_a_perfect_specificity_leaves_dependence_to_the_diseased():
    options = {"known": {"e": (None, 1)}}
    both, one = (latent(dependence=d, **options) for d in ([["d", "e"]], {"diseased": [["d", "e"]]}))
    assert (both.loglik, both.n_params) == (one.loglik, 11)


def test_validation_counts_are_in_the_likelihood_and_are_not_subjects():
    def loglik(p):
        panels = np.log([p[1], 1 - p[1], 1 - p[6], p[6]]) @ [40, 10, 93, 7]
        return CHAIN.n @ np.log(independent(p, p[6:])) + panels

    best, top, errors = directly(loglik, np.array([0.4, *[0.7] * 5, *[0.1] * 5]))
    for options in ({}, {"control": emdx.Control(backend="jax", starts=1)}, {"prevalence": "1"}):
        fit = latent(validation=PANELS, **options)
        found = fit.estimates(CORE, interval="wald")
        assert (fit.loglik, fit.to_dict(interval="wald")["subjects"]) == (pytest.approx(top, abs=1e-6), 4000)
        np.testing.assert_allclose(found[["estimate", "std_error"]][:2].T, [best[:2], errors[:2]], atol=1e-5)
    assert latent(validation=PANELS).goodness_of_fit().df.item() == 31 + 2 - 11
    with pytest.raises(emdx.DataError, match="not to the same"):
        emdx.compare_models(fit, latent())


@pytest.mark.parametrize("formula", [{}, {"prevalence": "1"}])
def test_the_sandwich_and_the_bootstrap_carry_the_validations_variance(formula):
    """With one test, that is nearly all of the variance."""
    data = {"a": [0, 1], "n": [7000, 3000]}
    fit = latent(data, "a", validation=PANELS, **formula)
    expected = fit.estimates(CORE, interval="wald")
    assert expected.estimate.tolist() == pytest.approx([0.23 / 0.73, 0.8, 0.93])
    assert_same(
        latent(data, "a", validation=PANELS, variance="sandwich", **formula).estimates(CORE, interval="wald"),
        expected,
        1e-7,
    )
    resampled = fit.estimates(CORE, interval="bootstrap", replicates=400)
    np.testing.assert_allclose(resampled.std_error, expected.std_error, rtol=0.15)


def test_each_state_has_its_own_regression():
    data = cohort(800)
    options = {"truth": "state", "accuracy": "age", "known": {"t2": (None, 0.85)}}
    fit = emdx.fit_latent(data, ["t0", "t1", "t2"], dependence={"diseased": [["t0", "t1"]]}, **options)
    alone = emdx.fit_latent(data, ["t0", "t2"], truth="state", accuracy="age").coefficients().set_index("equation")
    found = fit.coefficients().set_index("equation")
    for equation in ("t0=1 given state 0", "t2=1 given state 1"):
        assert_same(found.loc[equation], alone.loc[equation], 1e-6)
    assert "t2=1 given state 0" not in found.index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dependence": [["a", "b"], ["b", "c"], ["a", "c"]]}, r"ring.*dependence=\[\['a', 'b', 'c'\]\]"),
        ({"dependence": [["a", "b"], ["b", "a"]]}, "ring"),
        ({"dependence": {"disease": [["a", "b"]]}}, "Did you mean 'diseased'"),
        ({"dependence": {"diseased": [], 1: []}}, "a state twice"),
        ({"dependence": [["a", "e"]], "known": {"e": (None, 0.9)}}, r"dependence={'diseased': \[\['a', 'e'\]\]}"),
        ({"dependence": "random", "known": {"e": (None, 1)}}, "Give each state its own"),
        ({"dependence": [["a", "b"], ["b", "c"]], "accuracy": "1"}, "share a test"),
        ({"known": {"e": (None, None)}}, "but not all"),
        ({"known": {"e": (np.nan, 1)}}, "between 0 and 1"),
        ({"validation": {"a": (40, 50)}}, "by test"),
        ({"validation": {"a": {"sensitivity": (50, 40)}}}, "those right and then all"),
        ({"validation": {"a": {"sensitivity": (0.8, 50)}}}, "whole numbers"),
        ({"validation": {"a": {"sensitivty": (4, 5)}}}, "Did you mean 'sensitivity'"),
        ({"validation": PANELS, "known": {"a": (None, 1)}}, "both known and validation"),
        ({"validation": PANELS, "accuracy": "1"}, "Leave one of them out"),
        ({"validation": PANELS, "states": 3}, "two states"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(emdx.DataError, match=message):
        latent(**options)


def test_the_flags(cli, tmp_path):
    CHAIN.to_csv(tmp_path / "chain.csv", index=False)
    flags = "--known e=none,0.9 --validation sensitivity:a=40/50 --dependence diseased=a,b --dependence diseased=b,c"
    tests = [f"--test={test}" for test in TESTS]
    printed = cli("latent", tmp_path / "chain.csv", *tests, *flags.split(), "--count=n", "--interval=wald", "--json")[1]
    options = {"known": {"e": (None, 0.9)}, "validation": {"a": {"sensitivity": (40, 50)}}}
    assert json.loads(printed)["loglik"] == latent(dependence={1: [["a", "b"], ["b", "c"]]}, **options).loglik
