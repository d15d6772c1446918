"""Pickle some small fits with the installed emdx, beside their numbers: python record.py FILE.

Each file here was made so by a release, and is never made again.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emdx


def study():
    rng, n = np.random.default_rng(0), 160
    age, site = rng.uniform(30, 80, n).round(), rng.choice(["north", "south"], n)
    sick = rng.random(n) < 1 / (1 + np.exp((58 - age) / 12))
    data = pd.DataFrame({test: (rng.random(n) < np.where(sick, 0.75, 0.25)) * 1 for test in "abcd"})
    data = data.assign(age=age, site=site, herd=np.arange(n) // 4, grade=rng.normal(1 + sick).clip(0, 3).round())
    data["disease"] = np.where(rng.random(n) < np.where(data.a, 0.9, 0.6), sick, np.nan)
    return data.set_axis([f"p{row}" for row in range(n)])


def fits():
    data, truth = study(), {"truth": "disease"}
    tests, few = list("abcd"), emdx.Control(starts=2)
    yield "ratio", emdx.fit_verification(data, "a", ratio=[1.1, 1], **truth)
    yield "clusters", emdx.fit_verification(data, ["a", "b"], strata="site", cluster="herd", **truth)
    yield "ml", emdx.fit_verification(data, "a", covariates="a * center(age) + C(site, Sum)", **truth)
    yield "dr", emdx.fit_verification(data, "a", covariates="bs(age, df=3)", method="dr", propensity="site", **truth)
    yield "block", emdx.fit_latent(data, tests, population="site", known={"d": (0.75, 0.75)}, dependence=[["a", "b"]])
    yield "random", emdx.fit_latent(data, tests, dependence="random", control=few, **truth)
    yield "logits", emdx.fit_latent(data, tests[:3], prevalence="poly(age, 2)", accuracy="site", selection="a", **truth)
    yield "probits", emdx.fit_latent(data, tests[:3], accuracy="age", dependence="random", control=few, **truth)
    yield "bayes", emdx.fit_bayes(data, ["a", "b"], operator="site", draws=20, **truth)
    yield "roc", emdx.fit_roc(data, "age", covariates="site", **truth)
    yield "tabled", emdx.fit_roc(data, "grade", method="ml", **truth)


def numbers(fit):
    interval = "auto" if isinstance(fit, emdx.BayesFit) else "wald"
    figures = fit.estimates(interval=interval)[["estimate", "std_error"]].to_numpy().ravel()
    more = fit.curve().sensitivity if isinstance(fit, emdx.RocFit) else fit.predict(study()[:20])[1]
    return [*map(float, figures), *map(float, more)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {name: (numbers(fit), pickle.dumps(fit)) for name, fit in fits()}
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(recorded)))
