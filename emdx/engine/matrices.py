"""Factors of batches of symmetric matrices, taken at a unit diagonal so that accuracy does not depend on units."""

import numpy as np

from emdx.core.arrays import Array

LARGE = 400
"""Beyond this size an eigendecomposition takes longer than the rest of a fit, and a Cholesky factor stands in."""
_LEAST_EIGENVALUE = 1e-13
_CLEARLY_NEGATIVE = 1e-6


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a batch of symmetric matrices, as from `numpy.linalg.eigh`.

    NumPy's divide-and-conquer routine now and then fails on a sound matrix. The slower QR algorithm then stands in.
    """
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        from scipy import linalg

        values, vectors = np.empty(matrix.shape[:-1]), np.empty(matrix.shape)
        for index in np.ndindex(matrix.shape[:-2]):
            values[index], vectors[index] = linalg.eigh(matrix[index], driver="ev", check_finite=False)
    return values, vectors


def _scaled(matrix: Array) -> tuple[Array, Array]:
    """The roots of the absolute diagonal, as a column, and the matrix scaled by them; all 0 if that is not finite."""
    unit = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None] + 1e-150
    scaled = matrix / unit
    scaled /= unit.mT
    scaled[~np.isfinite(scaled).all(axis=(-2, -1))] = 0
    return unit, scaled


def square_root(covariance: Array) -> Array:
    """R such that R R' is the covariance, with any negative eigenvalue taken as 0."""
    unit, scaled = _scaled(covariance)
    values, vectors = eigh(scaled)
    # A variance of 0 comes out as rounding error, which scaling would blow up and mix into the rest.
    if (noisy := values[..., :1].sum(axis=-1) < -_CLEARLY_NEGATIVE).any():
        values[noisy], vectors[noisy] = eigh(covariance[noisy])
        unit[noisy] = 1
    return unit * vectors * np.sqrt(np.maximum(values[..., None, :], 0))


def inverse_root(matrix: Array, large: int = LARGE) -> Array:
    """R such that R R' is the inverse. NaN unless the matrix is positive definite."""
    unit, scaled = _scaled(matrix)
    if matrix.shape[-1] > large:
        factors = [_inverse_factor(one) for one in scaled.reshape(-1, *scaled.shape[-2:])]
        return np.reshape(factors, scaled.shape) / unit
    values, vectors = eigh(scaled)
    return vectors / unit / np.sqrt(np.where(values[..., :1] > _LEAST_EIGENVALUE, values, np.nan))[..., None, :]


def _inverse_factor(matrix: Array) -> Array:
    """The inverse of the upper Cholesky factor of a matrix with a unit diagonal; NaN unless it is positive definite."""
    from scipy.linalg import lapack

    if np.count_nonzero(matrix) == len(matrix) and np.diagonal(matrix).min() > 0:
        return matrix
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or np.diagonal(factor).min() ** 2 < _LEAST_EIGENVALUE:
        return np.full_like(matrix, np.nan)
    return lapack.dtrtri(factor, overwrite_c=True)[0]
