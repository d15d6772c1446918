"""Which pair of tests is more alike than a latent-state model allows."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import softmax

from emdx.arrays import MISSING, Array, Margin
from emdx.data.labels import Coding
from emdx.errors import DataError
from emdx.fitting.checking import Checker
from emdx.models.patterns import log_states, row_scores

MAX_PAIRED_TESTS = 100


def residual_correlations(checker: Checker) -> pd.DataFrame:
    study = checker.evidence.specification.study
    if not 2 <= len(study.tests) <= MAX_PAIRED_TESTS:
        raise DataError(f"Residual correlations need from 2 to {MAX_PAIRED_TESTS} tests. Fit that many at a time.")
    pairs, groups = list(combinations(range(len(study.tests)), 2)), range(study.groups)
    margins = [Margin(p, (study.states, *(study.sizes[t] for t in p)), group) for p in pairs for group in groups]
    cells, whole, score = iter(checker.evidence.tables(margins)), checker.whole_tables(), _ScoreTest(checker)
    rows = []
    for pair in pairs:
        both = np.array([study.tally(pair, group=group).sum(axis=0) for group in groups])
        others = tuple(1 + axis for axis in range(len(checker.sizes)) if axis not in pair)
        # Those who have both results may be a biased few.
        seen = both if whole is None or not both.any() else whole.sum(axis=others)
        fitted = np.array([next(cells).reshape(-1, *both.shape[1:]) for _ in groups])
        scaled = fitted.sum(axis=1) * (seen.sum(axis=(1, 2)) / fitted.sum(axis=(1, 2, 3)))[:, None, None]
        tests = [study.tests[test] for test in pair]
        observed, expected = _correlation(seen, tests), _correlation(scaled, tests)
        z = score.z(pair, fitted.sum(axis=0), tests)
        rows.append((tests[0].name, tests[1].name, observed, expected, observed - expected, z))
    table = pd.DataFrame(rows, columns=["first", "second", "observed", "expected", "residual", "z"])
    return table.sort_values(["z", "residual"], ascending=False, ignore_index=True)


def _centred_ranks(tables: Array, tests: Sequence[Coding]) -> list[Array]:
    """Two tests' ranks less their mean in each table. An indeterminate result ranks in the middle."""
    first, second = (np.where(np.arange(t.size) < t.pointing, np.arange(t.size), (t.pointing - 1) / 2) for t in tests)
    return [ranks - _mean(tables, ranks) for ranks in (first[:, None], second)]


def _mean(tables: Array, values: Array) -> Array:
    return (tables * values).sum(axis=(1, 2), keepdims=True) / np.maximum(tables.sum((1, 2), keepdims=True), 1e-300)


def _correlation(tables: Array, tests: Sequence[Coding]) -> float:
    x, y = _centred_ranks(tables, tests)
    spread = np.sqrt((tables * x**2).sum() * (tables * y**2).sum())
    return float((tables * x * y).sum() / spread) if spread > 1e-9 else np.nan


class _ScoreTest:
    """For a further association between two tests within the states.

    The fit bends its states to absorb a dependent pair, which leaves that pair's plain residual small. The score test
    discounts what the other parameters could absorb.
    """

    def __init__(self, checker: Checker) -> None:
        evidence, (patterns, counts) = checker.evidence, checker.seen
        arguments = evidence.model, evidence.theta, patterns, evidence.specification.shared
        self.results, self.weights = patterns.results, np.sqrt(counts)
        self.risks = softmax(log_states(*arguments)[0], axis=0)
        self.absorbed = None
        if evidence.root is not None and np.isfinite(evidence.root).all():
            scores = np.concatenate([block @ evidence.root[0] for block in row_scores(*arguments)])
            vectors, values, _ = np.linalg.svd(self.weights[:, None] * scores, full_matrices=False)
            self.absorbed = vectors[:, values > 1e-7 * values.max()]

    def z(self, pair: tuple[int, int], by_state: Array, tests: Sequence[Coding]) -> float:
        if self.absorbed is None:
            return np.nan
        products = np.multiply(*_centred_ranks(by_state, tests))
        first, second = self.results[:, pair].T
        scores = (self.risks * (products - _mean(by_state, products))[:, first, second]).sum(axis=0)
        scores *= self.weights * ((first != MISSING) & (second != MISSING))
        left = np.linalg.norm(scores - self.absorbed @ (self.absorbed.T @ scores))
        return float(self.weights @ scores / left) if left > 1e-6 * np.linalg.norm(scores) else np.nan
