"""Where EM starts, and the order in which the states come out."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, permutations

import numpy as np

from emdx.core.arrays import Array
from emdx.models.latent_model import LatentModel
from emdx.models.parts.base import Guess

# How strongly tests agree with the state, and how much rarer each state is than the one before.
_FIXED = ((1.4, 0.7), (2.5, 0.25), (0.8, 1.5))
_FEW_STATES = 5


@cache
def agreeing(states: int, size: int, determinate: int, strength: float) -> Array:
    levels = np.arange(size)
    distance = np.abs(np.linspace(0, determinate - 1, states)[:, None] - levels)
    return _shares(np.exp(-strength * np.where(levels < determinate, np.minimum(distance, 3), 1.5)))


def _shares(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def starting_points(
    model: LatentModel, determinate: Sequence[int], shares: Array, count: int, seed: int, mirrored: bool = False
) -> Array:
    """A few fixed starts in which the tests are fairly good, then random ones, half of them leaning that way too.

    If `mirrored`, the first is also tried with its states in reverse.
    """
    rng, points = np.random.default_rng(seed), []
    for index in range(count):
        fixed = index < len(_FIXED)
        strength, rarity = _FIXED[index] if fixed else (1.5 * (index % 2), 1.0)
        tables = [
            agreeing(model.states, size, levels, strength)
            for size, levels in zip(model.sizes, determinate, strict=True)
        ]
        prevalence = _shares(rarity ** np.linspace(0, 1, model.states))
        if not fixed:
            tables = [_shares(table * rng.gamma(1.5, size=table.shape) + 0.01) for table in tables]
            prevalence = rng.dirichlet(np.full(model.states, 2.0))
        loading = 0.5 if fixed else rng.uniform(0.1, 2.0)
        points.append(model.start(Guess(np.outer(shares, prevalence), dict(enumerate(tables)), loading)))
        if mirrored and index == 0 and count > 1:
            backwards = {test: table[::-1] for test, table in enumerate(tables)}
            points.append(model.start(Guess(np.outer(shares, prevalence[::-1]), backwards, loading)))
    return np.array(points[:count])


def generic_point(model: LatentModel, groups: int) -> Array:
    """A point with nothing special about it. With many tests the states are kept alike, so that none underflows."""
    rng = np.random.default_rng(0)
    noise = min(1.0, 2 / np.sqrt(len(model.sizes)))
    tables = {
        test: _shares(np.exp(noise * rng.uniform(-1.5, 1.5, (model.states, size))))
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
    """The order in which tests agree best with the states, moving a state only among those that it could be.

    Each table is P(result | state).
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
    """Those that the states' own order must beat. Among many states, only the swaps of two."""
    orders = []
    for alike in unlabelled:
        for moved in [alike] if len(alike) <= _FEW_STATES else combinations(alike, 2):
            for places in list(permutations(moved))[1:]:
                order = np.arange(states)
                order[list(moved)] = places
                orders.append(tuple(order.tolist()))
    return tuple(orders)


def _best_assignment(gains: Array) -> Array:
    """A column for each row. With few, trying every order is far quicker than importing the solver."""
    rows = range(len(gains))
    if len(gains) <= _FEW_STATES:
        orders = np.array(list(permutations(rows)))
        return orders[gains[rows, orders].sum(axis=1).argmax()]
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(gains, maximize=True)[1]
