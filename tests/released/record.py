"""Pickle some small fits with the installed emdx, beside their numbers: python record.py FILE.

Each file here was made so by a release, and is never made again. `unnumbered.xz` has only the first eleven fits, since
its release could make no others.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emdx
from emdx.engine import nuts


def study():
    rng, n = np.random.default_rng(0), 160
    age, site = rng.uniform(30, 80, n).round(), rng.choice(["north", "south"], n)
    sick = rng.random(n) < 1 / (1 + np.exp((58 - age) / 12))
    data = pd.DataFrame({test: (rng.random(n) < np.where(sick, 0.75, 0.25)) * 1 for test in "abcd"})
    data = data.assign(age=age, site=site, herd=np.arange(n) // 4, grade=rng.normal(1 + sick).clip(0, 3).round())
    data["disease"] = np.where(rng.random(n) < np.where(data.a, 0.9, 0.6), sick, np.nan)
    od, ct = rng.lognormal(1.8 * sick, 0.5).round(2), rng.normal(np.where(sick, 28, 60), 4).round(1)
    data = data.assign(od=od, ct=np.where(ct > 40, ">40", ct.astype(str)), weight=rng.integers(1, 4, n))
    data = data.assign(log_od=np.log(od) + rng.normal(size=n), eggs=data.b * 3, n=rng.integers(1, 3, n))
    return data.set_axis([f"p{row}" for row in range(n)])


def ratings(subjects, raters):
    rng = np.random.default_rng(raters)
    case = np.arange(subjects).repeat(4)
    calls = rng.random(len(case)) < np.where((rng.random(subjects) < 0.4)[case], 0.85, 0.1)
    rows = {"case": case, "rater": rng.permutation(len(case)) % raters, "call": calls * 1}
    return emdx.Long(rows, subject="case", test="rater", result="call")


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
    if not hasattr(emdx, "Long"):
        return

    survey, panels = (
        emdx.Survey(weights="weight", cluster="herd"),
        {"sensitivity": (75, 100), "specificity": (150, 200)},
    )
    measured, sampled = {"tests": ["od", "a"], "continuous": {"od": "lognormal"}}, {"draws": 20, "seed": 1}
    yield "table", emdx.two_by_two(tp=27, fp=63, fn=7, tn=83, unverified_positive=10, unverified_negative=810)
    yield "cut", emdx.fit_verification(data, "eggs", positive={"eggs": ">0"}, count="n", survey=survey, **truth)
    dropping = {"incomplete": "drop", **truth}
    yield (
        "dropped",
        emdx.fit_verification(data.assign(age=data.age.where(data.herd > 0)), "a", covariates="age", **dropping),
    )
    yield "interactions", emdx.fit_latent(data, tests, prevalence="site:scale(age) + C(grade, Helmert) * site", **truth)
    yield "exp10", emdx.fit_latent(data, tests, prevalence="exp10(age / 80)", **truth)
    yield "three states", emdx.fit_latent(data, [*tests, "grade"], levels={"grade": [0, 1, [2, 3]]}, states=3)
    yield "linked pairs", emdx.fit_latent(data, tests, dependence={1: [["a", "b"], ["b", "c"]]}, **truth)
    yield "validated", emdx.fit_latent(data, tests[:3], known={"a": (None, 0.75)}, validation={"b": panels})
    yield "latent clusters", emdx.fit_latent(data, tests, cluster="herd")
    yield "continuous", emdx.fit_latent(data, **measured)
    yield "continuous regression", emdx.fit_latent(data, **measured, prevalence="age", accuracy="site", **truth)
    yield "score", emdx.fit_latent(data, **measured, accuracy="age", **truth).score("od", at={"age": 50})
    yield "censored", emdx.fit_latent(data, ["ct", "a"], continuous="ct", positive={"ct": "low"})
    correlated = {"continuous": {"od": "lognormal", "log_od": "normal"}, "dependence": [["od", "log_od"]]}
    yield "correlated", emdx.fit_latent(data, ["od", "log_od", "a"], **correlated, **truth)
    yield "prevalence", emdx.fit_prevalence(data, "a", population="site", **panels)
    yield "prevalence survey", emdx.fit_prevalence(data, "a", prevalence="age", survey=survey, **panels)
    yield "roc survey", emdx.fit_roc(data, ["od", "ct"], positive={"ct": "low"}, survey=survey, **truth)
    yield "roc grades", emdx.fit_roc(data, "grade", levels={"grade": [0, 1, [2, 3]]}, **truth)
    yield "repeats", emdx.fit_latent(ratings(150, 4))
    yield "crowd", emdx.fit_latent(ratings(1500, 301), control=few)
    # A block's fit keeps draws from its prior, which would otherwise take a megabyte.
    nuts.WARM_UP = nuts.BURST = 25
    yield "conjugate", emdx.fit_bayes(data.dropna(), "a", priors={"sensitivity:a": (8, 2)}, **sampled, **truth)
    yield "bayes pair", emdx.fit_bayes(data, tests, dependence=[["a", "b"]], family="correlation", **sampled)
    in_a_block = {"dependence": [tests[:3]], "priors": {"specificity:a": (15, 5), "specificity:b": (15, 5)}}
    yield "bayes block", emdx.fit_bayes(data, tests, **in_a_block, **sampled, **truth)
    yield "bayes interaction", emdx.fit_bayes(data, tests, population="site", prevalence="age * site", **sampled)
    yield "bayes herds", emdx.fit_bayes(data, tests, prevalence="age + (1 | herd)", accuracy="(1 | site)", **sampled)
    yield "bayes continuous", emdx.fit_bayes(data, **measured, **sampled)
    yield "bayes continuous regression", emdx.fit_bayes(data, **measured, prevalence="age", **sampled)


def numbers(fit):
    interval = "auto" if isinstance(fit, emdx.BayesFit) else "wald"
    table = fit.estimates(interval=interval)
    figures = table[["estimate", "std_error"]].to_numpy().ravel()
    # Fits of other data than the study predict their own rows.
    new_rows = study()[:20] if "a" in table.test.tolist() else None
    more = fit.curve().sensitivity if isinstance(fit, emdx.RocFit) else fit.predict(new_rows)[1][:20]
    return [*map(float, figures), *map(float, more)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    recorded = {name: (numbers(fit), pickle.dumps(fit)) for name, fit in fits()}
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(recorded)))
