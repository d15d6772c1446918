import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logit, xlogy

import emdx
from emdx.inference.measures import MEASURES
from tests.helpers import Z, assert_same, codes, imperfect, row, sparse_counts, verified

SHARES = ["prevalence", "sensitivity", "specificity", "ppv", "npv", "accuracy"]


def profile_fall(counts, sensitivity):
    """Twice the fall in log-likelihood with sensitivity held, by direct search."""
    counts = np.reshape(counts, (2, 3))

    def loss(x):
        p, sp = expit(x)
        joint = np.array([[(1 - p) * sp, p * (1 - sensitivity)], [(1 - p) * (1 - sp), p * sensitivity]])
        return -xlogy(counts[:, :2], joint).sum() - xlogy(counts[:, 2], joint.sum(axis=1)).sum()

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    return 2 * (verified(counts).loglik + best.fun)


@given(sparse_counts().filter(lambda counts: counts[:, 1].any()))
def test_the_profile_interval_ends_where_the_likelihood_has_fallen_enough(counts):
    found = row(verified(counts).estimates("sensitivity", interval="profile"), "sensitivity")
    for end in {found.lower, found.upper} - {0, 1}:
        assert profile_fall(counts, end) == pytest.approx(Z**2, abs=1e-4)


@pytest.mark.slow
@given(sparse_counts(), st.sampled_from(["profile", "logit", "wald"]))
def test_intervals_hold_the_estimate_and_stay_in_range(counts, interval):
    found = verified(counts).estimates(["prevalence", *MEASURES], interval=interval)
    blank = set(found.measure[found.estimate.isna()])
    # A share is 0/0 only if nobody is in its denominator, and nothing is if no cell is empty.
    assert blank & {"prevalence", "sensitivity", "specificity", "ppv", "npv"} == {
        measure for measure, state in (("specificity", 0), ("sensitivity", 1)) if not counts[:, state].any()
    }
    assert not (blank and counts[:, :2].all())
    found = found[~found.measure.isin(blank)]
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper) & (found.lower < found.upper)).all()
    shares = found[found.measure.isin(SHARES)]
    assert ((shares.lower >= 0) & (shares.upper <= 1)).all()
    assert not (found.std_error == 0).any()


def test_the_profile_interval_does_not_depend_on_the_scale(hepatic):
    share, odds = hepatic.estimates(["ppv", "odds_positive"])[["lower", "upper"]].to_numpy()
    np.testing.assert_allclose(odds, share / (1 - share), rtol=1e-6)


def test_wald_and_logit_intervals(hepatic):
    wald, linked = (
        hepatic.estimates(["sensitivity", "dor", "youden"], interval=i, level=0.9) for i in ("wald", "logit")
    )
    (se, dor, youden), reach = wald.estimate, stats.norm.ppf(0.95) * wald.std_error
    np.testing.assert_allclose(wald.upper, wald.estimate + reach)
    expected = [
        expit(logit(se) + reach[0] / se / (1 - se)),
        dor * np.exp(reach[1] / dor),
        np.tanh(np.arctanh(youden) + reach[2] / (1 - youden**2)),
    ]
    np.testing.assert_allclose(linked.upper, expected)


@pytest.mark.parametrize("interval", ["profile", "wald", "logit", "bootstrap"])
def test_a_boundary_has_no_standard_error_and_gets_the_profile(interval):
    fit = verified([14, 0, 59, 15, 9, 3])
    found = row(fit.estimates(interval=interval), "sensitivity")
    assert codes(fit) == ["boundary"]
    assert np.isnan(found.std_error)
    assert (found.estimate, found.lower, found.upper, found.interval) == (1, pytest.approx(0.4887934381), 1, "profile")


def test_an_infinite_ratio_has_a_one_sided_interval_and_is_null_in_json():
    fit = verified([20, 5, 50, 0, 12, 3])
    found = row(fit.estimates("lr_positive"), "lr_positive")
    assert (found.estimate, found.upper) == (np.inf, np.inf)
    assert 1 < found.lower < np.inf
    assert "inf" in fit.summary("lr_positive")
    assert json.loads(json.dumps(fit.to_dict("lr_positive"), allow_nan=False))["estimates"][0]["estimate"] is None


@pytest.mark.parametrize("method", ["exact", "wilson"])
@pytest.mark.parametrize("missed", [0, 4])
def test_complete_data_intervals_match_scipy(method, missed):
    found = row(verified([40, missed, 0, 7, 21, 0]).estimates(interval=method), "sensitivity")
    assert (found.lower, found.upper) == pytest.approx(stats.binomtest(21, 21 + missed).proportion_ci(method=method))


def test_exact_intervals_are_refused_where_they_do_not_hold(hepatic):
    with pytest.raises(emdx.DataError, match="needs complete data"):
        hepatic.estimates(interval="exact")
    with pytest.raises(emdx.DataError, match="not for dor"):
        verified([40, 4, 0, 7, 21, 0]).estimates("dor", interval="wilson")


@pytest.mark.parametrize("seed", range(3))
def test_the_bootstrap_and_the_delta_method_agree_in_large_samples(seed):
    fit = verified(np.random.default_rng(seed).integers(2000, 20000, 12), "ab")
    delta, drawn = (fit.estimates(list(MEASURES), interval=interval) for interval in ("logit", "bootstrap"))
    np.testing.assert_allclose(drawn.std_error, delta.std_error, rtol=0.07)
    assert ((drawn.lower - delta.lower).abs() < 0.25 * delta.std_error).all()


def test_the_bootstrap_of_an_em_fit_agrees_with_sem():
    fit = imperfect(np.array([115, 19, 536, 131, 166, 33]) * 30)
    drawn = fit.estimates(interval="bootstrap", replicates=1000)
    np.testing.assert_allclose(drawn.std_error, fit.estimates().std_error, rtol=0.1)
    assert not drawn.failed.any()


def test_the_bootstrap_is_seeded_and_counts_its_failures():
    fit = verified([1, 1, 98, 30, 40, 0])
    with pytest.warns(emdx.FitWarning, match="bootstrap replicates gave no estimate"):
        first, again, other = (fit.estimates(interval="bootstrap", seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert first.failed[0] / 2000 == pytest.approx((1 - 2 / 170) ** 170, abs=0.025)


def test_an_outside_prevalence_moves_predictive_values_and_carries_its_uncertainty():
    fit = verified([90, 20, 0, 10, 80, 0])
    fixed, surveyed = (fit.estimates(prevalence=given, interval="logit") for given in (0.1, (5, 50)))
    variance = 0.2 / 0.8 / 100 + 0.9 / 0.1 / 100
    for found, extra in ((fixed, 0), (surveyed, 1 / 5 + 1 / 45)):
        ppv = row(found, "ppv")
        assert ppv.estimate == pytest.approx(0.08 / 0.17)
        assert logit(ppv.upper) - logit(ppv.estimate) == pytest.approx(Z * np.sqrt(variance + extra))
        assert_same(found[1:3], fit.estimates(interval="logit")[1:3])
    assert fixed.loc[0, ["estimate", "lower", "upper"]].tolist() == [0.1] * 3
    assert_same(fit.estimates(prevalence=(10**7, 10**8)), fit.estimates(prevalence=0.1), 1e-4, ["lower", "upper"])


def test_auto_is_beta_beyond_sixty_parameters():
    counts = np.random.default_rng(0).integers(5, 50, 96)
    assert set(verified(counts, "abcde").estimates().interval) == {"beta"}
    assert set(verified(counts[:48], "abcd").estimates().interval) == {"profile"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "0.95, not 95"),
        ({"interval": "profil"}, "Did you mean 'profile'"),
        ({"measures": "sensitivty"}, "Did you mean 'sensitivity'"),
        ({"measures": "covariance"}, "needs two tests"),
        ({"losses": (1, -1)}, "neither negative"),
        ({"seed": 1}, "no effect"),
        ({"prevalence": (60, 50)}, "0 < cases < n"),
        ({"at": {"age": 50}}, "needs a fit with a formula"),
    ],
)
def test_bad_options_are_refused(hepatic, options, message):
    with pytest.raises(emdx.DataError, match=message):
        hepatic.estimates(**options)
