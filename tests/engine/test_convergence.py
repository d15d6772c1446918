"""The bounds within which a fit counts as converged, on quadratics whose distance from the top is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from emdx.engine.convergence import at_maximum, close_enough
from emdx.engine.newton import Derivatives, ascend
from emdx.engine.space import FREE, Space
from emdx.estimators.fit_em import _is_maximum
from emdx.estimators.verification.adjusted_estimate import settled

INFORMATION = np.array([[[400.0, 30.0], [30.0, 9.0]]])


def gradient_at(standard_errors, information=INFORMATION):
    """The gradient of a quadratic log-likelihood, at this Mahalanobis distance from its maximum."""
    return standard_errors * np.linalg.cholesky(information)[..., 0]


@pytest.mark.parametrize("scale", [1e-4, 1, 1e8])
@pytest.mark.parametrize(("distance", "converged"), [(0.99e-3, True), (1.01e-3, False)])
def test_a_users_model_converges_within_a_thousandth_of_a_standard_error(distance, converged, scale):
    information = scale * INFORMATION
    assert _is_maximum(SimpleNamespace(gradient=gradient_at(distance, information), hessian=-information)) == converged


@pytest.mark.parametrize(("subjects", "decrement"), [(100, 2e-8), (10**6, 1.0001e-4)])
@pytest.mark.parametrize(("factor", "converged"), [(0.99, True), (1.01, False)])
def test_logits_converge_within_the_rounding_of_their_subjects(subjects, decrement, factor, converged):
    gradient = gradient_at(np.sqrt(factor * decrement))
    totals = SimpleNamespace(table=np.ones((1, 4)), gradient=gradient, information=INFORMATION)
    assert settled(totals, SimpleNamespace(subjects=subjects)).item() == converged


@pytest.mark.parametrize(("correlation", "converged"), [(1 + 0.9e-6, True), (1 + 1.1e-6, False), (2, False)])
def test_a_ridge_is_a_maximum_and_a_saddle_is_not(correlation, converged):
    """The least curvature is 1 - correlation."""
    information = np.array([[[1, correlation], [correlation, 1]]])
    assert at_maximum(np.zeros((1, 2)), information, 1e-6).item() == converged


def test_a_slope_along_a_ridge_is_no_maximum():
    assert not at_maximum(np.array([[1e-8, -1e-8]]), np.ones((1, 2, 2)), 1e-6).item()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_has_not_converged(value):
    assert not at_maximum(np.array([[value, 0]]), INFORMATION, 1e-6).item()
    assert not at_maximum(np.zeros((1, 2)), INFORMATION * [1, value], 1e-6).item()


def test_the_last_unchecked_step_is_never_over_five_millionths():
    assert [close_enough(subjects) for subjects in (10**4, 10**6, 10**9)] == pytest.approx([3e-7, 3e-6, 5e-6])


def test_newtons_method_goes_on_until_a_step_would_gain_under_1e_12():
    """Each step on -x**4 covers only a third of the way, and promises 2 x**4 / 3."""

    def quartic(theta, _):
        return Derivatives(-(theta[:, 0] ** 4), -4 * theta**3, -12 * theta[..., None] ** 2)

    space = Space(np.array([FREE]))
    finished, cut_short = (ascend(quartic, np.ones((1, 1)), space, budget) for budget in (200, 10))
    assert finished.converged.item()
    assert 2 * finished.theta.item() ** 4 / 3 < 1e-12
    assert not cut_short.converged.item()
