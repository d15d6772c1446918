"""Pooled samples, against closed forms and against likelihoods that are written out here."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize
from scipy.special import expit, logsumexp, xlogy
from scipy.stats import beta, norm

import emdx
from tests.helpers import assert_same, codes, hessian_errors, jacobian, methods_text, row

PERFECT = {"sensitivity": 1, "specificity": 1}
KNOWN = {"sensitivity": 0.9, "specificity": 0.98}
PANELS = {"sensitivity": (88, 100), "specificity": (293, 300)}


def positive(prevalence, size, sensitivity=0.9, specificity=0.98):
    return sensitivity - (sensitivity + specificity - 1) * (1 - prevalence) ** size


def traps(pools=360, seed=0):
    rng = np.random.default_rng(seed)
    site, rain = np.arange(pools) % 12, rng.standard_normal(pools)
    size = np.where(site < 4, rng.choice([1, 5], pools), rng.choice([5, 10, 25], pools))
    prevalence = expit(-3.2 + 0.5 * rain + 0.8 * rng.standard_normal(12)[site])
    diseased = rng.random(pools) > (1 - prevalence) ** size
    tests = {name: 1 * (rng.random(pools) < np.where(diseased, 0.9, 0.02)) for name in ("pcr", "lamp", "strip")}
    return pd.DataFrame({"site": site, "north": site < 4, "rain": rain, "size": size, **tests})


DATA = traps()
SIZE, RESULT, RAIN = (DATA[name].to_numpy() for name in ("size", "pcr", "rain"))


def pooled(data=DATA, **options):
    return emdx.fit_prevalence(data, "pcr", **{"pool_size": "size", **KNOWN} | options)


def of_pools(probabilities):
    return xlogy(RESULT, probabilities) + xlogy(1 - RESULT, 1 - probabilities)


def of_panels(sensitivity, specificity):
    return (
        88 * np.log(sensitivity)
        + 12 * np.log(1 - sensitivity)
        + 293 * np.log(specificity)
        + 7 * np.log(1 - specificity)
    )


def highest(function, start):
    with np.errstate(invalid="ignore"):
        return -minimize(lambda at: np.nan_to_num(-function(at), nan=1e9), start, method="Nelder-Mead").fun


def assert_maximum(fit, loglik, point, errors):
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-5)
    assert highest(loglik, point) < fit.loglik + 1e-5
    assert list(errors) == pytest.approx(hessian_errors(loglik, point), rel=2e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 500), st.integers(1, 200), st.integers(1, 200))
def test_equal_pools_and_a_perfect_test_have_a_closed_form(size, positives, negatives):
    data = {"pcr": [1, 0], "n": [positives, negatives]}
    found = row(pooled(data, count="n", pool_size=size, **PERFECT).estimates(interval="wald"), "prevalence")
    pools, healthy = positives + negatives, negatives / (positives + negatives)
    assert found.estimate == pytest.approx(1 - healthy ** (1 / size), rel=1e-5)
    slope = healthy ** (1 / size - 1) / size
    assert found.std_error == pytest.approx(slope * np.sqrt(healthy * (1 - healthy) / pools), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"population": "north"}, {"prevalence": "rain"}, {"cluster": "site"}], ids=str)
def test_pools_of_one_are_individuals(options):
    plain = emdx.fit_prevalence(DATA, "pcr", **PANELS, **options)
    fits = pooled(pool_size=1, **PANELS, **options), plain
    assert_same(*(fit.estimates("prevalence", interval="logit") for fit in fits), 1e-4)


@pytest.mark.parametrize("variance", ["sem", "information"])
def test_unequal_pools_with_a_validated_test(variance):
    fit = emdx.fit_latent(DATA, "pcr", pool_size="size", validation={"pcr": PANELS}, variance=variance)
    table = fit.estimates(["prevalence", "sensitivity", "specificity"])

    def loglik(at):
        return of_pools(positive(at[0], SIZE, *at[1:])).sum() + of_panels(*at[1:])

    assert_maximum(fit, loglik, table.estimate.to_numpy(), table.std_error)
    for end in table.loc[0, ["lower", "upper"]]:
        profiled = highest(lambda at, end=end: loglik([end, *at]), [0.88, 0.97])
        assert 2 * (fit.loglik - profiled) == pytest.approx(3.84, abs=0.02)


def test_the_overall_prevalence_weights_each_group_by_its_individuals():
    fit = pooled(population="north")
    apart = [pooled(part) for _, part in DATA.groupby("north")]
    table, individuals = fit.estimates("prevalence"), DATA.groupby("north")["size"].sum()
    assert_same(table[1:], pd.concat([each.estimates("prevalence") for each in apart]), 1e-5)
    assert table.estimate[0] == pytest.approx(np.average(table.estimate[1:], weights=individuals))
    assert fit.loglik == pytest.approx(sum(each.loglik for each in apart))


def test_whole_pools_fall_into_the_groups():
    data = {"north": [0, 1], "pcr": [160, 2], "pools": [200, 200]}
    fits = (
        pooled(data, tested="pools", pool_size=20, **PERFECT, **{key: "north"}) for key in ("population", "prevalence")
    )
    assert_same(*(fit.estimates("prevalence", interval="wald")[:1] for fit in fits), 1e-6)


def test_a_flat_prior_that_large_pools_cannot_answer_is_warned_of():
    data, priors = {"pcr": [1, 0], "n": [24, 6]}, {"sensitivity:pcr": (46, 4), "specificity:pcr": (198, 2)}
    assert "saturated_pools" in codes(emdx.fit_bayes(data, "pcr", count="n", pool_size=50, priors=priors))
    assert "saturated_pools" not in codes(emdx.fit_bayes(DATA, "pcr", pool_size="size", priors=priors))


def test_a_formula_is_of_individuals():
    fit = pooled(prevalence="rain")
    table = fit.coefficients()
    point = table.estimate.to_numpy()
    assert_maximum(fit, lambda at: of_pools(positive(expit(at[0] + at[1] * RAIN), SIZE)).sum(), point, table.std_error)
    assert fit.estimates("prevalence").estimate[0] == pytest.approx(
        np.average(expit(point @ [RAIN**0, RAIN]), weights=SIZE)
    )
    assert fit.estimates("prevalence", at={"rain": 1}).estimate[0] == pytest.approx(expit(point.sum()))


GRID = np.linspace(-7, 7, 281)


def by_site(point):
    """Each site's log posterior on the grid, less a constant; and each pool's individuals' prevalence there."""
    prevalences = expit(point[0] + point[1] * RAIN + point[2] * GRID[:, None])
    logs = of_pools(positive(prevalences, SIZE, *point[3:])) @ (DATA.site.to_numpy()[:, None] == np.arange(12))
    return logs + (norm.logpdf(GRID) + np.log(0.05))[:, None], prevalences


def test_a_random_effect_of_sites():
    fit = pooled(prevalence="rain + (1 | site)", **PANELS)
    columns = ["estimate", "std_error"]
    table = pd.concat([fit.coefficients()[columns], fit.estimates(["sensitivity", "specificity"])[columns]])
    point = table.estimate.to_numpy()
    assert_maximum(fit, lambda at: logsumexp(by_site(at)[0], axis=0).sum() + of_panels(*at[3:]), point, table.std_error)
    logs, prevalences = by_site(point)
    posterior = np.exp(logs - logsumexp(logs, axis=0))[:, DATA.site]
    overall = np.average((posterior * prevalences).sum(axis=0), weights=SIZE)
    assert fit.estimates("prevalence").estimate[0] == pytest.approx(overall, rel=1e-4)
    diseased = (1 - (1 - prevalences) ** SIZE) * np.where(RESULT, point[3], 1 - point[3])
    risks = (posterior * diseased / np.exp(of_pools(positive(prevalences, SIZE, *point[3:])))).sum(axis=0)
    assert fit.predict()[1].tolist() == pytest.approx(risks, abs=1e-4)
    assert fit.predict(DATA[:5])[1].tolist() == pytest.approx(risks[:5], abs=1e-4)


def test_clusters_get_the_sandwich():
    found = pooled(cluster="site").estimates("prevalence", interval="wald").iloc[0]
    point = np.array([found.estimate])
    scores = np.bincount(DATA.site, jacobian(lambda at: of_pools(positive(at[0], SIZE)), point).ravel())
    bread = hessian_errors(lambda at: of_pools(positive(at[0], SIZE)).sum(), point)[0] ** 2
    assert found.std_error == pytest.approx(bread * np.linalg.norm(scores), rel=1e-3)


@pytest.mark.parametrize("size", [2, 10, 50])
def test_if_every_pool_agrees_the_interval_is_the_exact_one_sided_one(size):
    full, empty = (
        pooled({"pcr": [result] * 20}, pool_size=size, levels={"pcr": [0, 1]}, **PERFECT) for result in (1, 0)
    )
    lower = brentq(lambda p: (1 - (1 - p) ** size) ** 20 - 0.05, 0, 1)
    figures = ["estimate", "lower", "upper"]
    assert full.estimates().loc[0, figures].tolist() == pytest.approx([1, lower, 1], rel=1e-3)
    assert empty.estimates().loc[0, figures].tolist() == pytest.approx([0, 0, 1 - 0.05 ** (1 / 20 / size)], rel=1e-3)
    assert codes(full) == codes(empty) == ["boundary"]


@pytest.mark.parametrize("options", [{"population": "north"}, {"prevalence": "north"}], ids=str)
def test_a_group_whose_pools_are_all_positive(options):
    fit = pooled(DATA.assign(pcr=DATA.pcr.where(DATA.north, 1)), **options)
    at = {"at": {"north": [False]}} if "prevalence" in options else {}
    found = fit.estimates("prevalence", **at).iloc[0 if at else 1]
    assert (found.estimate, found.upper) == pytest.approx((1, 1))
    assert 0.3 < found.lower < 0.9
    assert {"boundary", "separation"} & set(codes(fit))


def test_several_tests_of_each_pool():
    tests = ["pcr", "lamp", "strip"]
    fit, results = emdx.fit_latent(DATA, tests, pool_size="size"), DATA[tests].to_numpy()
    table = pd.concat([fit.estimates(measure) for measure in ("prevalence", "sensitivity", "specificity")])

    def loglik(at):
        healthy = (1 - at[0]) ** SIZE
        given = np.where(results, 1 - at[4:], at[4:]).prod(axis=1), np.where(results, at[1:4], 1 - at[1:4]).prod(axis=1)
        return np.log(healthy * given[0] + (1 - healthy) * given[1]).sum()

    assert_maximum(fit, loglik, table.estimate.to_numpy(), table.std_error)


@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_posterior_is_the_one_on_a_grid(sampler):
    fit = emdx.fit_bayes(
        DATA, "pcr", pool_size="size", known={"pcr": (0.9, 0.98)}, priors={"prevalence": (1, 9)}, sampler=sampler
    )
    grid = np.linspace(0.0005, 0.2, 2000)
    logs = of_pools(positive(grid[:, None], SIZE)).sum(axis=1) + beta.logpdf(grid, 1, 9)
    quantiles = np.interp([0.5, 0.025, 0.975], np.cumsum(np.exp(logs - logsumexp(logs))), grid)
    assert fit.estimates().loc[0, ["estimate", "lower", "upper"]].tolist() == pytest.approx(quantiles, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"population": "north"}, {"prevalence": "rain + (1 | site)"}], ids=str)
def test_the_posterior_is_near_the_maximum(options):
    bayes = emdx.fit_bayes(DATA, "pcr", pool_size="size", known={"pcr": (0.9, 0.98)}, draws=500, **options)
    found, expected = bayes.estimates("prevalence"), pooled(**options).estimates("prevalence")
    assert (abs(found.estimate - expected.estimate) < 0.6 * expected.std_error).all()


def test_it_speaks_of_pools_and_of_individuals(tmp_path):
    fit = pooled()
    summary = " ".join(fit.summary().split())
    assert f"360 pools of 1 to 25 ({SIZE.sum():,} individuals)" in summary
    assert f"Of the pools, {RESULT.mean():.1%} tested positive" in summary
    assert "subject" not in summary
    assert "Tu et al., 1995" in methods_text(fit, tmp_path)
    assert "The study had 360 pools" in methods_text(fit, tmp_path)
    assert_same(pickle.loads(pickle.dumps(fit)).estimates(), fit.estimates())


@pytest.mark.parametrize(
    ("size", "words"),
    [
        (0, "at least 1"),
        (2.5, "whole number"),
        (10**7, "the limit is 100,000"),
        ("rain", "index 0: a pool's size must be a whole number"),
        ("blank", "'blank' is blank .* index 3"),
        ("pcr", "holds the pools' sizes"),
        (["size"], "takes one column"),
    ],
    ids=str,
)
def test_a_bad_size_is_named(size, words):
    with pytest.raises(emdx.DataError, match=words):
        pooled(DATA.assign(blank=DATA["size"].mask(DATA.index == 3)), pool_size=size)


@pytest.mark.parametrize("options", [{"continuous": "strip"}, {"states": 3}, {"shrink": True}], ids=str)
def test_what_pools_cannot_go_with_is_refused(options):
    with pytest.raises(emdx.DataError, match="pool_size="):
        emdx.fit_latent(DATA, ["pcr", "lamp", "strip"], pool_size="size", **options)


def results_given_states(results, sensitivity, false_positive):
    """P(results | state) as (2, pools), from the results and each state's chance of a positive, as (tests, pools)."""
    return np.array([np.where(results, chance, 1 - chance).prod(axis=0) for chance in (false_positive, sensitivity)])


def states_of_pools(prevalence):
    return np.array([(1 - prevalence) ** SIZE, 1 - (1 - prevalence) ** SIZE])


def test_a_gold_standard_on_some_pools_is_the_pools_state():
    verified = (RESULT == 1) & (DATA.index % 4 > 0) | (DATA.index % 3 == 0)
    culture = DATA.lamp.where(verified)
    fit = emdx.fit_latent(DATA.assign(culture=culture), "pcr", truth="culture", pool_size="size")

    def loglik(at):
        joint = states_of_pools(at[0]) * results_given_states(RESULT[None], at[1], 1 - at[2])
        return np.log((joint * [culture != 1, culture != 0]).sum(axis=0)).sum()

    measures = ["prevalence", "sensitivity", "specificity"]
    found = fit.estimates(measures, interval="wald")
    assert_maximum(fit, loglik, found.estimate.to_numpy(), found.std_error)
    # The share of the verified pools that are diseased is no estimate of the individuals' prevalence.
    naive = fit.bias(measures).verified_only
    assert (np.isnan(naive[0]), naive[1]) == (True, pytest.approx(RESULT[culture == 1].mean()))
    for question in (fit.bounds, lambda: emdx.Design.from_fit(fit)):
        with pytest.raises(emdx.DataError, match="pool_size="):
            question()


def test_pools_of_known_state_do_not_make_the_posterior_conjugate():
    data = {"pcr": [1, 0, 1, 0], "culture": [1, 1, 0, 0], "n": [18, 2, 4, 76]}
    found = row(emdx.fit_bayes(data, "pcr", truth="culture", count="n", pool_size=10).estimates(), "prevalence")
    # With a flat prior on p, the chance (1 - p)^10 of a healthy pool has a Beta posterior.
    exact = 1 - beta.ppf([0.5, 0.975, 0.025], 80.1, 21) ** 0.1
    assert [found.estimate, found.lower, found.upper] == pytest.approx(exact, abs=1e-3)


def test_an_average_over_individuals_is_not_set_against_the_verified_pools():
    fit = emdx.fit_latent(DATA, "pcr", truth="lamp", pool_size="size", accuracy="size")
    assert fit.bias().verified_only.isna().all()


def test_an_accuracy_that_varies_with_the_size_is_averaged_over_the_individuals():
    tests = ["pcr", "lamp", "strip"]
    fit = emdx.fit_latent(DATA, tests, pool_size="size", accuracy="size")
    design = np.array([np.ones(len(SIZE)), SIZE])

    def chances(at):
        return expit(at[1:].reshape(2, 3, 2) @ design)

    def loglik(at):
        given = results_given_states(DATA[tests].to_numpy().T, *chances(at))
        return np.log((states_of_pools(expit(at[0])) * given).sum(axis=0)).sum()

    best = minimize(lambda at: -loglik(at), [-3, *[2, 0] * 3, *[-3, 0] * 3], options={"gtol": 1e-6}).x
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-4)
    found = fit.estimates(["prevalence", "sensitivity"], interval="wald").estimate
    assert list(found) == pytest.approx([expit(best[0]), *chances(best)[0] @ SIZE / SIZE.sum()], abs=1e-4)
    assert "averaged over the individuals" in " ".join(fit.summary(interval="wald").split())


def test_pools_in_long_form_give_the_fit_of_the_wide_table():
    tests = ["pcr", "lamp", "strip"]
    rows = DATA.rename_axis("pool").reset_index().melt(["pool", "size"], tests, "test", "result")
    long = emdx.Long(rows, subject="pool", test="test", result="result")
    fits = [emdx.fit_latent(data, tests, pool_size="size") for data in (DATA, long)]
    assert_same(*(fit.estimates(interval="wald") for fit in fits), 1e-6)


def test_a_pool_that_was_tested_again_has_one_state():
    rows = DATA.rename_axis("pool").reset_index().melt(["pool", "size"], ["pcr", "lamp", "strip"], value_name="result")
    fit = emdx.fit_latent(
        emdx.Long(rows.assign(test="pcr"), subject="pool", test="test", result="result"), pool_size="size"
    )

    def loglik(at):
        given = results_given_states(DATA[["pcr", "lamp", "strip"]].to_numpy().T, at[1], 1 - at[2])
        return np.log((states_of_pools(at[0]) * given).sum(axis=0)).sum()

    found = fit.estimates(["prevalence", "sensitivity", "specificity"], interval="wald")
    assert_maximum(fit, loglik, found.estimate.to_numpy(), found.std_error)


def test_rubins_rules_refuse_fits_with_other_sizes_of_pool():
    with pytest.raises(emdx.DataError, match="differs from the first in its model"):
        emdx.pool([pooled(), pooled(pool_size=5)], "prevalence")


def test_from_the_command_line(cli, tmp_path):
    totals = DATA.groupby("size").pcr.agg(["sum", "count"]).reset_index()
    totals.to_csv(tmp_path / "totals.csv", index=False)
    flags = "--test sum --tested count --pool-size size --sensitivity 0.9 --specificity 0.98 --json".split()
    assert json.loads(cli("prevalence", tmp_path / "totals.csv", *flags)[1])["loglik"] == pytest.approx(pooled().loglik)
    flags = "--positive 5 --tested 100 --pool-size 10 --sensitivity 1 --specificity 1 --json".split()
    assert json.loads(cli("prevalence", *flags)[1])["estimates"][0]["estimate"] == pytest.approx(1 - 0.95**0.1)
