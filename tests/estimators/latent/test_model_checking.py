import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emdx
from tests.helpers import expanded, imperfect, latent_sample

ACCURACY = [(0.9, 0.85), (0.8, 0.9), (0.7, 0.95), (0.85, 0.8), (0.8, 0.85)]


def test_fit_statistics_are_those_of_the_table_of_patterns(communities):
    patterns, found = communities.patterns(), communities.goodness_of_fit().iloc[0]
    pearson, g2 = (stats.power_divergence(patterns.observed, patterns.expected, 13, lambda_=power) for power in (1, 0))
    assert found.tolist() == pytest.approx([g2.statistic, pearson.statistic, 6, g2.pvalue, pearson.pvalue])
    saturated = patterns.observed @ np.log(patterns.observed / patterns.groupby("group")["observed"].transform("sum"))
    assert found.g2 == pytest.approx(2 * (saturated - communities.loglik))


def test_counts_and_rows_give_the_same_fit_statistics(communities):
    rows = expanded(emdx.datasets.load("communities"))
    fit = emdx.fit_latent(rows, ["a", "b"], population="community")
    pd.testing.assert_frame_equal(fit.goodness_of_fit(), communities.goodness_of_fit())
    assert fit.bic == communities.bic == pytest.approx(9 * np.log(len(rows)) - 2 * fit.loglik)


def test_patterns_that_nobody_has_are_counted():
    data = latent_sample(60, 0.3, ACCURACY)[0]
    fit = emdx.fit_latent(data, list(data))
    patterns = fit.patterns()
    assert (patterns.observed == 0).any()
    assert patterns.expected.sum() == pytest.approx(60)
    with pytest.warns(emdx.FitWarning, match="unreliable"):
        assert fit.goodness_of_fit().pearson[0] == pytest.approx((patterns.residual**2).sum())


def test_selective_verification_is_not_mistaken_for_lack_of_fit():
    data, state = latent_sample(5000, 0.3, ACCURACY[:2])
    data["disease"] = np.where(np.random.default_rng(1).random(5000) < 0.15 + 0.4 * data.sum(axis=1), state, np.nan)
    fit, saturated = (
        fitter(data, ["t0", "t1"], truth="disease") for fitter in (emdx.fit_latent, emdx.fit_verification)
    )
    found = fit.goodness_of_fit(replicates=400).iloc[0]
    assert (found.g2, found.df) == (pytest.approx(2 * (saturated.loglik - fit.loglik), abs=1e-6), 2)
    assert found.bootstrap_p_value == pytest.approx(found.p_value, abs=0.07)
    assert fit.patterns().expected.sum() == pytest.approx(5000)
    assert fit.residual_correlations().observed[0] == pytest.approx(data.t0.corr(data.t1))


def test_a_saturated_model_cannot_be_tested():
    with pytest.warns(emdx.FitWarning, match="no degrees of freedom"):
        table = imperfect().goodness_of_fit()
    found = table.iloc[0]
    assert table.attrs["warnings"][0]["code"] == "saturated"
    assert (found.g2, found.df, np.isnan(found.p_value)) == (pytest.approx(0, abs=1e-6), 0, True)


def test_checks_point_at_the_dependent_pair():
    data = latent_sample(4000, 0.35, ACCURACY)[0]
    assert emdx.fit_latent(data, list(data)).residual_correlations().z.abs().max() < 3
    data["t3"] = data.t3.where(np.arange(4000) % 2 == 0, data.t1)
    wrong, right = (emdx.fit_latent(data, list(data), dependence=blocks) for blocks in (None, [["t1", "t3"]]))
    worst = wrong.residual_correlations().iloc[0]
    assert (worst["first"], worst.second) == ("t1", "t3")
    assert worst.z > 5
    assert wrong.goodness_of_fit(replicates=99).bootstrap_p_value[0] == 0.01
    assert right.goodness_of_fit().p_value[0] > 0.01
    assert emdx.compare_models(wrong, right).delta_bic.tolist() == pytest.approx([wrong.bic - right.bic, 0])


def test_models_of_different_data_are_not_compared(communities, hepatic):
    with pytest.raises(emdx.DataError, match="not to the same subjects"):
        emdx.compare_models(communities, hepatic)


def test_z_has_the_p_value_of_the_likelihood_ratio_from_refitting():
    data = latent_sample(1500, 0.35, ACCURACY, 3)[0]
    data["t3"] = data.t3.where(np.arange(1500) % 6 > 0, data.t1)
    plain, wider = (emdx.fit_latent(data, list(data), dependence=blocks) for blocks in (None, [["t1", "t3"]]))
    z = plain.residual_correlations().set_index(["first", "second"]).z["t1", "t3"]
    assert 2 * stats.norm.sf(z) == pytest.approx(stats.chi2.sf(2 * (wider.loglik - plain.loglik), 2), rel=1e-5)
    assert wider.residual_correlations().set_index(["first", "second"]).z.isna().sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("known", [None, {"t0": (0.95, 0.98)}])
def test_accurate_independent_tests_in_a_small_study_raise_few_alarms(known):
    studies = (latent_sample(200, 0.3, [(0.95, 0.98)] * 4, seed)[0] for seed in range(15))
    z = np.concatenate([emdx.fit_latent(data, list(data), known=known).residual_correlations().z for data in studies])
    assert (np.abs(z) < 1.96).mean() > 0.93


@pytest.mark.parametrize(("tests", "dependence"), [(14, None), (6, "random")])
def test_a_pair_that_is_not_refitted_in_full_is_found_too(tests, dependence):
    data = latent_sample(2000, 0.3, [(0.8, 0.85)] * tests, 1)[0]
    data["t3"] = data.t3.where(data.index % 3 > 0, 1 - data.t1).mask((data.t0 == 0) & (data.index % 2 == 0))
    fit = emdx.fit_latent(data, list(data), dependence=dependence, control=emdx.Control(starts=6))
    *others, last = fit.residual_correlations().itertuples()
    assert (last.first, last.second, last.z < -5) == ("t1", "t3", True)
    assert max(abs(pair.z) for pair in others) < 3.5
