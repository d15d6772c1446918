"""The plain EM map of every part, with none of the loop's guards to hide a wrong M-step."""

import importlib
import inspect
import pkgutil
from functools import cache

import jax
import numpy as np
import pytest

import emdx.models.parts
from emdx.engine.compute.blocks import pack
from emdx.engine.model import em_map, floored, posterior
from emdx.models.latent_model import LatentModel
from emdx.models.parts.base import Part
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.prevalence import Prevalence, Shares
from emdx.models.parts.probit_regression import ProbitRegression
from emdx.models.parts.random_effect import Loadings, RandomEffect
from emdx.models.parts.regression import AccuracyRegression, PrevalenceRegression, Selection
from emdx.models.parts.saturated_block import SaturatedBlock

ROWS, NODES = 512, 9
MODELS = {
    "tables": LatentModel(
        3, (3, 2, 2), (Prevalence(3, 2), IndependentTests(3, (0,), (3,)), SaturatedBlock(3, (1, 2), (2, 2)), Shares(2))
    ),
    "random effect": LatentModel(
        2, (2, 2, 2), (Prevalence(2, 1), RandomEffect(Loadings("random_by_test", 2, (0, 1, 2)), NODES)), nodes=NODES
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
        nodes=NODES,
    ),
}


def blocks_for(model):
    """Related tests, with a tenth of the results and half the states missing."""
    rng = np.random.default_rng(0)
    state, x, shared = rng.integers(model.states, size=ROWS), rng.normal(size=(1, ROWS)), rng.normal(size=ROWS)
    results = np.array(
        [np.clip((0.6 * (state + shared) + rng.normal(size=ROWS)).round(), 0, n - 1) for n in model.sizes]
    )
    verified = rng.random(ROWS) < 0.5
    codes = {
        "results": np.where(rng.random(results.shape) < 0.1, -1, results),
        "status": np.where(verified, state, -1),
        "verified": verified,
        "group": rng.integers(2, size=ROWS),
    }
    columns = {name: values.astype(np.int8) for name, values in codes.items()}
    return pack(
        columns | dict.fromkeys(("prevalence", "accuracy", "selection"), x), rng.integers(1, 4, ROWS) * 1.0, ROWS, {}
    )


@cache
def path_of(name):
    """The log-likelihood at each of many plain steps, and its gradient where they end."""
    model, rng = MODELS[name], np.random.default_rng(1)
    blocks, space = blocks_for(model), model.space
    theta = space.normalised(
        np.where(space.bounded, rng.uniform(0.5, 1, (1, space.size)), rng.uniform(0.1, 0.3, space.size))
    )[0]

    def loglik(at):
        return posterior(model.log_joint(floored(model, at), blocks.block(0)))[0] @ blocks.weights[0]

    with jax.enable_x64(True):
        step, logliks = jax.jit(lambda at: em_map(model, floored(model, at), blocks)), []
        for _ in range(3000):
            theta, value = step(theta)
            logliks.append(float(value))
        theta, gradient = np.array(theta)[None], np.array(jax.jit(jax.grad(loglik))(theta))[None]
    chart = space.chart(theta)
    return np.array(logliks), chart.reduce(gradient) * np.minimum(chart.room(theta), 1)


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
    assert concrete == {type(part) for model in MODELS.values() for part in model.parts}
