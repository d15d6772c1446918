"""The highest maximum of a latent model's likelihood, from several starts.

A mixture's likelihood can have many local maxima, so every start is run, as one batch. Maxima in which a state has
collapsed, or in which the tests disagree with the states, are passed over.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emdx.control import Control
from emdx.core.arrays import Array
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import pack
from emdx.engine.em import Status
from emdx.engine.maximise import HANDOVER, LEADERS, Maxima, logliks, maximise, newton_is_cheap
from emdx.engine.problem import Problem
from emdx.errors import EmdxError, FitWarning
from emdx.estimators.latent.continuous.mixture_cautions import collapse
from emdx.estimators.latent.latent_data import SparseData, with_validation
from emdx.estimators.latent.problem import LatentProblem
from emdx.models.parts.random_effect import beyond_quadrature
from emdx.models.starts import starting_points

SAME_MAXIMUM = 1e-3
"""Two starts whose log-likelihoods are this close have reached the same maximum."""
STARTS = 10
_STARTS_WITH_A_RANDOM_EFFECT = 64
_MANY_RESULTS = 10**5
"""A crowd with more results than this, and two states, gets only two starts at first."""
_REJUDGED = 6
"""How many of the best starts climb again when the quadrature nodes are doubled."""
_NEARLY_AS_HIGH = 5.0
"""A maximum within this of the highest log-likelihood can matter to an interval."""
_MOST_LOCAL_MAXIMA = 12
_EARLY_HANDOVER = 20
_SPARSE_HANDOVER = 40
_SCOUTING = 50
"""Where EM is slow, the number of steps that every start gets."""
_OFTEN = 5
_SEVERAL_MAXIMA = 80
_MOST_STARTS = 640
_AFFORDABLE = 2 * 10**7
"""The most numbers that one EM step of all the starts may take, when more starts are added."""
_SUBSAMPLE_ROWS = 4096
_MOSTLY_UNREAD = 0.1
"""A sparse table is quicker if under this proportion of the tests read each subject."""

Report = Callable[[float], None]


class Optimum(NamedTuple):
    """What a search found.

    Attributes:
        problem: The one that was searched, perhaps with more quadrature nodes.
        theta: The best maximum (1, parameters), with its states in order.
        maxima: Where every start ended, the best first.
        reversed_gain: How much higher the log-likelihood is with the states out of order; infinite if no maximum has
            them in order.
        separating: Under separation, the directions (parameters, directions) in which coefficients are infinite.
        warnings: What the search has to say of the maximum that it chose.
        ignoring_selection: With a model of selection, the optimum without it.
    """

    problem: LatentProblem
    theta: Array
    maxima: Maxima
    reversed_gain: float = 0.0
    separating: Array | None = None
    warnings: tuple[FitWarning, ...] = ()
    ignoring_selection: "Optimum | None" = None

    def local_maxima(self) -> Array | None:
        """One point (maxima, parameters) for each other maximum that is nearly as high; None if there is none."""
        falls = self.maxima.loglik[0] - self.maxima.loglik
        distinct = np.diff(np.where(falls < _NEARLY_AS_HIGH, falls, 0), prepend=0) > 10 * SAME_MAXIMUM
        points = self.maxima.theta[distinct][:_MOST_LOCAL_MAXIMA]
        return self.problem.tabulation().ordered(points) if len(points) else None


def starts_for(problem: LatentProblem, count: int) -> Array:
    """The first `count` starting values (starts, parameters) of the sequence that the problem's seed gives."""
    study, mirrored = problem.study, problem.specification.not_exchangeable
    proportions = np.bincount(study.group, study.counts) / study.subjects
    determinate = [test.determinate for test in study.tests]
    return starting_points(problem.model, determinate, proportions, count, problem.control.seed, mirrored)


def without_covariates(problem: LatentProblem, report: Report = lambda _: None) -> Optimum:
    """The optimum of a problem with no formula, from the usual starts. `report` takes the fraction that is done."""
    study, count = problem.study, STARTS
    if problem.specification.has_effect:
        count = _STARTS_WITH_A_RANDOM_EFFECT
    elif study.crowd and study.readings.nnz > _MANY_RESULTS and study.states == 2:
        count = 2
    return until_reached(problem, starts_for(problem, problem.control.starts or count), report)


def until_reached(problem: LatentProblem, starts: Array, report: Report) -> Optimum:
    """The `best` of these starts, and of more where several maxima are common: in a crowd, or with over two states.

    There the starts are doubled until the best maximum has been reached often enough, unless the user set their number.
    """
    optimum, study = best(problem, starts, report), problem.study
    if problem.control.starts or (study.states == 2 and not study.crowd) or problem.model.nodes > 1 or len(starts) == 1:
        return optimum
    most, maxima = _most_starts(problem, len(starts)), optimum.maxima
    while 2 * (count := len(maxima.loglik)) <= most and not _often_enough(maxima.loglik):
        with suppress(EmdxError):
            other = best(problem, starts_for(problem, 2 * count)[count:], report)
            if other.maxima.loglik[0] > maxima.loglik[0] + SAME_MAXIMUM:
                optimum = other
            maxima = _joined(maxima, other.maxima)
        if len(maxima.loglik) == count:
            break
    return optimum._replace(maxima=maxima)


def _most_starts(problem: LatentProblem, first: int) -> int:
    """How many starts can be afforded in all, after the `first` so many."""
    study = problem.study
    if study.crowd:
        # Raters with few readings make countless maxima of much the same height, so more starts gain less.
        return int(np.clip(_AFFORDABLE // (10 * study.readings.nnz * study.states), 4, _MOST_STARTS))
    engine = problem.for_engine()
    return int(np.clip(_AFFORDABLE // (engine.block_cost * len(engine.blocks.weights)), 2 * first, _MOST_STARTS))


def best(problem: LatentProblem, starts: Array, report: Report) -> Optimum:
    """The best admissible maximum that these `starts` (starts, parameters) reach."""
    if problem.study.numbers:
        maxima = _without_collapses(problem, _once_for_each_maximum(problem, starts, report))
    elif _mostly_unread(problem):
        maxima = _on_a_sparse_table(problem, starts, report)
    else:
        maxima = _from_every_start(problem.for_engine(), starts, problem.control, problem.model.nodes > 1, report)
    reversed_gain = 0.0
    if problem.specification.not_exchangeable:
        maxima, reversed_gain = _in_order(problem, maxima)
    problem, maxima = _with_enough_nodes(problem, maxima)
    if not np.isfinite(maxima.loglik[0]):
        raise EmdxError(f"All {len(starts)} starts failed: {Status(maxima.status[0]).explain(0)}.")
    theta = problem.tabulation().ordered(problem.model.settled(maxima.theta[0])[None])
    return Optimum(problem, theta, maxima, reversed_gain)


def _mostly_unread(problem: LatentProblem) -> bool:
    """Whether it is a plain study of raters that is stored densely, though each subject was read by few of them."""
    study = problem.study
    usual = problem.control.accelerate and problem.model.backend == NUMPY and problem.design is None
    unread = study.tested.sum() < _MOSTLY_UNREAD * study.subjects * len(study.tests)
    return bool(usual and unread and not study.crowd and problem.specification.is_plain)


def _on_a_sparse_table(problem: LatentProblem, starts: Array, report: Report) -> Maxima:
    """Every start's maximum, found as a crowd's is. Newton's method then proves the best on the problem itself."""
    sparse = SparseData.of_study(problem.study).for_engine(problem.specification, problem.model)
    maxima = _ranked(maximise(sparse, starts, np.zeros(len(starts), dtype=int), problem.control, report=report))
    return _with_first_finished(problem, maxima, handover=1)


def _with_enough_nodes(problem: LatentProblem, maxima: Maxima) -> tuple[LatentProblem, Maxima]:
    """The problem and its maxima, with any quadrature nodes doubled until that no longer moves the log-likelihood."""
    while (nodes := problem.model.nodes) > 1:
        if beyond_quadrature(nodes, problem.model.effect_loadings(maxima.theta[0])):
            break
        finer = problem.with_nodes(2 * nodes)
        loglik = np.where(np.isfinite(maxima.loglik), logliks(finer.for_engine(), maxima.theta), -np.inf)
        if abs(loglik[0] - maxima.loglik[0]) < 1e-4 and loglik.max() - loglik[0] < SAME_MAXIMUM:
            break
        # Too few nodes can invent a maximum, so the starts are judged again, and the leaders climb once more.
        problem, leaders = finer, np.argsort(-loglik)[:_REJUDGED]
        again = maximise(problem.for_engine(), maxima.theta[leaders], np.zeros_like(leaders), problem.control, 1)
        maxima = _continued(maxima._replace(loglik=loglik, converged=np.zeros(len(loglik), dtype=bool)), leaders, again)
    return problem, maxima


def _without_collapses(problem: LatentProblem, maxima: Maxima) -> Maxima:
    """The maxima, with each high one at which a continuous test's state has collapsed counted as a failed start."""
    last_judged, collapsed = np.inf, False
    for row in range(len(maxima.loglik)):
        height = maxima.loglik[row]
        if height > max(maxima.loglik[:row], default=-np.inf) - _NEARLY_AS_HIGH:
            if last_judged - height > SAME_MAXIMUM:
                last_judged, collapsed = height, problem.inspection(maxima.theta[row]).collapsed()
            maxima.loglik[row] = -np.inf if collapsed else height
    maxima = _ranked(maxima._replace(converged=maxima.converged & np.isfinite(maxima.loglik)))
    if not np.isfinite(maxima.loglik[0]):
        raise collapse(problem.study)
    if maxima.converged[0] or maxima.steps[0] >= problem.control.max_iterations:
        return maxima
    # The leaders, which alone were finished, may all have collapsed.
    finished = _with_first_finished(problem, maxima)
    return finished if finished.converged[0] and not problem.inspection(finished.theta[0]).collapsed() else maxima


def _with_first_finished(problem: LatentProblem, maxima: Maxima, handover: int = HANDOVER) -> Maxima:
    """A copy of the maxima in which the first has been run to convergence."""
    first, maxima = np.zeros(1, dtype=int), Maxima(*(column.copy() for column in maxima))
    finished = maximise(problem.for_engine(), maxima.theta[:1], first, problem.control, handover)
    return _continued(maxima, first, finished)


def _in_order(problem: LatentProblem, maxima: Maxima) -> tuple[Maxima, float]:
    """The maxima in which the tests agree with the states, or all if none does; and `Optimum.reversed_gain`."""
    finite = np.isfinite(maxima.loglik)
    if not finite.any():
        return maxima, 0.0
    tabulation, in_order = problem.tabulation(), np.zeros(len(finite), dtype=bool)
    in_order[finite] = tabulation.in_order(tabulation.ordered(maxima.theta[finite]))
    if not in_order.any():
        return maxima, np.inf
    kept = Maxima(*(column[in_order | ~finite] for column in maxima))
    if not kept.converged[0]:
        # The leaders, which alone were finished, may all have been reversed.
        kept = _with_first_finished(problem, kept)
    return kept, float(maxima.loglik[0] - kept.loglik[0])


def _once_for_each_maximum(problem: LatentProblem, starts: Array, report: Report) -> Maxima:
    """Every start's maximum. With many rows they all climb on a subsample, and one for each maximum there goes on."""
    whole, control = problem.for_engine(), problem.control
    if not (whole.large and control.accelerate):
        return _from_every_start(whole, starts, control, False, report)
    scouted = _from_every_start(_importance_subsample(problem, whole.devices), starts, control, True, report)
    if not (reached := np.flatnonzero(np.isfinite(scouted.loglik))).size:
        return scouted
    new = np.diff(-scouted.loglik[reached], prepend=-np.inf) > SAME_MAXIMUM
    further = maximise(whole, scouted.theta[reached[new]], np.zeros(new.sum(), dtype=int), control, _EARLY_HANDOVER)
    further = Maxima(*(column[np.cumsum(new) - 1] for column in further))
    return _continued(scouted._replace(history=scouted.history[:, :0]), reached, further)


def _importance_subsample(problem: LatentProblem, devices: tuple[str, ...]) -> Problem:
    """The engine's problem on a stratified sample of the rows, each weighted by its inverse probability.

    That probability favours far values and rare patterns, which are where a small state is.
    """
    study, blocks = problem.study, problem.rows.blocks
    importance = (1 + (study.standardised() ** 2).sum(axis=0)) / np.sqrt(np.maximum(study.counts, 1))[study.rows]
    ends = np.cumsum(study.row_weights * importance)
    step = ends[-1] / _SUBSAMPLE_ROWS
    offsets = np.random.default_rng(0).random(_SUBSAMPLE_ROWS)
    rows = np.searchsorted(ends, step * (np.arange(_SUBSAMPLE_ROWS) + offsets))
    block, weights = blocks.gathered(rows), step / importance[rows]
    sample = pack({name: block[name] for name in blocks.rows}, weights, _SUBSAMPLE_ROWS, blocks.shared)
    return with_validation(problem.specification, Problem(problem.model, sample, weights.sum(), devices=devices))


def _often_enough(loglik: Array) -> bool:
    """Whether every start reached the best log-likelihood, or enough of many did that a better is unlikely."""
    reached = (loglik > loglik[0] - SAME_MAXIMUM).sum()
    return bool(reached == len(loglik) or (reached >= _OFTEN and len(loglik) >= _SEVERAL_MAXIMA))


def _joined(maxima: Maxima, further: Maxima) -> Maxima:
    """Two searches' maxima as one, from the highest down. The first's best stays first, unless it is clearly beaten."""
    both = (further, maxima) if further.loglik[0] > maxima.loglik[0] + SAME_MAXIMUM else (maxima, further)
    joined = Maxima(*map(np.concatenate, zip(*both, strict=True)))
    order = np.append(0, 1 + np.argsort(-joined.loglik[1:], kind="stable"))
    return Maxima(*(column[order] for column in joined))


def _from_every_start(problem: Problem, starts: Array, control: Control, crawling: bool, report: Report) -> Maxima:
    """Every start's maximum, the best first.

    Where EM is `crawling`, Newton's method soon takes over every start, and only the leaders go on for long.
    """
    same = np.zeros(len(starts), dtype=int)
    if problem.sparse:
        return _ranked(maximise(problem, starts, same, control, _SPARSE_HANDOVER, report))
    if not (crawling and control.accelerate and control.max_iterations > _SCOUTING and newton_is_cheap(problem)):
        return _ranked(maximise(problem, starts, same, control, report=report))
    brief = replace(control, max_iterations=_SCOUTING)
    maxima = _ranked(maximise(problem, starts, same, brief, _EARLY_HANDOVER, report, leaders=len(starts)))
    unfinished = np.flatnonzero(~maxima.converged[:LEADERS] & np.isfinite(maxima.loglik[:LEADERS]))
    if not len(unfinished):
        return maxima
    rest = replace(control, max_iterations=control.max_iterations - _SCOUTING)
    return _continued(maxima, unfinished, maximise(problem, maxima.theta[unfinished], same[unfinished], rest))


def _continued(maxima: Maxima, rows: Array, further: Maxima) -> Maxima:
    """The maxima ranked again, after these `rows` have been updated in place with their `further` climbs."""
    for name in ("theta", "loglik", "converged", "last_pass"):
        getattr(maxima, name)[rows] = getattr(further, name)
    maxima.steps[rows] += further.steps
    return _ranked(maxima)


def best_of(loglik: Array, converged: Array) -> Array:
    """The index of the best start along the last axis, by `_ranking`."""
    return _ranking(loglik, converged)[..., 0]


def _ranking(loglik: Array, converged: Array) -> Array:
    """The starts' indices from the best down. Among ties the earliest that converged leads, whatever the rounding."""
    top = loglik.max(axis=-1, keepdims=True)
    tied = converged & (loglik >= top - 1e-9 - 1e-13 * np.abs(top))
    return np.argsort(np.where(tied, -np.inf, -loglik), axis=-1, kind="stable")


def _ranked(maxima: Maxima) -> Maxima:
    order = _ranking(maxima.loglik, maxima.converged)
    return Maxima(*(column[order] for column in maxima))
