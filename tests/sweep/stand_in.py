"""A stand-in for NUTS, which takes ten seconds to compile for each model, and so would allow the sweep only a few.

It takes a few random-walk Metropolis steps on the real log density. Its draws are in the right region, which is all
that the code after the sampler needs. JAX still traces the gradient of each model, as NUTS would.
"""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax
import numpy as np

from emdx.engine.log_likelihood import on_jax
from emdx.engine.mcmc_diagnostics import CHAINS
from emdx.estimators.bayes import by_independence, by_nuts, sampler
from emdx.models import posterior

_STEPS = 12
_STEP_SIZE = 0.4


def _walked(priors, blocks, draws, rng):
    model, data = priors.model.posterior, (blocks, priors.prior._replace(order_penalty=np.array(5000.0)))
    points = np.vstack([by_nuts._starts(priors, rng) for _ in range(draws)])
    density = posterior.log_density(model, points, data)
    for _ in range(_STEPS):
        proposed = points + _STEP_SIZE * rng.normal(size=points.shape)
        of_proposed = posterior.log_density(model, proposed, data)
        accepted = np.log(rng.random(len(points))) < of_proposed - density
        points[accepted], density[accepted] = proposed[accepted], of_proposed[accepted]
    assert np.isfinite(density).all()
    return points.reshape(CHAINS, draws, -1), density.reshape(CHAINS, draws)


def _chains(priors, draws, rng, devices, report, starts):
    model, blocks = priors.model.posterior, priors.model.observed
    points, density = _walked(priors, blocks, draws, rng)
    loglik = density - posterior.log_prior(model, points, priors.prior)
    return sampler.Chains(model.values(points), np.zeros(density.shape, dtype=bool), density, loglik)


def _from_the_prior(priors, rng, devices):
    points = _walked(priors, sampler.weightless(priors.model.observed), 8, rng)[0]
    return np.vstack(priors.model.posterior.values(points))


def trace_gradient(fit):
    """Fail if NUTS could not differentiate this fit's density."""
    priors = fit._analysis.priors
    model = priors.model.posterior
    with jax.enable_x64(True):
        data = on_jax(priors.model.observed), priors.prior
        jax.eval_shape(jax.grad(lambda point: posterior.log_density(model, point, data)), np.zeros(len(model.unknowns)))


@contextmanager
def in_place_of_nuts(of_both_samplers=True):
    """The independence sampler takes up to a few seconds, so it runs only where `sampler=` is tried alone."""
    with ExitStack() as patches:
        if of_both_samplers:
            patches.enter_context(patch.object(by_independence, "suits", lambda model: False))
        patches.enter_context(patch.object(by_nuts, "chains", _chains))
        patches.enter_context(patch.object(by_nuts, "from_the_prior", _from_the_prior))
        yield
