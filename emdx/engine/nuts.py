"""NumPyro's NUTS as one compiled function."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from emdx.core.arrays import Array
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.batching import Plan
from emdx.engine.compute.runtime import mapped
from emdx.engine.compute.threads import in_threads

CHAINS = 4
WARM_UP = 1000
BURST = 500
_MOST_DENSE = 60
Density = Callable[[Any, jax.Array, Any], jax.Array]
"""`density(model, point, data)` is a log density over unconstrained points."""


class Burst(NamedTuple):
    """`points` is (chains, draws, parameters), and the others (chains, draws)."""

    points: Array
    diverging: Array
    log_density: Array


@cache
def _generator() -> str:
    """On a CPU the default is a loop, which costs a small model more than its likelihood. Older JAX has no other."""
    try:
        jax.eval_shape(lambda: jax.random.key(0, impl="philox4x32"))
    except ValueError:
        return "threefry2x32"
    return "philox4x32"


def _kernel(density: Density, model: Hashable, data: Any, acceptance: Any, point: jax.Array) -> tuple[Any, Any]:
    start, step = hmc(lambda at: -density(model, at, data), algo="NUTS")
    options = {"dense_mass": len(point) <= _MOST_DENSE, "find_heuristic_step_size": False, "step_size": 0.2}
    key = jax.random.key(0, impl=_generator())
    return start(point, WARM_UP, target_accept_prob=acceptance, rng_key=key, **options), step


def _leaves(state: Any) -> list[Any]:
    """Without the keys, which NumPy cannot hold."""
    bare = state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(bare)]


def _state(template: Any, leaves: list[Any], seed: jax.Array) -> Any:
    bare = template._replace(rng_key=None, adapt_state=template.adapt_state._replace(rng_key=None))
    state, key = jax.tree.unflatten(jax.tree.structure(bare), leaves), jax.random.key(seed, impl=_generator())
    return state._replace(rng_key=key, adapt_state=state.adapt_state._replace(rng_key=template.adapt_state.rng_key))


def _first(call: tuple[Density, Hashable], point: jax.Array, data: Any, acceptance: Any) -> list[Any]:
    return _leaves(_kernel(*call, data, acceptance, point)[0])


def _burst(
    call: tuple[Density, Hashable], point: jax.Array, leaves: list[Any], seed: jax.Array, data: Any, acceptance: Any
) -> tuple[list[Any], Any]:
    template, step = _kernel(*call, data, acceptance, point)

    def one(state: Any, _: None) -> tuple[Any, Any]:
        state = step(state)
        return state, (state.z, state.diverging, -state.potential_energy)

    state, drawn = jax.lax.scan(one, _state(template, leaves, seed), length=BURST)
    return _leaves(state), drawn


def bursts(
    density: Density,
    model: Hashable,
    data: Any,
    starts: Array,
    acceptance: float,
    rng: np.random.Generator,
    devices: tuple[str, ...],
) -> Iterator[Burst]:
    """The next few hundred draws, for ever; the warm-up's come first. So Ctrl-C works, and any length compiles alike.

    Chains run in threads, each on one of the `devices`. A higher `acceptance` takes shorter steps.
    """
    call, fixed = (density, model), (data, np.array(acceptance))
    states = [mapped(_first, call, (start[None],), fixed, Plan(JAX, 1, True)) for start in starts]

    def advance(chain: int) -> Any:
        return mapped(
            _burst, call, (starts[:1], states[chain], seeds[chain]), fixed, Plan(JAX, 1, serial=True).on(devices, chain)
        )

    while True:
        seeds = rng.integers(2**62, size=(len(starts), 1))
        states, drawn = map(list, zip(*in_threads(advance, range(len(starts))), strict=True))
        yield Burst(*map(np.concatenate, zip(*drawn, strict=True)))
