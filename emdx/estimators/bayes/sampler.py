"""The chains that every sampler returns, and direct draws from a posterior that is conjugate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.engine.compute.blocks import Blocks
from emdx.engine.mcmc_diagnostics import CHAINS
from emdx.engine.model import e_step
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.priors import Priors
from emdx.models.guess import Guess
from emdx.models.starts import agreeing

Report = Callable[[float], None]


class Chains(NamedTuple):
    """The draws of all the chains. `values` is (chains, draws, unknowns), and the other fields are (chains, draws).

    `log_density` is the unnormalised log posterior on the sampler's unconstrained scale.
    """

    values: Array
    diverging: Array
    log_density: Array
    loglik: Array


def conjugate_shapes(priors: Priors) -> Array | None:
    """The posterior's Beta shapes (2, unknowns), which are the prior's plus counts; or None if it is not conjugate.

    It is conjugate if every subject's state is known and every unknown is a plain proportion of subjects.
    """
    model, study = priors.model, priors.model.study
    dependent = [test for tests in model.specification.dependent for test in tests]
    lacking = (study.results[study.counts > 0][:, dependent] == MISSING).any()
    if study.verified < study.subjects or model.design or model.operators or priors.prior.exponent.any() or lacking:
        return None
    if study.numbers or study.pooling:
        return None
    if model.specification.has_effect or (dependent and model.specification.validation):
        return None
    latent = model.posterior.latent
    statistics = e_step(latent, latent.space.normalised(np.ones(latent.space.size)), model.observed)[1]
    counts = [c.parameterisation.counts(sums) for c, sums in zip(model.posterior.components, statistics, strict=False)]
    if any(gained is None for gained in counts):
        return None
    return priors.prior.shapes + np.hstack([gained for gained in counts if gained is not None]).round()


def directly(shapes: Array, draws: int, rng: np.random.Generator) -> Chains:
    """Independent draws from Betas with these shapes, as chains whose `log_density` and `loglik` are left at 0."""
    values = rng.beta(shapes[0], shapes[1], size=(CHAINS, draws, shapes.shape[1]))
    return Chains(values, np.zeros(values.shape[:2], dtype=bool), *np.zeros((2, *values.shape[:2])))


def weightless(blocks: Blocks) -> Blocks:
    """The same rows with weights of 0, whose posterior is the prior."""
    if members := blocks.shared.get("members"):
        blocks = blocks.sharing({"members": members._replace(copies=0 * members.copies)})
    return replace(blocks, weights=0 * blocks.weights, outside=blocks.outside and weightless(blocks.outside))


def fairly_good_tests(model: BayesModel) -> Array:
    """The unknowns at a guess that heeds neither the priors nor the data: that every test is fairly good."""
    study, posterior = model.study, model.posterior
    tables = [agreeing(study.states, test.size, test.determinate, 1.4) for test in study.tests]
    guess = Guess(np.ones((1, study.states)), dict(enumerate(tables)), 0.0)
    of_parts = (component.parameterisation.start(guess) for component in posterior.components)
    return np.concatenate([*of_parts, np.full(posterior.operators, 0.2)])
