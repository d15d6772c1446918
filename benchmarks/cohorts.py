"""Covariate fits of a million rows and more, from a pandas frame through `estimates()`.

It uses a GPU if JAX has one.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module

import numpy as np
import pandas as pd
from harness import Figure, own_peak, ratio, show, timed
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


def fitted(data: pd.DataFrame, method: str, backend: str = "auto") -> emdx.Fit:
    control = emdx.Control(backend=backend)
    if method == "latent":
        fit = emdx.fit_latent(data, TESTS, prevalence=FORMULA, control=control)
    else:
        options = {"covariates": FORMULA, "method": method, "control": control}
        fit = emdx.fit_verification(data, TESTS[:2], truth="disease", **options)
    assert fit.converged
    assert fit.estimates().std_error.notna().all()
    return fit


def by_stepmix(data: pd.DataFrame) -> float:
    from stepmix import StepMix

    options = {"measurement": "binary", "structural": "covariate", "structural_params": {"method": "newton-raphson"}}
    model = StepMix(n_components=2, random_state=0, verbose=0, progress_bar=0, **options)
    return model.fit(data[TESTS], data[COVARIATES]).lower_bound_ * len(data)


def by_statsmodels(data: pd.DataFrame, method: str) -> Callable[[], float]:
    """The bare logits of a method, from designs that are ready."""
    from statsmodels.api import Logit, MNLogit, add_constant

    design, verified = add_constant(data[[*TESTS[:2], *COVARIATES]].to_numpy(float)), data.disease.notna().to_numpy()
    models = [partial(Logit, data.disease.to_numpy()[verified], design[verified])]
    if method == "dr":
        models.append(partial(Logit, verified, design))
    else:
        models.append(partial(MNLogit, (2 * data.t0 + data.t1).to_numpy(), design[:, [0, 3, 4, 5]]))
    return lambda: sum(np.size(model().fit(disp=False).params) for model in models)


def in_this_process(method: str, rows: int, backend: str) -> dict[str, float]:
    """The `backend` may also be "peer". A first call of ours includes its imports."""
    data = cohort(rows)
    slow = backend == "peer" and method == "latent"
    if backend != "peer":
        work = lambda: fitted(data, method, backend).loglik  # noqa: E731
    elif slow:
        import_module("stepmix")
        work = partial(by_stepmix, data)
    else:
        work = by_statsmodels(data, method)
    first, loglik = timed(work, 1)
    used = [*COVARIATES, *(TESTS if method == "latent" else [*TESTS[:2], "disease"])]
    return {
        "first": first,
        "peak": own_peak(),
        "warm": first if slow else timed(work, 2 if rows > 10**6 else 5)[0],
        "input": data[used].memory_usage(index=False).sum() / 1e6,
        "loglik": float(loglik),
    }


def in_a_new_process(method: str, rows: int, backend: str = "auto") -> dict[str, float]:
    command = [sys.executable, __file__, method, str(rows), backend]
    found = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    print(
        "{}, {:,} rows, {}: first {first:.2f} s, warm {warm:.2f} s, {peak:.0f} MB".format(
            method, rows, backend, **found
        )
    )
    return found


def figures() -> Iterator[Figure]:
    for method, target in (("latent", 50), ("dr", 4), ("ml", 8)):
        peer, ours, on_jax = (in_a_new_process(method, 10**6, backend) for backend in ("peer", "auto", "jax"))
        name = "StepMix over latent regression" if method == "latent" else f"statsmodels' logits over method={method}"
        yield ratio(f"{name}, warm", peer["warm"], ours["warm"], at_least=target)
        if method == "latent":
            yield ratio(f"{name}, first call", peer["first"], ours["first"], at_least=15)
            yield Figure("log-likelihood above StepMix's", ours["loglik"] - peer["loglik"], at_least=-1e-6)
        yield ratio(f"{method}: JAX over the default, first call", on_jax["first"], ours["first"], at_least=1)
        yield ratio(f"{method}: JAX over the default, warm", on_jax["warm"], ours["warm"])
        large = in_a_new_process(method, 10**7)
        yield ratio(f"{method}: 10,000,000 rows over 1,000,000", large["warm"], ours["warm"], at_most=12)
        allowed = 3 * large["input"] + 600
        detail = f"{large['peak']:.0f} MB / {allowed:.0f} MB"
        yield Figure(
            f"{method}: peak memory over 3 x input + 600 MB", large["peak"] / allowed, at_most=1, detail=detail
        )


if __name__ == "__main__":
    if len(sys.argv) == 4:
        print(json.dumps(in_this_process(sys.argv[1], int(sys.argv[2]), sys.argv[3])))
    else:
        show(figures())
