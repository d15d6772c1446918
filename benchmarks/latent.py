"""Latent-class fits with standard errors: against other libraries' without them, and with very many tests."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed
from sklearn.mixture import GaussianMixture
from stepmix import StepMix

import emdx


def against_stepmix() -> Iterator[Figure]:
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


def against_gaussian_mixture() -> Iterator[Figure]:
    """Its tolerance is tightened as it goes, until it is within 0.01 of our log-likelihood. It has one start."""
    for shift in (2.0, 3.0):
        rng = np.random.default_rng(0)
        diseased = rng.random(1_000_000) < 0.3
        data = pd.DataFrame({"od": rng.normal(shift * diseased, 1 + 0.3 * diseased)})

        def ours(data: pd.DataFrame = data) -> emdx.Fit:
            fit = emdx.fit_latent(data, "od", continuous="od")
            fit.estimates()
            return fit

        seconds, fit = timed(ours)
        model, theirs = GaussianMixture(2, reg_covar=0, max_iter=10_000, warm_start=True, random_state=0), 0.0
        for tolerance in 10.0 ** -np.arange(9, 13, 0.5):
            theirs += timed(partial(model.set_params(tol=tolerance).fit, data), 1)[0]
            if (gain := fit.loglik - model.score(data) * len(data)) < 0.01:
                break
        name = f"GaussianMixture over emdx: 1,000,000 values, means {shift:g} apart"
        yield ratio(name, theirs, seconds, at_least=10)
        yield Figure("log-likelihood above its", gain, at_least=-1e-6, at_most=0.01)


def many_tests() -> Iterator[Figure]:
    for subjects, tests, each in [(500, 160, 10), (5000, 160, 10), (50, 2000, 2000)]:
        rng = np.random.default_rng(0)
        positive = np.where(
            rng.random((subjects, 1)) < 0.4, rng.uniform(0.6, 0.95, tests), rng.uniform(0.05, 0.4, tests)
        )
        data = pd.DataFrame((rng.random(positive.shape) < positive).astype(float)).add_prefix("t")
        data = data.mask(rng.random(data.shape).argsort(axis=1) >= each)
        seconds, fit = timed(partial(emdx.fit_latent, data, list(data)), 1)
        name = f"summary over the fit: {subjects:,} subjects, {each:,} of {tests:,} tests each"
        yield ratio(name, timed(fit.summary, 1)[0], seconds, at_most=3)


def figures() -> Iterator[Figure]:
    yield from against_stepmix()
    yield from against_gaussian_mixture()
    yield from many_tests()


if __name__ == "__main__":
    show(figures())
