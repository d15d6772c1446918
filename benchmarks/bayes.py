"""Effective draws a second, and the time of a first fit, beside JAGS (Debian's `jags`, which must be on PATH)."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Figure, command_time, ratio, show, timed

import emdx

DRAWS = 5000
WORMS = {
    "sensitivity:stool": (4.44, 13.31),
    "sensitivity:serology": (21.96, 5.49),
    "specificity:stool": (71.25, 3.75),
    "specificity:serology": (4.1, 1.76),
}
MODELS = {
    "strongyloides": {"tests": ["stool", "serology"], "priors": WORMS},
    "communities": {"tests": ["a", "b"], "priors": {}, "population": "community"},
}
JAGS_MODEL = """model {
  for (g in 1:G) {
    p[g] ~ dbeta(1, 1)
    for (i in 0:1) { for (j in 0:1) {
      q[g, 2*i + j + 1] <- p[g] * (i*se[1] + (1-i)*(1-se[1])) * (j*se[2] + (1-j)*(1-se[2])) +
                     (1 - p[g]) * (i*(1-sp[1]) + (1-i)*sp[1]) * (j*(1-sp[2]) + (1-j)*sp[2])
    } }
    n[g, 1:4] ~ dmulti(q[g, 1:4], sum_n[g])
  }
  for (t in 1:2) {
    se[t] ~ dbeta(a[t], b[t])
    sp[t] ~ dbeta(a[t + 2], b[t + 2])
  }
}"""


def ours(name: str) -> emdx.BayesFit:
    return emdx.fit_bayes(emdx.datasets.load(name), count="n", draws=DRAWS, **MODELS[name])


def by_jags(name: str) -> tuple[float, np.ndarray]:
    """The time of four chains with the same warm-up, and their draws (chains, draws, unknowns)."""
    model = MODELS[name]
    order = [*([model["population"]] if "population" in model else []), *model["tests"]]
    counts = emdx.datasets.load(name).sort_values(order).n.to_numpy().reshape(-1, 4)
    shapes = np.array([model["priors"].get(key, (1, 1)) for key in WORMS]).T

    def vector(values: np.ndarray) -> str:
        return f"c({', '.join(map(str, np.ravel(values, 'F')))})"

    data = f"G <- {len(counts)}\nn <- structure({vector(counts)}, .Dim = c({len(counts)}, 4))\n"
    data += f"sum_n <- {vector(counts.sum(axis=1))}\na <- {vector(shapes[0])}\nb <- {vector(shapes[1])}\n"
    script = 'model in "model"\ndata in "data"\ncompile, nchains(4)\nparameters in "start"\ninitialize\nupdate 1000\n'
    script += f"monitor p\nmonitor se\nmonitor sp\nupdate {DRAWS}\ncoda *\nexit\n"
    with tempfile.TemporaryDirectory() as folder:
        for file, text in {
            "model": JAGS_MODEL,
            "data": data,
            "start": "se <- c(0.7, 0.7)\nsp <- c(0.9, 0.9)\n",
            "script": script,
        }.items():
            Path(folder, file).write_text(text)
        seconds = command_time(["jags", "script"], cwd=folder)
        chains = [pd.read_csv(Path(folder, f"CODAchain{i}.txt"), sep=r"\s+", header=None)[1] for i in range(1, 5)]
    return seconds, np.reshape(chains, (4, -1, DRAWS)).swapaxes(1, 2)


def figures() -> Iterator[Figure]:
    from emdx.engine.nuts import bulk_size

    if not shutil.which("jags"):
        print("The Bayesian benchmark is skipped: jags is not on PATH.")
        return
    for name in MODELS:
        (warm, fit), (seconds, draws) = timed(partial(ours, name)), by_jags(name)
        rates = fit.diagnostics().ess.min() / warm, bulk_size(draws).min() / seconds
        yield Figure(
            f"{name}: effective draws a second over JAGS's",
            rates[0] / rates[1],
            at_least=1,
            detail=f"{rates[0]:,.0f} / {rates[1]:,.0f}",
        )
        yield ratio(f"{name}: a new process over JAGS", command_time([sys.executable, __file__, name], 1), seconds)


if __name__ == "__main__":
    if sys.argv[1:]:
        ours(sys.argv[1])
    else:
        show(figures())
