"""What "converged" means, for every fit that maximises something: the gradient has vanished, at a maximum.

`newton.ascend` stops only far inside this rule, in the coordinates that no boundary holds.
"""

from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.matrices import eigh

_FLAT = 1e-6
"""An eigenvalue of the information, scaled to a unit diagonal, counts as negative only below minus this."""
_LEAST_CURVATURE = 1e-12


def at_maximum(gradient: Array, information: Array, most_decrement: float) -> Array:
    """For each point of a batch, whether it is a local maximum to within tolerance.

    The information I must have no clearly negative eigenvalue. The squared Newton decrement g' I^-1 g, which is twice
    the predicted gain of a Newton step from gradient g, must be under `most_decrement`.
    """
    finite: Any = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
    gradient = np.where(finite[:, None], gradient, 0)
    information = np.where(finite[:, None, None], information, 0)
    unit = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)) + 1e-12)
    curvatures, directions = eigh(information / unit[:, None] / unit[:, :, None])
    slopes = ((gradient / unit)[:, None] @ directions)[:, 0]
    decrement = (slopes**2 / np.maximum(curvatures, _LEAST_CURVATURE)).sum(axis=1)
    concave = curvatures.min(axis=1, initial=0) > -_FLAT
    return finite & concave & (decrement < most_decrement)


def close_enough(subjects: float) -> float:
    """The length under which a Newton step on large data is taken as the last, without another pass over the data.

    The estimates' error is then of the order of that length squared, and the information from before the step gives
    standard errors within 1e-9.
    """
    return min(3e-9 * np.sqrt(subjects), 5e-6)
