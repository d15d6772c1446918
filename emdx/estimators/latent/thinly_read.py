"""Many tests that each read few subjects. Every one is then fitted to its own noise, which no sample size mends.

That biases the prevalence, and makes risks too sure.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from emdx.core.arrays import Array
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.long.raters import every_result
from emdx.data.study import Study
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Blocks
from emdx.engine.em import run_em
from emdx.engine.problem import Problem
from emdx.errors import FitWarning
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.smoothing import smoothed_parameters
from emdx.estimators.latent.specification import Specification
from emdx.models.parts.prevalence import Prevalence

SOFTEN = "predict(prior=(1, 1)) tempers the risks."
_THIN = 50
_STEPS = 100


def is_plain(specification: Specification) -> bool:
    """Whether each test is no more than a table of chances, to be estimated from these subjects."""
    study = specification.study
    further = specification.matrices, specification.validation, specification.dependent, study.numbers
    return not any(further) and not study.sampling_design.weighted


def as_block(study: Study) -> Blocks:
    readings, status, group, weights = every_result(study)
    held = np.empty(1, dtype=object)
    held[0] = readings
    return Blocks({"status": status[None], "group": group[None], "readings": held}, weights[None], {})


def _problem(estimate: LatentEstimate) -> Problem:
    study = estimate.specification.study
    return Problem(replace(estimate.model, backend=NUMPY), as_block(study), study.subjects, sparse=True)


def _halves(study: Study) -> Array:
    """The weights of two random halves, which do not depend on the order of the rows."""
    readings, status, group, weights = every_result(study)
    rng = np.random.default_rng(0)
    keys = readings @ rng.integers(2**40, size=readings.shape[1]).astype(float) + (1 + status) * 2.0**20 + group
    _, first, kinds = np.unique(np.where(weights > 0, keys, -1), return_index=True, return_inverse=True)
    subjects, halves = np.bincount(kinds, weights).round().astype(np.int64), np.zeros((2, len(keys)))
    halves[0, first] = rng.binomial(subjects, 0.5)
    halves[1, first] = subjects - halves[0, first]
    return halves


def correction(estimate: LatentEstimate) -> Array | None:
    """The move that would take the bias out of the prevalences, roughly. Half the subjects have twice the bias."""
    specification, model = estimate.specification, estimate.model
    if len(specification.study.tests) <= MANY_TESTS or not is_plain(specification) or len(estimate.theta) > 1:
        return None
    whole = _problem(estimate)
    problem = replace(whole, replicates=_halves(specification.study)[:, None])
    starts = smoothed_parameters(model, whole, estimate.theta, np.ones(2)).repeat(2, axis=0)
    halves = run_em(problem, starts, np.arange(2), 1e-4, _STEPS, accelerate=True).theta
    move, place = np.zeros_like(estimate.theta), model.find(Prevalence)[1]
    move[:, place] = (estimate.theta - halves.mean(axis=0))[:, place]
    # A test that is on a boundary already cannot stray further in a half.
    tested, inside = specification.study.tested, [table.min() > 1e-9 for table in estimate.classification()]
    return np.nan_to_num(move) / max(tested @ inside / tested.sum(), 1 / 3)


def could_be_biased(estimate: LatentEstimate) -> bool:
    """Whether a tenth of the results come from tests with few in some state. If not, a large fit is spared the work."""
    study, shares = estimate.specification.study, estimate.in_states / estimate.in_states.sum()
    return bool(study.tested @ (study.tested * shares.min() < _THIN) >= study.tested.sum() / 10)


def biased(estimate: LatentEstimate, move: Array | None) -> Iterator[FitWarning]:
    """Warn if the `move` that `correction` gave shifts a prevalence by over two binomial standard errors."""
    if move is None:
        return
    study, shares = estimate.specification.study, estimate.in_states / estimate.in_states.sum()
    moved = replace(estimate, theta=estimate.theta + move).in_states
    bias = shares - moved / moved.sum()
    state = 1 + int(np.abs(bias[1:]).argmax())
    if abs(bias[state]) > 2 * np.sqrt(shares[state] * (1 - shares[state]) / study.subjects):
        yield FitWarning(
            "thinly_read",
            "The tests gave so few results each that their accuracies follow their own noise. Fits to halves of the "
            f"subjects suggest that this makes the prevalence{f' of state {state}' if study.states > 2 else ''} too "
            f"{'high' if bias[state] > 0 else 'low'}, by up to about {abs(bias[state]):.1g}. Its default interval "
            "allows for that, and its standard error does not. The tests' own intervals may be too short. The "
            f"subjects' risks are too sure, and may do worse than a vote.{f' {SOFTEN}' if study.states == 2 else ''}",
        )
