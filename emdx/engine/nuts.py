"""NumPyro's NUTS as one compiled function."""

from collections.abc import Callable, Hashable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from emdx.core.arrays import Array
from emdx.engine.compute.backends import JAX
from emdx.engine.compute.batching import Plan
from emdx.engine.compute.runtime import mapped
from emdx.engine.compute.threads import in_threads

WARM_UP = 1000
BURST = 500
"""The draws that each chain makes in one compiled call."""
DEPTH = 10
"""A trajectory doubles at most this many times."""
_MOST_DENSE = 60
"""With more parameters than this, the mass matrix is diagonal."""
Density = Callable[[Any, Any, Any], Any]
"""`density(model, point, data)` is a log density over unconstrained points, on JAX or for a batch on NumPy."""
Call = tuple[Density, Hashable, int]
"""All that the compiled code depends on: the density, its model, and the greatest depth of a tree in the warm-up."""


class Burst(NamedTuple):
    """Consecutive draws of every chain: `points` is (chains, draws, parameters), and the others (chains, draws)."""

    points: Array
    diverging: Array
    log_density: Array


@cache
def _generator() -> str:
    """The name of the random number generator for JAX's keys: Philox if JAX has it, and otherwise the default.

    On a CPU the default, Threefry, is a loop, which costs a small model more than its likelihood.
    """
    try:
        jax.eval_shape(lambda: jax.random.key(0, impl="philox4x32"))
    except ValueError:
        return "threefry2x32"
    return "philox4x32"


def _kernel(
    density: Density,
    model: Hashable,
    warm_up_depth: int,
    data: Any,
    acceptance: Any,
    point: jax.Array,
    height: Any = 0.0,
) -> tuple[Any, Any]:
    """The initial state of NUTS at a `point` whose log density is `height`, and the function that takes the next.

    Its gradient is left at 0, which spares compiling the density twice. That spoils only the warm-up's first half step.
    """
    start, step = hmc(lambda at: -density(model, at, data), algo="NUTS")
    options: dict[str, Any] = {
        "dense_mass": len(point) <= _MOST_DENSE,
        "find_heuristic_step_size": False,
        "step_size": 0.2,
    }
    options["max_tree_depth"] = warm_up_depth, DEPTH
    key = jax.random.key(0, impl=_generator())
    first = ParamInfo(point, -jnp.asarray(height, dtype=float), jnp.zeros_like(point))
    return start(first, WARM_UP, target_accept_prob=acceptance, rng_key=key, **options), step


def _leaves(state: Any) -> list[Any]:
    """The arrays of a sampler's state, without the random keys, which NumPy cannot hold."""
    bare = state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(bare)]


def _state(template: Any, leaves: list[Any], seed: jax.Array) -> Any:
    """A sampler's state rebuilt from its `_leaves`, in the structure of `template`, with a new key from `seed`."""
    bare = template._replace(rng_key=None, adapt_state=template.adapt_state._replace(rng_key=None))
    state, key = jax.tree.unflatten(jax.tree.structure(bare), leaves), jax.random.key(seed, impl=_generator())
    return state._replace(rng_key=key, adapt_state=state.adapt_state._replace(rng_key=template.adapt_state.rng_key))


def _first(call: Call, point: jax.Array, height: Any, data: Any, acceptance: Any) -> list[Any]:
    """The `_leaves` of a chain's initial state at `point`."""
    return _leaves(_kernel(*call, data, acceptance, point, height)[0])


def _burst(
    call: Call, point: jax.Array, leaves: list[Any], seed: jax.Array, data: Any, acceptance: Any
) -> tuple[list[Any], Any]:
    """Run one chain for `BURST` draws. Return its new `_leaves`, and the fields of a `Burst` for this chain.

    The chain goes on from `leaves`; `point` serves only to build the kernel and a template of its state.
    """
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
    warm_up_depth: int = DEPTH,
) -> Iterator[Burst]:
    """Yield the next `BURST` draws of every chain, without end. The first `WARM_UP` draws are the warm-up.

    Drawing in bursts lets Ctrl-C work, and lets runs of any length share compiled code. There is a chain for each of
    the `starts`, in a thread and on one of the `devices`. A higher target `acceptance` probability takes shorter steps.
    """
    call, fixed = (density, model, warm_up_depth), (data, np.array(acceptance))
    with np.errstate(all="ignore"):
        heights = density(model, starts, data)
    states = [mapped(_first, call, (starts[[c]], heights[[c]]), fixed, Plan(JAX, 1, True)) for c in range(len(starts))]

    def advance(chain: int) -> Any:
        return mapped(
            _burst, call, (starts[:1], states[chain], seeds[chain]), fixed, Plan(JAX, 1, serial=True).on(devices, chain)
        )

    while True:
        seeds = rng.integers(2**62, size=(len(starts), 1))
        states, drawn = map(list, zip(*in_threads(advance, range(len(starts))), strict=True))
        yield Burst(*map(np.concatenate, zip(*drawn, strict=True)))
