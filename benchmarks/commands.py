"""Whole commands on small studies, each a new process with no cache, over the closed-form command."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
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


def with_a_covariate(rng: np.random.Generator) -> pd.DataFrame:
    x = rng.standard_normal(1000)
    diseased = rng.random((1000, 1)) < expit(x[:, None] - 0.6)
    return results(np.where(diseased, [0.9, 0.85, 0.75, 0.95], [0.1, 0.05, 0.02, 0.2]), rng).assign(x=x)


def cycle_thresholds(healthy_mean: float, rng: np.random.Generator) -> pd.DataFrame:
    """The higher the mean of the healthy, the fewer give a value, and the flatter the likelihood is in their sd."""
    diseased = rng.random(30_000) < 0.15
    cycles = np.where(diseased, rng.normal(28, 5, 30_000), rng.normal(healthy_mean, 3, 30_000))
    antigen = results(np.where(diseased, 0.7, 0.02)[:, None], rng)
    return antigen.assign(ct=np.where(cycles > 40, ">40", cycles.round(2).astype(str)))


def uneven_crowd(rng: np.random.Generator) -> pd.DataFrame:
    """Five ratings of each of 80,000 subjects by 9,000 raters, of whom the kth gives 1 / k as many as the first."""
    state, busy = rng.choice(3, 80_000, p=[0.5, 0.3, 0.2]).repeat(5), 1 / np.arange(1, 9001)
    rater = rng.choice(9000, len(state), p=busy / busy.sum())
    right = rng.random(len(state)) < rng.uniform(0.55, 0.9, (9000, 3))[rater, state]
    label = np.where(right, state, (state + rng.integers(1, 3, len(state))) % 3)
    return pd.DataFrame({"task": np.arange(len(state)) // 5, "worker": rater, "label": label})


def example(name: str) -> Callable[[np.random.Generator], pd.DataFrame]:
    return lambda _: emdx.datasets.load(name)


def naming(tests: int) -> str:
    return " ".join(f"--test t{test}" for test in range(tests))


HEPATIC = "--test scan --truth disease --count n"
WORMS = (
    "bayes --test stool --test serology --count n --prior sensitivity:stool=4.44,13.31 "
    "--prior sensitivity:serology=21.96,5.49 --prior specificity:stool=71.25,3.75 --prior specificity:serology=4.1,1.76"
)
ELISA = "latent --test od --test pcr --continuous od=lognormal --cutoff youden --check --report report.html"
CT = "latent --test ct --test t0 --continuous ct --positive ct=low"
CROWD = "latent --subject task --test-column worker --result label --states 3"
WITHOUT_JAX = {
    "Bayes on Strongyloides": (example("strongyloides"), WORMS, 2),
    "Bayes with a dependent pair": (example("strongyloides"), f"{WORMS} --dependence stool,serology", 2),
    "Bayes on 4 tests": (four_tests, f"bayes {naming(4)}", 2),
}
STUDIES = {
    "latent model, 4 tests": (four_tests, f"latent {naming(4)}", 1.4),
    "3 states, 7 tests, 118 subjects": (three_states, f"latent {naming(7)} --states 3", 2),
    "random effect, 5 tests, 4,000 subjects, 64 starts": (random_effect, f"latent {naming(5)} --dependence random", 4),
    "ROC with covariates, 300 rows": (scores, "roc --score marker --truth disease --covariates age", 2.5),
    **WITHOUT_JAX,
    "Bayes with a covariate, 1,000 subjects": (with_a_covariate, f"bayes {naming(4)} --prevalence x", 4),
    "ELISA with a Youden cut-off, checks and a report": (example("elisa"), ELISA, 2.5),
    "30,000 Ct values, 77% censored": (partial(cycle_thresholds, 44), CT, 4),
    "30,000 Ct values, of which the healthy give almost none": (partial(cycle_thresholds, 50), CT, 4),
    "an uneven crowd of 3 states, 400,000 ratings": (uneven_crowd, CROWD, 12),
}


POLCA = """
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1]) + 1
formula <- as.formula(paste0("cbind(", paste(names(data), collapse = ","), ") ~ 1"))
poLCA::poLCA(formula, data, nclass = as.integer(arguments[2]), nrep = 10)
"""


def costs(
    data: pd.DataFrame, arguments: str, states: int | None = None, repeats: int = 5
) -> tuple[tuple[float, float], str]:
    """Our seconds and megabytes; and in words those of R's poLCA too, if it is installed and can fit these `states`."""
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "study.csv"), Path(folder, "fit.R")
        data.to_csv(path, index=False)
        script.write_text(POLCA)
        command, *flags = arguments.split()
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        ours = command_cost([sys.executable, "-m", "emdx", command, path, *flags], repeats, env=environment, cwd=folder)
        words = "{:.2f} s, {:.0f} MB".format(*ours)
        if states:
            with suppress(subprocess.CalledProcessError):
                words += "; poLCA {:.2f} s, {:.0f} MB".format(*command_cost(["Rscript", script, path, str(states)], 5))
        return ours, words


def imports_jax(data: pd.DataFrame, arguments: str) -> bool:
    command, *flags = arguments.split()
    traced = [sys.executable, "-X", "importtime", "-m", "emdx", command, "-", *flags]
    imported = subprocess.run(traced, input=data.to_csv(index=False), text=True, capture_output=True, check=True).stderr
    return any(line.split()[-1:] == ["jax"] for line in imported.splitlines())


def closed_form_costs() -> tuple[tuple[float, float], str]:
    return costs(emdx.datasets.load("hepatic"), f"verification {HEPATIC}")


def over_the_closed_form(
    name: str, data: pd.DataFrame, arguments: str, target: float | None, states: int | None = None, repeats: int = 5
) -> Figure:
    """A command's time over the closed form's, which is timed beside it because a shared machine's speed drifts."""
    (seconds, _), words = costs(data, arguments, states, repeats)
    (closed_form, _), _ = closed_form_costs()
    return Figure(f"command: {name}", seconds / closed_form, at_most=target, detail=words)


def figures() -> Iterator[Figure]:
    (closed_form, _), words = closed_form_costs()
    imports = command_cost([sys.executable, "-c", "import pandas, scipy.optimize"], 5)[0]
    yield Figure(
        "closed-form command over importing pandas and scipy.optimize", closed_form / imports, at_most=2, detail=words
    )
    for name, (simulate, arguments, target) in STUDIES.items():
        states = {four_tests: 2, three_states: 3}.get(simulate)
        yield over_the_closed_form(name, simulate(np.random.default_rng(0)), arguments, target, states)
    with_jax = sum(
        imports_jax(simulate(np.random.default_rng(0)), flags) for simulate, flags, _ in WITHOUT_JAX.values()
    )
    yield Figure("small Bayesian commands that import JAX", with_jax, at_most=0)


if __name__ == "__main__":
    show(figures())
