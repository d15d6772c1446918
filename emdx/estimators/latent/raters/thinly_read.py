"""The bias that arises when many tests, or raters, each read few subjects: the incidental parameters problem.

Each test's accuracy is then fitted to its own noise, which more subjects do not mend if they bring more tests. That
biases the prevalence, and makes risks too sure.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.long.raters import every_result
from emdx.data.study import Study
from emdx.engine.em import run_em
from emdx.errors import FitWarning
from emdx.estimators.latent.latent_data import SparseData
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.smoothing import smoothed_parameters
from emdx.estimators.latent.tabulation import DirectTables
from emdx.models.parts.prevalence import Prevalence

SOFTEN = "predict(prior=(1, 1)) tempers the risks."
_THIN = 50
"""A test has few readings if it is expected to have fewer than this many in the rarest state."""
_VERY_THIN = 20
_STEPS = 100
"""The limit on EM's steps in the fit to each half."""


def _halves(study: Study) -> Array:
    """The rows' weights (2, rows) in two random halves of the subjects, whatever the order of the rows.

    Identical rows are pooled by a random hash, and each pool is split by a binomial draw.
    """
    readings, status, group, weights = every_result(study)
    rng = np.random.default_rng(0)
    keys = readings @ rng.integers(2**40, size=readings.shape[1]).astype(float) + (1 + status) * 2.0**20 + group
    _, first, kinds = np.unique(np.where(weights > 0, keys, -1), return_index=True, return_inverse=True)
    subjects, halves = np.bincount(kinds, weights).round().astype(np.int64), np.zeros((2, len(keys)))
    halves[0, first] = rng.binomial(subjects, 0.5)
    halves[1, first] = subjects - halves[0, first]
    return halves


def correction(problem: LatentProblem, theta: Array) -> Array | None:
    """The change in `theta` (1, parameters) that roughly removes the prevalences' bias; None if it does not apply.

    It is the half-sample jackknife: half the subjects have twice the bias, so the change is the estimate less the mean
    of those from two halves. That is divided by the proportion of results from tests with no probability on a boundary,
    or by 1/3 if that is more.
    """
    study, model = problem.study, problem.on_numpy().model
    if len(study.tests) <= MANY_TESTS or problem.design or not problem.specification.is_plain or len(theta) > 1:
        return None
    whole = SparseData.of_study(study).for_engine(problem.specification, model)
    in_halves = replace(whole, replicates=_halves(study)[:, None])
    starts = smoothed_parameters(model, whole, theta, np.ones(2)).repeat(2, axis=0)
    of_halves = run_em(in_halves, starts, np.arange(2), 1e-4, _STEPS, accelerate=True).theta
    move, place = np.zeros_like(theta), model.find(Prevalence)[1]
    move[:, place] = (theta - of_halves.mean(axis=0))[:, place]
    # A test that is on a boundary already cannot stray further in a half.
    inside = [table.min() > 1e-9 for table in problem.tabulation().classification(theta)]
    return np.nan_to_num(move) / max(study.tested @ inside / study.tested.sum(), 1 / 3)


def changes_by(problem: LatentProblem, theta: Array, move: Array, margins: Sequence[Margin]) -> Array:
    """The first-order changes (1, cells) in these margins, from the `move` that `correction` gives."""
    tables = DirectTables(problem.specification, problem.model).with_slopes(theta, margins)
    return np.hstack([table.slopes @ move[0, table.places] for table in tables])


def _proportion_thin(study: Study, in_states: Array, fewest: float) -> float:
    """The proportion of the results that come from tests with under `fewest` readings expected in the rarest state."""
    rarest = (in_states / in_states.sum()).min()
    return float(study.tested @ (study.tested * rarest < fewest) / study.tested.sum())


def could_be_biased(study: Study, in_states: Array) -> bool:
    """Whether at least a tenth of the results come from tests that have few readings in the rarest state.

    If not, a large fit is spared the jackknife. `in_states` is the expected number of subjects in each state.
    """
    return _proportion_thin(study, in_states, _THIN) >= 0.1


def biased(study: Study, in_states: Array, corrected: Array, offer: str) -> Iterator[FitWarning]:
    """Yield a warning if a prevalence's bias is over two binomial standard errors, or most readings are very thin.

    `in_states` and `corrected` are the expected numbers of subjects in each state, before and after the `correction`.
    The warning ends with the `offer` of a better fit, if there is one.
    """
    prevalences = in_states / in_states.sum()
    bias = prevalences - corrected / corrected.sum()
    state = 1 + int(np.abs(bias[1:]).argmax())
    if abs(bias[state]) > 2 * np.sqrt(prevalences[state] * (1 - prevalences[state]) / study.subjects):
        evidence = (
            "Fits to halves of the subjects suggest that this makes the prevalence"
            f"{f' of state {state}' if study.states > 2 else ''} too {'high' if bias[state] > 0 else 'low'}, by about "
            f"{abs(bias[state]):.1g}. Its default interval is widened for that, but may still miss: the true bias can "
            "be far larger, or of the other sign."
        )
    elif _proportion_thin(study, in_states, _VERY_THIN) > 0.5:
        evidence = f"Most read under {_VERY_THIN} subjects in the rarest state, which can bias the prevalence."
    else:
        return
    softened = f" {SOFTEN}" if study.states == 2 else ""
    yield FitWarning(
        "thinly_read",
        f"The tests gave so few results each that their accuracies follow their own noise. {evidence} The tests' own "
        "intervals may be too short. The subjects' risks are too sure, and may do worse than a vote."
        f"{offer or softened}",
    )
