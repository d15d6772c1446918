import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import emdx
from emdx import priors
from tests.helpers import assert_same, codes, latent_sample, row, table

WORMS = {
    "sensitivity:stool": (4.44, 13.31),
    "sensitivity:serology": (21.96, 5.49),
    "specificity:stool": (71.25, 3.75),
    "specificity:serology": (4.1, 1.76),
}
ACCURACY = [(0.9, 0.85), (0.8, 0.9), (0.75, 0.95), (0.85, 0.9)]
CORE = ["prevalence", "sensitivity", "specificity"]


def worms(**options):
    return emdx.fit_bayes(
        emdx.datasets.load("strongyloides"), ["stool", "serology"], count="n", **{"priors": WORMS} | options
    )


def by_importance_sampling(shapes, family):
    """Posterior means of prevalence and stool's sensitivity, from the prior weighted by the likelihood."""
    rng, size = np.random.default_rng(0), 1_000_000
    se1, se2, sp1, sp2 = (rng.beta(*shapes.get(key, (1, 1)), size) for key in WORMS)
    prevalence, cells, allowed = rng.random(size), 0, se1 + se2 + sp1 + sp2 > 2
    for share, a, b in ((prevalence, se1, se2), (1 - prevalence, 1 - sp1, 1 - sp2)):
        u = rng.random(size)
        both = {
            None: a * b,
            "correlation": a * b + u * np.sqrt(a * b * (1 - a) * (1 - b)),
            "fgm": a * b + u * a * b * (1 - a) * (1 - b),
            "gumbel": a * b * np.exp(-u * np.log(a) * np.log(b)),
        }[family]
        allowed &= both <= np.minimum(a, b)
        cells += share * np.array([both, a - both, b - both, 1 - a - b + both])
    logs = np.where(allowed, [38, 2, 87, 35] @ np.log(np.maximum(cells, 1e-300)), -np.inf)
    return np.average([prevalence, se1], axis=1, weights=np.exp(logs - logs.max()))


@pytest.mark.slow
@pytest.mark.parametrize(("shapes", "family"), [(WORMS, None), ({}, None), (WORMS, "correlation")])
def test_the_posterior_matches_importance_sampling(shapes, family):
    fit = worms(priors=shapes, family=family, dependence=family and [["stool", "serology"]])
    draws = fit.to_arviz().posterior
    assert [draws[name].mean().item() for name in ("prevalence", "sensitivity:stool")] == pytest.approx(
        by_importance_sampling(shapes, family), abs=0.02
    )
    assert "r_hat" not in codes(fit)
    assert fit.divergences < 8


@pytest.mark.slow
def test_a_posterior_against_the_order_of_the_states_says_so():
    assert "reversed_states" not in codes(worms(priors={}, draws=500))
    fit = worms(priors=dict.fromkeys(WORMS, (10, 30)), draws=500)
    assert "reversed_states" in codes(fit)
    assert min(sum(fit.to_arviz().posterior[key].to_numpy().ravel() for key in WORMS)) > 2


def test_the_same_seed_gives_the_same_draws():
    first, again, other = (worms(seed=seed, draws=200).estimates() for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_diagnostics_match_arviz_and_warn():
    import arviz

    fit = worms(draws=30)
    assert {"r_hat", "effective_size"} <= set(codes(fit))
    assert fit.prior_sensitivity().attrs["warnings"][0]["code"] == "rough_refit"
    np.testing.assert_allclose(fit.diagnostics().r_hat, arviz.rhat(fit.to_arviz()).to_array(), rtol=1e-6)


@pytest.mark.slow
def test_an_unidentified_model_says_how_much_is_prior(tmp_path):
    fit = pickle.loads(pickle.dumps(worms(draws=1000)))
    overlap = fit.diagnostics().set_index("parameter").overlap
    assert overlap["specificity:serology"] > 0.8 > overlap["prevalence"]
    assert "not identified" in fit.summary()
    assert max(map(len, fit.summary().splitlines())) <= 80
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    page = fit.report(tmp_path / "report.html").read_text()
    assert not [event for event in events if "backend_compile" in event]
    for words in ("Priors against", "Cross-classified", "Beta(4.44, 13.31)", "R-hat", "Weaker: sensitivity of stool"):
        assert words in page
    assert len(fit.plot("trace", ax=Figure().subplots()).axes[0].lines) == 4 * 5
    with pytest.raises(emdx.NotIdentifiedError, match="fit_bayes"):
        emdx.fit_latent(emdx.datasets.load("strongyloides"), ["stool", "serology"], count="n")


@pytest.mark.slow
def test_with_much_data_and_flat_priors_it_agrees_with_fit_latent(communities):
    fit = emdx.fit_bayes(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
    assert fit.estimates(CORE[1:]).estimate.tolist() == pytest.approx([0.923, 0.957, 0.583, 0.890], abs=0.002)
    assert_same(fit.estimates(CORE), communities.estimates(CORE), 0.008)
    assert_same(fit.combine(["a", "b"], measures=CORE[1:]), communities.combine(["a", "b"], measures=CORE[1:]), 0.005)
    assert "not identified" not in fit.summary()
    assert fit.compare("a", "b", "sensitivity").probability.item() == 1
    assert fit.dic == pytest.approx(communities.aic, abs=1.5)
    assert 0.2 < fit.goodness_of_fit().p_value.item() < 0.9
    np.testing.assert_allclose(fit.predict()[4:], communities.predict()[4:], atol=0.02)


def test_complete_data_are_drawn_from_the_conjugate_posterior():
    fit = emdx.fit_bayes(
        table([9, 2, 0, 1, 8, 0]), "scan", truth="disease", count="n", priors={"specificity:scan": (5, 2)}, draws=10_000
    )
    found, exact = row(fit.estimates(), "specificity"), stats.beta(9 + 5, 1 + 2)
    assert [found.estimate, found.lower, found.upper, found.std_error] == pytest.approx(
        [*exact.ppf([0.5, 0.025, 0.975]), exact.std()], abs=0.004
    )
    assert "direct draws" in fit.summary()
    assert emdx.compare(fit, fit, measures="ppv").probability.item() == pytest.approx(0.5, abs=0.02)


def test_a_larger_block_is_a_dirichlet_table():
    counts = np.random.default_rng(0).integers(0, 9, (8, 3)) * [1, 1, 0]
    fit = emdx.fit_bayes(
        table(counts, "abc"), list("abc"), truth="disease", count="n", dependence=[list("abc")], draws=10_000
    )
    exact = stats.beta(counts[1::2, 1].sum() + 4, counts[::2, 1].sum() + 4)
    found = row(fit.estimates(), "sensitivity", test="c")
    assert [found.estimate, found.std_error] == pytest.approx([exact.median(), exact.std()], abs=0.003)


@pytest.mark.slow
def test_three_tests_with_a_dependent_pair_and_missing_results_recover_the_truth():
    site = np.arange(12_000) % 3
    data, state = latent_sample(12_000, np.array([0.1, 0.4, 0.75])[site], [(0.8, 0.85), (0.8, 0.85), (0.75, 0.95)])
    data = data.assign(
        t1=data.t1.where(np.arange(12_000) % 5 > 1, data.t0), t2=data.t2.mask(data.index % 7 == 0), site=site
    )
    right, wrong = (
        emdx.fit_bayes(data, ["t0", "t1", "t2"], population="site", dependence=d, draws=500)
        for d in ([["t0", "t1"]], None)
    )
    found = right.estimates([*CORE[1:], "covariance"])
    assert (
        np.abs(found.estimate - [0.8, 0.85, 0.8, 0.85, 0.75, 0.95, 0.4 * 0.1275, 0.4 * 0.16]) < 3.5 * found.std_error
    ).all()
    assert emdx.compare_models(right, wrong).delta_dic.tolist() == pytest.approx([0, wrong.dic - right.dic])
    assert wrong.goodness_of_fit().p_value.item() < 0.01 < right.goodness_of_fit().p_value.item()
    assert wrong.residual_correlations().iloc[0][:2].tolist() == ["t0", "t1"]
    assert right.residual_correlations().z.abs().max() < 2
    assert row(right.estimates(), "prevalence").estimate == pytest.approx(state.mean(), abs=0.02)


@pytest.mark.slow
def test_a_careless_operator_is_found():
    data, lab = latent_sample(6000, 0.35, ACCURACY)[0], np.resize(list("ABCD"), 6000)
    data = (data ^ ((lab == "C")[:, None] & (np.random.default_rng(7).random(data.shape) < 0.2))).assign(lab=lab)
    fit = emdx.fit_bayes(
        data, list(data)[:4], operator="lab", known={"t3": ACCURACY[3]}, priors={"operator": (1, 9)}, draws=500
    )
    errors = fit.estimates("operator_error").set_index("group")
    assert "flat_operator" not in codes(fit)
    flat = {"data": data, "tests": list(data)[:4], "operator": "lab", "draws": 20}
    assert "flat_operator" in codes(emdx.fit_bayes(**flat))
    assert "flat_operator" not in codes(emdx.fit_bayes(**flat, known={"t3": ACCURACY[3]}))
    assert errors.lower["C"] < 0.2 < errors.upper["C"]
    assert errors.upper.drop("C").max() < 0.05
    np.testing.assert_allclose(fit.estimates(CORE[1:]).estimate, np.ravel(ACCURACY[:3]), atol=0.03)
    positive = pd.DataFrame(1, index=[0, 1], columns=data.columns[:4]).assign(lab=["A", "C"])
    assert fit.predict(positive)[1].is_monotonic_decreasing
    assert "Operator's error rate, C" in fit.summary()
    assert fit.patterns().observed.sum() == 6000


def test_the_command(cli, tmp_path):
    emdx.datasets.load("strongyloides").to_csv(tmp_path / "worms.csv", index=False)
    flags = [
        *"--test stool --test serology --count n --seed 3 --compare stool,serology --combine series --check".split(),
        *(f"--prior={k}={a},{b}" for k, (a, b) in WORMS.items()),
    ]
    found = json.loads(cli("bayes", tmp_path / "worms.csv", *flags, "--json")[1])
    assert found["estimates"] == worms(seed=3).to_dict()["estimates"]
    assert found["comparisons"][0]["probability"] == 0
    assert "P(greater)" in cli("bayes", tmp_path / "worms.csv", *flags)[1]


@given(st.floats(0.05, 0.85), st.floats(0.02, 0.14))
def test_priors_say_what_they_were_told(low, gap):
    assert stats.beta(*priors.from_quantiles(low, low + gap)).interval(0.95) == pytest.approx((low, low + gap))
    assert stats.beta(*priors.from_quantiles({0.1: low, 0.5: low + gap})).median() == pytest.approx(low + gap)
    assert stats.beta(*priors.from_moments(low, gap)).stats() == pytest.approx((low, gap**2))
    a, b = priors.from_mode(low, below=low + gap, confidence=0.995)
    assert ((a - 1) / (a + b - 2), stats.beta.cdf(low + gap, a, b)) == pytest.approx((low, 0.995))
    assert np.diff(stats.beta.cdf([low, low + gap], *priors.from_range(low, low + gap))) > 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.from_mode(0.6, above=0.7), "itself above 0.7"),
        (lambda: priors.from_mode(0.9, above=0.02), "already 98% sure"),
        (lambda: priors.from_moments(0.9, 0.4), "between 0 and 0.3"),
        (lambda: priors.from_quantiles(0.9, 0.7), "Swap them"),
        (lambda: worms(priors={"sensitivity:stol": (1, 2)}), "no test 'stol'. Did you mean 'sensitivity:stool'"),
        (lambda: worms(priors={"dependence": (1, 2)}), "no such unknown"),
        (lambda: worms(priors={"prevalence": (0, 2)}), "must be positive"),
        (lambda: worms(family="fgm"), "no effect"),
        (lambda: worms(draws=20).estimates(interval="wald"), "no effect on a Bayesian fit"),
    ],
)
def test_impossible_statements_are_refused(call, message):
    with pytest.raises(emdx.DataError, match=message):
        call()


def test_an_outside_survey_gives_beta_draws():
    data = {"scan": [0, 1, 0, 1], "disease": [1, 1, 0, 0], "n": [100, 400, 450, 50]}
    fit, rng = emdx.fit_bayes(data, "scan", truth="disease", count="n", draws=10_000), np.random.default_rng(0)
    prevalence, se, fpr = (rng.beta(a, b, 10**6) for a, b in ((3, 99), (401, 101), (51, 451)))
    ppv = prevalence * se / (prevalence * se + (1 - prevalence) * fpr)
    found = fit.estimates(["prevalence", "ppv"], prevalence=(2, 100))[["lower", "estimate", "upper"]]
    np.testing.assert_allclose(found, np.quantile([prevalence, ppv], [0.025, 0.5, 0.975], axis=1).T, rtol=0.03)


def test_a_name_with_a_slash_reaches_arviz():
    fit = emdx.fit_bayes({"IgG/IgM": [1, 0], "disease": [1, 0]}, "IgG/IgM", truth="disease", draws=20)
    assert sum("IgG" in name for name in fit.to_arviz().posterior.data_vars) == 2
