"""Which sampler runs, that both give the same posterior, and that the fit says which it was."""

import pickle
import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emdx
from emdx.engine.independence import chains
from emdx.estimators.bayes.sampler import Chains

ONE_TEST = {"a": [1, 0], "n": [30, 70]}
PRIORS = {"prevalence": (1, 1), "sensitivity:a": (18, 4), "specificity:a": (40, 5)}
INDEPENDENCE, NUTS = "independence Metropolis-Hastings sampler", "No-U-Turn sampler"


def fitted(**options):
    return emdx.fit_bayes(ONE_TEST, "a", count="n", priors=PRIORS, **options)


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize(("sampler", "name", "other"), [("auto", INDEPENDENCE, NUTS), ("nuts", NUTS, INDEPENDENCE)])
def test_each_sampler_gives_the_posterior_that_a_grid_does_and_is_named(sampler, name, other, tmp_path):
    grid = (np.arange(160) + 0.5) / 160
    p, se, sp = np.meshgrid(grid, grid, grid, indexing="ij", sparse=True)
    density = (
        stats.binom.pmf(30, 100, p * se + (1 - p) * (1 - sp)) * stats.beta.pdf(se, 18, 4) * stats.beta.pdf(sp, 40, 5)
    )
    cdf = np.cumsum((density * (se + sp > 1)).sum(axis=(1, 2)))
    expected = np.interp([0.025, 0.5, 0.975], cdf / cdf[-1], grid + 0.5 / 160)
    fit = fitted(sampler=sampler, draws=5000)
    found = fit.estimates("prevalence").iloc[0]
    np.testing.assert_allclose(
        found[["lower", "estimate", "upper"]].astype(float), expected, atol=0.1 * found.std_error
    )
    assert (fit.converged, fit.divergences, fit.warnings) == (True, 0, ())
    for text in words(fit), fit.report(tmp_path / "fit.html").read_text():
        assert name in text
        assert other not in text


def test_the_methods_give_the_checks_that_the_sampler_passed(tmp_path):
    page = fitted().report(tmp_path / "fit.html").read_text()
    assert all(phrase in page for phrase in ("in the tails", "Pareto", "Tierney L (1994)", "Vehtari A, Simpson D"))
    assert "diverged" not in page


def test_the_log_likelihood_of_each_draw_is_that_of_its_values():
    fit = fitted()
    draws = fit.to_arviz().posterior
    p, se, sp = (draws[name].to_numpy() for name in PRIORS)
    positive = p * se + (1 - p) * (1 - sp)
    mean = (30 * np.log(positive) + 70 * np.log1p(-positive)).mean()
    assert fit.effective_params == pytest.approx(2 * (fit.loglik - mean))


@pytest.mark.parametrize(
    "limit", [{"MOST_PARETO_SHAPE": -9}, {"LEAST_EFFECTIVE": 9}, {"MOST_R_HAT": 0.9}, {"MOST_UNREACHED": -1}]
)
def test_a_failed_check_falls_back_on_the_draws_that_nuts_gives(monkeypatch, limit, tmp_path):
    monkeypatch.setattr(chains, *limit.copy().popitem())
    fit = fitted(draws=500)
    pd.testing.assert_frame_equal(fit.estimates(), fitted(draws=500, sampler="nuts").estimates())
    assert NUTS in words(fit)
    assert "failed its checks" in fit._analysis.description.method


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_modes_are_found_and_warned_of(seed):
    # Tests a and b follow one condition, and c and d another.
    patterns = pd.DataFrame(np.indices([2] * 4).reshape(4, -1).T, columns=list("abcd"))
    counts = np.where(patterns.a == patterns.b, 9, 1) * np.where(patterns.c == patterns.d, 9, 1)
    fit = emdx.fit_bayes(patterns.assign(n=counts), list("abcd"), count="n", draws=500, seed=seed)
    assert "modes" in [warning.code for warning in fit.warnings]
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 10])
def test_a_lesser_mode_at_the_limit_on_the_order_is_warned_of(seed):
    data = pd.DataFrame(np.indices([2] * 3).reshape(3, -1).T, columns=list("abc"))
    priors = {"sensitivity:a": (21, 84), "specificity:a": (21, 84)}
    counts = [120, 12, 9, 10, 14, 11, 8, 45]
    fit = emdx.fit_bayes(data.assign(n=counts), list("abc"), count="n", priors=priors, draws=500, seed=seed)
    assert "modes" in [warning.code for warning in fit.warnings]


@pytest.mark.parametrize("seed", range(3))
def test_the_main_mode_is_found_far_from_a_firm_prior_that_the_data_contradict(seed):
    data = pd.DataFrame(np.indices([2] * 3).reshape(3, -1).T, columns=list("abc"))
    counts = 10 * np.array([150, 20, 14, 16, 18, 15, 13, 70])
    priors = {"sensitivity:b": (401, 1201), "specificity:b": (401, 1201)}
    fit = emdx.fit_bayes(data.assign(n=counts), list("abc"), count="n", priors=priors, draws=500, seed=seed)
    # Every path from the prior leads to a prevalence of 1, whose mode has exp(-37) as much mass.
    assert fit.estimates("prevalence").estimate.item() == pytest.approx(0.37, abs=0.03)


def test_a_mode_is_warned_of_though_the_tempered_path_fails_and_nuts_then_leaves_it(monkeypatch):
    # By importance sampling, 14% of this posterior is where t1 has a sensitivity near 0.87, and the rest near 0.45.
    counts = [181, 77, 70, 65, 43, 32, 35, 64, 92, 47, 38, 49, 27, 47, 23, 110]
    counts += [200, 111, 97, 56, 61, 29, 26, 43, 92, 44, 63, 52, 27, 19, 26, 54]
    tests = ["t0", "t1", "t2", "t3"]
    data = pd.DataFrame(product("ab", *[(0, 1)] * 4), columns=["group", *tests]).assign(n=counts)
    priors = {"sensitivity:t2": (54.6, 304.9), "specificity:t2": (137.3, 773.3), "prevalence:b": (41.1, 1298.9)}

    def all_in_one_mode(priors, draws, rng, devices, report, starts):
        """Whether real chains leave the lesser mode depends on the seed, so these always have."""
        points = starts[1] + 0.05 * rng.standard_normal((4, draws, starts.shape[1]))
        zeros = np.zeros((4, draws))
        return Chains(priors.model.posterior.values(points), zeros > 0, zeros, zeros)

    monkeypatch.setattr("emdx.estimators.bayes.by_nuts.chains", all_in_one_mode)
    fit = emdx.fit_bayes(data, tests, count="n", population="group", priors=priors, draws=500)
    assert "has a second solution" in next(warning.message for warning in fit.warnings if warning.code == "modes")
    assert not fit.converged


def test_a_few_draws_are_the_start_of_a_run_that_was_long_enough_to_judge():
    fit = fitted(draws=20)
    assert INDEPENDENCE in words(fit)
    assert fit.to_arviz().posterior["prevalence"].shape == (4, 20)
    assert "effective_size" in [warning.code for warning in fit.warnings]


def test_the_seed_decides_the_draws():
    first, again, other = (fitted(seed=seed).estimates().estimate for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


def test_weakened_priors_keep_the_choice_of_sampler_even_after_storing():
    weakened = pickle.loads(pickle.dumps(fitted(sampler="nuts", draws=500))).prior_sensitivity("prevalence")
    flat = emdx.fit_bayes(ONE_TEST, "a", count="n", sampler="nuts", draws=500).estimates("prevalence")
    assert weakened.query("priors == 'all flat'").estimate.item() == flat.estimate.item()


def test_asking_for_jax_gets_nuts_and_an_unknown_sampler_is_refused():
    assert NUTS in words(fitted(draws=500, control=emdx.Control(backend="jax")))
    with pytest.raises(emdx.DataError, match=r"sampler.*'auto'.*'nuts'"):
        fitted(sampler="gibbs")


def test_the_flag_chooses_the_sampler(cli, tmp_path):
    pd.DataFrame(ONE_TEST).to_csv(tmp_path / "one.csv", index=False)
    flags = ["--test=a", "--count=n", "--draws=200", *(f"--prior={key}={a},{b}" for key, (a, b) in PRIORS.items())]

    def printed(*further):
        return " ".join(cli("bayes", tmp_path / "one.csv", *flags, *further)[1].split())

    assert INDEPENDENCE in printed()
    assert NUTS not in printed()
    assert NUTS in printed("--sampler", "nuts")
    status, _, error = cli("bayes", tmp_path / "one.csv", *flags, "--sampler", "gibbs")
    assert status == 2
    assert "'auto' or 'nuts'" in error


def test_a_small_fit_and_its_report_do_not_import_jax(tmp_path):
    script = f"""
import sys, emdx
priors = {{"sensitivity:stool": (4.44, 13.31), "specificity:stool": (71.25, 3.75)}}
model = dict(data=emdx.datasets.load("strongyloides"), tests=["stool", "serology"], count="n", priors=priors)
emdx.fit_bayes(**model, dependence=[["stool", "serology"]], family="correlation").summary()
emdx.fit_bayes({ONE_TEST}, "a", count="n", priors={PRIORS}).report({str(tmp_path / "fit.html")!r})
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
