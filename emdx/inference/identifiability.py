"""Whether observable probabilities pin the parameters down."""

import numpy as np

from emdx.core.arrays import Array


def undetermined(jacobian: Array, squared: bool = False) -> tuple[int, Array]:
    """By how much the rank of a (cells, parameters) Jacobian falls short, and which parameters can move unseen.

    If it is `squared`, only its product with itself is given, which has half the digits.
    """
    gram = jacobian if squared else jacobian.T @ jacobian
    lengths = np.sqrt(np.diagonal(gram))
    lengths = np.where(lengths > 1e-12 * lengths.max(initial=0), lengths, np.inf)
    gram = gram / lengths / lengths[:, None]
    if np.linalg.eigvalsh(gram)[0] > 1e-9:
        return 0, np.zeros(len(gram), dtype=bool)
    _, values, vectors = np.linalg.svd(gram if squared else np.linalg.qr(jacobian / lengths, mode="r"))
    rank = int((values > (1e-13 if squared else 1e-10)).sum())
    return len(gram) - rank, np.linalg.norm(vectors[rank:], axis=0) > (1e-4 if squared else 1e-6)
