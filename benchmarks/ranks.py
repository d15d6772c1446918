"""Simulation-based calibration (Talts et al., 2018): truths from the prior must rank uniformly among the draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from harness import Figure, show
from scipy import stats
from scipy.special import expit, logit, ndtr, ndtri

import emdx

STUDIES, SUBJECTS, HERDS = 100, 240, 12
TESTS = list("abc")
BINS, THINNED = 10, 99
PRIORS = {"prevalence": (4, 6)} | {f"{key}:{test}": (8, 2) for key in ("sensitivity", "specificity") for test in TESTS}
MODELS = {
    "covariate": ({"prevalence": "x"}, {"slopes": 1.0}, "slope:prevalence: x"),
    "random effect": ({"dependence": "random"}, {"loading": 0.5}, "loading"),
    "herd": ({"prevalence": "(1 | herd)"}, {"spread": 1.0}, "spread:prevalence: herd"),
}


def simulated(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """With no code of emdx. These priors put the states out of order too seldom to matter."""
    _, scale, extra = MODELS[name]
    truth = {key: rng.beta(*shapes) for key, shapes in PRIORS.items()}
    drawn = rng.normal(0, *scale.values())
    truth[extra] = drawn if name == "covariate" else abs(drawn)
    x, herd = stats.zscore(np.arange(SUBJECTS) % 3), np.arange(SUBJECTS) % HERDS
    shift = {"covariate": x, "herd": rng.normal(size=HERDS)[herd]}.get(name, 0) * truth[extra]
    diseased = rng.random(SUBJECTS) < expit(logit(truth["prevalence"]) + shift)
    loading, effect = truth.get("loading", 0), rng.normal(size=SUBJECTS)
    data: dict[str, Any] = {"x": x, "herd": herd}
    for test in TESTS:
        positive = np.where(diseased, truth[f"sensitivity:{test}"], 1 - truth[f"specificity:{test}"])
        data[test] = rng.random(SUBJECTS) < ndtr(ndtri(positive) * np.hypot(1, loading) + loading * effect)
    return pd.DataFrame(data), truth


def figures() -> Iterator[Figure]:
    for name, (options, scale, _) in MODELS.items():
        rng, ranks, codes = np.random.default_rng(0), [], []
        for seed in range(STUDIES):
            data, truth = simulated(name, rng)
            fit = emdx.fit_bayes(data, TESTS, **options, priors=PRIORS | scale, draws=500, seed=seed)
            draws = {monitor.name: monitor.draws for monitor in fit._analysis.monitored(False)}
            ranks.append([(draws[key][::20][:THINNED] < value).sum() for key, value in truth.items()])
            codes += [warning.code for warning in fit.warnings]
        counts = [np.bincount(own * BINS // (THINNED + 1), minlength=BINS) for own in np.transpose(ranks)]
        p_values = stats.chisquare(counts, axis=1).pvalue
        detail = f"{STUDIES} studies; warnings: {pd.Series(codes, dtype=str).value_counts().to_dict()}"
        adjusted = min(1, p_values.min() * len(p_values))
        yield Figure(f"{name}: least p-value of uniform ranks, by Bonferroni", adjusted, at_least=0.01, detail=detail)


if __name__ == "__main__":
    show(figures())
