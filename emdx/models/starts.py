"""Starting values for EM, and the ordering of the latent states that resolves label switching."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, groupby, permutations

import numpy as np

from emdx.core.arrays import Array
from emdx.models.guess import Guess
from emdx.models.latent_model import LatentModel

# For each fixed start: how strongly tests agree with the state, and the last state's prevalence over the first's.
_FIXED = ((1.4, 0.7), (2.5, 0.25), (0.8, 1.5))
_FEW_STATES = 5
"""Up to this many states, every permutation of them is tried."""


@cache
def agreeing(states: int, size: int, determinate: int, strength: float) -> Array:
    """A table of P(result | state), as (states, results), for a test that tends to agree with the state.

    The states are spread evenly over the first `determinate` of the `size` results. A probability is proportional to
    exp(-strength * distance), where the distance is at most 3, and is 1.5 for an indeterminate result.
    """
    levels = np.arange(size)
    distance = np.abs(np.linspace(0, determinate - 1, states)[:, None] - levels)
    return _normalised(np.exp(-strength * np.where(levels < determinate, np.minimum(distance, 3), 1.5)))


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def starting_points(
    model: LatentModel, determinate: Sequence[int], proportions: Array, count: int, seed: int, mirrored: bool = False
) -> Array:
    """Return `count` starting values for EM, as (starts, parameters). `proportions` are the groups' proportions.

    A few fixed starts have fairly good tests. The rest are random, and half of those also lean toward good tests. If
    `mirrored`, the first start is also tried with its states in reverse.
    """
    rng, points = np.random.default_rng(seed), []
    for index in range(count):
        fixed = index < len(_FIXED)
        strength, rarity = _FIXED[index] if fixed else (1.5 * (index % 2), 1.0)
        tables: list[Array] = []
        # A run of tests of one shape is drawn at once, for there may be thousands.
        for (size, levels), alike in groupby(zip(model.sizes, determinate, strict=True)):
            run = np.tile(agreeing(model.states, size, levels, strength), (len(list(alike)), 1, 1))
            tables.extend(run if fixed else _normalised(run * rng.gamma(1.5, size=run.shape) + 0.01))
        prevalence = _normalised(rarity ** np.linspace(0, 1, model.states))
        if not fixed:
            prevalence = rng.dirichlet(np.full(model.states, 2.0))
        loading = 0.5 if fixed else rng.uniform(0.1, 2.0)
        points.append(model.start(Guess(np.outer(proportions, prevalence), dict(enumerate(tables)), loading)))
        if mirrored and index == 0 and count > 1:
            backwards = {test: table[::-1] for test, table in enumerate(tables)}
            points.append(model.start(Guess(np.outer(proportions, prevalence[::-1]), backwards, loading)))
    return np.array(points[:count])


def generic_point(model: LatentModel, groups: int) -> Array:
    """A fixed pseudo-random point (1, parameters) inside the parameter space, at which to check identifiability.

    With many tests the states are kept alike, so that no state's probability underflows.
    """
    rng = np.random.default_rng(0)
    noise = min(1.0, 2 / np.sqrt(len(model.sizes)))
    tables = {
        test: _normalised(np.exp(noise * rng.uniform(-1.5, 1.5, (model.states, size))))
        for test, size in enumerate(model.sizes)
    }
    theta = model.start(
        Guess(rng.dirichlet(np.full(groups * model.states, 5.0)).reshape(groups, -1), tables, 0.8 * noise)
    )
    return model.space.normalised((theta * np.exp(noise * rng.uniform(-0.3, 0.3, len(theta))))[None])


def agreement_weights(states: int, size: int, determinate: int) -> Array:
    """(states, results): how far each result speaks for each state.

    A test with too few levels to point at every state ranks them by its mean result.
    """
    ranked = np.outer(np.linspace(-1, 1, states), np.linspace(0, 1, determinate))
    return np.pad(np.eye(states) if determinate == states else ranked, [(0, 0), (0, size - determinate)])


def state_order(tables: Sequence[Array], determinate: Sequence[int], exchangeable: Sequence[Array]) -> Array:
    """The permutation of the states that agrees best with the tests: new state i is old state `order[i]`.

    Each table is one test's P(result | state). A state moves only within its set in `exchangeable`.
    """
    states = len(tables[0])
    agreement = np.zeros((states, states))
    for table, levels in zip(tables, determinate, strict=True):
        agreement += agreement_weights(states, table.shape[1], levels) @ table.T
    order = np.arange(states)
    for alike in exchangeable:
        order[alike] = alike[_best_assignment(agreement[np.ix_(alike, alike)])]
    return order


def other_orders(states: int, unlabelled: Sequence[Array]) -> tuple[tuple[int, ...], ...]:
    """The permutations, each within one `unlabelled` set, that the states' own order must beat.

    They are compared by agreement with the tests. A set of more than `_FEW_STATES` gives only the swaps of two.
    """
    orders = []
    for alike in unlabelled:
        for moved in [alike] if len(alike) <= _FEW_STATES else combinations(alike, 2):
            for places in list(permutations(moved))[1:]:
                order = np.arange(states)
                order[list(moved)] = places
                orders.append(tuple(order.tolist()))
    return tuple(orders)


def _best_assignment(gains: Array) -> Array:
    """The column for each row that maximises the total gain, with no column used twice.

    With few rows, trying every order is far quicker than importing the solver.
    """
    rows = range(len(gains))
    if len(gains) <= _FEW_STATES:
        orders = np.array(list(permutations(rows)))
        return orders[gains[rows, orders].sum(axis=1).argmax()]
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(gains, maximize=True)[1]
