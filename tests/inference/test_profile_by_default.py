"""The default profile with formulas, clusters and surveys, against likelihoods that are written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, logit, xlogy

import emdx
from emdx.core.arrays import Margin
from emdx.core.units import grid_queries
from emdx.inference.defaults import default_method
from emdx.inference.likelihood_ratio import profile
from tests.helpers import assert_same, codes, cohort, methods_text, row

CHI2 = stats.chi2.ppf(0.95, 1)
ACCURACY = ["sensitivity", "specificity"]


def binomial_deviance(hits, trials, at):
    def loglik(p):
        return xlogy(hits, p) + xlogy(trials - hits, 1 - p)

    return 2 * (loglik(hits / trials) - loglik(at))


def serosurvey(seed, n=800, intercept=-3.0, slope=0.6):
    rng = np.random.default_rng(seed)
    age = rng.uniform(-2, 2, n)
    infected = rng.random(n) < expit(intercept + slope * age)
    data = pd.DataFrame({"elisa": rng.random(n) < np.where(infected, 0.85, 0.02), "age": age})
    return data.assign(village=np.arange(n) % 6, one=1.0, weight=rng.choice([1, 8], n))


def mixture(seed, n=300):
    rng = np.random.default_rng(seed)
    ill, age = rng.random(n) < 0.4, rng.standard_normal(n)
    return pd.DataFrame(
        {"od": rng.normal(3 * ill), "pcr": rng.random(n) < np.where(ill, 0.8, 0.1), "age": age, "one": 1}
    )


def test_a_surveys_interval_is_rao_and_scotts():
    rng = np.random.default_rng(0)
    village = np.arange(20).repeat(60)
    disease = rng.random(1200) < rng.uniform(0.2, 0.6, 20)[village]
    weight = rng.uniform(1, 3, 1200)
    data = pd.DataFrame({"scan": rng.random(1200) < 0.3 + 0.4 * disease, "disease": disease, "village": village})
    design = emdx.Survey(weights="weight", cluster="village")
    fit = emdx.fit_verification(data.assign(weight=weight), "scan", truth="disease", survey=design)
    found = row(fit.estimates("prevalence"), "prevalence")
    p = np.average(disease, weights=weight)
    totals = np.bincount(village, weight * (disease - p)) / weight.sum()
    design_effect = 20 / 19 * (totals**2).sum() / (p * (1 - p) / 1200)
    deviances = binomial_deviance(1200 * p, 1200, np.array([found.lower, found.upper]))
    assert deviances == pytest.approx([design_effect * stats.f.ppf(0.95, 1, 19)] * 2, rel=1e-3)


def test_errors_that_are_all_light_leave_room_for_a_heavy_one():
    """A fifth of the cases weigh 10. At a sensitivity of 0.93, none of those is missed one time in six."""
    cells = {"scan": [1, 0, 1, 0, 1], "disease": [1, 1, 1, 0, 0], "w": [1, 1, 10, 1, 1], "n": [89, 7, 24, 400, 20]}
    fit = emdx.fit_verification(cells, "scan", truth="disease", count="n", survey=emdx.Survey(weights="w"))
    assert fit.estimates("sensitivity").lower[0] < 0.93


@pytest.mark.parametrize(
    ("fit", "needless"),
    [
        (lambda **more: emdx.fit_latent(mixture(0), ["od", "pcr"], continuous="od", **more), "prevalence"),
        (lambda **more: emdx.fit_prevalence(serosurvey(1), "elisa", **PANELS, **more), None),
        (lambda **more: emdx.fit_verification(cohort(400).assign(one=1), "t0", truth="disease", **more), None),
    ],
)
def test_needless_options_change_next_to_nothing(fit, needless):
    plain = fit().estimates()
    widths = (plain.upper - plain.lower).to_numpy()
    for more in [{"survey": emdx.Survey(weights="one")}, *([{needless: "age"}] if needless else [])]:
        table = fit(**more).estimates()
        assert (table.upper - table.lower).to_numpy() == pytest.approx(widths, rel=0.04)


PANELS = {"sensitivity": (102, 120), "specificity": (392, 400)}
DESIGNS = [{"prevalence": "age"}, {"cluster": "village"}, {"survey": emdx.Survey(weights="weight", cluster="village")}]


@pytest.mark.parametrize("right", [102, 120])
@pytest.mark.parametrize("more", DESIGNS)
def test_a_validated_sensitivity_keeps_its_own_interval(right, more):
    fit = emdx.fit_prevalence(serosurvey(2), "elisa", sensitivity=(right, 120), specificity=(392, 400), **more)
    alone = emdx.two_by_two(tp=right, fn=120 - right, fp=8, tn=392)
    assert_same(fit.estimates("sensitivity"), alone.estimates("sensitivity"), 0.004, ["lower", "upper"])


@pytest.mark.parametrize("more", [{}, *DESIGNS])
def test_it_does_so_when_the_prevalence_is_nought(more):
    fit = emdx.fit_prevalence(serosurvey(2).assign(elisa=np.arange(800) == 400), "elisa", **PANELS, **more)
    assert fit.estimates("prevalence").estimate[0] < 0.002
    assert_same(
        fit.estimates("sensitivity"), emdx.two_by_two(tp=102, fn=18, fp=8, tn=392).estimates("sensitivity"), 1e-3
    )


def test_it_does_so_in_a_model_too_large_to_profile():
    data = serosurvey(2, 3200).assign(village=np.arange(3200) % 64)
    found = emdx.fit_prevalence(data, "elisa", population="village", **PANELS).estimates("sensitivity").iloc[0]
    exact = stats.binomtest(102, 120).proportion_ci()
    assert (found.interval, found.lower, found.upper) == ("beta", *(pytest.approx(end, abs=0.015) for end in exact))


def test_a_prevalence_of_nought_takes_the_design_effect_of_the_apparent_one():
    """All the positives, who are fewer than the test's own errors, are in two villages of 20."""
    data = pd.DataFrame({"village": np.arange(2000) // 100, "elisa": (np.arange(2000) % 1000 < 18)})
    plain, clustered = (
        emdx.fit_prevalence(data, "elisa", sensitivity=0.9, specificity=0.98, cluster=cluster).estimates("prevalence")
        for cluster in (None, "village")
    )
    assert clustered.estimate[0] == 0 < 3 * plain.upper[0] < clustered.upper[0]


def test_a_coefficients_interval_is_its_profile():
    data = cohort(200)
    found = emdx.fit_verification(data, "t0", truth="state", covariates="age", method="ml").coefficients()
    slope = found.query("equation == 'disease' and term == 'age'").iloc[0]
    outcome, columns = data.state.astype(float), sm.add_constant(data.t0.astype(float))
    top = sm.Logit(outcome, columns.assign(age=data.age)).fit(disp=0).llf
    falls = [
        top - sm.Logit(outcome, columns, offset=end * (data.age - data.age.mean())).fit(disp=0).llf
        for end in (slope.lower, slope.upper)
    ]
    assert falls == pytest.approx([CHI2 / 2] * 2, abs=2e-3)


@pytest.mark.slow
def test_a_chance_step_in_a_covariate_warns_and_leaves_the_intervals_their_width():
    steps = 0
    for seed in range(60):
        fit = emdx.fit_prevalence(serosurvey(seed, intercept=-4.5, slope=0.4), "elisa", prevalence="age", **PANELS)
        if abs(fit._analysis.coefficients().estimate[1]) > 10:
            steps += 1
            assert {"steep_slope", "separation"} & set(codes(fit))
            assert (fit.estimates("prevalence", at={"age": [-1.5, 1.5]}).upper > 0.004).all()
    assert steps >= 2


def test_the_grey_zones_interval_ends_where_the_likelihood_ratio_test_rejects():
    data = mixture(3)
    fit = emdx.fit_latent(data, ["od", "pcr"], continuous="od")

    def minus_loglik(free, threshold):
        """The prevalence is whichever gives a risk of 0.95 at the threshold."""
        means, sds, positive = free[:2, None], np.exp(free[2:4, None]), expit(free[4:, None])
        odds = logit(0.95) - np.diff(stats.norm.logpdf(threshold, means, sds)[:, 0])
        by_state = stats.norm.pdf(data.od.to_numpy(), means, sds) * np.where(data.pcr, positive, 1 - positive)
        return -np.log(expit([-odds[0], odds[0]]) @ by_state).sum()

    ends = fit.grey_zone().iloc[1][["lower", "upper"]]
    tops = [-optimize.minimize(minus_loglik, [0, 3, 0, 0, -2, 1.4], args=(end,)).fun for end in ends]
    assert 2 * (fit.loglik - np.array(tops)) == pytest.approx([CHI2] * 2, abs=0.05)


def test_a_cut_off_that_no_healthy_subject_reaches_has_a_one_sided_interval():
    rng = np.random.default_rng(0)
    ill = rng.random(400) < 0.3
    data = {name: rng.random(400) < np.where(ill, 0.8, 0.05) for name in "ab"}
    data["ct"] = np.where(ill, rng.normal(28, 3, 400).round(1).astype(str), ">40")
    fit = emdx.fit_latent(data, list(data), continuous="ct", positive={"ct": "low"})
    table = fit.estimates(["prevalence", "specificity"], cutoff={"ct": 35})
    assert not table.attrs["warnings"]
    assert row(table, "specificity", test="ct").lower == pytest.approx(0.05 ** (1 / (~ill).sum()), abs=0.005)
    ends = row(table, "prevalence")[["lower", "upper"]].to_numpy(float)
    assert ends == pytest.approx(stats.binomtest(ill.sum(), 400).proportion_ci(method="wilson"), abs=0.004)


def test_many_rows_take_the_logit_interval_only_where_it_is_the_profiles(monkeypatch):
    fit = emdx.fit_latent(cohort(4000), ["t0", "t1", "t2"], prevalence="age")
    quick = fit.estimates()
    monkeypatch.setattr(default_method, "MANY_ROWS", 10**6)
    profiled = fit.estimates()
    assert "logit" in set(quick.interval)
    assert set(profiled.interval) == {"profile"}
    assert_same(quick, profiled, 0.002, ["lower", "upper"])


@pytest.mark.parametrize(("seed", "warned"), [(69, True), (15, False)], ids=["on a boundary", "overlapping"])
def test_many_rows_keep_the_profile_where_it_is_skewed(seed, warned):
    """With the binary test's specificity held at 1, Wald's interval for the mean would be 1.72 to 1.86."""
    rng = np.random.default_rng(seed)
    ill = rng.random(5000) < 0.35
    data = {"od": 2 * ill + (1 + 0.3 * ill) * rng.standard_normal(5000)}
    data["pcr"] = 1 * (rng.random(5000) < np.where(ill, 0.8, 0.05))
    fit = emdx.fit_latent(data, ["od", "pcr"], continuous="od")
    mean = fit.estimates("mean").iloc[-1]
    assert ("boundary" in [warning.code for warning in fit.warnings], mean.interval) == (warned, "profile")
    assert mean.upper > 2


def test_a_search_that_stalls_says_so_and_runs_to_the_end_of_the_range(monkeypatch, hepatic):
    monkeypatch.setattr(profile, "_ROUNDS", 1)
    table = hepatic.estimates("npv")
    assert (table.lower[0], table.upper[0]) == (0, 1)
    assert [warning["code"] for warning in table.attrs["warnings"]] == ["profile_failed"]


@pytest.mark.parametrize("options", [{}, {"prevalence": "age", "slopes": "shared"}, {"dependence": [["od", "other"]]}])
def test_the_closed_form_on_a_grid_is_the_general_average(options):
    data = mixture(4).assign(other=lambda table: table.od + np.random.default_rng(0).standard_normal(300))
    tests = ["other", "od", "pcr"] if "dependence" in options else ["pcr", "od"]
    continuous = [test for test in tests if test != "pcr"]
    estimate = emdx.fit_latent(data, tests, continuous=continuous, accuracy="age", **options)._analysis.estimate
    margin, theta = Margin((1,), (2, 7), statistic=(grid_queries((-1.0, 0.0, 0.8)),)), estimate.theta
    cells, jacobian = estimate.tabulation.linearise(theta, margin)
    moves = 1e-6 * np.eye(theta.shape[1])
    above, below = (estimate.tabulation.tables(theta + sign * moves, [margin])[0] for sign in (1, -1))
    np.testing.assert_allclose(cells, estimate.tables([margin])[0], rtol=1e-10)
    np.testing.assert_allclose(jacobian[0], (above - below).T / 2e-6, atol=1e-5)


def test_the_cut_off_in_the_methods_text_reproduces_the_interval(tmp_path):
    fit = emdx.two_by_two(tp=48, fn=2, fp=30, tn=120)
    said, found = methods_text(fit, tmp_path), fit.estimates("sensitivity").iloc[0]
    deviances = binomial_deviance(48, 50, np.array([found.lower, found.upper]))
    assert f"{deviances[0]:.2f} for sensitivity" in said
    assert f"{deviances[1]:.2f} for sensitivity" in said
    assert "Hanley and Lippman-Hand" in said
    assert "They allow for few errors" in " ".join(fit.summary().split())
    assert "Hanley" not in methods_text(fit, tmp_path, interval="profile")


@pytest.mark.parametrize("cluster", [None, "herd"])
def test_the_methods_text_calls_a_critical_value_the_usual_one_only_before_a_design_scales_it(cluster, tmp_path):
    fit = emdx.fit_verification(cohort(120).assign(herd=np.arange(120) % 10), "t0", truth="disease", cluster=cluster)
    said = methods_text(fit, tmp_path)
    assert "was the usual 3.84" in said
    assert ("before it was scaled as above, was the usual" in said) == bool(cluster)


@pytest.mark.parametrize(
    ("options", "cited"),
    [
        ({"cluster": "herd"}, "Rao and Scott"),
        ({"covariates": "age", "method": "ml"}, "Zou and Donner"),
        ({"covariates": "age", "method": "dr"}, "Fay and Feuer"),
    ],
)
def test_the_methods_text_cites_just_the_allowances_that_were_used(options, cited, tmp_path):
    fit = emdx.fit_verification(cohort(600).assign(herd=np.arange(600) % 40), "t0", truth="disease", **options)
    said = methods_text(fit, tmp_path)
    assert [source for source in ("Rao and Scott", "Zou and Donner", "Fay and Feuer") if source in said] == [cited]


@pytest.mark.parametrize("more", [{"cluster": "own"}, {"survey": emdx.Survey(weights="one")}])
def test_needless_options_change_next_to_nothing_with_few_cases_either(more):
    data = pd.DataFrame({"disease": np.arange(200) < 5, "scan": np.arange(200) % 100 < 4, "own": range(200), "one": 1})
    plain, table = (emdx.fit_verification(data, "scan", truth="disease", **given).estimates() for given in ({}, more))
    assert_same(table, plain, 0.004, ["lower", "upper"])


def test_a_prevalence_has_the_degrees_of_freedom_of_all_its_clusters():
    """All 12 cases are in one cluster of 30, so the study is worth about 50 subjects, of whom one is ill."""
    data = pd.DataFrame({"disease": np.arange(600) < 12, "scan": np.arange(600) % 2, "herd": np.arange(600) // 20})
    found = emdx.fit_verification(data, "scan", truth="disease", cluster="herd").estimates("prevalence")
    assert found.upper[0] == pytest.approx(stats.binomtest(1, 50).proportion_ci().high, abs=0.02)


def herds(positives):
    """Herds of 20, with these numbers of positives."""
    results = (np.arange(20) < np.array(positives)[:, None]).ravel()
    return pd.DataFrame({"elisa": results, "herd": np.arange(len(results)) // 20})


def test_a_ratio_of_nought_and_its_reciprocal_have_one_design_effect():
    low, high = (
        emdx.fit_prevalence(herds(positives), "elisa", cluster="herd", sensitivity=0.9, specificity=0.95)
        for positives in ([0] * 24 + [4] * 6, [0, 0, 1, 1, 2, 2, 3, 4, 7, 10] * 3)
    )
    ratio, reciprocal = (
        emdx.compare(*fits, measures="prevalence", scale="ratio").iloc[0] for fits in ((low, high), (high, low))
    )
    assert (ratio.estimate, ratio.upper) == (0, pytest.approx(1 / reciprocal.lower, rel=1e-3))
    assert ratio.p_value == pytest.approx(reciprocal.p_value, rel=1e-2)


def test_predictive_values_follow_a_clustered_prevalence_of_nought():
    panels = {"sensitivity": (900, 1000), "specificity": (4895, 5000)}
    fit = emdx.fit_prevalence(herds([12] + [0] * 29), "elisa", cluster="herd", **panels)
    most, ppv = fit.estimates(["prevalence", "ppv"]).upper
    assert ppv == pytest.approx(0.9 * most / (0.9 * most + 0.021 * (1 - most)), abs=0.05)


@pytest.mark.parametrize("grouped", [{"population": "herd"}, {"prevalence": "C(herd)"}])
def test_overall_measures_beside_a_group_at_nought_take_the_pooled_tables_intervals(grouped):
    data = {"elisa": [1, 0, 0], "herd": [0, 0, 1], "n": [32, 268, 300]}
    options = {"count": "n", "sensitivity": 0.9, "specificity": 0.95}
    table, pooled = (
        emdx.fit_prevalence(data, "elisa", **options, **given).estimates(["prevalence", "ppv"]).query("group.isna()")
        for given in (grouped, {})
    )
    assert_same(table[:1], pooled[:1], 1e-6)
    assert table.lower.iloc[1] == pooled.lower[1] == 0
