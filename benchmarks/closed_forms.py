"""EM and SEM against the closed forms, and what the simplest fits cost."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed

import emdx

CELLS = pd.DataFrame(product([0, 1], [0, 1, None]), columns=["scan", "disease"])
REFERENCE = np.array([[0.9, 0.1], [0.05, 0.95]])


def expected_table(prevalence: float, verified: float, reference: np.ndarray) -> pd.DataFrame:
    """10,000 subjects with Se 0.85 and Sp 0.8. Of the positives 90% are verified, and of the negatives `verified`."""
    joint = 10_000 * (np.array([[0.8, 0.15], [0.2, 0.85]]) * [1 - prevalence, prevalence]) @ reference
    share = np.array([[verified], [0.9]])
    return CELLS.assign(n=np.hstack([joint * share, joint.sum(axis=1, keepdims=True) * (1 - share)]).round().ravel())


def gart_and_buck(counts: np.ndarray, reference: np.ndarray) -> np.ndarray:
    table = counts.reshape(2, 3)
    joint = (table[:, :2] * (table.sum(axis=1) / table[:, :2].sum(axis=1))[:, None]) @ np.linalg.inv(reference)
    states = joint.sum(axis=0)
    return np.array([states[1] / states.sum(), joint[1, 1] / states[1], joint[0, 0] / states[0]])


def closed_form(counts: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Estimates and delta-method standard errors, with no code from emdx."""
    slopes = np.array([gart_and_buck(counts + 1e-20j * step, reference).imag * 1e20 for step in np.eye(6)])
    return np.column_stack([gart_and_buck(counts, reference), np.sqrt(counts @ slopes**2)])


def by_em(table: pd.DataFrame, perfect: bool, accelerate: bool = True) -> emdx.Fit:
    model = (
        {"tests": "scan", "truth": "disease"}
        if perfect
        else {"tests": ["scan", "disease"], "known": {"disease": (0.95, 0.9)}}
    )
    return emdx.fit_latent(table, count="n", control=emdx.Control(accelerate=accelerate), **model)


def agreement() -> Iterator[Figure]:
    rows = []
    for perfect, prevalence, verified in product([True, False], [0.05, 0.2, 0.5], [0.05, 0.3, 1.0]):
        reference = np.eye(2) if perfect else REFERENCE
        table = expected_table(prevalence, verified, reference)
        seconds, fit = timed(partial(by_em, table, perfect))
        found = fit.estimates(interval="wald")[["estimate", "std_error"]][:3]
        error = np.abs(found.to_numpy() - closed_form(table.n.to_numpy(), reference)).max()
        rows.append((perfect, prevalence, verified, error, fit.iterations, round(1000 * seconds, 1)))
    grid = pd.DataFrame(rows, columns=["perfect reference", "prevalence", "verified", "error", "steps", "ms"])
    print(grid.to_string(index=False))
    yield Figure("largest error of EM/SEM against the closed forms", grid.error.max(skipna=False), at_most=1e-7)
    table = CELLS.assign(n=[115, 19, 536, 131, 166, 33])
    fast, plain = (by_em(table, False, accelerate).iterations for accelerate in (True, False))
    yield Figure("steps, accelerated over plain EM", fast / plain, at_most=0.2, detail=f"{fast} / {plain}")


def many_rows() -> Iterator[Figure]:
    table = emdx.datasets.load("hepatic")
    rows = table.iloc[np.random.default_rng(0).choice(6, 10**7, p=table.n / 650), :2].reset_index(drop=True)
    ours, _ = timed(lambda: emdx.fit_verification(rows, "scan", truth="disease").estimates())
    theirs, _ = timed(lambda: rows.groupby(["scan", "disease"], dropna=False).size())
    yield ratio("10,000,000 rows over a pandas groupby", ours, theirs, at_most=3)


def profiles() -> Iterator[Figure]:
    def each(name: str, tests: list[str], **options: str) -> float:
        fit = emdx.fit_verification(emdx.datasets.load(name), tests, truth="disease", count="n", **options)
        seconds, table = timed(fit.estimates, 5)
        return seconds / len(table)

    stratified, simple = each("alzheimer", ["t1", "t2"], strata="over75"), each("hepatic", ["scan"])
    yield ratio("a profile interval, stratified Alzheimer over hepatic", stratified, simple, at_most=5)


def figures() -> Iterator[Figure]:
    for part in (agreement, many_rows, profiles):
        yield from part()


if __name__ == "__main__":
    show(figures())
