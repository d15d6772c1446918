"""Dawid and Skene's model for thousands of raters: against crowd-kit, as the ratings grow, and its standard errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed

import emdx

QUIET = emdx.Control(progress=False)


def ratings(rng, subjects: int, raters: int, each: int, team: int | None = None) -> tuple[pd.DataFrame, np.ndarray]:
    """And each rater's sensitivity and specificity. A subject's raters are all different, and perhaps of one `team`."""
    accuracy, diseased = rng.uniform(0.6, 0.95, (raters, 2)), rng.random((subjects, 1)) < 0.3
    team = team or raters
    gaps = np.cumsum(rng.integers(1, team // each + 1, (subjects, each)), axis=1)
    rater = (rng.integers(team, size=(subjects, 1)) + gaps) % team + team * rng.integers(
        raters // team, size=(subjects, 1)
    )
    label = rng.random(rater.shape) < np.where(diseased, accuracy[rater, 0], 1 - accuracy[rater, 1])
    data = pd.DataFrame({"task": np.arange(subjects).repeat(each), "worker": rater.ravel(), "label": 1 * label.ravel()})
    return data.iloc[rng.permutation(len(data))].reset_index(drop=True), accuracy


def fitted(data: pd.DataFrame) -> emdx.Fit:
    return emdx.fit_latent(emdx.Long(data, subject="task", test="worker", result="label"), control=QUIET)


def with_predictions(data: pd.DataFrame, errors: bool = False) -> emdx.Fit:
    fit = fitted(data)
    fit.predict()
    if errors:
        fit.estimates()
    return fit


def their_loglik(model, data: pd.DataFrame) -> float:
    logs = np.log(model.errors_).reindex(pd.MultiIndex.from_frame(data[["worker", "label"]]))
    return float(np.log(np.exp(logs.groupby(data.task.to_numpy()).sum()) @ model.priors_).sum())


def against_crowd_kit(data: pd.DataFrame, seconds: list[float], loglik: float) -> Iterator[Figure]:
    """It is given more steps until it is within 0.01 of our log-likelihood, and only that run is timed."""
    from crowdkit.aggregation import DawidSkene

    for steps in (10, 13, 16, 20, 25, 32, 40, 50, 64, 100):
        model = DawidSkene(n_iter=steps, tol=-np.inf)
        theirs = timed(partial(model.fit_predict_proba, data), 1)[0]
        if (gain := loglik - their_loglik(model, data)) < 0.01:
            break
    name = f"crowd-kit's {steps} steps over emdx: 1,000,000 ratings by 1,000 raters"
    yield ratio(f"{name}, with predictions", theirs, seconds[0], at_least=15)
    yield ratio(f"{name}, with every standard error", theirs, seconds[1], at_least=5)
    yield Figure("log-likelihood above its", gain, at_least=-1e-4, at_most=0.01)


def speed() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    data, larger = (ratings(rng, subjects, 1000, 10)[0] for subjects in (100_000, 1_000_000))
    seconds, fits = zip(*(timed(partial(with_predictions, data, errors)) for errors in (False, True)), strict=True)
    yield from against_crowd_kit(data, list(seconds), fits[0].loglik)
    for errors, name in enumerate(("predictions", "every standard error")):
        more = timed(partial(with_predictions, larger, bool(errors)), 2)[0]
        yield ratio(f"ten times the ratings, with {name}", more, seconds[errors], at_most=12)


def approximate_errors() -> Iterator[Figure]:
    """With so many raters, one study gives thousands of intervals."""
    for subjects, raters, each, team in [
        (1_000_000, 10_000, 10, None),
        (200_000, 6000, 3, None),
        (600_000, 3000, 3, 5),
    ]:
        data, accuracy = ratings(np.random.default_rng(0), subjects, raters, each, team)
        seconds, table = timed(lambda data=data: fitted(data).estimates(["sensitivity", "specificity"]), 1)
        covered = ((table.lower <= accuracy.ravel()) & (accuracy.ravel() <= table.upper)).mean()
        name = f"coverage: {len(data):,} ratings by {raters:,} raters" + f" in teams of {team}" * bool(team)
        yield Figure(name, covered, at_least=0.93, at_most=0.975, detail=f"{seconds:.3g} s")


def figures() -> Iterator[Figure]:
    yield from speed()
    yield from approximate_errors()


if __name__ == "__main__":
    show(figures())
