"""Whole commands with a random effect of groups, over the closed-form command."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from commands import naming, over_the_closed_form, results
from harness import Figure, show
from scipy.special import expit

HERDS = f"{naming(3)} --prevalence (1|herd)"
PLATES = "bayes --test od --test t0 --continuous od"
_REPEATS = 2


def in_herds(herds: int) -> pd.DataFrame:
    """Herds of ten, with three tests."""
    rng, herd = np.random.default_rng(0), np.arange(herds).repeat(10)
    diseased = rng.random((len(herd), 1)) < expit(rng.normal(-1, 0.8, (herds, 1)))[herd]
    return results(np.where(diseased, [0.8] * 3, 0.05), rng).assign(herd=herd, x=rng.standard_normal(len(herd)))


def on_plates() -> pd.DataFrame:
    """Four plates of 60 wells, each of which shifts the optical density. There is a binary test too."""
    rng, plate = np.random.default_rng(0), np.arange(4).repeat(60)
    diseased = rng.random(240) < 0.35
    od = rng.normal(3 * diseased, 1 + 0.3 * diseased) + rng.normal(0, 0.6, 4)[plate]
    return results(np.where(diseased[:, None], 0.8, 0.03), rng).assign(plate=plate, od=od.round(3))


STUDIES = {
    "Bayes, 500 herds": (in_herds(500), f"bayes {HERDS}", 6),
    "Bayes, 5,000 herds": (in_herds(5000), f"bayes {HERDS}", 30),
    "Bayes, four plates in accuracy=": (on_plates(), f"{PLATES} --accuracy (1|plate)", 12),
    "Bayes, four plates in prevalence=": (on_plates(), f"{PLATES} --prevalence (1|plate)", 12),
    "maximum likelihood, 5,000 herds": (in_herds(5000), f"latent {HERDS}", 5),
    "maximum likelihood, 50,000 herds": (in_herds(50_000), f"latent {HERDS}", None),
    "maximum likelihood, 5,000 herds and a continuous covariate": (in_herds(5000), f"latent {HERDS}+x", 5),
}
TENFOLD = {
    "Bayes": ("Bayes, 5,000 herds", "Bayes, 500 herds"),
    "maximum likelihood": ("maximum likelihood, 50,000 herds", "maximum likelihood, 5,000 herds"),
}


def figures() -> Iterator[Figure]:
    found = {}
    for name, study in STUDIES.items():
        found[name] = over_the_closed_form(name, *study, repeats=_REPEATS)
        yield found[name]
    for name, (many, few) in TENFOLD.items():
        yield Figure(f"{name}: the cost of ten times the herds", found[many].value / found[few].value, at_most=10)


if __name__ == "__main__":
    show(figures())
