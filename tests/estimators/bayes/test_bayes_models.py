"""Bayesian fits beyond binary tables, against posteriors that are known or computed by other means."""

import json
import pickle
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, log_ndtr, logit, logsumexp, ndtr, ndtri

import emdx
from emdx.core.arrays import Margin
from emdx.data.formulas.group_effects import without_effects
from emdx.engine.compute import jax_special
from emdx.engine.mcmc_diagnostics import CHAINS
from emdx.estimators.bayes import by_nuts, fit_bayes, sampler
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.bayes.monitors import Names, from_stated
from emdx.models import posterior
from tests.helpers import codes, cohort, row, table

TESTS = ["t0", "t1", "t2"]
DATA = cohort(240).assign(age=lambda d: d.age.round(-1), herd=np.arange(240) % 6, lab=np.arange(240) % 2)


def prepared(data=DATA, tests=TESTS, **options):
    """The priors and the model of a call, which is stopped before it samples."""

    def stop(priors, *_):
        raise StopIteration(priors)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_bayes, "sampled", stop)
        with pytest.raises(StopIteration) as stopped:
            emdx.fit_bayes(data, tests, **options)
    return stopped.value.value


def at_random(priors):
    """The log-likelihood at some point, and that point by name."""
    model = priors.model
    names = Names(model).of_unknowns
    stated = np.random.default_rng(0).uniform(0.3, 0.8, len(names))
    return posterior.loglik(model.posterior, from_stated(model, stated), model.observed), dict(
        zip(names, stated, strict=True)
    )


def chance(positive, result):
    return np.where(result, positive, 1 - positive)


def positive(p, test, state):
    return p[f"sensitivity:{test}"] if state else 1 - p[f"specificity:{test}"]


def test_the_likelihood_with_populations_slopes_and_herd_effects():
    options = {"population": "site", "prevalence": "age + (1 | herd)", "accuracy": "age + (1 | lab)"}
    loglik, p = at_random(prepared(**options, known={"t2": (None, 0.9)}))
    age = stats.zscore(DATA.age)

    def shift(equation, column):
        effects = np.array([p[f"effect:{equation}: {column}={group}"] for group in DATA[column]])
        return p[f"slope:{equation}: age"] * age + p[f"spread:{equation}: {column}"] * effects

    risk, total = expit(logit([p[f"prevalence:{site}"] for site in DATA.site]) + shift("prevalence", "herd")), 0
    for state in (0, 1):
        joint = chance(risk, state) * (1 if state else chance(0.1, DATA.t2))
        for test in TESTS[: 2 + state]:
            moved = logit(positive(p, test, state)) + shift(f"{test}=1 given state {state}", "lab")
            joint = joint * chance(expit(moved), DATA[test])
        total += joint
    assert loglik == pytest.approx(np.log(total).sum())


@pytest.mark.parametrize("accuracy", [None, "age"])
def test_the_likelihood_with_a_random_effect_in_the_diseased(accuracy):
    loglik, p = at_random(prepared(dependence={"diseased": "random"}, accuracy=accuracy, prevalence="1"))
    effect, loading, age = np.linspace(-8, 8, 801)[:, None], p["loading, diseased"], stats.zscore(DATA.age.to_numpy())
    diseased, healthy = stats.norm.pdf(effect) * 0.02, 1
    for test in TESTS:
        slopes = [p.get(f"slope:{test}=1 given state {state}: age", 0) * age for state in (0, 1)]
        probit = ndtri(positive(p, test, 1)) * np.hypot(1, loading) + loading * effect + slopes[1]
        diseased = diseased * chance(ndtr(probit), DATA[test])
        healthy = healthy * chance(expit(logit(positive(p, test, 0)) + slopes[0]), DATA[test])
    expected = np.log(p["prevalence"] * diseased.sum(axis=0) + (1 - p["prevalence"]) * healthy).sum()
    assert loglik == pytest.approx(expected, abs=1e-4)


COVARIANCES = {
    "covariance": lambda a, b, u: u * (min(a, b) - a * b),
    "fgm": lambda a, b, u: u * a * b * (1 - a) * (1 - b),
    "gumbel": lambda a, b, u: a * b * np.expm1(-u * np.log(a) * np.log(b)),
}


@pytest.mark.parametrize("family", COVARIANCES)
def test_the_likelihood_with_linked_pairs_and_validation(family):
    options = {"dependence": [TESTS[:2], TESTS[1:]], "family": family, "validation": {"t2": {"sensitivity": (7, 9)}}}
    (loglik, p), total = at_random(prepared(**options)), 0
    for state, name in enumerate(("healthy", "diseased")):
        joint = chance(p["prevalence"], state) / chance(positive(p, "t1", state), DATA.t1)
        for pair in (TESTS[:2], TESTS[1:]):
            a, b = (positive(p, test, state) for test in pair)
            covariance = COVARIANCES[family](a, b, p[f"dependence:{':'.join(pair)}, {name}"])
            first, second = DATA[pair].T.to_numpy()
            joint *= chance(a, first) * chance(b, second) + np.where(first == second, covariance, -covariance)
        total += joint
    assert loglik == pytest.approx(np.log(total).sum() + np.log(chance(p["sensitivity:t2"], [1, 0])) @ [7, 2])


def test_the_prior_density_of_slopes_scales_and_a_blocks_margin():
    stated = {"prevalence": (2, 5), "slopes": 0.4, "spread": 0.7, "sensitivity:t1": (9, 3)}
    priors = prepared(prevalence="age + (1 | lab)", dependence={1: [TESTS]}, priors=stated)
    model, names = priors.model.posterior, Names(priors.model).of_unknowns
    points, expected = np.random.default_rng(0).normal(size=(2, len(names))), []
    for point in points:
        values = model.values(point)
        p = dict(zip(names, values, strict=True))
        density = stats.beta.logpdf(1 - p["prevalence"], 2, 5) + stats.norm.logpdf(p["slope:prevalence: age"], 0, 0.4)
        density += stats.halfnorm.logpdf(p["spread:prevalence: lab"], 0, 0.7)
        density += sum(stats.norm.logpdf(value) for name, value in p.items() if name.startswith("effect"))
        shares = np.array([value for name, value in p.items() if name.startswith("table")])
        cells = np.append(shares, 1) * np.cumprod([1, *(1 - shares)])
        margin = cells.reshape(2, 2, 2)[:, 1].sum()
        density += stats.beta.logpdf(shares, 1, np.arange(7, 0, -1)).sum()
        density += stats.beta.logpdf(margin, 9, 3) - stats.beta.logpdf(margin, 4, 4)
        expected.append(density + np.log((model.values(point + 1e-6) - model.values(point - 1e-6)) / 2e-6).sum())
    assert np.diff(posterior.log_prior(model, points, priors.prior)) == pytest.approx(np.diff(expected), abs=1e-6)


def test_a_population_counts_by_its_share_however_many_operators_it_has():
    data = DATA.assign(lab=DATA.lab * (DATA.site == "north"))
    model = prepared(data, population="site", operator="lab").model
    values, shares = np.random.default_rng(0).random((1, len(model.posterior.unknowns))), np.array([[0.2, 0.3, 0.5]])
    (pooled,) = Draws(model, values, shares).tables([Margin((), (2,))])
    assert pooled[0, 0] == pytest.approx(shares[0] @ values[0, :3])


def test_three_states_are_in_order_when_the_tests_agree_with_them():
    data = pd.DataFrame(product(range(3), repeat=2), columns=["a", "b"])
    priors = prepared(data, ["a", "b"], states=3)
    model = priors.model.posterior
    values = np.random.default_rng(0).random((300, len(model.unknowns)))
    agreement = sum(model.classification(values))
    traces = [
        agreement[:, order, range(3)].sum(axis=1) for order in product(range(3), repeat=3) if len(set(order)) == 3
    ]
    np.testing.assert_allclose(
        model.ordering_margin(values, priors.prior), (traces[0] - np.max(traces[1:], axis=0)) / 2
    )


def test_dirichlet_priors_and_each_populations_own_are_conjugate():
    counts = np.random.default_rng(0).integers(1, 9, (3, 4)) * [1, 1, 1, 0]
    data = pd.concat([table(counts, levels=3, states=3).assign(site=site) for site in "pq"])
    shapes = [[5, 1, 1], [1, 4, 2], [1, 1, 6]]
    priors = {"classification:scan": shapes, "prevalence": (9, 1, 1), "prevalence:q": (1, 1, 20)}
    fit = emdx.fit_bayes(data, "scan", truth="disease", count="n", population="site", priors=priors, draws=8000)
    found = fit.estimates(["prevalence", "classification"])
    for key, cells, place in [
        ({"measure": "classification", "state": 1, "result": 2}, shapes[1] + 2 * counts[:, 1], 2),
        ({"measure": "prevalence", "state": 2, "group": "q"}, counts.sum(axis=0)[:3] + np.array([1, 1, 20]), 2),
        ({"measure": "prevalence", "state": 0, "group": "p"}, counts.sum(axis=0)[:3] + np.array([9, 1, 1]), 0),
    ]:
        exact = stats.beta(cells[place], cells.sum() - cells[place])
        assert row(found, **key)[["estimate", "std_error"]].tolist() == pytest.approx(
            [exact.median(), exact.std()], abs=0.003
        )
    shown = fit.diagnostics().set_index("parameter").loc["classification:scan, in state 1, result 2"]
    assert [shown.prior_a, shown.prior_b] == [2, 5]


def complete(prior, **options):
    data = table([45, 20, 0, 5, 30, 0])
    return emdx.fit_bayes(data, "scan", truth="disease", count="n", priors={"sensitivity:scan": prior}, **options)


def test_a_prior_at_odds_with_the_data_is_pointed_out():
    assert codes(complete((14, 6))) == []
    for prior in ((95, 5), (900, 100), (10, 90)):
        (warning,) = complete(prior).warnings
        assert (warning.code, "sensitivity:scan" in warning.message) == ("prior_conflict", True)


def test_prior_sensitivity_is_the_fit_with_a_quarter_of_the_weight():
    fit = complete((41, 9), draws=5000, validation={"scan": {"sensitivity": (8, 10)}})
    found = fit.prior_sensitivity("sensitivity").set_index("priors")
    exact = stats.beta([41 + 38, 11 + 38, 1 + 38], [9 + 22, 3 + 22, 1 + 22])
    assert found.index.tolist() == ["as given", "weaker sensitivity:scan", "all flat"]
    np.testing.assert_allclose(found.estimate, exact.median(), atol=0.002)
    np.testing.assert_allclose(found["shift"], (exact.median() - exact.median()[0]) / exact.std()[0], atol=0.05)
    assert len(fit.plot("prior_sensitivity", ax=Figure().subplots()).axes[0].lines) == 3


def test_loo_is_that_of_subjects_however_they_are_counted():
    import arviz

    draws = complete((1, 1)).to_arviz()
    assert draws.log_likelihood["subjects"].shape == (4, 2000, 100)
    # Leaving one out of a conjugate posterior has a closed form.
    counts = np.array([[45, 5], [20, 30]])
    of_states = counts.sum(axis=1, keepdims=True)
    exact = (counts * np.log(of_states / 101 * counts / (of_states + 1))).sum()
    loo = arviz.loo(draws)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)


def test_too_many_subjects_for_loo_still_reach_arviz():
    fit = emdx.fit_bayes(table([45, 20, 0, 5, 30, 0]).eval("n = 1000 * n"), "scan", truth="disease", count="n")
    with pytest.warns(emdx.FitWarning) as caught:
        assert "log_likelihood" not in fit.to_arviz()
    assert [w.message.code for w in caught if w.category is emdx.FitWarning] == ["no_log_likelihood"]


def test_chains_in_different_modes_are_reported_and_not_averaged(monkeypatch):
    def two_modes(priors, draws, rng, *_):
        values = rng.normal([0.7, 0.9, 0.2], 0.01, (CHAINS, draws, 3))
        values[:3, :, 0] -= 0.4
        density = np.repeat([[-9.0], [-9.0], [-9.0], [-2.0]], draws, axis=1)
        return sampler.Chains(values, np.eye(CHAINS, draws, dtype=bool), density, density)

    monkeypatch.setattr(by_nuts, "chains", two_modes)
    fit = emdx.fit_bayes({"a": [0, 1]}, "a", sampler="nuts")
    assert (codes(fit), fit.converged) == (["modes", "divergences"], False)
    assert "prevalence is about 0.7 in 3 chains" in fit.warnings[0].message
    assert row(fit.estimates(), "prevalence").upper == pytest.approx(0.32, abs=0.005)
    assert "1 of 4 chains" in " ".join(fit.summary().split())
    assert fit.to_arviz().posterior["prevalence"].shape[0] == 4


HERDS = pd.DataFrame({"herd": np.repeat(range(5), 2), "x": np.tile([0, 1], 5), "n": 30})
SICK = np.array([3, 9, 6, 14, 12, 20, 2, 4, 15, 25])
FLOCK = pd.concat([HERDS.assign(scan=1, n=SICK), HERDS.assign(scan=0, n=30 - SICK)], ignore_index=True)
FLOCK_MODEL = {"count": "n", "known": {"scan": (0.9, 0.95)}, "prevalence": "x + (1 | herd)", "priors": {"slopes": 0.5}}


@pytest.mark.slow
def test_a_herd_model_matches_quadrature_and_its_measures_follow_from_its_draws():
    fit = pickle.loads(pickle.dumps(emdx.fit_bayes(FLOCK, "scan", **FLOCK_MODEL, draws=1000)))
    grid = np.meshgrid(np.linspace(-4, 3, 36), np.linspace(-0.1, 1.1, 25), np.linspace(0.05, 3.95, 40), indexing="ij")
    intercept, slope, spread = (axis.ravel()[:, None, None, None] for axis in grid)
    effect = np.linspace(-5, 5, 101)[:, None, None]
    risk = expit(intercept + slope * np.array([-1, 1]) + spread * effect)
    positive, sick = 0.05 + 0.85 * risk[:, :, 0], SICK.reshape(5, 2).T
    by_effect = np.log(positive) @ sick + np.log1p(-positive) @ (30 - sick) - effect[..., 0] ** 2 / 2
    logs = logsumexp(by_effect, axis=1).sum(axis=1)
    logs += (stats.logistic.logpdf(intercept) - 2 * slope**2 - spread**2 / 2).ravel()
    weights = np.exp(logs - logsumexp(logs))
    draws, found = fit.to_arviz().posterior, fit.coefficients().set_index("term")
    assert draws["spread:prevalence: herd"].mean().item() == pytest.approx(weights @ spread.ravel(), abs=0.04)
    assert found.estimate["x"] == pytest.approx(2 * weights @ slope.ravel(), abs=0.03)
    assert found.index.tolist() == ["Intercept", "x", "sd(herd)"]
    assert (fit.divergences, codes(fit)) == (0, [])

    level, slope, effects = (
        draws[name].to_numpy() for name in ("prevalence", "slope:prevalence: x", "effect:prevalence: herd")
    )
    risks = expit((logit(level)[..., None] + effects)[..., None] + slope[..., None, None] * np.array([-1, 1]))
    found = fit.estimates("prevalence")
    assert found.group.tolist() == [None, *range(5)]
    by_herd = np.median(risks.mean(axis=-1), axis=(0, 1))
    np.testing.assert_allclose(found.estimate, [np.median(risks.mean(axis=(-2, -1))), *by_herd], atol=1e-4)
    assert fit.estimates("prevalence", at={"x": 1}).estimate.item() == pytest.approx(
        np.median(risks[..., 1].mean(axis=-1)), abs=1e-4
    )
    untested = fit.predict({"herd": [3], "x": [1], "scan": [None]})[1].item()
    assert untested == pytest.approx(risks[..., 3, 1].mean(), abs=0.005)
    assert fit.patterns().observed[1::2].tolist() == SICK.reshape(5, 2).sum(axis=1).tolist()
    assert 0.1 < fit.goodness_of_fit().p_value.item() < 0.9


def test_the_command_takes_the_same_model(cli, tmp_path):
    table([45, 20, 0, 5, 30, 0]).to_csv(tmp_path / "scan.csv", index=False)
    flags = "--test scan --truth disease --count n --known scan=none,0.9 --validation sensitivity:scan=8/10"
    printed = cli(
        "bayes", tmp_path / "scan.csv", *flags.split(), "--prior=sensitivity:scan=4,2", "--prior-sensitivity", "--json"
    )
    fit, found = (
        complete((4, 2), known={"scan": (None, 0.9)}, validation={"scan": {"sensitivity": (8, 10)}}),
        json.loads(printed[1]),
    )
    assert found["estimates"] == fit.to_dict()["estimates"]
    assert [row["estimate"] for row in found["prior_sensitivity"]] == fit.prior_sensitivity().estimate.tolist()


def test_thousands_of_herds_are_read_and_more_are_refused():
    data = pd.DataFrame({"a": np.arange(10_002) % 2, "herd": np.arange(10_002) // 2})
    assert len(prepared(data[:-2], "a", accuracy="(1 | herd)").model.groups) == 5000
    with pytest.raises(emdx.DataError, match="over 5,000 groups"):
        prepared(data, "a", accuracy="(1 | herd)")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(1|herd)", ("1", [("herd",)])),
        ("age + (1 | `my+herd`) + I((a > 1) | (b > 2))", ("age + I((a > 1) | (b > 2))", [("my+herd",)])),
        ("(1 | region / herd) + (a + b):c", ("(a + b):c", [("region",), ("region", "herd")])),
    ],
)
def test_group_effects_are_taken_out_of_a_formula(text, expected):
    assert without_effects("prevalence", text) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"slopes": 1}}, "without a formula with a covariate"),
        ({"priors": {"slope": 1}, "prevalence": "age"}, "Did you mean 'slopes'"),
        ({"priors": {"loading": (1, 2)}, "dependence": "random"}, "one positive number"),
        ({"priors": {"prevalence:nort": (1, 2)}, "population": "site"}, "Did you mean 'prevalence:north'"),
        ({"priors": {"classification:t0": [[1, 1]] * 2}}, "2 results for 2 states"),
        ({"priors": {"sensitivity:t0": (8, 2)}, "states": 3}, "Did you mean 'classification:t0'"),
        ({"priors": {"classification:t0": [8, 2]}, "states": 3}, "a row for each state"),
        ({"priors": {"specificity:t0": (8, 2)}, "known": {"t0": (None, 1)}}, "given in known="),
        ({"priors": {f"specificity:{test}": (9, 1) for test in TESTS}, "dependence": [TESTS]}, "no posterior"),
        ({"prevalence": "(age | herd)"}, "only in their level"),
        ({"prevalence": "(1 | t0)"}, "names a test"),
        ({"prevalence": "(1 | site)", "population": "site"}, "already gives"),
        ({"operator": "lab", "dependence": "random"}, "cannot go with a random effect"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(emdx.DataError, match=message):
        emdx.fit_bayes(DATA, TESTS, **options)


def test_maximum_likelihood_points_group_effects_on_accuracy_to_fit_bayes():
    with pytest.raises(emdx.DataError, match=r"only fit_bayes.*cluster='herd'"):
        emdx.fit_latent(DATA, TESTS, accuracy="age + (1 | herd)")


def test_the_quick_log_ndtr_is_scipys():
    points = np.array([-300, -30.001, -29.999, -8, -1, 0, 2, 9, 40])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax_special.log_ndtr(jax.numpy.array(points)), log_ndtr(points), 1e-13, 1e-15)
