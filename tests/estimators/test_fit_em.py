import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import emdx
from tests.helpers import codes, hessian_errors

LINKAGE = [125, 18, 20, 34]


def linkage(theta, data):
    return jnp.log(jnp.array([[2, theta], [1 - theta, 0], [1 - theta, 0], [theta, 0]]) / 4)


def linkage_step(expected, data):
    linked = expected[0, 1] + expected[3, 0]
    return linked / (linked + expected[1:3, 0].sum())


def mixture(params, data):
    shares = jnp.stack([1 - params["share"], params["share"]])
    return jnp.log(shares) + jax.scipy.stats.norm.logpdf(data["x"][:, None], params["means"])


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    return {"x": rng.normal(2.5 * (rng.random(301) < 0.3)), "label": "not an array"}


@pytest.mark.slow
@pytest.mark.parametrize("m_step", [None, linkage_step])
@pytest.mark.parametrize("variance", ["auto", "sem_iterative", "information"])
def test_genetic_linkage(m_step, variance):
    fit = emdx.fit_em(linkage, 0.5, None, weights=LINKAGE, m_step=m_step, variance=variance)
    assert fit.converged
    assert fit.params == pytest.approx((15 + np.sqrt(53809)) / 394, abs=1e-9)
    assert (round(fit.sem.rate.item(), 4), round(fit.std_errors, 4)) == (0.1328, 0.0515)
    assert fit.sem.fraction_missing == pytest.approx(fit.sem.rate.item())


@pytest.mark.parametrize("start", [0.01, 0.99])
def test_a_numerical_step_that_overshoots_is_shortened(start):
    fit = emdx.fit_em(linkage, start, None, weights=LINKAGE)
    assert fit.params == pytest.approx(0.6268215)
    assert np.diff(fit.history).min() > -1e-10


def test_a_mixture_with_a_pytree_of_parameters(sample):
    fit = pickle.loads(pickle.dumps(emdx.fit_em(mixture, {"share": 0.5, "means": np.array([-1, 1])}, sample)))

    def loglik(at):
        return np.log(stats.norm.pdf(sample["x"][:, None], at[:2]) @ [1 - at[2], at[2]]).sum()

    point = [*fit.params["means"], fit.params["share"]]
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-9)
    np.testing.assert_allclose(
        [*fit.std_errors["means"], fit.std_errors["share"]], hessian_errors(loglik, point), rtol=1e-5
    )
    assert fit.sem.parameters == ("params['means'][0]", "params['means'][1]", "params['share']")
    assert fit.sem.asymmetry < 1e-8


def test_the_step_limit_is_not_convergence():
    with pytest.warns(emdx.FitWarning, match="stopped after 2 steps"):
        fit = emdx.fit_em(linkage, 0.1, None, weights=LINKAGE, control=emdx.Control(max_iterations=2))
    assert not fit.converged
    assert np.isnan(fit.std_errors)


def test_a_wrong_m_step_or_a_saddle_is_not_convergence(sample):
    wrong = emdx.fit_em(linkage, 0.3, None, weights=LINKAGE, m_step=lambda expected, data: 0.6)
    harmful = emdx.fit_em(linkage, 0.6, None, weights=LINKAGE, m_step=lambda expected, data: 0.1)
    saddle = emdx.fit_em(mixture, {"share": 0.5, "means": np.zeros(2)}, sample)
    for fit in (wrong, harmful, saddle):
        assert (fit.converged, codes(fit)) == (False, ["not_converged"])


def test_a_redundant_parameter_is_reported_as_singular():
    fit = emdx.fit_em(lambda parts, data: linkage(parts.sum(), data), np.array([0.2, 0.3]), None, weights=LINKAGE)
    assert codes(fit) == ["singular"]
    assert np.isnan(fit.std_errors).all()


def test_a_changed_global_is_not_served_from_the_cache():
    values = np.array([1.0, 3.0])

    def log_joint(mean, data):
        return -((values[:, None] - mean) ** 2) / 2

    assert emdx.fit_em(log_joint, 0.0, None).params == pytest.approx(2)
    values = np.array([5.0, 7.0])
    assert emdx.fit_em(log_joint, 0.0, None).params == pytest.approx(6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 2.0}, "not finite at start"),
        ({"weights": [1, 2]}, "gives 4 rows"),
        ({"weights": [1, 2, -3, 4]}, "none negative"),
        ({"log_joint": lambda theta, data: linkage(theta, data)[0]}, "rows by hidden values"),
        ({"log_joint": lambda theta, data: np.log(theta)}, "must be JAX functions"),
        ({"m_step": lambda expected, data: expected[0]}, "shaped like start"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(emdx.DataError, match=message):
        emdx.fit_em(**{"log_joint": linkage, "start": 0.5, "data": None, "weights": LINKAGE} | arguments)
