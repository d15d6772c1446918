"""(1 | herd) by maximum likelihood, against lme4 and against a likelihood written out here on a plain grid."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp, ndtr, softmax

import emdx

from ...helpers import codes, methods_text

GRID = np.linspace(-7, 7, 281)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
FORMULA = "old + (1 | herd)"
PERFECT = {"sensitivity": 1, "specificity": 1}
ABC = list("abc")


def simulated(herds=14, size=30, sd=1.0, seed=0):
    rng, herd = np.random.default_rng(seed), np.arange(herds).repeat(size)
    old = rng.integers(2, size=len(herd))
    ill = rng.random(len(herd)) < expit(-0.9 + 0.7 * old + sd * rng.standard_normal(herds)[herd])
    results = rng.random((len(herd), 3)) < np.where(ill[:, None], [0.85, 0.8, 0.75], [0.1, 0.12, 0.08])
    return pd.DataFrame(1 * results, columns=ABC).assign(
        herd=herd,
        old=old,
        region=np.where(herd % 2, "east", "west"),
        od=rng.normal(2.5 * ill, 1 + 0.2 * ill).round(2),
        ill=1 * ill,
        truth=np.where(rng.random(len(herd)) < 0.1 + 0.4 * results[:, 0], ill, np.nan),
    )


DATA = simulated()


def binary(column, logits):
    """P(result | state) as (2, rows), from the logits of a positive result in each state."""
    return np.where(DATA[column], expit(logits)[:, None], expit(-np.asarray(logits))[:, None])


def independent(point, tests="abc"):
    return np.prod([binary(test, point[2 * place : 2 * place + 2]) for place, test in enumerate(tests)], axis=0)


def dependent_pair(point):
    tables = softmax(np.pad(point[2:].reshape(2, 3), [(0, 0), (1, 0)]), axis=1)
    return binary("a", point[:2]) * tables[:, 2 * DATA.b + DATA.c] * verified()


def shared_effect(point):
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    probits = point[:6].reshape(3, 2, 1, 1) + point[6] * nodes[:, None]
    chances = ndtr(probits * (2 * DATA[ABC].to_numpy().T - 1)[:, None, None]).prod(axis=0)
    return weights / weights.sum() @ chances * verified()


def verified():
    return (DATA.truth.to_numpy() != np.array([[1], [0]])) * 1.0


def with_a_measurement(point):
    return binary("a", point[:2]) * stats.norm.pdf(DATA.od, point[2:4, None], np.exp(point[4:6, None]))


def by_herd(point, of_results):
    """The log joint density (grid, herds) of each herd's effect and results, and each row's prevalence (grid, rows)."""
    prevalence = expit(point[0] + point[1] * DATA.old.to_numpy() + point[2] * GRID[:, None])
    healthy, diseased = of_results(point[3:])
    rows = np.log((1 - prevalence) * healthy + prevalence * diseased)
    return rows.reshape(len(GRID), 14, -1).sum(axis=2) + LOG_WEIGHTS[:, None], prevalence


def maximised(of_results, start, outside=lambda point: 0):
    """The maximum and its covariance, by differences. The point begins with the intercept, the slope and the sd."""

    def cost(point):
        return -logsumexp(by_herd(point, of_results)[0], axis=0).sum() - outside(point[3:])

    top = optimize.minimize(cost, [-1, 0.5, 1, *start], method="BFGS", options={"gtol": 1e-4})
    steps = 1e-3 * np.eye(len(top.x))
    hessian = [
        [sum(i * j * cost(top.x + i * u + j * v) for i in (1, -1) for j in (1, -1)) / 4e-6 for u in steps]
        for v in steps
    ]
    return top.x, -top.fun, np.linalg.inv(hessian)


GOOD = [-2, 1.5]
MODELS = {
    "three tests": ({"tests": ABC}, independent, GOOD * 3),
    "two tests, which only the herds identify": ({"tests": ["a", "b"]}, lambda p: independent(p, "ab"), GOOD * 2),
    "truth": ({"tests": ["a"], "truth": "truth"}, lambda p: independent(p, "a") * verified(), GOOD),
    "known": (
        {"tests": ["a", "b"], "known": {"b": (0.8, 0.88)}},
        lambda p: independent([*p, *logit([0.12, 0.8])], "ab"),
        GOOD,
    ),
    "a dependent pair": ({"tests": ABC, "truth": "truth", "dependence": [["b", "c"]]}, dependent_pair, GOOD + [0] * 6),
    "continuous": ({"tests": ["a", "od"], "continuous": "od"}, with_a_measurement, [*GOOD, 0, 2, 0, 0]),
}


def assert_agrees(fit, point, loglik, covariance):
    found = fit.coefficients()
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert found.term.tolist() == ["Intercept", "old", "sd(herd)"]
    assert fit.n_params == len(point)
    assert found.estimate.tolist() == pytest.approx(point[:3], abs=2e-3)
    assert found.std_error.tolist() == pytest.approx(np.sqrt(np.diagonal(covariance)[:3]), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_maximum_and_its_errors_are_those_of_the_likelihood_on_a_grid(name):
    options, of_results, start = MODELS[name]
    assert_agrees(emdx.fit_latent(DATA, **options, prevalence=FORMULA), *maximised(of_results, start))


def test_validation_counts_join_the_likelihood():
    def panels(point):
        return np.array([170, 30, 15, 85]) @ np.log(expit(np.repeat(point, 2) * [-1, 1, -1, 1]))

    fit = emdx.fit_prevalence(DATA, "a", sensitivity=(85, 100), specificity=(170, 200), prevalence=FORMULA)
    assert_agrees(fit, *maximised(lambda point: independent(point, "a"), GOOD, panels))


@pytest.mark.slow
def test_a_subjects_own_random_effect_goes_inside_the_herds(monkeypatch):
    luck = np.random.default_rng(1).normal(size=(len(DATA), 4))
    results = 1 * (np.where(DATA.ill, 1, -1.3)[:, None] + 0.8 * luck[:, :1] + luck[:, 1:] > 0)
    monkeypatch.setitem(globals(), "DATA", DATA.assign(**dict(zip(ABC, results.T, strict=True))))
    fit = emdx.fit_latent(DATA, ABC, truth="truth", dependence="random", prevalence=FORMULA)
    assert_agrees(fit, *maximised(shared_effect, [-1.3, 1] * 3 + [0.8]))


def test_a_perfect_test_gives_what_glmer_does():
    # lme4 2.0.6: glmer(ill ~ old + (1 | herd), family = binomial, nAGQ = 25), with a row for each animal.
    ill = np.array([1, 3, 0, 4, 8, 2, 12, 5, 15, 6, 3, 4, 1, 9, 9, 6, 14, 5, 18, 11])
    data = {"herd": [*range(10)] * 4, "old": ([0] * 10 + [1] * 10) * 2, "ill": [1] * 20 + [0] * 20}
    fit = emdx.fit_prevalence(data | {"n": [*ill, *(20 - ill)]}, "ill", count="n", prevalence=FORMULA, **PERFECT)
    found = fit.coefficients()
    assert fit.loglik == pytest.approx(-215.744404, abs=1e-6)
    assert found.estimate.tolist() == pytest.approx([-1.2311486, 0.7053312, 1.2791412], abs=1e-5)
    assert found.std_error[:2].tolist() == pytest.approx([0.4489878, 0.2467248], abs=1e-5)


@pytest.fixture(scope="module")
def fit():
    return emdx.fit_latent(DATA, ABC, prevalence=FORMULA)


@pytest.fixture(scope="module")
def reference():
    return maximised(independent, GOOD * 3)


def predicted(point, rows):
    """The posterior mean and variance of the mean prevalence of these rows."""
    logs, prevalence = by_herd(point, independent)
    sums = (prevalence * np.asarray(rows)).reshape(len(GRID), 14, -1).sum(axis=2) / np.sum(rows)
    chances = softmax(logs, axis=0)
    means = (chances * sums).sum(axis=0)
    return means.sum(), (chances * (sums - means) ** 2).sum()


@pytest.mark.parametrize("herd", [None, 0, 9])
def test_a_prevalence_is_a_posterior_mean_with_its_error_of_prediction(fit, reference, herd):
    (point, _, covariance), rows = reference, (DATA.herd == herd) | (herd is None)
    mean, variance = predicted(point, rows)
    slopes = optimize.approx_fprime(point, lambda at: predicted(at, rows)[0], 1e-6)
    found = fit.estimates("prevalence", interval="logit").iloc[0 if herd is None else 1 + herd]
    assert found.group == herd
    assert found.estimate == pytest.approx(mean, abs=1e-4)
    assert found.std_error == pytest.approx(np.sqrt(variance + slopes @ covariance @ slopes), rel=0.01)


def test_the_rows_add_up_and_say_how_their_intervals_were_made(fit):
    table = fit.estimates("prevalence")
    assert table.estimate[0] == pytest.approx(table.estimate[1:].mean())
    assert table.interval.tolist() == ["profile"] + ["empirical Bayes"] * 14
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    # The overall profile allows for the unknown effects too, so it is as wide as the standard error says.
    assert table.upper[0] - table.lower[0] == pytest.approx(2 * 1.96 * table.std_error[0], rel=0.04)


def test_typical_and_at_choose_among_the_herds(fit, reference):
    point = reference[0]
    typical = fit.estimates("prevalence", typical=True, at={"old": 1}, interval="logit")
    assert typical.estimate.item() == pytest.approx(expit(point[:2].sum()), abs=1e-4)
    by_effect = softmax(by_herd(point, independent)[0], axis=0).T @ expit(point[0] + point[2] * GRID)
    assert fit.estimates("prevalence", at={"old": 0, "herd": 3}).estimate.item() == pytest.approx(
        by_effect[3], abs=1e-4
    )
    assert fit.estimates("prevalence", at={"old": 0}).estimate.item() == pytest.approx(by_effect.mean(), abs=1e-4)
    with pytest.raises(emdx.DataError, match="typical=True asks for a group whose effects are 0"):
        fit.estimates(at={"old": 0, "herd": 3}, typical=True)


def test_a_risk_draws_on_the_whole_herds_results(fit, reference):
    logs, prevalence = by_herd(reference[0], independent)
    healthy, diseased = independent(reference[0][3:])
    risks = prevalence * diseased / (prevalence * diseased + (1 - prevalence) * healthy)
    expected = (softmax(logs, axis=0)[:, DATA.herd] * risks).sum(axis=0)
    assert fit.predict()[1].to_numpy() == pytest.approx(expected, abs=1e-3)
    assert fit.predict(DATA[::-7])[1].to_numpy() == pytest.approx(expected[::-7], abs=1e-3)
    with pytest.raises(emdx.DataError, match="is not a group of 'herd' that the fit has seen"):
        fit.predict(DATA[:1].assign(herd=99))


@pytest.mark.slow
def test_the_interval_of_the_spread_is_a_profile_and_the_icc_follows_from_it(fit, reference):
    sd, icc = fit.heterogeneity()[["estimate", "lower", "upper"]].to_numpy()
    assert icc == pytest.approx(sd**2 / (sd**2 + np.pi**2 / 3))
    assert fit.coefficients().iloc[-1][["estimate", "lower", "upper"]].tolist() == pytest.approx(sd)
    (cut_off,) = fit.heterogeneity().attrs["cut_offs"].values()
    for end in sd[1:]:
        held = optimize.minimize(
            lambda rest, end=end: -logsumexp(by_herd(np.insert(rest, 2, end), independent)[0], axis=0).sum(),
            np.delete(reference[0], 2),
        )
        assert 2 * (fit.loglik + held.fun) == pytest.approx(cut_off, abs=0.01)


def test_the_intercepts_interval_is_students_for_large_equal_herds():
    logits = np.random.default_rng(0).normal(0, 0.5, 6)
    ill = (1e6 * expit(logits)).round()
    data = {"herd": [*range(6)] * 2, "ill": [1] * 6 + [0] * 6, "n": [*ill, *(1e6 - ill)]}
    fit = emdx.fit_prevalence(data, "ill", count="n", prevalence="(1 | herd)", **PERFECT)
    students = stats.ttest_1samp(logits, 0).confidence_interval()
    assert fit.coefficients().iloc[0][["lower", "upper"]].tolist() == pytest.approx(students, abs=1e-3)


def test_no_spread_is_a_boundary_with_the_likelihood_of_the_model_without_herds():
    alike = pd.concat([DATA.assign(herd=herd) for herd in range(6)])
    with_herds, without = (emdx.fit_latent(alike, ABC, prevalence=text) for text in (FORMULA, "old"))
    spread = with_herds.coefficients().iloc[-1]
    assert codes(with_herds) == ["boundary"]
    assert "intraclass correlation is 0" in with_herds.warnings[0].message
    assert (spread.estimate, spread.lower) == (0, 0)
    assert np.isnan(spread.std_error)
    assert 0 < spread.upper < 0.3
    compared = emdx.compare_models(without, with_herds)
    assert compared.loglik[0] == pytest.approx(compared.loglik[1])
    assert compared.delta_aic[1] == pytest.approx(2)
    # A herd is not known as well as all of them together, even so.
    widths = with_herds.estimates("prevalence").eval("upper - lower")
    assert (widths[1:] > 1.1 * widths[0]).all()


def test_populations_come_before_the_herds_within_them():
    fit = emdx.fit_latent(DATA, ABC, population="region", prevalence="(1 | herd)")
    table = fit.estimates("prevalence").set_index("group").estimate
    assert table.index[1:4].tolist() == ["region=east", "region=west", "herd=0"]
    assert table["region=west"] == pytest.approx(table[[f"herd={herd}" for herd in range(0, 14, 2)]].mean())
    assert len(fit.estimates("prevalence", typical=True)) == 3


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_order_of_the_rows_their_counts_and_the_herds_names_change_nothing(seed):
    data = simulated(8, 12, seed=seed)[["ill", "old", "herd"]]
    counted = data.value_counts().reset_index().sample(frac=1, random_state=seed)
    counted["herd"] = [f"farm {99 - herd}" for herd in counted.herd]
    first, second = (
        emdx.fit_prevalence(table, "ill", count=count, prevalence=FORMULA, **PERFECT)
        for table, count in ((data, None), (counted, "count"))
    )
    assert first.loglik == pytest.approx(second.loglik, abs=1e-6)


@pytest.mark.slow
def test_the_bootstrap_draws_herds(fit):
    for options in ({"typical": True}, {}):
        usual = fit.estimates("prevalence", interval="logit", **options)
        drawn = fit.estimates("prevalence", interval="bootstrap", replicates=150, **options)
        assert drawn.std_error.to_numpy() == pytest.approx(usual.std_error.to_numpy(), rel=0.25)


@pytest.mark.slow
def test_the_likelihood_for_jax_is_the_marginal_one(fit):
    likelihood = fit.likelihood()
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(likelihood.function))(likelihood.params)
    assert float(value) == pytest.approx(fit.loglik, abs=1e-5)
    assert np.abs(gradient).max() < 1e-3
    assert likelihood.names[-1] == "intraclass correlation"


def test_the_caterpillar_ranks_the_herds(fit):
    axes = fit.plot("caterpillar", ax=Figure().subplots()).axes[0]
    ranked = fit.estimates("prevalence")[1:].sort_values("estimate")
    assert axes.lines[0].get_ydata() == pytest.approx(ranked.estimate.to_numpy())
    assert [label.get_text() for label in axes.get_xticklabels()] == [str(herd) for herd in ranked.group]
    with pytest.raises(emdx.DataError, match="must differ between the groups"):
        fit.plot("caterpillar", measures="sensitivity")


def test_a_stored_fit_gives_the_same_rows(fit):
    again = pickle.loads(pickle.dumps(fit))
    assert again.estimates(interval="logit").equals(fit.estimates(interval="logit"))


@pytest.mark.slow
def test_the_command_and_the_report_say_what_was_fitted(cli, tmp_path):
    DATA.to_csv(tmp_path / "herds.csv", index=False)
    flags = ["--test=a", "--sensitivity=0.85", "--specificity=0.9", "--prevalence", FORMULA]
    found = json.loads(cli("prevalence", tmp_path / "herds.csv", *flags, "--report", tmp_path / "r.html", "--json")[1])
    assert [row["measure"] for row in found["heterogeneity"]] == ["sd_logit_prevalence", "icc"]
    assert [row["term"] for row in found["odds_ratios"]] == ["old"]
    assert len(found["typical"]) == 1
    page = " ".join((tmp_path / "r.html").read_text(encoding="utf-8").split())
    assert "adaptive Gauss-Hermite quadrature" in page
    assert "Booth JG" in page
    assert "shrunk toward the typical" in page


@pytest.mark.slow
def test_fifty_thousand_groups_are_the_limit():
    rng, herd = np.random.default_rng(0), np.arange(50_001).repeat(4)
    data = pd.DataFrame({"herd": herd, "ill": rng.logistic(rng.normal(-1, 1.2, 50_001)[herd]) > 0})
    fit = emdx.fit_prevalence(data[4:], "ill", prevalence="(1 | herd)", **PERFECT)
    assert fit.coefficients().estimate.tolist() == pytest.approx([-1, 1.2], abs=0.03)
    last = fit.estimates("prevalence", at={"herd": 50_000}).estimate.item()
    assert last == pytest.approx(fit.predict({"herd": [50_000], "ill": [None]})[1].item())
    with pytest.raises(emdx.DataError, match="over 50,000 groups"):
        emdx.fit_prevalence(data, "ill", prevalence="(1 | herd)", **PERFECT)


def by_counts(positives, size, **accuracy):
    herds, positives = len(positives), np.array(positives)
    data = {"herd": [*range(herds)] * 2, "a": np.repeat([1, 0], herds), "n": [*positives, *(size - positives)]}
    return emdx.fit_prevalence(data, "a", count="n", prevalence="(1 | herd)", **accuracy)


def test_most_herds_free_and_a_few_heavily_infected():
    positives, logits = np.array([0, 0, 1, 0, 0, 0, 1, 0] * 4 + [0, 0, 3, 9, 12, 15, 20, 8]), np.linspace(-70, 30, 5001)
    positive = 0.01 + 0.89 * expit(logits)
    likelihoods = positive ** positives[:, None] * (1 - positive) ** (30 - positives[:, None])

    def masses(point):
        return likelihoods * softmax(stats.norm.logpdf(logits, *point))

    top = optimize.minimize(lambda point: -np.log(masses(point).sum(axis=1)).sum(), [-5, 3], method="Nelder-Mead")
    fit = by_counts(positives, 30, sensitivity=0.9, specificity=0.99)
    assert codes(fit) == []
    assert fit.loglik == pytest.approx(-top.fun, abs=1e-5)
    assert fit.coefficients().estimate.tolist() == pytest.approx(top.x, abs=0.01)
    assert "trapezoid rule" in fit._analysis.description.method
    # A free herd's posterior is very skewed, and its interval must follow that.
    upper = expit(np.interp(0.975, masses(top.x)[0].cumsum() / masses(top.x)[0].sum(), logits))
    assert fit.estimates("prevalence").upper[1] == pytest.approx(upper, rel=0.3)
    assert fit.estimates("ppv").upper[1] == pytest.approx(0.9 * upper / (0.01 + 0.89 * upper), rel=0.3)


def test_a_herds_interval_is_its_posteriors_however_skewed_that_is():
    fit = by_counts([0, 1, 2, 1, 0, 1] * 13 + [30, 22], 50, sensitivity=0.9, specificity=0.98)
    free, infected = (row for _, row in fit.estimates("prevalence").iloc[[1, -1]].iterrows())
    assert free.upper > 4 * free.estimate
    assert [infected.lower, infected.upper] == pytest.approx([0.32, 0.63], abs=0.03)


@pytest.mark.parametrize("positives", [[3, 2, 4, 3, 1, 3, 5, 2], [3, 2, 4, 3, 2, 3, 7, 3]])
def test_with_hardly_more_positives_than_false_ones_no_herd_is_said_to_be_free(positives):
    table = by_counts(positives, 100, sensitivity=0.85, specificity=0.97).estimates("prevalence")
    assert table.upper[0] < 0.03
    assert (table.upper[1:] == 1).all()
    assert "name its column in population=" in table.attrs["warnings"][0]["message"]


def test_two_tests_in_herds_that_do_not_differ_are_warned_of():
    assert "weakly_identified" in codes(emdx.fit_latent(simulated(sd=0, seed=2), ["a", "b"], prevalence="(1 | herd)"))
    assert "weakly_identified" not in codes(emdx.fit_latent(simulated(40, sd=1.5), ["a", "b"], prevalence="(1 | herd)"))


def test_few_herds_and_herds_that_are_all_or_none_warn():
    assert "few_groups" in codes(emdx.fit_latent(DATA[DATA.herd < 4], ABC, prevalence=FORMULA))
    assert "few_groups" not in codes(emdx.fit_latent(DATA[DATA.herd < 5], ABC, prevalence=FORMULA))
    pure = DATA.assign(ill=DATA.herd % 2)
    assert "quadrature" in codes(emdx.fit_prevalence(pure, "ill", prevalence="(1 | herd)", **PERFECT))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalence": "(1 | one)"}, "only one group"),
        ({"prevalence": "(1 | cow)"}, "as many groups as subjects"),
        ({"prevalence": "(1 | region / herd)"}, "nested groups. Use fit_bayes"),
        ({"accuracy": "old"}, "accuracy=. Use fit_bayes"),
        ({"prevalence": "old", "accuracy": "(1 | herd)"}, "only fit_bayes"),
        ({"truth": "truth", "selection": "a"}, "selection=. Use fit_bayes"),
        ({"states": 3}, "more than two states. Use fit_bayes"),
        ({"cluster": "region"}, "cannot go with cluster="),
        ({"variance": "sem"}, "Leave variance= out"),
        ({"control": emdx.Control(backend="jax")}, "runs on NumPy"),
        ({"tests": ["a"], "prevalence": "(1 | herd)"}, "not identified"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(emdx.EmdxError, match=message):
        emdx.fit_latent(DATA.assign(one=1, cow=DATA.index), **{"tests": ABC, "prevalence": FORMULA} | options)


def test_herds_whose_names_differ_only_by_leading_zeros_are_not_merged():
    def fitted(names):
        cows = {"herd": np.repeat([*names, "8", "9", "10", "11"], 4), "elisa": [0, 0, 1, 1] * 6}
        return emdx.fit_prevalence(cows, "elisa", sensitivity=0.9, specificity=0.9, prevalence="(1 | herd)")

    with pytest.raises(emdx.DataError, match="both '007' and '7', which may be one number or two codes"):
        fitted(["007", "7"])
    assert fitted(["7.0", "7"]).estimates("prevalence", interval="wald").group.dropna().tolist() == [7, 8, 9, 10, 11]


def test_a_spread_that_only_the_penalty_makes_wide_does_not_show_a_herd_to_be_free():
    fit = by_counts([1, 2, 0, 4, 1, 0, 2, 1, 1, 8, 0, 1], 40, sensitivity=0.8, specificity=(98, 100))
    table = fit.estimates("prevalence")
    assert (table.upper[1:] == 1).all()
    assert "no_interval" in [warning["code"] for warning in table.attrs["warnings"]]


def test_with_no_positive_at_all_nothing_is_claimed_of_other_herds():
    fit = by_counts([0] * 5, 100, sensitivity=1, specificity=1)
    assert 0.005 < fit.estimates("prevalence").upper[0] < 0.01, "these herds have the rule of three"
    typical, coefficients = fit.estimates("prevalence", typical=True), fit.coefficients()
    assert (typical.upper.item(), coefficients.upper[0]) == (1, np.inf)
    for table in (typical, coefficients):
        assert "no_interval" in [warning["code"] for warning in table.attrs["warnings"]]


@pytest.mark.slow
def test_the_methods_give_the_critical_values_of_the_typical_herd_and_the_spread(tmp_path):
    fit = emdx.fit_latent(DATA, ABC, prevalence=FORMULA)
    text = methods_text(fit, tmp_path)
    of_typical = fit.estimates("prevalence", typical=True).attrs["cut_offs"]["prevalence"]
    assert f"for the typical group were {of_typical:.2f} for prevalence" in text
    assert "G ln(1 + t^2 / df)" in text
    assert "intervals for the heterogeneity were computed by profile likelihood" in text
