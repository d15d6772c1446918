"""Effective draws a second, and the time of a first fit, beside JAGS (Debian's `jags`, which must be on PATH)."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import Figure, command_time, ratio, show, timed
from scipy.special import expit, ndtr, ndtri

import emdx
from emdx.engine.mcmc_diagnostics import r_hat_and_size

SUBJECTS = 1000
TESTS = list("abcd")
WORMS = {
    "sensitivity:stool": (4.44, 13.31),
    "sensitivity:serology": (21.96, 5.49),
    "specificity:stool": (71.25, 3.75),
    "specificity:serology": (4.1, 1.76),
}
GOOD_TESTS = {f"{measure}:{test}": (8, 2) for measure in ("sensitivity", "specificity") for test in TESTS}
ACCURACY_PRIORS = "for (t in 1:T) { se[t] ~ dbeta(a[t], b[t]) \n sp[t] ~ dbeta(a[t + T], b[t + T]) }"
TABLE = """p ~ dbeta(1, 1)
  for (i in 0:1) { for (j in 0:1) {
    q[2*i + j + 1] <- p * (i*se[1] + (1-i)*(1-se[1])) * (j*se[2] + (1-j)*(1-se[2])) +
                      (1 - p) * (i*(1-sp[1]) + (1-i)*sp[1]) * (j*(1-sp[2]) + (1-j)*sp[2])
  } }
  n[1:4] ~ dmulti(q[1:4], N)"""
# As the field's templates have them: a latent state, and any effect, for each subject.
COVARIATE = """p ~ dbeta(1, 1)
  other ~ dnorm(0, 1 / 1.5^2)
  for (i in 1:N) {
    d[i] ~ dbern(ilogit(logit(p) + other * x[i]))
    for (t in 1:T) { y[i, t] ~ dbern(d[i] * se[t] + (1 - d[i]) * (1 - sp[t])) }
  }"""
RANDOM = """p ~ dbeta(1, 1)
  other ~ dnorm(0, 1) T(0,)
  for (t in 1:T) {
    alpha[1, t] <- probit(1 - sp[t]) * sqrt(1 + other^2)
    alpha[2, t] <- probit(se[t]) * sqrt(1 + other^2)
  }
  for (i in 1:N) {
    d[i] ~ dbern(p)
    u[i] ~ dnorm(0, 1)
    for (t in 1:T) { y[i, t] ~ dbern(phi(alpha[d[i] + 1, t] + other * u[i])) }
  }"""


class Model(NamedTuple):
    data: pd.DataFrame
    options: dict[str, Any]
    for_jags: str
    draws: int
    target: float


def simulated(slope: float, loading: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, effect = rng.normal(size=(2, SUBJECTS))
    x = (x - x.mean()) / x.std()
    intercepts = ndtri(np.where(rng.random(SUBJECTS) < expit(slope * x - 0.6), 0.8, 0.1)) * np.hypot(1, loading)
    results = rng.random((len(TESTS), SUBJECTS)) < ndtr(intercepts + loading * effect)
    return pd.DataFrame(1 * results.T, columns=TESTS).assign(x=x)


MODELS = {
    "strongyloides": Model(
        emdx.datasets.load("strongyloides").sort_values(["stool", "serology"]),
        {"tests": ["stool", "serology"], "count": "n", "priors": WORMS},
        TABLE,
        5000,
        2,
    ),
    "covariate": Model(simulated(1, 0), {"tests": TESTS, "prevalence": "x", "priors": GOOD_TESTS}, COVARIATE, 1000, 10),
    "random effect": Model(
        simulated(0, 0.7), {"tests": TESTS, "dependence": "random", "priors": GOOD_TESTS}, RANDOM, 1000, 10
    ),
}


def ours(name: str) -> emdx.BayesFit:
    model = MODELS[name]
    return emdx.fit_bayes(model.data, draws=model.draws, **model.options)


def dumped(**arrays: Any) -> str:
    """In R's notation."""
    lines = []
    for name, array in arrays.items():
        values = f"c({', '.join(map(str, np.ravel(array, 'F')))})"
        lines.append(f"{name} <- " + (f"structure({values}, .Dim = c{array.shape})" if np.ndim(array) > 1 else values))
    return "\n".join([*lines, ""])


def by_jags(name: str) -> tuple[float, np.ndarray]:
    """The time of four chains with the same warm-up, and their draws (chains, draws, unknowns)."""
    frame, options, likelihood, draws, _ = MODELS[name]
    tests, tabled = options["tests"], "n" in frame
    a, b = np.transpose(list(options["priors"].values()))
    data = {"n": frame.n, "N": frame.n.sum()} if tabled else {"y": frame[tests].to_numpy(), "x": frame.x, "N": SUBJECTS}
    monitors = "".join(f"monitor {node}\n" for node in ["p", "se", "sp", *["other"] * (not tabled)])
    files = {
        "model": f"model {{\n{likelihood}\n{ACCURACY_PRIORS}\n}}",
        "data": dumped(**data, a=a, b=b, T=len(tests)),
        "start": dumped(se=[0.7] * len(tests), sp=[0.9] * len(tests)),
        "script": 'model in "model"\ndata in "data"\ncompile, nchains(4)\nparameters in "start"\ninitialize\n'
        f"update 1000\n{monitors}update {draws}\ncoda *\nexit\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text)
        seconds = command_time(["jags", "script"], 5 if tabled else 1, cwd=folder)
        chains = [pd.read_csv(Path(folder, f"CODAchain{i}.txt"), sep=r"\s+", header=None)[1] for i in range(1, 5)]
    return seconds, np.reshape(chains, (4, -1, draws)).swapaxes(1, 2)


def figures() -> Iterator[Figure]:
    if not shutil.which("jags"):
        print("The Bayesian benchmark is skipped: jags is not on PATH.")
        return
    for name, model in MODELS.items():
        (warm, fit), (seconds, draws) = timed(partial(ours, name)), by_jags(name)
        rates = fit.diagnostics().ess.min() / warm, r_hat_and_size(draws)[1].min() / seconds
        yield Figure(
            f"{name}: effective draws a second over JAGS's",
            rates[0] / rates[1],
            at_least=model.target,
            detail=f"{rates[0]:,.0f} / {rates[1]:,.2f}; JAGS's R-hat {r_hat_and_size(draws)[0].max():.2f}",
        )
        prevalence = fit.to_arviz().posterior["prevalence"].to_numpy()
        gap = abs(prevalence.mean() - draws[..., 0].mean()) / prevalence.std()
        yield Figure(f"{name}: the two posterior means of prevalence differ, in standard deviations", gap, at_most=0.25)
        yield ratio(f"{name}: a new process over JAGS", command_time([sys.executable, __file__, name], 1), seconds)


if __name__ == "__main__":
    if sys.argv[1:]:
        ours(sys.argv[1])
    else:
        show(figures())
