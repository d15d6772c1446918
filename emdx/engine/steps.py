"""The M-step for parameters that have no closed form."""

from emdx.engine.compute.namespace import Tensor, constant, namespace

_LEAST_CURVATURE = 1e-12


def newton_step(gradient: Tensor, information: Tensor) -> Tensor:
    """The Newton step information^-1 gradient, or NaN where the information is not finite.

    The information is scaled to a unit diagonal and its eigenvalues are taken in absolute value, so the step is uphill
    even where the objective is not concave. No derivative is taken through the information: at a maximum the gradient
    is zero, so DM, the Jacobian of the EM map, ignores how the information varies, and is that of a full M-step.
    """
    xp, information = namespace(gradient), constant(information)
    unit = xp.sqrt(xp.abs(xp.diagonal(information, axis1=-2, axis2=-1)) + _LEAST_CURVATURE)
    scaled = information / unit[..., None] / unit[..., None, :]
    # NumPy would raise for the whole batch.
    finite = xp.isfinite(scaled).all(axis=(-2, -1))
    values, vectors = xp.linalg.eigh(xp.where(finite[..., None, None], scaled, 0))
    rotated = ((gradient / unit)[..., None, :] @ vectors)[..., 0, :] / xp.maximum(xp.abs(values), _LEAST_CURVATURE)
    return xp.where(finite[..., None], (vectors @ rotated[..., None])[..., 0] / unit, xp.nan)
