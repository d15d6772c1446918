"""What one more subject could add to the tables of a latent model, in which no state need ever be seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.units import counts_subjects
from emdx.core.weights import kish_size
from emdx.engine import information
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.tabulation import ParameterCovariance, Tabulation
from emdx.inference.estimate import PseudoObservations, columns_of

_NEXT_TO_NOTHING = 1e-6


@dataclass(frozen=True, eq=False)
class Influence:
    """How one more subject would move an estimate. The fields are those of its `LatentEstimate`."""

    problem: LatentProblem
    tabulation: Tabulation
    theta: Array
    covariance: ParameterCovariance | None
    separated: bool

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """A subject of known state in each cell, and in each validation; and a heavier one against each boundary."""
        specification, moves = self.problem.specification, self._boundary_moves
        rough = moves is None or self.separated
        # The accuracy in a group with a random effect is known from the whole study.
        populations = specification.study.populations
        behind = [margin if margin.group in range(populations) else margin._replace(group=None) for margin in margins]
        parts = [self._in_each_cell(margin, cells, rough) for margin, cells in zip(behind, tables, strict=True)]
        known = PseudoObservations.apart(parts, columns_of(margins))
        if specification.validation and self.validation_moves.size:
            counts, changes = specification.validation.counts, self.changes_by(margins, self.validation_moves)
            known = known.joined(PseudoObservations(changes, counts, np.full(counts.size, np.inf)))
        if moves is None or not moves.size:
            return known
        typical_weight = specification.study.squares.sum() / specification.study.counts.sum()
        changes = self.changes_by(margins, typical_weight * moves)
        # By their size, or the many that hardly touch these tables would drown the one that does.
        frequency = known.frequency.max() * (changes**2).sum(axis=-1) / max(np.abs(known.changes).max(), 1e-150) ** 2
        return known.joined(PseudoObservations(changes, frequency, np.full(moves.shape[1], known.clusters.min())))

    def changes_by(self, margins: Sequence[Margin], moves: Array) -> Array:
        """The first-order changes (batch, moves, cells) in these margins, from `moves` (parameters, moves) of theta."""
        # The delta method applies the same Jacobian to a covariance factor.
        factors = self.tabulation.covariance_factors(self.theta, ParameterCovariance(moves[None]), margins)
        return np.hstack(factors)[..., : moves.shape[1]].mT

    @cached_property
    def _boundary_moves(self) -> Array | None:
        """For each probability that is 0, the move that one subject against it would make: (parameters, moves).

        It is one standard error of `released_factor` for that probability, with the others following by their
        covariance with it. It is None if that factor is singular.
        """
        coordinates = self.problem.model.coordinates(self.theta)
        held = coordinates.room(self.theta)[0] == 0
        if len(self.theta) > 1 or self.covariance is None or not held.any():
            return np.zeros((self.theta.shape[1], 0))
        factor = self.problem.released_factor(self.theta, reach=1)
        if np.isnan(factor).any():
            return None
        moves = factor[held] @ factor.T / np.linalg.norm(factor[held], axis=1, keepdims=True)
        return coordinates.expand(moves[None])[0].T

    @cached_property
    def validation_moves(self) -> Array:
        """The move that one more subject in each cell of the validation would make: (parameters, moves).

        It is the inverse information times that subject's score, or 0 for a cell that is empty.
        """
        model, validation = self.problem.model, self.problem.specification.validation
        if validation is None or len(self.theta) > 1 or self.covariance is None:
            return np.zeros((self.theta.shape[1], 0))
        coordinates, blocks = model.coordinates(self.theta), self.problem.for_engine().blocks.outside
        assert blocks is not None
        scores = information.row_scores(model, blocks.block(0), self.theta, coordinates.kept, coordinates.dropped)
        factor = self.covariance.factor[0][coordinates.kept[0]]
        inverse = factor @ factor.T if self.covariance.bread is None else self.covariance.bread[0]
        return coordinates.expand((inverse @ scores[0] * (validation.counts[0] > 0)).T[None])[0].T

    @cached_property
    def _design_effect(self) -> Array:
        """The largest ratio, and at least 1, of a prevalence's variance to p (1 - p) / n: (batch,)."""
        margins = [Margin((), (self.problem.model.states,))]
        (cells,) = self.tabulation.tables(self.theta, margins)
        (factor,) = self.tabulation.covariance_factors(self.theta, self.covariance, margins)
        total = cells.sum(axis=1, keepdims=True)
        prevalences = cells / total
        of_prevalences = (factor - prevalences[..., None] * factor.sum(axis=1, keepdims=True)) / total[..., None]
        binomial = np.maximum(prevalences * (1 - prevalences), 1e-12) / self.problem.study.subjects
        return np.maximum(((of_prevalences**2).sum(axis=-1) / binomial).max(axis=1), 1)

    def _in_each_cell(self, margin: Margin, cells: Array, rough: bool) -> PseudoObservations:
        """One subject of known state in each cell of a margin. If `rough`, each is weighted by `_stands_for`."""
        study = self.problem.study
        # The accuracy of a reference is given, and no subject can move it.
        tests = [test for test in margin.tests if test not in self.problem.specification.known]
        tested = (study.results[:, tests] != MISSING).all(axis=1) | (len(tests) > 1)
        inside = tested & (margin.group is None or study.group == margin.group)
        subjects = float(kish_size(study.counts @ inside, study.squares @ inside))
        if study.readings is not None and len(tests) == 1 and subjects:
            subjects *= study.tested_in(margin.group)[tests[0]] / (study.counts @ inside)
        weights = cells.sum(axis=1, keepdims=True) / max(subjects, 1)
        if margin.tests and not tests:
            weights = 0 * weights
        weights = weights * self._proportion_from_the_study(margin, cells, subjects)
        stands_for = self._stands_for(margin) if rough else np.ones_like(cells)
        # A moment or a density is no count, and has no boundary to allow for.
        weights = weights * stands_for * (1 if counts_subjects(margin.statistic) else _NEXT_TO_NOTHING)
        clusters = self.problem.data.effective_clusters(margin.group)
        return PseudoObservations(
            changes=weights[..., None] * np.eye(cells.shape[1]),
            frequency=max(subjects, 1) / np.prod(margin.shape[1:]) / stands_for,
            clusters=np.full(cells.shape[1], clusters),
        )

    def _proportion_from_the_study(self, margin: Margin, cells: Array, subjects: float) -> Array:
        """For each cell, n / (n + v), where its state has n of the study's `subjects` and v that validate the test."""
        validated, validation = np.zeros(margin.shape[0]), self.problem.specification.validation
        if validation is not None and len(margin.tests) == 1:
            its_panels = validation.tests == margin.tests[0]
            validated[validation.states[its_panels]] = validation.tested[its_panels]
        by_state = cells.reshape(len(cells), len(validated), -1)
        in_study = subjects * by_state.sum(axis=-1) / cells.sum(axis=1, keepdims=True)
        return np.where(validated > 0, in_study / (in_study + validated), 1).repeat(by_state.shape[-1], axis=1)

    def _stands_for(self, margin: Margin) -> Array:
        """Roughly how many subjects one of known state stands for in each cell, where the likelihood cannot say.

        It is the larger of the prevalence's design effect, and the subjects over the verified with those results.
        """
        specification, design_effect = self.problem.specification, self._design_effect[:, None]
        if margin.statistic is not None:
            return np.tile(design_effect, np.prod(margin.shape))
        counts = specification.study.tally(margin.tests, specification.standard, margin.group)
        counts = counts.reshape(len(counts), -1)
        verified = counts[:-1].sum(axis=0)
        by_result = np.where(verified > 0, counts.sum(axis=0) / np.maximum(verified, 1), 1)
        return np.maximum(np.tile(by_result, self.problem.model.states), design_effect)
