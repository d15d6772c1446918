"""Whether observable probabilities pin the parameters down."""

import numpy as np

from emdx.arrays import Array


def undetermined(jacobian: Array) -> tuple[int, Array]:
    """By how much the rank of a (cells, parameters) Jacobian falls short, and which parameters can move unseen."""
    size = jacobian.shape[1]
    lengths = np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / np.where(lengths > 1e-12 * lengths.max(initial=0), lengths, np.inf)
    # Squaring loses half the digits, so it can only confirm a full rank; but it does that quickly.
    if np.linalg.eigvalsh(scaled.T @ scaled)[0] > 1e-9:
        return 0, np.zeros(size, dtype=bool)
    _, values, vectors = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    rank = int((values > 1e-10).sum())
    return size - rank, np.linalg.norm(vectors[rank:], axis=0) > 1e-6
