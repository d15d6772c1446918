"""How often the covariate methods' 95% intervals hold the truth, at n = 2,000."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import Figure, show
from scipy.special import expit

import emdx

REPLICATES = 1000


def chances(age: np.ndarray, male: np.ndarray) -> np.ndarray:
    """P(positive), then P(diseased) after a negative and a positive: logits, so that every method's model is right."""
    risk = -2.2 + 0.7 * age + 0.4 * male
    return expit([-0.6 + 0.5 * age + 0.3 * male, risk, risk + 2.6])


def truth() -> np.ndarray:
    age, weights = np.polynomial.hermite_e.hermegauss(60)
    positive, missed, found = chances(age, np.array([[0], [1]]))
    cells = [positive * found, (1 - positive) * missed, (1 - positive) * (1 - missed), positive * (1 - found)]
    tp, fn, tn, fp = (cell.sum(axis=0) @ weights for cell in cells)
    return np.array([tp / (tp + fn), tn / (tn + fp)])


def sample(rng: np.random.Generator, n: int = 2000) -> pd.DataFrame:
    age, male = rng.standard_normal(n), rng.integers(2, size=n)
    positive, missed, found = chances(age, male)
    scan = rng.random(n) < positive
    diseased = rng.random(n) < np.where(scan, found, missed)
    verified = rng.random(n) < expit(-0.8 + 2 * scan + 0.6 * age)
    return pd.DataFrame({"age": age, "male": male, "scan": scan, "disease": np.where(verified, diseased, np.nan)})


def figures() -> Iterator[Figure]:
    measures, true = ["sensitivity", "specificity"], truth()
    for method in ("ml", "fi", "msi", "ipw", "dr"):
        rng, covered = np.random.default_rng(0), np.zeros(2)
        for _ in range(REPLICATES):
            fit = emdx.fit_verification(
                sample(rng), "scan", truth="disease", covariates="age + male", method=method, engine="jax"
            )
            found = fit.estimates(measures)
            covered += ((found.lower <= true) & (true <= found.upper)).to_numpy()
        for measure, share in zip(measures, covered / REPLICATES, strict=True):
            yield Figure(f"coverage of {measure}, method={method}", share, at_least=0.93, at_most=0.97)


if __name__ == "__main__":
    show(figures())
