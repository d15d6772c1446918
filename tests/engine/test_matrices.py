"""Factors of symmetric matrices."""

import numpy as np
import pytest

from emdx.engine.newton import positive_definite


def test_eigenvalues_are_found_by_another_routine_if_numpys_fails(monkeypatch):
    def failing(matrix):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    monkeypatch.setattr(np.linalg, "eigh", failing)
    saddles = np.array([[[1.0, 2.0], [2.0, 1.0]], [[-4.0, 0.0], [0.0, 5.0]]])
    assert positive_definite(saddles) == pytest.approx(np.array([[[2, 1], [1, 2]], [[4, 0], [0, 5]]]))
