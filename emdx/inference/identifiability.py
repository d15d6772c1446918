"""Local identifiability, from the rank of the Jacobian of the observable probabilities."""

import numpy as np

from emdx.core.arrays import Array


def undetermined(jacobian: Array, squared: bool = False) -> tuple[int, Array]:
    """The rank deficiency of a Jacobian J (cells, parameters), and a mask of the parameters that are not identified.

    Those are the parameters with a component in the null space of J, whose columns are first scaled to length 1. If
    `squared`, the argument is J'J, which keeps only half the digits, so the tolerances are looser.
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
