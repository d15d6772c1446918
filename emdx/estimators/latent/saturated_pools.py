"""A regression of pools, in which all the pools at some covariates are diseased.

The maximum is then at a prevalence of 1 there. But the likelihood is flat long before that, since pools of 50 are all
diseased at a prevalence of 0.3, and so the search stops wherever it happens to.
"""

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.maximise import logliks
from emdx.estimators.latent.problem import LatentProblem
from emdx.models.parts.pooled import ALL_BUT_NEVER
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.pools import SIZE

_STEP = 30
"""How far the logit of those pools' individuals is raised."""


def at_the_far_end(problem: LatentProblem, theta: Array) -> Array:
    """`theta` (1, parameters), with the prevalence raised to 1 wherever that fits the pools as well."""
    part, place = problem.model.find(PrevalenceRegression)
    present = problem.rows.weights > 0
    block = {name: problem.rows.column(name)[..., present] for name in ("prevalence", SIZE)}
    healthy, diseased = part.of_rows(theta[0, place], block)[0]
    saturated = healthy < ALL_BUT_NEVER
    if not saturated.any():
        return theta
    # The direction that moves the saturated pools, and leaves alone those that the data determine.
    matters = diseased > ALL_BUT_NEVER
    moved = theta.copy()
    moved[0, place] += _STEP * np.linalg.lstsq(part.design(block).T[matters], 1.0 * saturated[matters], rcond=None)[0]
    before, after = logliks(problem.for_engine(), np.vstack([theta, moved]))
    return moved if after > before - 1e-6 else theta
