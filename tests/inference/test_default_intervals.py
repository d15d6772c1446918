"""What `interval="auto"` adds to the plain methods, against closed forms and exact coverage."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

import emdx
from emdx.engine.maximise import logliks
from emdx.estimators.roc import bands
from emdx.inference.likelihood_ratio.profile import signed_root_test, values_at
from emdx.inference.measures import MEASURES
from tests.helpers import assert_same, cohort, row, sparse_counts, verified

TESTS = ["t0", "t1", "t2"]


def complete(tp, fn, fp=10, tn=140):
    data = pd.DataFrame(
        {"scan": np.repeat([1, 0, 1, 0], [tp, fn, fp, tn]), "disease": np.repeat([1, 0], [tp + fn, fp + tn])}
    )
    return data.assign(age=np.sin(data.index), herd=data.index % 12)


def with_covariates(data, **options):
    return emdx.fit_verification(data, "scan", truth="disease", covariates="age", method="msi", **options)


@pytest.mark.parametrize("level", [0.9, 0.95, 0.99])
def test_with_no_error_the_limit_is_the_exact_one_sided_one(level):
    found = emdx.two_by_two(tp=151, fp=10, fn=0, tn=140).estimates("sensitivity", level=level)
    assert (found.lower[0], found.upper[0]) == (pytest.approx((1 - level) ** (1 / 151)), 1)


def test_with_ten_errors_of_each_kind_the_default_is_the_plain_profile(hepatic):
    assert_same(hepatic.estimates(), hepatic.estimates(interval="profile"), 1e-12)


@pytest.mark.parametrize("errors", [0, 1, 7, 40])
def test_on_complete_data_the_beta_interval_is_the_binomials(errors):
    found = with_covariates(complete(100 - errors, errors)).estimates("sensitivity").iloc[0]
    right = 100 - errors
    expected = stats.beta.ppf(0.025, right + 0.2, errors + 0.8), stats.beta.ppf(0.975, right + 0.8, errors + 0.2)
    assert (found.lower, found.upper) == pytest.approx((expected[0], expected[1] if errors else 1))
    assert found.interval == "beta"


@pytest.mark.parametrize("fitted", [with_covariates, lambda data: emdx.fit_verification(data, "scan", truth="disease")])
def test_exact_coverage_at_every_high_sensitivity(fitted):
    errors, truth = np.arange(25), np.linspace(0.9, 0.9999, 2000)
    ends = pd.concat(fitted(complete(100 - k, k)).estimates("sensitivity") for k in errors)
    inside = (ends.lower.to_numpy()[:, None] <= truth) & (truth <= ends.upper.to_numpy()[:, None])
    coverage = (stats.binom.pmf(errors[:, None], 100, 1 - truth) * inside).sum(axis=0)
    assert coverage.min() > 0.93
    assert coverage.mean() < 0.97


def test_a_few_discordant_pairs_all_one_way_are_no_finding():
    data = {"a": [1, 1, 0, 0, 1], "b": [1, 0, 0, 0, 1], "disease": [1, 1, 1, 0, 0], "n": [20, 3, 2, 20, 5]}
    fit = emdx.fit_verification(data, ["a", "b"], truth="disease", count="n")
    default, plain = (fit.compare("a", "b", "sensitivity", interval=i).iloc[0] for i in ("auto", "profile"))
    assert plain.p_value < 0.05 < default.p_value
    assert default.lower < 0 < plain.lower


def test_a_saturated_formula_gives_the_beta_interval_of_the_closed_form(monkeypatch):
    data = cohort(500)
    by_formula = emdx.fit_verification(data, "t0", truth="disease", covariates="1", method="ipw")
    monkeypatch.setattr("emdx.inference.closed_form.ClosedForm.profiled_by_default", False)
    closed = emdx.fit_verification(data, "t0", truth="disease")
    assert_same(by_formula.estimates(list(MEASURES)), closed.estimates(list(MEASURES)), 1e-7)


@pytest.mark.parametrize("options", [{}, {"covariates": "1", "method": "ipw"}])
def test_clusters_of_one_do_not_widen_a_partly_verified_prevalence(options):
    data = cohort(3000).assign(own=range(3000))
    clustered, plain = (
        emdx.fit_verification(data, "t0", truth="disease", cluster=cluster, **options).estimates("prevalence").iloc[0]
        for cluster in ("own", None)
    )
    assert clustered.upper - clustered.lower == pytest.approx(plain.upper - plain.lower, rel=0.02)


def test_clusters_use_student_and_the_usual_factor():
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.3, 0.7, 12)
    counts = (10_000 * np.column_stack([shares, 1 - shares, np.full(12, 0.5), np.full(12, 0.5)])).round()
    data = pd.DataFrame({"scan": [1, 0, 1, 0] * 12, "disease": [1, 1, 0, 0] * 12, "herd": np.arange(48) // 4})
    fit = emdx.fit_verification(data.assign(n=counts.ravel()), "scan", truth="disease", count="n", cluster="herd")
    found = fit.estimates("sensitivity").iloc[0]
    expected = stats.ttest_1samp(shares, 0).confidence_interval()
    assert (found.lower, found.upper) == pytest.approx(expected, abs=0.002)


PERFECT = cohort(600).assign(t0=lambda d: d.t0 | d.state, herd=np.arange(600) % 12)
KINDS = {
    "clusters": lambda: emdx.fit_verification(PERFECT, "t0", truth="disease", cluster="herd"),
    **{
        method: lambda method=method: emdx.fit_verification(
            PERFECT, "t0", truth="disease", covariates="age", method=method
        )
        for method in ("ml", "fi", "msi", "ipw", "dr", "naive")
    },
    "latent clusters": lambda: emdx.fit_latent(PERFECT, TESTS, truth="state", cluster="herd"),
    "latent regression": lambda: emdx.fit_latent(PERFECT, TESTS, truth="state", prevalence="age"),
    "separated accuracy": lambda: emdx.fit_latent(PERFECT, TESTS, truth="state", accuracy="age"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_boundary_has_a_one_sided_interval_in_every_kind_of_fit(kind):
    fit = KINDS[kind]()
    for interval in ("auto", "wald"):
        table = fit.estimates(["sensitivity", "lr_negative", "dor"], interval=interval).query("test == 't0'")
        sensitivity, ratio, odds = table[["lower", "estimate", "upper"]].to_numpy()
        assert 0.85 < sensitivity[0] < 0.995 < sensitivity[1] == sensitivity[2] == 1
        assert ratio[0] == ratio[1] == 0 < ratio[2] < 0.3
        assert 10 < odds[0] < odds[1] == odds[2] == np.inf


def test_an_area_of_one_has_an_interval_that_narrows_with_the_cases():
    def lower(cases):
        fit = emdx.fit_roc({"s": np.arange(45 + cases), "d": np.arange(45 + cases) >= 45}, "s", truth="d")
        found = fit.estimates().iloc[0]
        assert (found.estimate, found.upper) == (pytest.approx(1), pytest.approx(1))
        return found.lower

    # Ten cases all above 45 controls happen one time in 20 at a binormal AUC near 0.97.
    assert lower(2) < 0.6 < lower(10) < 0.97
    assert lower(10) < lower(40)


@pytest.mark.slow
@given(sparse_counts().filter(lambda counts: counts[:, :2].any(axis=0).all()))
def test_the_default_holds_the_plain_profile(counts):
    fit = verified(counts)
    default, plain = (fit.estimates(interval=interval).dropna(subset="estimate") for interval in ("auto", "profile"))
    assert (default.lower <= plain.lower + 1e-6).all()
    assert (default.upper >= plain.upper - 1e-6).all()


@pytest.mark.parametrize("options", [{}, {"covariates": "age"}, {"cluster": "herd"}])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_interval_ends_at_the_null_when_its_level_is_one_minus_p(options, scale):
    fit = emdx.fit_verification(cohort(300).assign(herd=np.arange(300) % 15), TESTS[:2], truth="disease", **options)
    level = 0.9
    for _ in range(12):
        found = fit.compare("t0", "t1", "specificity", scale=scale, level=level).iloc[0]
        level = 1 - found.p_value
    assert min(abs(end - (scale == "ratio")) for end in (found.lower, found.upper)) < 1e-4


@pytest.mark.parametrize("options", [{"method": "dr"}, {"method": "fi"}, {"method": "ipw", "cluster": "herd"}])
def test_a_bands_variance_is_the_sandwich_at_every_threshold(options):
    data = cohort(150).assign(herd=np.arange(150) % 20, n=1 + np.arange(150) % 3)
    scores = emdx.fit_roc(data, "age", truth="disease", count="n", **options)._analysis.estimate
    np.testing.assert_allclose(bands._weighted(scores, 0), bands._tabled(scores, 0), rtol=1e-6, atol=1e-9)


def test_the_interval_holds_another_maximum_that_is_nearly_as_high():
    rng = np.random.default_rng(3)
    probits = np.where(rng.random((100, 1)) < 0.4, 1.3, -1.5) + 0.7 * rng.standard_normal((100, 1))
    data = pd.DataFrame(rng.standard_normal((100, 5)) < probits).add_prefix("t")
    fit = emdx.fit_latent(data, list(data), dependence="random", control=emdx.Control(starts=16))
    default, plain = (row(fit.estimates("prevalence", interval=i), "prevalence") for i in ("auto", "profile"))
    estimate = fit._analysis.estimate
    close = 2 * (fit.loglik - logliks(estimate.problem.for_engine(), estimate.local_maxima)) < 3.84
    prevalences = estimate.local_maxima[close, 1]
    assert ((prevalences < plain.lower) | (prevalences > plain.upper)).any()
    assert ((default.lower <= prevalences) & (prevalences <= default.upper)).all()


def test_the_interval_follows_a_ridge_from_a_maximum_inside_it():
    counts = [31, 3, 5, 1, 2, 0, 0, 0, 4, 0, 1, 3, 1, 0, 1, 1, 7, 1, 2, 2, 0, 1, 1, 4, 0, 0, 0, 4, 0, 0, 1, 24]
    data = pd.DataFrame(product((0, 1), repeat=5)).add_prefix("t")
    fit = emdx.fit_latent(data.assign(n=counts), list(data), count="n", dependence="random")
    default, plain = (fit.estimates("specificity", interval=i).upper[0] for i in ("auto", "profile"))
    others = fit._analysis.estimate.likelihood().local_maxima()
    quantities = fit._analysis.catalogue.quantities("specificity", (1, 1))[:1]
    values, heights = values_at(others, quantities), logliks(others.problem, others.maximum)
    deviances = 2 * (fit.loglik - heights) + signed_root_test(others, quantities, values, np.array(0.95)) ** 2
    assert values.max() < plain < 0.95
    assert np.nanmin(deviances) < 3.84
    assert default > 0.95


@pytest.mark.slow
def test_a_sparse_table_does_not_fail_its_own_model_too_often():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(150):
        data = pd.DataFrame(rng.random((150, 6)) < np.where(rng.random((150, 1)) < 0.4, 0.7, 0.25)).add_prefix("t")
        found = emdx.fit_latent(data, list(data), control=emdx.Control(starts=1)).goodness_of_fit().iloc[0]
        rejected.append([found.p_value < 0.05, stats.chi2.sf(found.g2, found.df) < 0.05])
    corrected, plain = np.mean(rejected, axis=0)
    assert corrected <= 0.07 < plain


@pytest.mark.parametrize("options", [{}, {"covariates": "age"}])
def test_one_or_two_cases_are_called_too_few(options):
    def messages(cases):
        fit = emdx.fit_verification(complete(cases - 1, 1), "scan", truth="disease", **options)
        return [warning.message for warning in fit.warnings if warning.code == "few_cases"]

    assert "only 2 diseased" in messages(2)[0]
    assert not messages(3)


def test_a_latent_boundary_allows_for_the_unverified():
    """No case among 26 verified negatives, of 254: one more would stand for ten."""
    cells = {"scan": [1, 1, 0, 0], "disease": [1, 0, 0, None]}
    data = pd.DataFrame(cells).loc[np.repeat(range(4), [118, 28, 26, 228])].sample(frac=1, random_state=0)
    data = data.assign(herd=np.arange(400) // 4, age=np.sin(np.arange(400)))
    measures = ["sensitivity", "youden", "npv"]
    closed = emdx.fit_verification(data, "scan", truth="disease")
    other = emdx.two_by_two(tp=900, fn=100, fp=100, tn=900)
    for options in ({"cluster": "herd"}, {"prevalence": "age"}, {"prevalence": "age", "accuracy": "age"}):
        fit = emdx.fit_latent(data, "scan", truth="disease", **options)
        assert_same(fit.estimates(measures), closed.estimates(measures), 0.06, ["lower"])
        assert emdx.compare(fit, other, measures="sensitivity").p_value[0] > 0.1


def test_a_pattern_that_nobody_showed_could_still_occur():
    data = pd.DataFrame({"a": [1] * 18 + [0] * 29 + [1] * 3, "disease": [1] * 20 + [0] * 30, "herd": range(50)})
    fit = emdx.fit_verification(data.assign(b=data.a), ["a", "b"], truth="disease", cluster="herd")
    found = fit.compare("a", "b", "sensitivity").iloc[0]
    assert (found.lower, found.upper, found.p_value) == pytest.approx((-0.137, 0.137, 1), abs=0.04)
    positive = emdx.fit_verification(data.assign(a=1), "a", truth="disease", cluster="herd", levels={"a": [0, 1]})
    assert positive.estimates("sensitivity").lower[0] == pytest.approx(0.05 ** (1 / 20), abs=0.04)


def test_pooling_keeps_the_allowance_for_few_clusters():
    fit = emdx.fit_verification(cohort(600).assign(herd=np.arange(600) % 5), "t0", truth="disease", cluster="herd")
    pooled, plain = emdx.pool([fit] * 3, "prevalence").iloc[0], fit.estimates("prevalence", interval="logit").iloc[0]
    assert 2 < pooled.df < 4
    assert pooled.upper - pooled.lower > 1.5 * (plain.upper - plain.lower)


@pytest.mark.parametrize("method", ["fi", "msi", "dr"])
def test_three_states_that_a_score_separates(method):
    rng = np.random.default_rng(0)
    state = rng.integers(3, size=90)
    data = {"score": rng.normal(9 * state), "disease": np.where(np.arange(90) % 3, state, np.nan)}
    found = emdx.fit_roc(data, "score", truth="disease", method=method).estimates().iloc[0]
    assert 0.7 < found.lower < 0.99 < found.estimate


@pytest.mark.parametrize("required", ["sensitivity", "specificity"])
def test_a_cut_offs_interval_holds_every_threshold_that_the_band_leaves_in_doubt(required):
    fit = emdx.fit_roc(cohort(200), "age", truth="disease")
    curve, found = fit.curve(), fit.cutoff(replicates=20, **{required: 0.8}).iloc[0]
    prefix = "specificity_" * (required == "specificity")
    in_doubt = curve.threshold[(curve[f"{prefix}lower"] < 0.8) & (curve[f"{prefix}upper"] > 0.8)]
    assert found.lower <= in_doubt.min() < in_doubt.max() <= found.upper
