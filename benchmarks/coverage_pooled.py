"""How often the pooled 95% interval holds the truth when a covariate is imputed by statsmodels' MICE."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from coverage_covariates import sample, truth
from harness import Figure, show
from scipy.special import expit
from statsmodels.imputation.mice import MICEData

import emdx

REPLICATES, IMPUTATIONS = 500, 10
MODEL = {"tests": "scan", "truth": "disease", "covariates": "age + male", "method": "dr", "engine": "jax"}


def imputations(data: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    """As in docs/covariates.md."""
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
