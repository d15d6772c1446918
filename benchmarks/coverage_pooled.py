"""How often the pooled 95% interval holds the truth when a covariate is imputed by statsmodels' MICE."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import Figure, show
from scipy.special import expit
from statsmodels.imputation.mice import MICEData

import emdx

REPLICATES, IMPUTATIONS = 500, 10
MODEL = {"tests": "scan", "truth": "disease", "covariates": "age + male", "method": "dr", "engine": "jax"}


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


def imputations(data: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    """As in docs/guides/blank-covariates.md."""
    known = data[["age", "male"]].assign(cell=2 * data.disease.fillna(2) + data.scan)
    chained = MICEData(known, rng=seed)
    chained.set_imputer("age", "C(cell) + male", k_pmm=100)
    for _ in range(IMPUTATIONS):
        chained.update_all()
        yield data.assign(age=chained.data.age.to_numpy())


def figures() -> Iterator[Figure]:
    measures, true, rng = ["sensitivity", "specificity"], truth(), np.random.default_rng(0)
    covered = {name: np.zeros(2) for name in ("pooled", "one imputation", "dropping")}
    for replicate in range(REPLICATES):
        data = sample(rng)
        # About two in five lack an age, and more of the unverified.
        data["age"] = data.age.mask(rng.random(len(data)) < expit(0.1 - 1.2 * data.disease.notna()))
        fits = [emdx.fit_verification(own, **MODEL) for own in imputations(data, replicate)]
        dropping = emdx.fit_verification(data, **MODEL, incomplete="drop")
        tables = emdx.pool(fits, measures), fits[0].estimates(measures), dropping.estimates(measures)
        for name, found in zip(covered, tables, strict=True):
            covered[name] += ((found.lower <= true) & (true <= found.upper)).to_numpy()
    for name, hits in covered.items():
        target = {"at_least": 0.93, "at_most": 0.97} if name == "pooled" else {}
        for measure, share in zip(measures, hits / REPLICATES, strict=True):
            yield Figure(f"coverage of {measure}, {name}", share, **target)


if __name__ == "__main__":
    show(figures())
