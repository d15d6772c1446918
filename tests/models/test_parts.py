"""Every part: its plain EM map, with no guard to hide a wrong M-step; its closed forms; and both backends."""

import importlib
import inspect
import pkgutil
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

import emdx.models.parts
from emdx.core.units import ABOVE, BELOW, EXACT
from emdx.engine import information
from emdx.engine.compute.blocks import pack
from emdx.engine.compute.compiled import compiler_options
from emdx.engine.maximise import maximise
from emdx.engine.model import em_map, floored, log_likelihood
from emdx.engine.problem import Problem
from emdx.engine.sem import variances_at
from emdx.models.latent_model import LatentModel
from emdx.models.parts.accuracy_regression import AccuracyRegression
from emdx.models.parts.base import Part
from emdx.models.parts.continuous import Normal, Normals
from emdx.models.parts.correlated import CorrelatedNormals
from emdx.models.parts.group_spread import GroupSpread
from emdx.models.parts.in_states import InStates
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.pooled import PooledPopulations, PoolPrevalence, PoolRegression
from emdx.models.parts.population_sizes import PopulationSizes
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.parts.probit_regression import ProbitRegression
from emdx.models.parts.random_effect import Loadings, RandomEffect
from emdx.models.parts.saturated_block import SaturatedBlock
from emdx.models.parts.selection import Selection
from emdx.models.parts.titres import Titre
from emdx.models.parts.tree import Tree
from emdx.models.patterns import continuous_columns
from emdx.models.pools import SIZE

ROWS, NODES = 512, 9
MODELS = {
    "tables": LatentModel(
        3,
        (3, 2, 2),
        (Prevalence(3, 2), IndependentTests(3, (0,), (3,)), SaturatedBlock(3, (1, 2), (2, 2)), PopulationSizes(2)),
    ),
    "random effect": LatentModel(
        2, (2, 2, 2), (Prevalence(2, 1), RandomEffect(Loadings("random_by_test", 2, (0, 1, 2)), NODES))
    ),
    "by state": LatentModel(
        2,
        (2, 3, 2),
        (
            Prevalence(2, 1),
            InStates(IndependentTests(1, (0, 1, 2), (2, 3, 2)), (0,), 2),
            InStates(Tree(1, (0, 1, 2), (2, 3, 2), ((0, 1), (1, 2))), (1,), 2),
        ),
    ),
    "logits": LatentModel(
        3,
        (3, 2, 2),
        (
            PrevalenceRegression(3, 1),
            AccuracyRegression(3, (3,), 1, True, (0,)),
            AccuracyRegression(3, (2, 2), 1, False, (1, 2)),
            Selection(3, 1),
        ),
    ),
    "probits": LatentModel(
        2,
        (2, 2, 2),
        (PrevalenceRegression(2, 1), ProbitRegression(Loadings("random_by_state", 2, (0, 1, 2)), NODES, 1, False)),
    ),
    "measurement": LatentModel(
        2, (3, 2), (Prevalence(2, 1), Normal(2, (0,), 1, False), IndependentTests(2, (1,), (2,)))
    ),
    "titre": LatentModel(2, (3, 2), (Prevalence(2, 1), Titre(2, (0,), 1, False), IndependentTests(2, (1,), (2,)))),
    "correlated": LatentModel(2, (3, 3), (Prevalence(2, 1), CorrelatedNormals(2, (0, 1), 1, True))),
    "pools": LatentModel(
        2, (2, 2), (PoolPrevalence(2, 2, 2, (1, 1)), IndependentTests(2, (0, 1), (2, 2)), PooledPopulations(2, 0.4))
    ),
    "regression of pools": LatentModel(2, (2, 2), (PoolRegression(2, 1, 2), IndependentTests(2, (0, 1), (2, 2)))),
}


def measurements_in(model):
    return [test for part in model.parts if isinstance(part, Normals) for test in part.tests]


def blocks_for(model):
    """Related tests, with a tenth of the results and half the states missing. The first measurement has limits."""
    rng = np.random.default_rng(0)
    state, x, shared = rng.integers(model.states, size=ROWS), rng.normal(size=(1, ROWS)), rng.normal(size=ROWS)
    results = np.array(
        [np.clip((0.6 * (state + shared) + rng.normal(size=ROWS)).round(), 0, n - 1) for n in model.sizes]
    )
    verified = rng.random(ROWS) < 0.5
    values = 0.6 * (state + shared) + np.random.default_rng(1).normal(size=results.shape)
    numeric = measurements_in(model)
    results[numeric] = EXACT
    results[numeric[:1]] = np.select([values < -1, values > 1.5], [BELOW, ABOVE], EXACT)[numeric[:1]]
    values[0] = values[0].clip(-1, 1.5)
    codes = {
        "results": np.where(rng.random(results.shape) < 0.1, -1, results),
        "status": np.where(verified, state, -1),
        "verified": verified,
        "group": rng.integers(2, size=ROWS),
    }
    columns = {name: values.astype(np.int8) for name, values in codes.items()}
    steps = 0.3 * (columns["results"] == EXACT) if any(isinstance(part, Titre) for part in model.parts) else None
    columns |= continuous_columns(columns["results"], values, numeric, steps) if numeric else {}
    if isinstance(model.parts[0], PoolPrevalence | PoolRegression):
        columns[SIZE] = 1.0 + np.arange(ROWS) % 3
    return pack(
        columns | dict.fromkeys(("prevalence", "accuracy", "selection"), x), rng.integers(1, 4, ROWS) * 1.0, ROWS, {}
    )


def points(model, count=1):
    rng, space = np.random.default_rng(1), model.space
    shape = count, space.size
    return space.normalised(np.where(space.bounded, rng.uniform(0.5, 1, shape), rng.uniform(0.1, 0.3, shape)))


@cache
def by_jax(name):
    """The log-likelihood's gradient and Hessian in free coordinates, by automatic differentiation."""
    model = MODELS[name]
    blocks = blocks_for(model)

    def derivatives(theta, directions):
        def loglik(step):
            return log_likelihood(model, floored(model, theta + step @ directions), blocks)

        here = jax.numpy.zeros(len(directions))
        return jax.grad(loglik)(here), jax.hessian(loglik)(here)

    compiled = jax.jit(derivatives, compiler_options=compiler_options(small=True))

    def at(theta):
        with jax.enable_x64(True):
            directions = model.space.coordinates(theta).expand(np.eye(model.space.dimension)[None])[0]
            return tuple(map(np.array, compiled(theta[0], directions)))

    return at


@cache
def path_of(name):
    """The log-likelihood at each of many plain steps, and its gradient where they end."""
    model = MODELS[name]
    blocks, theta, logliks = blocks_for(model), points(model), []
    while len(logliks) < 3000:
        previous, (theta, loglik) = theta, em_map(model, floored(model, theta), blocks)
        logliks.append(loglik.item())
        if np.abs(theta - previous).max() < 1e-11:
            break
    return np.array(logliks), by_jax(name)(theta)[0] * np.minimum(model.space.coordinates(theta).room(theta), 1)


def problem_for(name, backend):
    blocks = blocks_for(MODELS[name])
    return Problem(replace(MODELS[name], backend=backend), blocks, blocks.weights.sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_closed_form_scores_and_information_are_jaxs_derivatives(name):
    theta = points(MODELS[name], 2)
    found = information.in_coordinates(
        problem_for(name, "numpy"), theta, np.zeros(2, int), MODELS[name].space.coordinates(theta)
    )
    for row in range(2):
        gradient, hessian = by_jax(name)(theta[[row]])
        np.testing.assert_allclose(found.gradient[row], gradient, atol=1e-8)
        np.testing.assert_allclose(found.hessian[row], hessian, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_backends_give_the_same_fit(name, unoptimised):
    fits = []
    for backend in ("numpy", "jax"):
        problem = problem_for(name, backend)
        best = maximise(problem, points(problem.model), np.zeros(1, int), emdx.Control())
        sem = variances_at(problem, best.theta, problem.model.space.coordinates(best.theta), "sem", 1e-10)
        assert best.converged[0]
        assert sem.asymmetry[0] < 1e-6
        fits.append((best.theta, best.loglik, sem.rate, sem.covariance_factor @ sem.covariance_factor.mT))
    for on_numpy, on_jax in zip(*fits, strict=True):
        np.testing.assert_allclose(on_numpy, on_jax, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_never_falls(name):
    assert np.diff(path_of(name)[0]).min() > -1e-9


@pytest.mark.parametrize("name", MODELS)
def test_the_map_comes_to_rest_where_the_gradient_vanishes(name):
    assert np.abs(path_of(name)[1]).max() < 1e-5


def test_every_part_is_tried():
    folder = emdx.models.parts
    modules = [
        importlib.import_module(f"{folder.__name__}.{found.name}") for found in pkgutil.iter_modules(folder.__path__)
    ]
    classes = {kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)}
    concrete = {kind for kind in classes if issubclass(kind, Part) and not inspect.isabstract(kind)}
    # It is no factor of a row's likelihood. estimators/latent/test_groups.py holds its derivatives to a grid.
    concrete.remove(GroupSpread)
    parts = [part for model in MODELS.values() for part in model.parts]
    assert concrete == {type(each) for part in parts for each in (part, getattr(part, "part", part))}
