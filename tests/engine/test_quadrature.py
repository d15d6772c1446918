"""Integrals over groups' effects, and draws of them, against closed forms and plain grids."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from emdx.engine import effect_draws, quadrature
from emdx.engine.compute.namespace import namespace
from emdx.engine.quadrature import QuadratureRule, Slopes

GRID = np.linspace(-14, 14, 140_001)


class Binomials(NamedTuple):
    """`hits` of `trials` (outcomes, groups), whose logits are `means` (outcomes,) plus `loadings` times the effects."""

    hits: Any
    trials: Any
    means: Any
    loadings: Any

    @property
    def origin(self):
        return namespace(self.means).zeros((*self.means.shape[:-1], self.loadings.shape[-1], self.hits.shape[-1]))

    def logits(self, effects):
        return self.means[..., None, None] + namespace(self.means).einsum("oe,...ekg->...okg", self.loadings, effects)

    def logs(self, effects):
        xp, logits = namespace(self.means), self.logits(effects)
        return (self.hits[:, None] * logits - self.trials[:, None] * xp.logaddexp(logits, 0)).sum(axis=-3)

    def slopes(self, effects):
        xp = namespace(self.means)
        chances = 1 / (1 + xp.exp(-self.logits(effects[..., None, :])[..., 0, :]))
        return Slopes(
            self.logs(effects[..., None, :])[..., 0, :],
            xp.einsum("oe,...og->...eg", self.loadings, self.hits - self.trials * chances),
            xp.einsum("oe,of,...og->...efg", self.loadings, self.loadings, self.trials * chances * (1 - chances)),
        )


def one_effect(hits, trials, mean, sd):
    return Binomials(np.array([hits], float), np.array([trials], float), np.array(mean)[..., None], np.array([[sd]]))


def on_a_grid(integrand):
    """The log posterior mass of each point of `GRID`, times each group's integral."""
    return integrand.logs(GRID[None, :, None]) + stats.norm.logpdf(GRID)[:, None] + np.log(GRID[1] - GRID[0])


TWO_EFFECTS = Binomials(
    hits=np.array([[1.0, 9, 480], [0, 3, 20]]),
    trials=np.array([[1.0, 10, 600], [2, 30, 900]]),
    means=np.array([1.0, -2.0]),
    loadings=np.array([[0.9, 0], [0.5, 0.7]]),
)


def two_effects_on_a_grid():
    line = np.linspace(-6, 6, 601)
    points = np.reshape(np.meshgrid(line, line), (2, -1))
    return points, TWO_EFFECTS.logs(points[..., None]) + (stats.norm.logpdf(points).sum(axis=0) + np.log(4e-4))[:, None]


@given(st.sampled_from([1, 2, 10, 300, 10_000]), st.floats(0, 1), st.floats(-3, 2), st.floats(1, 2.5))
def test_one_effect_agrees_with_a_fine_grid_for_a_group_of_any_size(size, share, mean, sd):
    integrand = one_effect([round(share * size)], [size], mean, sd)
    integral, settled = quadrature.settled(integrand, np.ones(1), 1e-7)
    assert settled
    assert integral.log_value == pytest.approx(logsumexp(on_a_grid(integrand), axis=0), abs=1e-6)


def test_two_correlated_effects_agree_with_a_grid():
    integral, settled = quadrature.settled(TWO_EFFECTS, np.ones(3), 1e-8)
    points, masses = two_effects_on_a_grid()
    assert settled
    assert integral.log_value == pytest.approx(logsumexp(masses, axis=0), abs=1e-6)
    means = (integral.effects * integral.probabilities).sum(axis=1)
    assert means == pytest.approx(points @ np.exp(masses - logsumexp(masses, axis=0)), abs=1e-6)


def test_shared_nodes_serve_small_groups_and_only_adaptive_ones_a_large():
    integrand = one_effect([0, 3, 3100], [5, 10, 10_000], -1.0, 1.0)
    exact = logsumexp(on_a_grid(integrand), axis=0)
    shared, adaptive = (QuadratureRule(27, adaptive).log_values(integrand) - exact for adaptive in (False, True))
    assert np.abs(shared[:2]).max() < 1e-5
    assert abs(shared[2]) > 1
    assert np.abs(adaptive).max() < 1e-8


def test_an_integral_does_not_depend_on_what_else_is_in_the_batch():
    alone, beside = (
        quadrature.settled(one_effect([0, 0], [4, 9], means, 2.5), np.ones(2), 1e-4)[0]
        for means in ([-14.0], [-14.0, -1])
    )
    assert alone.probabilities.shape[1] < beside.probabilities.shape[1]
    assert (alone.log_value[0] == beside.log_value[0]).all()
    assert beside.probabilities.sum(axis=1) == pytest.approx(1)


def test_a_step_in_the_effect_is_said_not_to_settle():
    assert not quadrature.settled(one_effect([0], [10], 0.0, 200.0), np.ones(1), 1e-6)[1]


@pytest.mark.parametrize("integrand", [one_effect([0, 700], [3, 10_000], -1.0, 1.4), TWO_EFFECTS])
@pytest.mark.parametrize("nodes", [17, 111])
def test_jax_gives_the_same_integrals_and_their_derivatives(integrand, nodes):
    def total(means):
        return QuadratureRule(nodes).log_values(integrand._replace(means=means)).sum()

    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(total))(integrand.means)
    steps = 1e-5 * np.eye(len(integrand.means))
    by_differences = [(total(integrand.means + step) - total(integrand.means - step)) / 2e-5 for step in steps]
    assert float(value) == pytest.approx(total(integrand.means), abs=1e-8)
    assert np.array(gradient) == pytest.approx(by_differences, abs=1e-5)


@pytest.mark.parametrize(
    ("rule", "size"), [(QuadratureRule(17, adaptive=False), 10), (QuadratureRule(7), 10), (QuadratureRule(17), 10_000)]
)
def test_draws_follow_each_groups_posterior_and_are_independent(rule, size):
    alike, hits, means = np.array([0, 1, 1]), np.array([0, 0.3 * size]), np.full(20_000, -1.0)
    distinct, every = one_effect(hits, [size] * 2, means, 1.2), one_effect(hits[alike], [size] * 3, means, 1.2)
    effects, logs = effect_draws.drawn(distinct, rule, np.random.default_rng(0), (alike, every))
    masses = on_a_grid(one_effect(hits[alike], [size] * 3, -1.0, 1.2))
    below = np.exp(masses - logsumexp(masses, axis=0)).cumsum(axis=0)
    for group in range(3):
        assert stats.kstest(np.interp(effects[:, 0, group], GRID, below[:, group]), "uniform").pvalue > 0.001
    assert logs == pytest.approx(every.logs(effects[..., None, :])[:, 0])
    assert abs(np.corrcoef(effects[:, 0, 1:].T)[0, 1]) < 0.025
    assert (effects[:, 0, 1] > effects[:, 0, 2]).mean() == pytest.approx(0.5, abs=0.012)


def test_draws_of_two_effects_have_the_posteriors_moments():
    repeated = TWO_EFFECTS._replace(means=np.tile(TWO_EFFECTS.means, (4000, 1)))
    effects = effect_draws.drawn(repeated, QuadratureRule(7), np.random.default_rng(0))[0]
    points, masses = two_effects_on_a_grid()
    for group, weights in enumerate(np.exp(masses - masses.max(axis=0)).T):
        covariance = np.cov(points, aweights=weights, ddof=0)
        sds = np.sqrt(np.diagonal(covariance))
        assert np.abs((effects[..., group].mean(axis=0) - points @ weights / weights.sum()) / sds).max() < 0.06
        assert np.abs((np.cov(effects[..., group].T) - covariance) / np.outer(sds, sds)).max() < 0.08


@pytest.mark.parametrize("sd", [4.0, 8.0, 14.0])
def test_a_prior_cut_off_at_a_cliff_settles_by_the_trapezoid_rule(sd):
    integrand = one_effect([0, 0, 18], [30, 2000, 30], -1.2 * sd, sd)
    integral, settled = quadrature.settled(integrand, np.ones(3), 1e-5)
    assert settled
    assert QuadratureRule(len(integral.probabilities)).trapezoid
    assert integral.log_value == pytest.approx(logsumexp(on_a_grid(integrand), axis=0), abs=1e-6)


def test_the_trapezoid_rule_takes_two_effects():
    masses = two_effects_on_a_grid()[1]
    assert QuadratureRule(111).log_values(TWO_EFFECTS) == pytest.approx(logsumexp(masses, axis=0), abs=1e-6)


@pytest.mark.parametrize("tail", [0.025, 0.5, 0.975])
def test_quantiles_are_those_of_a_fine_grid(tail):
    integrand = one_effect([0, 3, 2500], [30, 10, 10_000], -4.0, 4.0)
    masses = on_a_grid(integrand)
    below = np.exp(masses - logsumexp(masses, axis=0)).cumsum(axis=0)
    points = quadrature.quantiles(integrand, tail)[0]
    found = [np.interp(point, GRID, of_group) for point, of_group in zip(points, below.T, strict=True)]
    assert found == pytest.approx([tail] * 3, abs=0.015 if tail == 0.5 else 0.003)
