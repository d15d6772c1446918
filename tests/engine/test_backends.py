"""NumPy and JAX through the public functions, and the likelihood that a fit hands to JAX."""

import jax
import numpy as np
import pytest

import emdx
from emdx.engine.compute.compiled import compiler_options
from tests.helpers import assert_same, cohort

DATA = cohort(500).assign(herd=np.arange(500) % 50)
TESTS = ["t0", "t1", "t2"]


@pytest.mark.slow
def test_a_fit_on_the_cpu_does_not_import_jax(python, tmp_path):
    DATA.to_csv(tmp_path / "a.csv")
    code = f"""
import sys, emdx
data, tests = {str(tmp_path / "a.csv")!r}, ["t0", "t1", "t2", "t3"]
for fit in (
    emdx.fit_latent(data, tests, dependence="random", truth="disease", control=emdx.Control(starts=2)),
    emdx.fit_latent(data, tests, prevalence="age", accuracy="site", cluster="herd"),
    emdx.fit_verification(data, "t0", truth="disease", covariates="age", method="dr"),
    emdx.fit_roc(data, "age", truth="disease"),
):
    fit.summary(), fit.predict()
print("jax" in sys.modules)
"""
    assert python(code) == "False"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitter", "columns", "options"),
    [
        (emdx.fit_verification, TESTS[:2], {"covariates": "age * t0", "strata": "site"}),
        (emdx.fit_latent, TESTS[:2], {"accuracy": "age", "population": "site", "cluster": "herd"}),
        (emdx.fit_roc, "age", {"cluster": "herd"}),
    ],
)
def test_the_backends_agree(fitter, columns, options):
    first, second = (
        fitter(DATA, columns, truth="disease", control=emdx.Control(backend=backend, starts=1), **options)
        for backend in ("numpy", "jax")
    )
    assert_same(first.estimates(), second.estimates())
    assert np.allclose(first.predict(), second.predict(), atol=1e-9)


def test_what_needs_jax_refuses_numpy():
    numpy = emdx.Control(backend="numpy")
    for call in (
        lambda: emdx.fit_bayes(DATA, TESTS, control=numpy),
        lambda: emdx.fit_em(lambda mean, x: -((x[:, None] - mean) ** 2), 0.0, np.ones(3), control=numpy),
        lambda: emdx.fit_latent(DATA, TESTS, prevalence="age", control=emdx.Control(backend="numpy", devices=2)),
    ):
        with pytest.raises(emdx.DataError, match=r"eave Control\(backend=\) out"):
            call()
    with pytest.raises(emdx.DataError, match="backend cannot be"):
        emdx.Control(backend="torch")


def derivatives(likelihood):
    with jax.enable_x64(True):
        function = likelihood.function
        compiled = jax.jit(
            lambda at: (function(at), jax.grad(function)(at), jax.hessian(function)(at)),
            compiler_options=compiler_options(small=True),
        )
        return map(np.array, compiled(likelihood.params))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"population": "site"}, {"prevalence": "age", "known": {"t2": (0.8, 0.85)}}])
def test_the_likelihood_peaks_at_the_estimate_with_sems_covariance(options):
    fit = emdx.fit_latent(DATA, TESTS, variance="sem", **options)
    likelihood = fit.likelihood()
    value, gradient, hessian = derivatives(likelihood)
    assert (value, likelihood.names, len(gradient)) == (pytest.approx(fit.loglik), fit.sem.parameters, fit.n_params)
    assert np.abs(gradient).max() < 1e-6
    covariance = np.linalg.inv(-hessian)
    assert np.allclose(covariance, fit.sem.complete_covariance @ np.linalg.inv(np.eye(fit.n_params) - fit.sem.rate))
    place, expected = likelihood.names.index("sensitivity of t0"), fit.estimates("sensitivity", interval="wald")
    assert (likelihood.params[place], covariance[place, place] ** 0.5) == pytest.approx(
        (expected.estimate[0], expected.std_error[0])
    )
    in_single = jax.jit(jax.hessian(likelihood.function))(likelihood.params)
    assert np.allclose(in_single, hessian, rtol=1e-4, atol=1e-3)
    assert float(likelihood.function(likelihood.params)) == pytest.approx(fit.loglik, rel=1e-6)


def test_coefficients_are_named_by_equation_and_term():
    names = (
        emdx.fit_latent(DATA, TESTS, truth="disease", accuracy="age", slopes="shared", selection="t0")
        .likelihood()
        .names
    )
    assert {"t1=1 given state 1: Intercept", "t1=1 given state 0: age (in every state)"} < set(names)
    assert names[-3:] == ("selection: Intercept", "selection: Intercept + disease", "selection: t0")


def test_the_likelihood_of_other_fits(hepatic):
    adjusted = emdx.fit_verification(DATA, "t0", truth="disease", covariates="age")
    value, gradient, _ = derivatives(adjusted.likelihood())
    assert (value, np.abs(gradient).max()) == pytest.approx((adjusted.loglik, 0), abs=1e-6)
    sampled = emdx.fit_bayes(DATA, "t0", truth="state", draws=200)
    likelihood = sampled.likelihood()
    assert next(derivatives(likelihood)) == pytest.approx(sampled.loglik)
    assert dict(zip(likelihood.names, likelihood.params, strict=True))["specificity:t0"] == pytest.approx(0.8, abs=0.05)
    weighted = emdx.fit_verification(DATA, "t0", truth="disease", covariates="age", method="dr")
    for fit, message in ((hepatic, "use fit_latent"), (weighted, "method='ml'")):
        with pytest.raises(emdx.DataError, match=message):
            fit.likelihood()
