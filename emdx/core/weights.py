"""What unequal weights are worth, whether of subjects or of draws."""

import numpy as np

from emdx.core.arrays import Array


def kish_size(totals: Array, squares: Array) -> Array:
    """Kish's effective sample size, (sum of weights)**2 / (sum of squared weights); 0 if there is no weight."""
    return totals * (totals / np.where(squares > 0, squares, np.inf))
