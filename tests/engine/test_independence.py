"""The independence sampler and the MCMC diagnostics, on densities whose answers are known."""

import arviz
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from emdx.engine import mcmc_diagnostics
from emdx.engine.independence import chains
from emdx.engine.independence.adaptation import Adapted
from emdx.engine.independence.local_modes import Target
from emdx.engine.independence.t_mixture import DF, TMixture

EFFORT = chains.Effort(1000, 12, 1.25)


def run(log_density, size, seed=0, draws=2000):
    vague = TMixture.independent(np.zeros(size), np.full(size, 5.0))
    return chains.run(Target(log_density, log_density, vague), draws, EFFORT, np.random.default_rng(seed))


def two_normals(minor):
    def log_density(points):
        by_mode = [-((points - centre) ** 2).sum(axis=1) / 0.08 for centre in (-3, 3)]
        return np.logaddexp(np.log(1 - minor) + by_mode[0], np.log(minor) + by_mode[1])

    return log_density


def test_the_mixture_has_the_density_of_its_draws():
    scales = np.array([[[2, 1], [1, 3]], [[0.5, -0.2], [-0.2, 0.1]]])
    mixture = TMixture(np.array([0.3, 0.7]), np.array([[0.0, 1], [4, -2]]), scales)
    points = mixture.draw(20_000, np.random.default_rng(0))
    parts = list(zip(mixture.weights, mixture.centres, scales, strict=True))
    expected = sum(weight * stats.multivariate_t(centre, scale, DF).pdf(points) for weight, centre, scale in parts)
    np.testing.assert_allclose(np.exp(mixture.log_density(points)), expected)

    def cdf(x):
        return sum(weight * stats.t(DF, centre[1], scale[1, 1] ** 0.5).cdf(x) for weight, centre, scale in parts)

    assert stats.kstest(points[:, 1], cdf).pvalue > 0.01


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(1, 8), st.floats(-3, 0), st.integers(0, 1000))
def test_it_finds_a_correlated_normal_of_any_width(size, log_width, seed):
    rng = np.random.default_rng(seed)
    centre, root = (
        rng.normal(0, 3, size),
        10**log_width * (np.eye(size) + np.tril(rng.normal(0, 0.7, (size, size)), -1)),
    )
    found = run(stats.multivariate_normal(centre, root @ root.T).logpdf, size, seed)
    assert found.checks.clean
    standard = np.linalg.solve(root, (np.vstack(found.points) - centre).T)
    np.testing.assert_allclose(
        np.quantile(standard, [0.025, 0.5, 0.975], axis=1).T, [[-1.96, 0, 1.96]] * size, atol=0.2
    )


def test_it_follows_a_bent_ridge_and_keeps_to_the_support():
    def banana(points):
        first, second = points.T
        return np.where(first > 0, -(first**2) / 2 - (second - first**2) ** 2 / 0.08, -np.inf)

    first, second = np.vstack(run(banana, 2).points).T
    assert first.min() > 0
    np.testing.assert_allclose(np.quantile(first, [0.5, 0.975]), stats.halfnorm.ppf([0.5, 0.975]), rtol=0.05)
    assert (second - first**2).std() == pytest.approx(0.2, rel=0.04)


def test_long_chains_are_joined_across_batches(monkeypatch):
    monkeypatch.setattr(chains, "_AT_ONCE", 64)
    found = run(lambda points: -(points**2).sum(axis=1) / 2, 2, draws=1500)
    assert found.points.shape == (4, 1500, 2)
    np.testing.assert_allclose(found.log_density, -(found.points**2).sum(axis=2) / 2)
    assert found.points.std() == pytest.approx(1, abs=0.03)


def test_two_modes_get_their_true_weights_and_are_told_apart():
    points = np.vstack(run(two_normals(0.3), 2).points)
    assert (points[:, 0] > 0).mean() == pytest.approx(0.3, abs=0.03)
    assert (mcmc_diagnostics.beyond_a_valley(points) == (points[:, 0] > 0)).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_lesser_mode_that_tempering_loses_is_found_by_climbing(seed):
    points = np.vstack(run(two_normals(0.1), 9, seed, draws=1000).points)
    assert (points[:, 0] > 0).mean() == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize("shape", [stats.norm, stats.expon, stats.uniform, stats.cauchy, stats.lognorm(1.5)])
def test_one_mode_has_no_valley(shape):
    assert not mcmc_diagnostics.beyond_a_valley(shape.rvs(size=(4000, 25), random_state=0)).any()


def with_proposals(monkeypatch, *proposals):
    left = iter(proposals)
    monkeypatch.setattr(chains, "adapted", lambda *_: Adapted(next(left), 0.7))


def test_a_small_mode_that_one_adaptation_missed_is_noticed_though_r_hat_passes(monkeypatch):
    both = TMixture(np.array([0.9, 0.1]), np.array([[-3.0, -3], [3, 3]]), np.array([0.04 * np.eye(2)] * 2))
    with_proposals(monkeypatch, TMixture.independent(np.full(2, -3.0), np.full(2, 0.2)), both)
    checks = run(two_normals(0.015), 2).checks
    assert checks.r_hat < 1.01
    assert checks.unreached == pytest.approx(0.015, abs=0.005)
    assert not checks.clean


def test_proposals_that_are_both_too_narrow_are_noticed(monkeypatch):
    with_proposals(monkeypatch, *[TMixture.independent(np.zeros(1), np.ones(1))] * 2)
    checks = run(lambda points: stats.t(0.5).logpdf(points[:, 0]), 1).checks
    assert checks.pareto_shape > 0.7
    assert not checks.clean


def test_a_density_that_is_nowhere_finite_gives_no_run():
    assert run(lambda points: np.full(len(points), -np.inf), 2) is None


@pytest.mark.parametrize("shape", [-0.2, 0.3, 0.9])
def test_the_pareto_shape_is_that_of_the_weights(shape):
    samples = np.log(stats.genpareto(shape).rvs((40, 50_000), random_state=1))
    found = [mcmc_diagnostics.pareto_shape(logs) for logs in samples]
    assert np.mean(found) == pytest.approx(shape, abs=0.05)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, arviz.psislw(samples)[1], atol=0.01)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_r_hat_and_the_effective_sizes_agree_with_arviz_and_with_theory(memory):
    # Rounded, since a Metropolis chain has ties.
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 5000))).round(2)
    r_hat, bulk = mcmc_diagnostics.r_hat_and_size(draws[..., None])
    assert r_hat[0] == pytest.approx(arviz.rhat(draws), abs=2e-4)
    assert bulk[0] == pytest.approx(arviz.ess(draws), rel=0.02)
    assert bulk[0] == pytest.approx(draws.size * (1 - memory) / (1 + memory), rel=0.15)
    assert mcmc_diagnostics.tail_size(draws[..., None])[0] == pytest.approx(arviz.ess(draws, method="tail"), rel=0.02)
