"""The default sampler against a long run of NUTS, on small models with ridges, boundaries and two modes among them.

A model passes if its quantiles agree, or if the default fell back on NUTS. `python samplers.py ridge` runs the models
whose names hold that word.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from harness import Figure, show, timed
from scipy.special import expit

import emdx

LONG = 10_000
WORMS = {
    "sensitivity:stool": (4.44, 13.31),
    "sensitivity:serology": (21.96, 5.49),
    "specificity:stool": (71.25, 3.75),
    "specificity:serology": (4.1, 1.76),
}
QUIET = emdx.Control(progress=False)
FAIR = [(0.9, 0.85), (0.8, 0.95), (0.85, 0.9), (0.7, 0.9), (0.75, 0.8), (0.95, 0.7), (0.6, 0.98)]


def worms(times: int = 1, **options: Any) -> dict[str, Any]:
    data = emdx.datasets.load("strongyloides")
    return {
        "data": data.assign(n=times * data.n),
        "tests": ["stool", "serology"],
        "count": "n",
        "priors": WORMS,
    } | options


def study(subjects: int, accuracies: list[tuple[float, float]], risk: Any = 0.3, **options: Any) -> dict[str, Any]:
    """Independent tests t0, t1 and so on, with columns for the options to name. `risk` may be a function of those."""
    rng = np.random.default_rng([subjects, len(accuracies)])
    data = pd.DataFrame({"x": rng.standard_normal(subjects), "site": np.arange(subjects) % 5})
    diseased = rng.random(subjects) < (risk(data) if callable(risk) else risk)
    for test, (sensitivity, specificity) in enumerate(accuracies):
        data[f"t{test}"] = 1 * (rng.random(subjects) < np.where(diseased, sensitivity, 1 - specificity))
    data["od"] = rng.normal(2.5 * diseased, 1 + 0.3 * diseased)
    data["disease"] = np.where(rng.random(subjects) < 0.1 + 0.7 * data.t0, diseased, np.nan)
    return {"data": data, "tests": [f"t{test}" for test in range(len(accuracies))]} | options


def one_test(positive: int, subjects: int, **options: Any) -> dict[str, Any]:
    return {"data": {"t0": [1, 0], "n": [positive, subjects - positive]}, "tests": ["t0"], "count": "n"} | options


def two_conditions(first: float, second: float) -> dict[str, Any]:
    """Two tests follow one condition and two another, so that the latent state can be either."""
    patterns = np.indices([2] * 4).reshape(4, -1).T
    of_pairs = [
        np.where(patterns[:, i] == patterns[:, i + 1], agree, 1 - agree) for i, agree in ((0, first), (2, second))
    ]
    data = pd.DataFrame(patterns).add_prefix("t").assign(n=np.round(60 * of_pairs[0] * of_pairs[1]).astype(int))
    return {"data": data, "tests": list(data)[:4], "count": "n"}


def against_a_prior() -> dict[str, Any]:
    """The priors call a good test worse than chance, so 7% of the posterior has the states all but reversed."""
    data = pd.DataFrame(np.indices([2] * 3).reshape(3, -1).T).add_prefix("t").assign(n=[120, 12, 9, 10, 14, 11, 8, 45])
    return {"data": data, "tests": ["t0", "t1", "t2"], "count": "n", "priors": dict.fromkeys(good(1), (21, 84))}


def good(tests: int) -> dict[str, tuple[int, int]]:
    return {f"{measure}:t{test}": (8, 2) for measure in ("sensitivity", "specificity") for test in range(tests)}


def three_states() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    state = rng.choice(3, (300, 1), p=[0.5, 0.3, 0.2])
    results = np.where(rng.random((300, 3)) < 0.75, state, rng.integers(3, size=(300, 3)))
    return {"data": pd.DataFrame(results).add_prefix("t"), "tests": ["t0", "t1", "t2"], "states": 3}


PAIR = [["stool", "serology"]]
MODELS = {
    "Strongyloides": worms(),
    "Strongyloides with flat priors, a ridge": worms(priors=None),
    "Strongyloides with 100 times the counts, a ridge": worms(100),
    "Strongyloides with 10,000 times the counts, a ridge": worms(10_000),
    "a dependent pair": worms(dependence=PAIR),
    "a dependent pair, correlation family": worms(dependence=PAIR, family="correlation"),
    "a dependent pair, free family": worms(dependence=PAIR, family="free"),
    "one test, a ridge": one_test(120, 400, priors=good(1)),
    "one test and no positive, a boundary": one_test(0, 500, priors=good(1)),
    "a rare infection with a validated test, a boundary": one_test(
        50, 3330, validation={"t0": {"sensitivity": (103, 122), "specificity": (399, 401)}}
    ),
    "three tests, 30 subjects": study(30, FAIR[:3]),
    "three perfect tests, a boundary": study(300, [(1, 1)] * 3),
    "Jeffreys priors, a boundary": study(
        200, [(1, 0.9), (0.8, 1), (0.9, 0.9)], priors=dict.fromkeys(good(3), (0.5, 0.5))
    ),
    "four tests": study(500, FAIR[:4]),
    "four tests, 200,000 subjects": study(200_000, FAIR[:4]),
    "four weak tests": study(150, [(0.6, 0.65)] * 4),
    "seven tests": study(400, FAIR),
    "a block of three tests": study(400, FAIR[:4], dependence=[["t0", "t1", "t2"]], priors=good(4)),
    "five populations": study(1000, FAIR[:2], lambda data: 0.1 + 0.15 * data.site, population="site"),
    "partial verification": study(300, FAIR[:2], truth="disease"),
    "a known reference": study(200, FAIR[:2], known={"t1": FAIR[1]}),
    "a covariate": study(1000, FAIR[:4], lambda data: expit(data.x - 0.6), prevalence="x"),
    "accuracy by a covariate": study(200, FAIR[:3], accuracy="x", priors=good(3)),
    "a continuous test": study(200, FAIR[:1], tests=["od", "t0"], continuous="od"),
    "three states": three_states(),
    "two modes of equal height": two_conditions(0.9, 0.9),
    "two modes, with 87% and 13% of the mass": two_conditions(0.9, 0.9) | {"priors": dict.fromkeys(good(1), (2.5, 1))},
    "two modes, the lesser at the limit on the order of the states": against_a_prior(),
    "a second mode with next to no mass": two_conditions(0.9, 0.89),
}


def fitted(name: str, **options: Any) -> emdx.BayesFit:
    return emdx.fit_bayes(**MODELS[name], control=QUIET, **options)


def fell_back(fit: emdx.BayesFit) -> bool:
    return "No-U-Turn" in " ".join(fit.summary().split())


def gaps(fit: emdx.BayesFit, long: emdx.BayesFit) -> tuple[float, float]:
    """The largest gap in a median; and in a 2.5% or 97.5% point, beyond twice the long run's Monte Carlo error.

    Both are in posterior standard deviations. The default's own Monte Carlo error is not forgiven.
    """
    import arviz

    ours, theirs = (each.to_arviz().posterior for each in (fit, long))
    # A chain of NUTS that is stuck in a lower mode is no part of that fit's estimates.
    used = long._analysis.estimate.values
    theirs = theirs.isel(chain=[(used == chain[0]).all(axis=1).any() for chain in long._analysis.chains])

    def gap(probability: float, forgiven: float) -> float:
        error = arviz.mcse(theirs, method="quantile", prob=probability)
        beyond = abs(ours.quantile(probability) - theirs.quantile(probability)) - forgiven * error
        return max(float((beyond / theirs.std()).to_array().max()), 0)

    return gap(0.5, 0), max(gap(0.025, 2), gap(0.975, 2))


def figures(*words: str) -> Iterator[Figure]:
    found = {}
    for name in (name for name in MODELS if not words or any(word in name for word in words)):
        seconds, fit = timed(lambda name=name: fitted(name), 1)
        if fell_back(fit):
            print(f"{name}: fell back; warnings {[warning.code for warning in fit.warnings]}", flush=True)
            continue
        found[name] = gaps(fit, fitted(name, sampler="nuts", draws=LONG, seed=1))
        ess = fit.diagnostics().ess.min()
        print(f"{name}: {seconds:.2f} s, least ESS {ess}, gaps {np.round(found[name], 3)}", flush=True)
    yield Figure("models that the independence sampler kept", len(found), at_least=None if words else 20)
    table = pd.DataFrame(found, index=["a median", "a 2.5% or 97.5% point"], dtype=float)
    for (what, row), limit in zip(table.iterrows(), (0.1, 0.2), strict=True):
        if len(row):
            yield Figure(
                f"largest gap in {what}, in standard deviations", row.max(), at_most=limit, detail=row.idxmax()
            )


if __name__ == "__main__":
    show(figures(*sys.argv[1:]))
