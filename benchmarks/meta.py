"""The whole command `emdx meta`, with its default intervals: against lme4's `glmer`, and over the closed form."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from calibration.studies import published
from commands import costs, over_the_closed_form
from harness import Figure, command_cost, show

GLMER = """
tables <- read.csv(commandArgs(TRUE)[1])
long <- with(tables, data.frame(
  study = factor(rep(seq_along(tp), 2)), right = c(tp, tn), wrong = c(fn, fp), se = rep(1:0, each = length(tp))
))
long$sp <- 1 - long$se
summary(lme4::glmer(cbind(right, wrong) ~ 0 + se + sp + (0 + se + sp | study), long, binomial))
"""


def studies(count: int) -> pd.DataFrame:
    return published(np.random.default_rng(0), count, "large", (0.7, 0.95), 0.75)


def against_glmer(data: pd.DataFrame) -> Iterator[Figure]:
    """Nothing is measured unless R and lme4 are installed."""
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "studies.csv"), Path(folder, "fit.R")
        data.to_csv(path, index=False)
        script.write_text(GLMER)
        try:
            theirs = command_cost(["Rscript", script, path], 5)[0]
        except subprocess.CalledProcessError:
            print("Rscript with lme4 was not found, so the comparison with glmer is left out.")
            return
    (ours, _), words = costs(data, "meta")
    yield Figure(f"{len(data)} studies, over glmer", ours / theirs, at_most=1, detail=f"{words}; glmer {theirs:.2f} s")


def figures() -> Iterator[Figure]:
    yield from against_glmer(studies(37))
    yield over_the_closed_form("1,000 studies", studies(1000), "meta", 5)


if __name__ == "__main__":
    show(figures())
