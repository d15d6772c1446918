"""The likelihood of each published table by itself, where it is partly verified or its reference errs."""

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.newton import Derivatives
from emdx.engine.space import Space
from emdx.models.meta import cells
from emdx.models.meta.bivariate import as_matrix

SPACE = Space(np.arange(3).repeat(2))
"""The sensitivity, the specificity and the prevalence, each followed by 1 less itself."""


def starts(counts: Array, reference: tuple[float, float]) -> Array:
    """A point (rows, 6) inside the space for each table."""
    accuracy = [(right + 0.5) / (tested + 1) for right, tested in cells.right_and_tested(counts)]
    return np.column_stack(
        [side for p in (*accuracy, cells.rough_prevalences(counts, reference)) for side in (p, 1 - p)]
    )


def derivatives(counts: Array, reference: tuple[float, float], theta: Array) -> Derivatives:
    """The log-likelihood of each of the tables (cells, rows) at its own row of `theta`."""
    *accuracy, prevalence, _ = theta.T[:, None, None]
    value, gradient, information = cells.multinomial(counts, accuracy, prevalence, reference)
    signs = np.where(SPACE.coordinates(theta).kept % 2, -1, 1)
    hessian = -as_matrix(information, 3)[0, :, :, 0].transpose(2, 0, 1)
    return Derivatives(
        value[0, 0], signs * np.concatenate(gradient)[:, 0].T, signs[..., None] * hessian * signs[:, None]
    )
