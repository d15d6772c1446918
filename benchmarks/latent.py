"""A latent-class fit with standard errors, against StepMix's without them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed
from stepmix import StepMix

import emdx


def figures() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    diseased = rng.random((100_000, 1)) < 0.3
    positive = np.where(diseased, np.linspace(0.65, 0.9, 7), np.linspace(0.05, 0.25, 7))
    data = pd.DataFrame((rng.random(positive.shape) < positive).astype(int)).add_prefix("t")

    def ours() -> emdx.Fit:
        fit = emdx.fit_latent(data, list(data), control=emdx.Control(starts=10))
        fit.estimates()
        return fit

    model = StepMix(n_components=2, measurement="binary", n_init=10, random_state=0, verbose=0, progress_bar=0)
    (seconds, fit), (theirs, _) = timed(ours), timed(lambda: model.fit(data), 1)
    yield ratio("StepMix over emdx: 100,000 subjects, 7 tests, 10 starts", theirs, seconds, at_least=20)
    yield Figure("log-likelihood above StepMix's", fit.loglik - model.score(data) * len(data), at_least=-1e-6)


if __name__ == "__main__":
    show(figures())
