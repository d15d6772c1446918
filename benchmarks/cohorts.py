"""Covariate fits of a million rows and more, from a pandas frame through `estimates()`.

It uses a GPU if JAX has one.
"""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed
from scipy.special import expit

import emdx

TESTS = [f"t{i}" for i in range(5)]
COVARIATES = ["x0", "x1", "x2"]
FORMULA = " + ".join(COVARIATES)


def cohort(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {name: rng.standard_normal(rows) for name in COVARIATES}
    diseased = rng.random(rows) < expit(-0.8 + 0.8 * columns["x0"] - 0.5 * columns["x1"] + 0.3 * columns["x2"])
    for name, se, sp in zip(TESTS, np.linspace(0.9, 0.7, 5), np.linspace(0.8, 0.95, 5), strict=True):
        columns[name] = (rng.random(rows) < np.where(diseased, se, 1 - sp)).astype(np.int8)
    verified = rng.random(rows) < expit(-1.5 + 1.5 * columns["t0"] + 1.0 * columns["t1"] + 0.5 * columns["x0"])
    return pd.DataFrame(columns | {"disease": np.where(verified, diseased, np.nan)}, copy=False)


def fitted(data: pd.DataFrame, method: str) -> emdx.Fit:
    if method == "latent":
        fit = emdx.fit_latent(data, TESTS, prevalence=FORMULA)
    else:
        fit = emdx.fit_verification(data, TESTS[:2], truth="disease", covariates=FORMULA, method=method)
    assert fit.converged
    assert fit.estimates().std_error.notna().all()
    return fit


def in_this_process(method: str, rows: int) -> dict[str, float]:
    data = cohort(rows)
    imports = timed(lambda: import_module("emdx.estimators.latent.latent_regression"), 1)[0]
    first = imports + timed(partial(fitted, data, method), 1)[0]
    used = [*COVARIATES, *(TESTS if method == "latent" else [*TESTS[:2], "disease"])]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    warm = timed(partial(fitted, data, method), 3 if rows > 10**6 else 5)[0]
    return {
        "imports": imports,
        "first": first,
        "warm": warm,
        "peak": peak / 1e6,
        "input": data[used].memory_usage(index=False).sum() / 1e6,
    }


def in_a_new_process(method: str, rows: int) -> dict[str, float]:
    return json.loads(
        subprocess.run([sys.executable, __file__, method, str(rows)], check=True, capture_output=True).stdout
    )


def against_others(ours: dict[str, dict[str, float]]) -> Iterator[Figure]:
    from statsmodels.api import Logit, MNLogit, add_constant
    from stepmix import StepMix

    data = cohort(10**6)
    options = {"measurement": "binary", "structural": "covariate", "structural_params": {"method": "newton-raphson"}}
    model = StepMix(n_components=2, random_state=0, verbose=0, progress_bar=0, **options)
    theirs, _ = timed(lambda: model.fit(data[TESTS], data[COVARIATES]), 1)
    yield ratio("StepMix over latent regression, warm", theirs, ours["latent"]["warm"], at_least=25)
    yield ratio("StepMix over latent regression, first call", theirs, ours["latent"]["first"], at_least=3)
    yield ratio(
        "The same, without importing JAX and formulaic", theirs, ours["latent"]["first"] - ours["latent"]["imports"]
    )
    gain = fitted(data, "latent").loglik - model.score(data[TESTS], data[COVARIATES]) * len(data)
    yield Figure("log-likelihood above StepMix's", gain, at_least=-1e-6)

    design, verified = add_constant(data[[*TESTS[:2], *COVARIATES]].to_numpy(float)), data.disease.notna().to_numpy()
    models = {
        "disease": partial(Logit, data.disease.to_numpy()[verified], design[verified]),
        "dr": partial(Logit, verified, design),
        "ml": partial(MNLogit, (2 * data.t0 + data.t1).to_numpy(), design[:, [0, 3, 4, 5]]),
    }
    times = {name: timed(lambda model=model: model().fit(disp=False), 3)[0] for name, model in models.items()}
    for method, target in (("dr", 2), ("ml", 4)):
        yield ratio(
            f"statsmodels' logits over method={method}",
            times["disease"] + times[method],
            ours[method]["warm"],
            at_least=target,
        )


def figures() -> Iterator[Figure]:
    small = {method: in_a_new_process(method, 10**6) for method in ("latent", "dr", "ml")}
    for method in small:
        large = in_a_new_process(method, 10**7)
        yield ratio(f"{method}: 10,000,000 rows over 1,000,000", large["warm"], small[method]["warm"], at_most=12)
        allowed = 3 * large["input"] + 600
        yield Figure(
            f"{method}: peak memory over 3 x input + 600 MB",
            large["peak"] / allowed,
            at_most=1,
            detail=f"{large['peak']:.0f} MB / {allowed:.0f} MB",
        )
    yield from against_others(small)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(in_this_process(sys.argv[1], int(sys.argv[2]))))
    else:
        show(figures())
