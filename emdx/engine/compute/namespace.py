"""Array helpers for code that runs on NumPy and JAX alike, among them the few operations in which the two differ.

Numerical code takes any leading batch axes, so it indexes from the right. On NumPy a derivative comes from the complex
step, so that code may also be given complex numbers: use `at_least` and `clipped`, and never `abs`, on what varies.
"""

import sys
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from operator import add
from typing import Any, TypeAlias

import numpy as np
from scipy import special

Tensor: TypeAlias = Any
"""An array of NumPy or of JAX."""

# Far below the floor under a probability, so that the step is exact there too.
_COMPLEX_STEP = 1e-130
_SHORT_AXIS = 8
_LONG_AXIS = 1024
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def is_numpy(array: Tensor) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Tensor) -> Any:
    """The array's library: `numpy` or `jax.numpy`."""
    return np if is_numpy(array) else sys.modules["jax"].numpy


def constant(array: Tensor) -> Tensor:
    """The same values, with no derivative. Anything that is no array has none."""
    if not hasattr(array, "real"):
        return array
    return array.real if is_numpy(array) else sys.modules["jax"].lax.stop_gradient(array)


def jacobian_vector_products(function: Callable[[Tensor], Tensor], theta: Tensor, directions: Tensor) -> Tensor:
    """The derivatives (..., directions, *output) at `theta` (..., parameters) in each of the `directions`.

    JAX uses forward-mode differentiation. NumPy uses the complex step, Im f(theta + i h direction) / h.
    """
    xp, batch = namespace(theta), theta.shape[:-1]
    steps = xp.moveaxis(xp.broadcast_to(directions, (*batch, *directions.shape[-2:])), -2, 0)
    if is_numpy(theta):
        derivatives = function(theta + 1j * _COMPLEX_STEP * steps).imag / _COMPLEX_STEP
    else:
        jax = sys.modules["jax"]
        derivatives = jax.vmap(lambda step: jax.jvp(function, (theta,), (step,))[1])(steps)
    return xp.moveaxis(derivatives, 0, len(batch))


def stacked(function: Callable[[Tensor], Any], items: Tensor) -> Any:
    """The tuple of arrays that `function` gives, for all the `items`, with the items' axis first in each array."""
    if is_numpy(items):
        return tuple(map(np.stack, zip(*map(function, items), strict=True)))
    return sys.modules["jax"].vmap(function)(items)


def at_least(array: Tensor, floor: Tensor) -> Tensor:
    """max(array, floor), compared by the real part so that it carries a complex step."""
    if is_numpy(array) and not np.iscomplexobj(array):
        return np.maximum(array, floor)
    return namespace(array).where(array.real < floor, floor, array)


def clipped(array: Tensor, limit: float) -> Tensor:
    """`array` clipped to [-limit, limit], compared by the real part so that it carries a complex step."""
    xp = namespace(array)
    if xp.iscomplexobj(array):
        return np.where(np.abs(array.real) > limit, np.copysign(limit, array.real), array)
    return xp.clip(array, -limit, limit)


def sum_by(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sums by group, as (..., size): entry k is the sum of the `values` on the last axis whose `index` is k."""
    if not is_numpy(values):
        return namespace(values).zeros((*values.shape[:-1], size)).at[..., index].add(values)
    if np.iscomplexobj(values):
        return sum_by(values.real, index, size) + 1j * sum_by(values.imag, index, size)
    batch = values.shape[:-1]
    if index.ndim == 1 and len(index) > _LONG_AXIS:
        sums = [np.bincount(index, row, size) for row in values.reshape(-1, len(index))]
        return np.reshape(sums, (*batch, size))
    places = index + size * np.arange(prod(batch)).reshape(*batch, 1)
    return np.bincount(places.ravel(), values.ravel(), prod(batch) * size).reshape(*batch, size)


def short_sum(array: Tensor) -> Tensor:
    """The sum over the axis before the rows. A short sum is written out, so that XLA fuses it with its neighbours."""
    return _over_short_axis(add, array) if array.shape[-2] <= _SHORT_AXIS else array.sum(axis=-2)


def short_max(array: Tensor) -> Tensor:
    return _over_short_axis(namespace(array).maximum, array) if array.shape[-2] <= _SHORT_AXIS else array.max(axis=-2)


def _over_short_axis(operation: Callable[[Tensor, Tensor], Tensor], array: Tensor) -> Tensor:
    return reduce(operation, (array[..., place, :] for place in range(array.shape[-2])))


def weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """The sum over rows of `values` (..., quantities, rows) times `weights` (..., rows), as (..., quantities)."""
    return (values @ weights[..., None])[..., 0]


def times(stack: Tensor, matrix: Tensor) -> Tensor:
    """`stack @ matrix` as one product, where NumPy would make one for each of the stack's matrices."""
    rows = stack.reshape(prod(stack.shape[:-1]), stack.shape[-1])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[-1])


def flattened(array: Tensor, axes: int) -> Tensor:
    """`array` with its last `axes` axes reshaped into one."""
    return array.reshape(*array.shape[:-axes], prod(array.shape[-axes:]))


def merged(array: Tensor) -> Tensor:
    """`array` (..., a, b, rows) reshaped to (..., a * b, rows)."""
    return array.reshape(*array.shape[:-3], array.shape[-3] * array.shape[-2], array.shape[-1])


def split_last(array: Tensor, *shape: int) -> Tensor:
    """`array` with its last axis reshaped to `shape`."""
    return array.reshape(*array.shape[:-1], *shape)


def diagonal_matrix(values: Tensor) -> Tensor:
    size = values.shape[-1]
    if not is_numpy(values):
        return values[..., None] * np.eye(size)
    matrix = np.zeros((*values.shape, size), values.dtype)
    matrix[..., range(size), range(size)] = values
    return matrix


def block_diagonal(matrices: Sequence[Tensor]) -> Tensor:
    xp = namespace(matrices[0])
    size = sum(matrix.shape[-1] for matrix in matrices)
    whole = xp.zeros((*matrices[0].shape[:-2], size, size), xp.result_type(*matrices))
    start = 0
    for matrix in matrices:
        place = slice(start, start + matrix.shape[-1])
        if xp is np:
            whole[..., place, place] = matrix
        else:
            whole = whole.at[..., place, place].set(matrix)
        start = place.stop
    return whole


def _special(name: str, derivative: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The special function of this `name`, as one that calls SciPy's or JAX's according to its argument.

    `derivative(x, value)` carries the complex step, which SciPy would round away.
    """

    def function(array: Tensor) -> Tensor:
        if not is_numpy(array):
            from emdx.engine.compute import jax_special

            return getattr(jax_special, name)(array)
        value = getattr(special, name)(array.real)
        return value + 1j * array.imag * derivative(array.real, value) if np.iscomplexobj(array) else value

    return function


ndtr = _special("ndtr", lambda x, _: np.exp(-(x**2) / 2) / _ROOT_TWO_PI)
ndtri = _special("ndtri", lambda _, z: np.exp(z**2 / 2) * _ROOT_TWO_PI)
log_ndtr = _special("log_ndtr", lambda x, logs: np.exp(-(x**2) / 2 - logs) / _ROOT_TWO_PI)
