"""Random effects of groups in a posterior: integrated out, or sampled on a scale that suits their size."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import emdx
from emdx.engine.quadrature import QuadratureRule
from emdx.estimators.bayes import by_nuts, group_centring, group_integral
from emdx.models import centring

from ...helpers import codes

pytestmark = pytest.mark.slow
EFFECTS = np.linspace(-7, 7, 1401)


def counted(ill, size):
    ill = np.array(ill)
    return {"herd": [*range(len(ill))] * 2, "a": np.repeat([1, 0], len(ill)), "n": [*ill, *(size - ill)]}


def on_a_grid(ill, size):
    """With Se 0.9 and Sp 0.95: the posterior masses of the typical prevalence, the spread, and the first herd's logit.

    The priors are flat, and half-normal(1).
    """
    means, sds = np.linspace(-5, 4, 181), np.linspace(0.01, 4.5, 225)
    positive = 0.05 + 0.85 * expit(EFFECTS)
    likelihoods = stats.binom.pmf(np.array(ill)[:, None], size, positive)
    masses, first = np.empty((len(means), len(sds))), np.empty((len(means), len(sds), len(EFFECTS)), np.float32)
    for place, mean in enumerate(means):
        normal = softmax(stats.norm.logpdf(EFFECTS, mean, sds[:, None]), axis=1)
        by_herd = normal @ likelihoods.T + 1e-300
        masses[place] = np.log(by_herd).sum(axis=1) + stats.logistic.logpdf(mean) - sds**2 / 2
        first[place] = normal * likelihoods[0] / by_herd[:, :1]
    masses = np.exp(masses - logsumexp(masses))
    return (expit(means), masses.sum(axis=1)), (sds, masses.sum(axis=0)), (expit(EFFECTS), np.tensordot(masses, first))


def assert_follows(row, values, masses):
    below = masses.cumsum() - masses / 2
    found = np.interp([row.lower, row.estimate, row.upper], values, below)
    assert (np.abs(found - [0.025, 0.5, 0.975]) < [0.009, 0.03, 0.009]).all()


def assert_agrees(fit, ill, size):
    typical, spread, first = on_a_grid(ill, size)
    assert_follows(fit.estimates("prevalence", typical=True).iloc[0], *typical)
    assert_follows(fit.heterogeneity().iloc[0], *spread)
    assert_follows(fit.estimates("prevalence").iloc[1], *first)


def fitted(ill, size, **options):
    known = {"a": (0.9, 0.95)}
    return emdx.fit_bayes(counted(ill, size), "a", count="n", known=known, prevalence="(1 | herd)", **options)


SMALL, LARGE = (np.repeat(range(5), [22, 24, 18, 11, 5]), 4), ([300, 520, 700, 1100, 1500], 3000)


@pytest.mark.parametrize(
    ("study", "sampler", "words"),
    [(SMALL, "auto", "by Gauss-Hermite"), (LARGE, "auto", "by adaptive"), (LARGE, "nuts", "by adaptive")],
)
def test_with_the_effects_integrated_out_the_posterior_is_that_of_a_grid(study, sampler, words):
    fit = fitted(*study, sampler=sampler)
    said = " ".join(fit.summary().split())
    assert f"integrated out {words}" in said
    assert ("No-U-Turn" in said) == (sampler == "nuts")
    assert_agrees(fit, *study)


@pytest.mark.parametrize("study", [LARGE, SMALL])
def test_with_the_effects_sampled_it_is_the_same_and_large_herds_mix_well(monkeypatch, study):
    monkeypatch.setattr("emdx.estimators.bayes.bayes_model._integrable", lambda *_: False)
    fit = fitted(*study)
    assert "integrated out" not in fit.summary()
    assert fit.diagnostics().ess.min() > 2000
    assert not fit.divergences
    assert_agrees(fit, *study)


def test_a_rule_that_proves_too_coarse_is_replaced(monkeypatch):
    first = group_integral.at_first
    coarse = QuadratureRule(7, adaptive=False)
    monkeypatch.setattr(group_integral, "at_first", lambda *given: replace(first(*given), quadrature=coarse))
    study = [3, 9, 14, 22, 30, 5], 60
    fit = fitted(*study)
    assert "by Gauss-Hermite quadrature on 7 nodes" not in " ".join(fit.summary().split())
    assert_agrees(fit, *study)


def test_the_jacobian_of_the_centring_is_that_of_its_map(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(90, 3)), columns=list("abx"))
    data = data.assign(lab=rng.integers(2, size=90), plate=rng.integers(3, size=90))
    seen = []
    monkeypatch.setattr(by_nuts, "chains", lambda priors, *_: seen.append(priors.model) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        emdx.fit_bayes(data, ["a", "b"], prevalence="x + (1 | lab)", accuracy="(1 | plate) + (1 | lab)")
    (model,) = seen
    centrings = [
        plain._replace(precision=rng.gamma(2, 5, plain.mean.shape), mean=rng.normal(size=plain.mean.shape))
        for plain in group_centring.non_centred(model)
    ]
    point = rng.normal(size=len(model.posterior.unknowns))
    moved, log_jacobian, _ = centring.uncentred(model.posterior, point, model.shared, centrings)
    nearby = centring.uncentred(model.posterior, point + 1e-6 * np.eye(len(point)), model.shared, centrings)[0]
    assert log_jacobian == pytest.approx(np.linalg.slogdet((nearby - moved) / 1e-6)[1], abs=1e-4)


def test_more_groups_are_allowed_where_they_are_integrated_out():
    rng, herd = np.random.default_rng(0), np.arange(6000).repeat(4)
    data = {"herd": herd, "a": rng.logistic(rng.normal(-1, 1.2, 6000)[herd]) > 0}
    fit = emdx.fit_bayes(data, "a", known={"a": (1, 1)}, prevalence="(1 | herd)", draws=100)
    assert fit.coefficients().estimate.tolist() == pytest.approx([-1, 1.2], abs=0.08)
    with pytest.raises(emdx.DataError, match="over 5,000 groups"):
        emdx.fit_bayes(data, "a", accuracy="(1 | herd)")


def test_few_groups_warn_and_so_do_groups_of_one():
    assert "few_groups" in codes(fitted([1, 4, 6, 2], 10, draws=100))
    data = {"cow": range(30), "a": [0, 0, 1] * 10}
    fit = emdx.fit_bayes(data, "a", known={"a": (0.9, 0.95)}, prevalence="(1 | cow)", draws=100)
    assert any("as many groups as subjects" in warning.message for warning in fit.warnings)
