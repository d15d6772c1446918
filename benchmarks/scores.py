"""The cost of the AUC and the VUS with their standard errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from cohorts import cohort
from harness import Figure, ratio, show, timed

import emdx


def area(data: pd.DataFrame) -> pd.DataFrame:
    return emdx.fit_roc(data, "x0", truth="disease", covariates="t0 + t1").estimates()


def covariate_fit(data: pd.DataFrame) -> pd.DataFrame:
    return emdx.fit_verification(data, ["t0", "t1"], truth="disease", covariates="x0", method="dr").estimates()


def figures() -> Iterator[Figure]:
    two = cohort(10**6)
    three = two.assign(disease=two.disease * np.where(two.x0 + two.x2 > 1, 2, 1))
    for name, data in (("AUC", two), ("VUS", three)):
        large, small, plain = (
            timed(work)[0] for work in (partial(area, data), partial(area, data[: 10**5]), partial(covariate_fit, data))
        )
        yield ratio(f"{name}: 1,000,000 rows over 100,000", large, small, at_most=15)
        yield ratio(f"{name} over the covariate fit", large, plain, at_most=3)


if __name__ == "__main__":
    show(figures())
