"""Dawid and Skene's model for thousands of raters: against crowd-kit, as the ratings grow, and its standard errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from harness import Figure, ratio, show, timed

import emdx

QUIET = emdx.Control(progress=False)
OUTPUTS = ("predictions", "every standard error")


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


def against_crowd_kit(data: pd.DataFrame, targets: tuple[float, ...]) -> Iterator[Figure]:
    """It is given more steps until it is within 0.01 of our log-likelihood, and only that run is timed."""
    from crowdkit.aggregation import DawidSkene

    seconds, fits = zip(*(timed(partial(with_predictions, data, errors)) for errors in (False, True)), strict=True)
    for steps in (6, 8, 10, 13, 16, 20, 25, 28, 32, 40, 50, 64, 100):
        model = DawidSkene(n_iter=steps, tol=-np.inf)
        theirs = timed(partial(model.fit_predict_proba, data), 1)[0]
        if (gain := fits[0].loglik - their_loglik(model, data)) < 0.01:
            break
    name = f"crowd-kit's {steps} steps over emdx: 1,000,000 ratings, {len(data) // data.task.nunique()} a subject"
    for output, ours, target in zip(OUTPUTS, seconds, targets, strict=True):
        yield ratio(f"{name}, with {output}", theirs, ours, at_least=target)
    yield Figure("log-likelihood above its", gain, at_least=-1e-4, at_most=0.01)


def speed() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    data, larger = (ratings(rng, subjects, 1000, 5)[0] for subjects in (200_000, 2_000_000))
    yield from against_crowd_kit(data, (15, 5))
    # So many ratings of each subject leave EM little to do, and reading the table is much of our time.
    yield from against_crowd_kit(ratings(rng, 100_000, 1000, 10)[0], (15, 5))
    for errors, output in enumerate(OUTPUTS):
        fewer, more = (timed(partial(with_predictions, own, bool(errors)), 3)[0] for own in (data, larger))
        yield ratio(f"ten times the ratings, with {output}", more, fewer, at_most=12)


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
