"""Whole commands on small studies, each a new process with no cache, over the closed-form command."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Figure, command_cost, show
from scipy.special import expit, ndtr

import emdx


def results(chances: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """`chances` is each subject's chance of a positive result on each test."""
    return pd.DataFrame((rng.random(chances.shape) < chances).astype(int)).add_prefix("t")


def four_tests(rng: np.random.Generator) -> pd.DataFrame:
    diseased = rng.random((500, 1)) < 0.4
    return results(np.where(diseased, [0.9, 0.85, 0.75, 0.95], [0.1, 0.05, 0.02, 0.2]), rng)


def three_states(rng: np.random.Generator) -> pd.DataFrame:
    """Seven raters, many of whom are always right about the clear cases: the maximum is on a boundary."""
    chances = np.array(
        [
            [0.05, 0.15, 0.0, 0.0, 0.05, 0.0, 0.0],
            [0.5, 1.0, 0.0, 0.05, 0.75, 0.0, 0.65],
            [1.0, 0.98, 0.85, 0.6, 1.0, 0.5, 1.0],
        ]
    )
    return results(chances[rng.choice(3, 118, p=[0.37, 0.18, 0.45])], rng)


def random_effect(rng: np.random.Generator) -> pd.DataFrame:
    diseased, effect = rng.random((4000, 1)) < 0.2, rng.standard_normal((4000, 1))
    intercepts = np.where(diseased, [-0.2, 0.7, 0.5, 0.0, 1.5], [-2.6, -1.5, -2.4, -2.2, -0.6])
    return results(ndtr(intercepts + 0.6 * effect), rng)


def scores(rng: np.random.Generator) -> pd.DataFrame:
    age = rng.normal(60, 10, 300)
    diseased = rng.random(300) < expit((age - 68) / 10)
    marker = rng.normal(1.5 * diseased, 1)
    verified = rng.random(300) < expit(marker + (age - 60) / 20)
    return pd.DataFrame({"marker": marker, "age": age, "disease": np.where(verified, diseased, np.nan)})


def naming(tests: int) -> str:
    return " ".join(f"--test t{test}" for test in range(tests))


HEPATIC = "--test scan --truth disease --count n"
STUDIES = {
    "latent model, 4 tests": (four_tests, f"latent {naming(4)}", 1.4),
    "3 states, 7 tests, 118 subjects": (three_states, f"latent {naming(7)} --states 3", 2),
    "random effect, 5 tests, 4,000 subjects, 64 starts": (random_effect, f"latent {naming(5)} --dependence random", 4),
    "ROC with covariates, 300 rows": (scores, "roc --score marker --truth disease --covariates age", 2.5),
}


POLCA = """
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1]) + 1
formula <- as.formula(paste0("cbind(", paste(names(data), collapse = ","), ") ~ 1"))
poLCA::poLCA(formula, data, nclass = as.integer(arguments[2]), nrep = 10)
"""


def costs(data: pd.DataFrame, arguments: str, states: int | None = None) -> tuple[tuple[float, float], str]:
    """Our seconds and megabytes; and in words those of R's poLCA too, if it is installed and can fit these `states`."""
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "study.csv"), Path(folder, "fit.R")
        data.to_csv(path, index=False)
        script.write_text(POLCA)
        command, *flags = arguments.split()
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        ours = command_cost([sys.executable, "-m", "emdx", command, path, *flags], 5, env=environment)
        words = "{:.2f} s, {:.0f} MB".format(*ours)
        if states:
            with suppress(subprocess.CalledProcessError):
                words += "; poLCA {:.2f} s, {:.0f} MB".format(*command_cost(["Rscript", script, path, str(states)], 5))
        return ours, words


def figures() -> Iterator[Figure]:
    (closed_form, _), words = costs(emdx.datasets.load("hepatic"), f"verification {HEPATIC}")
    imports = command_cost([sys.executable, "-c", "import pandas, scipy.optimize"], 5)[0]
    yield Figure(
        "closed-form command over importing pandas and scipy.optimize", closed_form / imports, at_most=2, detail=words
    )
    for name, (simulate, arguments, target) in STUDIES.items():
        states = {four_tests: 2, three_states: 3}.get(simulate)
        (seconds, _), words = costs(simulate(np.random.default_rng(0)), arguments, states)
        yield Figure(f"command: {name}", seconds / closed_form, at_most=target, detail=words)


if __name__ == "__main__":
    show(figures())
