"""The manual's example of a part from outside the package, against calculations of our own."""

import numpy as np
import pytest
from poisson_part import fit_bayes_with_count, fit_with_count
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm, poisson

from tests.helpers import codes, hessian_errors, jacobian, methods_text


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_the_part_from_outside_the_package_finds_the_maximum(backend):
    rng = np.random.default_rng(0)
    diseased = rng.random(800) < 0.3
    scan, eggs = rng.random(800) < np.where(diseased, 0.8, 0.1), rng.poisson(np.where(diseased, 5, 0.7))
    fit = fit_with_count({"scan": scan, "eggs": eggs}, ["scan"], "eggs", backend)

    def loglik(point):
        prevalence, specificity, sensitivity, *log_means = point
        positive = np.array([[1 - specificity], [sensitivity]])
        given_state = np.where(scan, positive, 1 - positive) * poisson.pmf(eggs, np.exp(log_means)[:, None])
        return np.log([1 - prevalence, prevalence] @ given_state).sum()

    estimate = fit.likelihood().params
    assert fit.loglik == pytest.approx(loglik(estimate))
    assert np.abs(jacobian(loglik, estimate)).max() < 1e-4
    found = fit.estimates(["prevalence", "specificity", "sensitivity"], interval="wald").query("test != 'eggs'")
    assert sorted(found.std_error) == pytest.approx(sorted(hessian_errors(loglik, estimate)[:3]), rel=1e-4)


@pytest.mark.slow
def test_the_part_from_outside_the_package_has_its_prior_and_its_sentence_in_a_bayesian_fit(tmp_path):
    rng = np.random.default_rng(0)
    diseased = rng.random(300) < 0.3
    scan, eggs = rng.random(300) < np.where(diseased, 0.8, 0.1), rng.poisson(np.where(diseased, 5, 0.7))
    # A prior so firm that it moves the diseased's mean by several standard deviations.
    fit = fit_bayes_with_count({"scan": scan, "eggs": eggs}, ["scan"], "eggs", {"log_mean": 0.15})

    def log_posterior(points):
        prevalence, specificity, sensitivity, *log_means = points.T[..., None]
        healthy = (1 - prevalence) * np.where(scan, 1 - specificity, specificity)
        ill = prevalence * np.where(scan, sensitivity, 1 - sensitivity)
        by_subject = healthy * poisson.pmf(eggs, np.exp(log_means[0])) + ill * poisson.pmf(eggs, np.exp(log_means[1]))
        return np.log(by_subject).sum(axis=1) + norm.logpdf(points[:, 3:], 0, 0.15).sum(axis=1)

    # Importance sampling, whose answer does not depend on where its proposal came from.
    draws = np.column_stack([values.values.ravel() for values in fit.to_arviz().posterior.data_vars.values()])
    proposal = multivariate_normal(draws.mean(axis=0), 2 * np.cov(draws.T), seed=0)
    points = proposal.rvs(20_000)
    points = points[(points[:, :3] < 1).all(axis=1)]
    expected = softmax(log_posterior(points) - proposal.logpdf(points)) @ points
    assert (np.abs(draws.mean(axis=0) - expected) < 0.1 * draws.std(axis=0)).all()
    methods = methods_text(fit, tmp_path)
    assert "Normal(0, sd 0.15) for the logarithm of each mean count" in methods
    assert "In each state, eggs is a Poisson count with a mean of its own." in methods


def test_the_part_from_outside_the_package_gives_its_own_warning():
    rng = np.random.default_rng(0)
    diseased = rng.random(300) < 0.3
    scan = rng.random(300) < np.where(diseased, 0.8, 0.1)
    for mean, expected in ((5, []), (36, ["high_counts"])):
        eggs = rng.poisson(np.where(diseased, mean, 0.7))
        assert codes(fit_with_count({"scan": scan, "eggs": eggs}, ["scan"], "eggs")) == expected


@pytest.mark.slow
def test_the_part_from_outside_the_package_may_fall_with_disease():
    rng = np.random.default_rng(0)
    diseased = rng.random(2000) < 0.3
    data = {"scan": rng.random(2000) < np.where(diseased, 0.8, 0.1), "eggs": rng.poisson(np.where(diseased, 0.7, 5))}
    for fitter in (fit_with_count, fit_bayes_with_count):
        found = fitter(data, ["scan"], "eggs").estimates("prevalence").estimate.item()
        assert found == pytest.approx(diseased.mean(), abs=0.02)
