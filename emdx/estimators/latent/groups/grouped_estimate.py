"""The maximum-likelihood estimate of a model with a random effect of groups, and what its intervals need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.engine import information
from emdx.engine.compute.namespace import block_diagonal
from emdx.engine.matrices import inverse_root
from emdx.engine.newton import Derivatives, ascend, masked
from emdx.engine.space import FREE, Space
from emdx.estimators.latent.groups.grouped_problem import GroupedProblem
from emdx.estimators.latent.groups.grouped_tables import GroupedTables, product_of
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.tabulation import ParameterCovariance
from emdx.inference.estimate import Estimate, FewGroups, FittedParameters, Likelihood, PseudoObservations
from emdx.inference.quantity import Quantity

_LEAST_START = 0.02
_WIDE_SPREAD = 4.0


@dataclass(frozen=True, eq=False)
class GroupedEstimate(LatentEstimate):
    """`within`, `typical` and `tail` are those of `GroupedTables`."""

    problem: GroupedProblem
    within: Array | None = None
    typical: bool = False
    tail: float | None = None

    @cached_property
    def tabulation(self) -> GroupedTables:
        tables = self.problem.tabulation(self.at, separated=self.separating is not None)
        return replace(tables, within=self.within, typical=self.typical, tail=self.tail)

    @property
    def rows_per_pass(self) -> int:
        return int(np.count_nonzero(self.problem.data.whole.weights))

    def _is_one_group(self, group: int | None) -> bool:
        """Whether the subjects in a margin with this `group` are those of one group with a random effect."""
        named = self.within is not None and self.within.sum() == 1
        return named or (group is not None and group >= self.tabulation.populations)

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """A typical group's prevalence rests on the groups, so they count as its clusters."""
        known = super().pseudo_observations(margins, tables)
        return known._replace(clusters=np.full_like(known.clusters, self._few_groups.groups)) if self.typical else known

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """Each replicate's parameters are from a sample of the groups.

        The study's own groups then get effects drawn given those parameters and their data (Laird and Louis, 1987).
        """
        for _, theta, converged in self.problem.bootstrap(self.theta, replicates, rng):
            tables = self.tabulation.drawn_tables(np.where(converged[:, None], theta, self.theta), margins, rng)
            yield [np.where(converged[:, None], cells, np.nan) for cells in tables]

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return None if self._is_one_group(group) else super().likelihood()

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        if self._is_one_group(group) or (marginal := super().pseudo_likelihood()) is None:
            return None
        return marginal if self.typical else _WithPredictionErrors(marginal, self.tabulation)

    def pooled_table(self) -> None:
        """None, since the pooled table would ignore the groups."""
        return

    def between_groups(self, quantity: Quantity) -> FewGroups | None:
        return self._few_groups if self.typical and not quantity.intrinsic else None

    def parameters(self) -> FittedParameters:
        of_groups = np.isin(np.arange(self.theta.shape[1]), self._of_groups)
        return super().parameters()._replace(of_groups=of_groups, few_groups=self._few_groups)

    @cached_property
    def _of_groups(self) -> Array:
        """The places of the intercept, and of the slope of each term that is constant within every group."""
        data = self.problem.data
        present = data.rows.weights > 0
        columns, codes = data.rows.column("prevalence")[:, present], data.codes[present]
        of_first = columns[:, np.unique(codes, return_index=True)[1]]
        constant = np.isclose(columns, of_first[:, codes], rtol=0, atol=1e-9).all(axis=1)
        return self.problem.model.prevalence.index[0, 0][np.append(True, constant)]

    @property
    def _few_groups(self) -> FewGroups:
        groups = len(self.problem.data.alike)
        return FewGroups(groups, max(groups - len(self._of_groups), 1), self._is_all_one_state)

    @cached_property
    def _is_all_one_state(self) -> bool:
        """Whether the fit has nobody diseased, or nobody healthy. The data then say nothing of the groups' spread."""
        return not replace(self, at=None, within=None, typical=False).tables([Margin((), (2,))])[0].all()

    def predicts_one_group(self, margin: Margin) -> bool:
        return self._is_one_group(margin.group)

    def for_predictions(self) -> Estimate | None:
        # The penalty would make a wide spread wider still, and a group with no case then surer to be free.
        return self if self._is_widely_spread else self._off_the_boundary

    def effects_at(self, tail: float) -> Estimate:
        return replace(self, tail=tail)

    @property
    def _is_widely_spread(self) -> bool:
        return self.separating is None and bool(self.problem.model.sd(self.theta[0]) > _WIDE_SPREAD)

    @cached_property
    def _off_the_boundary(self) -> "GroupedEstimate | None":
        """The estimate that maximises the likelihood times the standard deviation (Chung et al., 2013), if one does.

        With few groups the usual maximum is too low, and often 0, at which every group would be known exactly.
        """
        if self.covariance is None:
            return self
        if not self.tables([Margin((), (2,))])[0].all():
            return None
        model, problem, place = self.problem.model, self.problem.for_engine(), self.problem.model.correlation_place

        def penalised(theta: Array, replicate: Array) -> Derivatives:
            value, gradient, hessian = information.derivatives(problem, theta, replicate)
            free, powers = model.space.coordinates(theta), np.zeros_like(theta)
            # The standard deviation is proportional to sqrt(rho / (1 - rho)).
            powers[:, place : place + 2] = 0.5, -0.5
            bases = np.where(powers != 0, theta, 1)
            return Derivatives(
                value + (powers * np.log(bases)).sum(axis=1),
                gradient + free.reduce(powers / bases),
                hessian - free.reduce_diagonal(powers / bases**2),
            )

        start = self.theta.copy()
        start[0, place : place + 2] = (correlation := max(start[0, place], _LEAST_START)), 1 - correlation
        with np.errstate(all="ignore"):
            top = ascend(penalised, start, model.space, gain=1e-8)
            free = model.space.coordinates(top.theta)
            held = free.room(top.theta) == 0
            # Infinite slopes leave the other subjects' prevalences as well determined as ever.
            infinite = np.zeros((top.theta.shape[1], 0)) if self.separating is None else self.separating
            directions = free.reduce(infinite.T[None])
            hessian = penalised(top.theta, np.zeros(1, dtype=int)).hessian
            factor = (
                inverse_root(masked(problem.subjects * directions.mT @ directions - hessian, held)) * ~held[..., None]
            )
        # A maximum that only the penalty has taken so far out would make the groups with no case seem surely free.
        if not (top.converged[0] and np.isfinite(factor).all()) or model.sd(top.theta[0]) > _WIDE_SPREAD:
            return None
        return replace(self, theta=top.theta, covariance=ParameterCovariance(free.expand(factor.mT).mT))


class _WithPredictionErrors(Likelihood):
    """The `marginal` likelihood times a standard normal density for the error of each population's prediction.

    The errors move the logits of the predicted prevalences, by their posterior covariance at the maximum. So a profile
    allows for the unknown effects of the groups as well as for the parameters. It is ours.
    """

    def __init__(self, marginal: Likelihood, tables: GroupedTables) -> None:
        self.marginal, self.tables, self.size = marginal, tables, marginal.space.size
        self.scopes: list[int | None] = [*range(tables.populations)] or [None]
        self.space = marginal.space + Space(np.full(len(self.scopes), FREE))
        self.maximum = np.pad(marginal.maximum, [(0, 0), (0, len(self.scopes))])
        self.at_infinity, self.slopes = marginal.at_infinity, marginal.slopes
        in_states = tables.shares(marginal.maximum, self.scopes).in_states[:, 0]
        by_logit = in_states.prod(axis=1) / np.maximum(in_states.sum(axis=1), 1e-100)
        self.factor = tables.prediction_factor(marginal.maximum, self.scopes) / np.maximum(by_logit, 1e-100)[:, None]

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        value, gradient, hessian = self.marginal.derivatives(theta[:, : self.size], replicate)
        errors = theta[:, self.size :]
        of_errors = np.broadcast_to(-np.eye(errors.shape[1]), (*errors.shape, errors.shape[1]))
        return Derivatives(
            value - (errors**2).sum(axis=1) / 2, np.hstack([gradient, -errors]), block_diagonal([hessian, of_errors])
        )

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        parameters, errors = np.split(theta, [self.size], axis=1)
        in_states, slopes = self.tables.shares(parameters, self.scopes)
        odds = np.exp(np.clip(self.factor @ errors.T, -50, 50))
        subjects = in_states.sum(axis=-1)
        scale = subjects / np.maximum(in_states[..., 0] + odds * in_states[..., 1], 1e-100)
        moved = in_states * np.stack([scale, odds * scale], axis=-1)
        by_errors = (moved.prod(axis=-1) / np.maximum(subjects, 1e-100))[..., None] * self.factor[:, None]
        slopes = np.concatenate([(odds * scale**2)[..., None] * slopes, by_errors], axis=-1)
        chosen = slice(None) if margin.group is None else slice(margin.group, margin.group + 1)
        given, by_theta = self.tables.given_the_state(parameters, [margin])[margin.pooled]
        by_theta = np.pad(by_theta, [(0, 0), (0, 0), (0, 0), (0, errors.shape[1])])
        return product_of(moved[chosen].sum(axis=0), slopes[chosen].sum(axis=0), given, by_theta)
