"""The planner's speed, and its results beside the simulation tables of Roldán Nofuentes (2003), Annex I."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed

import emdx

REPLICATES = 10_000
RATES = {(1, 1): 0.85, (1, 0): 0.4, (0, 1): 0.4, (0, 0): 0.05}
# Rejections at alpha = 0.05 and n = 100, 500 and 1,000, by table, measure and the second test's specificity.
PRINTED = {
    ("A.1.1.1", "ppv", 0.75): (0.0118, 0.0375, 0.0463),
    ("A.1.1.2", "ppv", 0.85): (0.0758, 0.4727, 0.7794),
    ("A.1.2.2", "lr_positive", 0.85): (0.0, 0.2498, 0.7126),
    ("A.1.3.2", "odds_positive", 0.85): (0.0, 0.3391, 0.7328),
    ("A.1.4.2", "risk", 0.85): (0.1941, 0.7863, 0.9716),
    ("A.1.5.2", "kappa", 0.85): (0.0631, 0.3346, 0.5934),
}
PRINTED_COVERAGE = {("sensitivity", 100): 0.8665, ("sensitivity", 1000): 0.9365, ("specificity", 100): 0.9559}


def thesis() -> Iterator[Figure]:
    rows = []
    for (table, measure, specificity), printed in PRINTED.items():
        design = emdx.Design(0.1, {"a": (0.75, 0.75), "b": (0.75, specificity)}, verification=RATES)
        for n, theirs in zip((100, 500, 1000), printed, strict=True):
            rows.append(
                (
                    table,
                    measure,
                    n,
                    theirs,
                    design.power(n, measure, replicates=REPLICATES, interval="wald", add=0.5).power,
                )
            )
    design = emdx.Design(0.1, {"a": (0.85, 0.8)}, verification={1: 0.9, 0: 0.2}, reference=(0.85, 0.85))
    for (measure, n), theirs in PRINTED_COVERAGE.items():
        ours = design.evaluate(n, measure, replicates=REPLICATES, interval="wald", add=0.5).coverage.item()
        rows.append(("A.1.6.1", f"coverage of {measure}", n, theirs, ours))
    # A.1.6.1 may disagree on sensitivity: its intervals run far past 1, where ours give way to the profile.
    found = pd.DataFrame(rows, columns=["table", "measure", "n", "thesis", "emdx"])
    mean = ((found.thesis + found.emdx) / 2).clip(1e-3)
    found["z"] = (found.emdx - found.thesis) / np.sqrt(2 * mean * (1 - mean) / REPLICATES)
    print(found.assign(flag=np.where(found.z.abs() > 3, "DISAGREES", "")).round(4).to_string(index=False))
    worst = found.z[found.table.str.startswith("A.1.1")].abs().max()
    yield Figure("largest gap from the thesis's table A.1.1, in Monte Carlo errors", worst, at_most=3)


def plain_em(counts: np.ndarray, reference: np.ndarray, joint: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """One table's joint distribution of result and state, by EM as a textbook gives it."""
    seen = np.column_stack([reference, [1, 1]])
    for _ in range(10_000):
        old, joint = joint, joint * (counts / (joint @ seen) @ seen.T) / counts.sum()
        if np.abs(joint - old).max() < tolerance:
            break
    return joint


def speed() -> Iterator[Figure]:
    design = emdx.Design(0.2, {"scan": (0.85, 0.8)}, verification={1: 0.9, 0: 0.2}, reference=(0.95, 0.9))
    ours, _ = timed(lambda: design.evaluate(1000, replicates=REPLICATES, interval="wald"))
    # A real fit takes ten starts, so the loop does too. A tenth of the studies is enough to time it.
    tables = design._simulator.draw(1000, REPLICATES // 10, np.random.default_rng(0))
    starts, reference = (
        np.random.default_rng(0).dirichlet([4, 1, 1, 4], 10).reshape(-1, 2, 2),
        design._simulator.reference,
    )
    theirs, joints = timed(lambda: np.array([[plain_em(t, reference, start) for start in starts] for t in tables]), 1)
    yield ratio("a NumPy EM loop over the planner, 10,000 fits of ten starts", 10 * theirs, ours, at_least=50)
    bias = design.evaluate(1000, "sensitivity", replicates=len(tables), interval="wald").bias.item()
    gap = abs((joints[:, 0, 1, 1] / joints[:, 0, :, 1].sum(axis=1)).mean() - 0.85 - bias)
    yield Figure("gap between their mean sensitivities", gap, at_most=1e-5)


def figures() -> Iterator[Figure]:
    yield from speed()
    yield from thesis()


if __name__ == "__main__":
    show(figures())
