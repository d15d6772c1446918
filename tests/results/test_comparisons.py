import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

import emdx
from emdx.inference.measures import MEASURES
from tests.helpers import positive_counts, row, sparse_counts, verified

OVER_75 = [55, 1, 346, 19, 3, 65, 10, 5, 6, 25, 31, 22]
COMPLETE = [70, 3, 0, 12, 2, 0, 5, 11, 0, 4, 30, 0]


def test_wald_comparison_of_the_alzheimer_tests():
    found = verified(OVER_75, "ab").compare("a", "b", ["specificity", "lr_positive", "kappa"], interval="wald")
    assert found.statistic.tolist() == pytest.approx([5.868419906, 2.476837603, 2.060537569])
    assert found.p_value[2] == pytest.approx(0.03934717809)


@given(positive_counts(2), st.sampled_from(list(MEASURES)), st.sampled_from(["profile", "logit", "wald"]))
def test_swapping_two_tests_flips_the_sign(counts, measure, interval):
    fit = verified(counts, "ab")
    forward, back = (row(fit.compare(*pair, measure, interval=interval), measure) for pair in ("ab", "ba"))
    expected = [-back.estimate, -back.upper, -back.statistic, back.p_value]
    assert [forward.estimate, forward.lower, forward.statistic, forward.p_value] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@given(sparse_counts(2), st.sampled_from(["difference", "ratio"]))
def test_the_likelihood_ratio_test_agrees_with_the_profile_interval(counts, scale):
    fit, null = verified(counts, "ab"), int(scale == "ratio")
    found, each = fit.compare("a", "b", scale=scale), fit.estimates(interval="wald")
    first, second = (each.estimate[each.test == test].reset_index(drop=True) for test in "ab")
    expected = first / second if scale == "ratio" else first - second
    np.testing.assert_allclose(found.estimate, expected, atol=1e-12)
    found = found[expected.notna()]
    assert len(found)
    assert found.p_value.notna().all()
    assert (found.p_value >= 0.05).equals((found.lower <= null) & (null <= found.upper))


def test_on_complete_data_the_tests_are_mcnemars():
    fit = verified(COMPLETE, "ab")
    assert row(fit.compare("a", "b"), "sensitivity").statistic ** 2 == pytest.approx(
        stats.power_divergence([11, 2], lambda_="log-likelihood").statistic
    )
    exact = fit.compare("a", "b", interval="exact")
    assert exact.p_value.tolist() == pytest.approx([stats.binomtest(11, 13).pvalue, stats.binomtest(12, 17).pvalue])
    assert exact.statistic.tolist() == pytest.approx([9 / 13**0.5, 7 / 17**0.5])


@pytest.mark.slow
def test_several_pairs_get_holms_adjustment_within_each_measure():
    fit = verified(np.random.default_rng(1).integers(5, 90, 24), "abc")
    found = fit.compare(pairs="all", interval="wald")
    assert found.test.unique().tolist() == ["a - b", "a - c", "b - c"]
    for _, family in found.groupby("measure"):
        np.testing.assert_allclose(family.p_adjusted, multipletests(family.p_value, method="holm")[1])


def test_homogeneity_is_a_joint_wald_test():
    # With complete data the diseased and the healthy are independent, so the two squares add.
    fit = verified(COMPLETE, "ab")
    z = fit.compare("a", "b", ["sensitivity", "specificity"], interval="wald").statistic
    assert fit.homogeneity().iloc[0].tolist() == pytest.approx([(z**2).sum(), 2, stats.chi2.sf((z**2).sum(), 2)])
    with pytest.raises(emdx.DataError, match="follow from the others"):
        fit.homogeneity(["sensitivity", "specificity", "youden"])


def test_independent_samples():
    first, second = verified([50, 10, 0, 9, 40, 0]), verified([60, 22, 0, 5, 28, 0])
    found = row(emdx.compare(first, second), "sensitivity")
    g_test = stats.chi2_contingency([[40, 10], [28, 22]], correction=False, lambda_="log-likelihood")
    assert [found.estimate, found.p_value] == pytest.approx([0.8 - 0.56, g_test.pvalue])
    assert found.std_error == pytest.approx(np.sqrt((0.8 * 0.2 + 0.56 * 0.44) / 50))
    drawn = emdx.compare(first, second, measures=["prevalence", "sensitivity"], interval="bootstrap")
    assert row(drawn, "sensitivity").std_error == pytest.approx(found.std_error, rel=0.06)
    assert row(drawn, "prevalence").estimate == pytest.approx(50 / 109 - 50 / 115)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first": "t1", "second": "t3"}, "no test 't3'"),
        ({"first": "t1", "second": "t1"}, "two different tests"),
        ({"first": "t1", "second": "t2", "measures": "prevalence"}, "does not belong to one test"),
        ({"first": "t1", "second": "t2", "interval": "exact"}, "needs complete data"),
        ({"first": "t1", "second": "t2", "levle": 0.9}, "Did you mean 'level'"),
    ],
)
def test_bad_comparisons_are_refused(alzheimer, arguments, message):
    with pytest.raises(emdx.DataError, match=message):
        alzheimer.compare(**arguments)
