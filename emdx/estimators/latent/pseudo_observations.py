"""What one more subject could add to the tables of a latent model, in which no state need ever be seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.units import counts_subjects
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.inference.estimate import PseudoObservations, columns_of
from emdx.inference.sampling.independent import kish_size
from emdx.models.parts.in_states import unwrapped
from emdx.models.parts.measurement import Normals

_NEXT_TO_NOTHING = 1e-6
_FEWEST_IN_A_MIXTURE = 6.0


def of_estimate(estimate: LatentEstimate, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
    """A subject of known state in each cell, and in each validation; and a heavier one against each boundary."""
    releases = estimate.releases
    rough = releases is None or estimate.separating is not None
    parts = [_in_each_cell(estimate, margin, cells, rough) for margin, cells in zip(margins, tables, strict=True)]
    known = PseudoObservations.apart(parts, columns_of(margins))
    specification = estimate.specification
    if specification.validation and (moves := estimate.validation_moves).size:
        counts = specification.validation.counts
        known = known.joined(
            PseudoObservations(changes_by(estimate, margins, moves), counts, np.full(counts.size, np.inf))
        )
    if releases is None or not releases.size:
        return known
    typical_weight = specification.study.squares.sum() / specification.study.counts.sum()
    changes = changes_by(estimate, margins, typical_weight * releases)
    # By their size, or the many that hardly touch these tables would drown the one that does.
    frequency = known.frequency.max() * (changes**2).sum(axis=-1) / max(np.abs(known.changes).max(), 1e-150) ** 2
    return known.joined(PseudoObservations(changes, frequency, np.full(releases.shape[1], known.clusters.min())))


def changes_by(estimate: LatentEstimate, margins: Sequence[Margin], moves: Array) -> Array:
    """What each of some moves (parameters, moves) does to the cells."""
    covariance_factors = replace(estimate, covariance_factor=moves[None], bread=None).covariance_factors(margins)
    return np.hstack(covariance_factors)[..., : moves.shape[1]].mT


def _in_each_cell(estimate: LatentEstimate, margin: Margin, cells: Array, rough: bool) -> PseudoObservations:
    study = estimate.specification.study
    # The accuracy of a reference is given, and no subject can move it.
    tests = [test for test in margin.tests if test not in estimate.specification.known]
    given = (study.results[:, tests] != MISSING).all(axis=1) | (len(tests) > 1)
    inside = given & (margin.group is None or study.group == margin.group)
    subjects = float(kish_size(study.counts @ inside, study.squares @ inside))
    if study.readings is not None and len(tests) == 1 and subjects:
        subjects *= study.tested_in(margin.group)[tests[0]] / (study.counts @ inside)
    weights = cells.sum(axis=1, keepdims=True) / max(subjects, 1)
    if margin.tests and not tests:
        weights = 0 * weights
    stands_for = _stands_for(estimate, margin) if rough else np.ones_like(cells)
    # A moment or a density is no count, and has no boundary to allow for.
    weights = weights * stands_for * (1 if counts_subjects(margin.statistic) else _NEXT_TO_NOTHING)
    clusters = np.full(cells.shape[1], min(estimate.effective_clusters(margin.group), _of_a_mixture(estimate, cells)))
    return PseudoObservations(
        weights[..., None] * np.eye(cells.shape[1]), max(subjects, 1) / np.prod(margin.shape[1:]) / stands_for, clusters
    )


def _of_a_mixture(estimate: LatentEstimate, cells: Array) -> float:
    """Spreads are estimated too, so t applies: on the subjects of the smallest state, less the missing information.

    A mean's coefficients share those subjects.
    """
    if not estimate.specification.study.numbers or len(cells) > 1:
        return np.inf
    parts = [unwrapped(part, estimate.model.states)[0] for part in estimate.model.parts]
    coefficients = 1 + max((part.terms for part in parts if isinstance(part, Normals)), default=0)
    observed = float(estimate.in_states.min()) * (1 - estimate.fraction_missing)
    return max(_FEWEST_IN_A_MIXTURE, observed / coefficients)


def _stands_for(estimate: LatentEstimate, margin: Margin) -> Array:
    """Roughly how many subjects one of known state is worth in each cell, where the likelihood cannot say."""
    specification = estimate.specification
    if margin.statistic is not None:
        return np.tile(estimate.design_effect[:, None], np.prod(margin.shape))
    counts = specification.study.tally(margin.tests, specification.standard, margin.group)
    counts = counts.reshape(len(counts), -1)
    verified = counts[:-1].sum(axis=0)
    by_result = np.where(verified > 0, counts.sum(axis=0) / np.maximum(verified, 1), 1)
    return np.maximum(np.tile(by_result, estimate.model.states), estimate.design_effect[:, None])
