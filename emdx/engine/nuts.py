"""NumPyro's NUTS as one compiled function, and the diagnostics of its chains."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc
from scipy.special import ndtri
from scipy.stats import rankdata

from emdx.arrays import Array
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.runtime import Plan, mapped
from emdx.engine.compute.threads import in_threads

CHAINS = 4
WARM_UP = 1000
_BURST = 500
Density = Callable[[Any, jax.Array, Any], jax.Array]
"""`density(model, point, data)` is a log density over unconstrained points."""


class Chains(NamedTuple):
    """`points` is (chains, draws, parameters)."""

    points: Array
    diverging: Array


def _kernel(density: Density, model: Hashable, data: Any, point: jax.Array, seed: jax.Array) -> tuple[Any, Any]:
    start, step = hmc(lambda at: -density(model, at, data), algo="NUTS")
    options = {"dense_mass": len(point) <= 40, "target_accept_prob": 0.88, "find_heuristic_step_size": False}
    return start(point, WARM_UP, step_size=0.2, rng_key=jax.random.PRNGKey(seed), **options), step


def _first(call: tuple[Density, Hashable], point: jax.Array, seed: jax.Array, data: Any) -> list[Any]:
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(_kernel(*call, data, point, seed)[0])]


def _burst(call: tuple[Density, Hashable], point: jax.Array, leaves: list[Any], data: Any) -> tuple[list[Any], Any]:
    template, step = _kernel(*call, data, point, jnp.zeros((), int))

    def one(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        return state, (state.z, state.diverging)

    state, drawn = jax.lax.scan(one, jax.tree.unflatten(jax.tree.structure(template), leaves), length=_BURST)
    return jax.tree.leaves(state), drawn


def sample(
    density: Density,
    model: Hashable,
    data: Any,
    starts: Array,
    draws: int,
    seed: int,
    devices: tuple[str, ...],
    report: Callable[[float], None],
) -> Chains:
    """Chains run in threads, each on one of the `devices`.

    They return every few hundred draws, so that Ctrl-C works and any length compiles alike.
    """
    call = (density, model)
    seeds = np.random.default_rng(seed).integers(2**31, size=(len(starts), 1))
    states = [
        mapped(_first, call, (start[None], chain_seed), (data,), Plan(JAX, 1, True))
        for start, chain_seed in zip(starts, seeds, strict=True)
    ]

    def advance(numbered: tuple[int, Any]) -> Any:
        chain, state = numbered
        return mapped(_burst, call, (starts[:1], state), (data,), Plan(JAX, 1).on(devices, chain))

    bursts, parts = -(-(WARM_UP + draws) // _BURST), []
    for done in range(1, bursts + 1):
        advanced = in_threads(advance, enumerate(states))
        states = [state for state, _ in advanced]
        parts.append([np.concatenate(by_chain) for by_chain in zip(*(drawn for _, drawn in advanced), strict=True)])
        report(done / bursts)
    return Chains(
        *(np.concatenate(by_burst, axis=1)[:, WARM_UP : WARM_UP + draws] for by_burst in zip(*parts, strict=True))
    )


def _normal_scores(draws: Array) -> Array:
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def r_hat(draws: Array) -> Array:
    """Rank-normalised and split: the worse of the draws' and their distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    return np.maximum(*(split_gelman_rubin(_normal_scores(values)) for values in (draws, folded)))


def bulk_size(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return effective_sample_size(_normal_scores(np.concatenate([draws[:, :half], draws[:, -half:]])))
