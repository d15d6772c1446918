"""Simulation-based calibration (Talts et al., 2018): truths from the prior must rank uniformly among the draws."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import Figure, show
from scipy import stats
from scipy.special import expit, logit, ndtr, ndtri

import emdx

SUBJECTS, HERDS = 240, 12
BINS, THINNED = 10, 99
SCALES = {"slopes": 1.0, "loading": 0.5, "spread": 1.0}
NAMES = {"slopes": "slope:prevalence: x", "loading": "loading", "spread": "spread:prevalence: herd"}


class Model(NamedTuple):
    """Its `tests`, the `options` of its fit, and the key of any one prior that is not a Beta."""

    tests: str
    options: dict[str, Any]
    scale: str | None = None
    studies: int = 100

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        accuracies = [f"{key}:{test}" for key in ("sensitivity", "specificity") for test in self.tests]
        return {"prevalence": (4, 6)} | dict.fromkeys(accuracies, (8, 2))


MODELS = {
    "three tests": Model("abc", {}, studies=400),
    "two tests, not identified": Model("ab", {}, studies=400),
    "covariate": Model("abc", {"prevalence": "x"}, "slopes", 400),
    "covariate by NUTS": Model("abc", {"prevalence": "x", "sampler": "nuts"}, "slopes"),
    "random effect": Model("abc", {"dependence": "random"}, "loading"),
    "herd": Model("abc", {"prevalence": "(1 | herd)"}, "spread"),
}


def simulated(model: Model, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """With no code of emdx. These priors put the states out of order too seldom to matter."""
    truth, size = {key: rng.beta(*shapes) for key, shapes in model.shapes.items()}, 0.0
    if model.scale:
        drawn = rng.normal(0, SCALES[model.scale])
        size = truth[NAMES[model.scale]] = drawn if model.scale == "slopes" else abs(drawn)
    x, herd = stats.zscore(np.arange(SUBJECTS) % 3), np.arange(SUBJECTS) % HERDS
    shift = {"slopes": x, "spread": rng.normal(size=HERDS)[herd]}.get(model.scale, 0) * size
    diseased = rng.random(SUBJECTS) < expit(logit(truth["prevalence"]) + shift)
    loading, effect = truth.get("loading", 0), rng.normal(size=SUBJECTS)
    data: dict[str, Any] = {"x": x, "herd": herd}
    for test in model.tests:
        positive = np.where(diseased, truth[f"sensitivity:{test}"], 1 - truth[f"specificity:{test}"])
        data[test] = rng.random(SUBJECTS) < ndtr(ndtri(positive) * np.hypot(1, loading) + loading * effect)
    return pd.DataFrame(data), truth


def figures(*names: str) -> Iterator[Figure]:
    for name in names or MODELS:
        model, rng, ranks, codes, by_nuts = MODELS[name], np.random.default_rng(0), [], [], 0
        priors = model.shapes | ({model.scale: SCALES[model.scale]} if model.scale else {})
        for seed in range(model.studies):
            data, truth = simulated(model, rng)
            fit = emdx.fit_bayes(data, list(model.tests), **model.options, priors=priors, draws=500, seed=seed)
            draws = {monitor.name: monitor.draws for monitor in fit._analysis.monitored(False)}
            ranks.append([(draws[key][::20][:THINNED] < value).sum() for key, value in truth.items()])
            codes += [warning.code for warning in fit.warnings]
            by_nuts += "No-U-Turn" in fit._analysis.description.method
        counts = [np.bincount(own * BINS // (THINNED + 1), minlength=BINS) for own in np.transpose(ranks)]
        p_values = stats.chisquare(counts, axis=1).pvalue
        warned = pd.Series(codes, dtype=str).value_counts().to_dict()
        detail = f"{model.studies} studies, {by_nuts} by NUTS; warnings: {warned}"
        adjusted = min(1, p_values.min() * len(p_values))
        yield Figure(f"{name}: least p-value of uniform ranks, by Bonferroni", adjusted, at_least=0.01, detail=detail)


if __name__ == "__main__":
    show(figures(*sys.argv[1:]))
