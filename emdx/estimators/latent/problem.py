"""A latent class model with its data: all that is known before any parameter has been estimated."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import xlogy

from emdx.control import Control
from emdx.core.arrays import Array
from emdx.data.study import Study
from emdx.engine import information, sandwich
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Block
from emdx.engine.matrices import inverse_root
from emdx.engine.maximise import maximise
from emdx.engine.problem import Problem
from emdx.engine.sem import Variances, variances_at
from emdx.engine.space import Coordinates
from emdx.estimators.latent.inspection import Inspection, some_rows
from emdx.estimators.latent.latent_data import LatentData, RowData, SparseData, TableData, outcomes, validation_meat
from emdx.estimators.latent.specification import Specification
from emdx.estimators.latent.tabulation import DirectTables, ParameterCovariance, RaterTables, Tabulation
from emdx.estimators.rows import Rows
from emdx.models.latent_model import LatentModel
from emdx.models.patterns import log_by_state

if TYPE_CHECKING:
    from emdx.estimators.latent.regression.regression_design import RegressionDesign


class Refits(NamedTuple):
    """A `problem` with a batch of replicates, each one's maximum `theta`, and whether each `converged`."""

    problem: "LatentProblem"
    theta: Array
    converged: Array


@dataclass(frozen=True, eq=False)
class LatentProblem:
    """What is to be maximised. `search.py` finds its maximum, and `identifiability.py` checks that it has one.

    Wherever a method takes `theta`, that is (batch, parameters).

    Attributes:
        specification: The study, and what the arguments say of its tests.
        model: The likelihood, as a product of parts.
        data: The patterns or rows that the likelihood is a sum over.
        control: The settings of the search.
        design: The design matrices of its formulas, or None if it has none.
        passes: With formulas, a cache of the sums over the rows. It is pickled with the fit, so that one from a job of
            several processes can still give its estimates.
    """

    specification: Specification
    model: LatentModel
    data: LatentData
    control: Control
    design: "RegressionDesign | None" = None
    passes: dict[Any, Any] = field(default_factory=dict, repr=False)
    reports_sem: ClassVar[bool] = True
    """Whether its complete information is the true one, so that the fraction that is missing means something."""

    @classmethod
    def of(cls, specification: Specification, control: Control) -> "LatentProblem":
        """The problem with no formula, on the most compact data that can hold the study."""
        study, model = specification.study, specification.model()
        data: LatentData
        if study.crowd:
            data = SparseData.of_study(study)
        elif study.by_row:
            data = RowData.of(specification, model, outcomes(study), control)
        else:
            data = TableData.of(specification)
        return cls(specification, model, data, control)

    @property
    def study(self) -> Study:
        return self.specification.study

    @property
    def table(self) -> TableData:
        """Its data, for a caller that needs them to be a table."""
        assert isinstance(self.data, TableData)
        return self.data

    @property
    def rows(self) -> Rows:
        """Its rows, for a caller that needs subject-level data."""
        assert isinstance(self.data, RowData)
        return self.data.rows

    def has_formula(self, key: str) -> bool:
        """Whether "accuracy" or "selection" has a formula."""
        return self.design is not None and key in self.design.designs

    def for_engine(self) -> Problem:
        """The model and the data as the engine takes them. Rows that are alike may have been pooled."""
        poolable = self.design is None and self.model.backend == NUMPY
        return (self.data.pooled if poolable else self.data).for_engine(self.specification, self.model)

    def with_nodes(self, nodes: int) -> "LatentProblem":
        """The same problem with its random effect integrated on this many quadrature nodes."""
        return replace(self, model=(self.design or self.specification).model(nodes))

    def on_numpy(self) -> "LatentProblem":
        """The same problem on NumPy, for a single pass that would not repay compiling it."""
        return replace(self, model=replace(self.model, backend=NUMPY))

    def tabulation(self, at: Rows | None = None, separated: bool = False) -> Tabulation:
        """Its tables as functions of the parameters. The arguments are those of `AveragedTables`, for a regression."""
        if self.design is None:
            return (RaterTables if isinstance(self.data, SparseData) else DirectTables)(self.specification, self.model)
        from emdx.estimators.latent.regression.averaged_tables import AveragedTables

        assert isinstance(self.data, RowData)
        varying = self.has_formula("accuracy")
        return AveragedTables(self.specification, self.model, self.data, varying, self.passes, at, separated)

    @property
    def loglik_offset(self) -> float:
        """What is added to the model's log-likelihood to give the one that users see.

        Theirs is conditional on the populations' sizes n_g, which takes off sum n_g log(n_g / n) where those are
        modelled. It is also the density of any continuous tests in their own units, which adds a log-Jacobian.
        """
        study = self.study
        if not self._models_the_sizes:
            return study.log_jacobian
        sizes = study.group_sizes
        return study.log_jacobian - float(xlogy(sizes, sizes / sizes.sum()).sum())

    @property
    def n_params(self) -> int:
        """The number of free parameters, without the populations' proportions, since their sizes are given."""
        return self.model.space.dimension - (self.study.groups - 1 if self._models_the_sizes else 0)

    @property
    def _models_the_sizes(self) -> bool:
        return any(parameter.ancillary for parameter in self.model.parameters)

    def free_parameters(self, theta: Array) -> tuple[list[str], Array]:
        """The names of the free coordinates at `theta`, and a mask of those that are ancillary."""
        free = {index: self.model.parameters[index] for index in self.model.coordinates(theta).kept[0].tolist()}
        of_coefficients = self.design.coefficient_names(self.model) if self.design else {}
        names = [of_coefficients.get(index) or self.specification.name(parameter) for index, parameter in free.items()]
        return names, np.array([parameter.ancillary for parameter in free.values()])

    def covariance(
        self, theta: Array, method: str, last_pass: information.Louis | None = None, separating: Array | None = None
    ) -> tuple[ParameterCovariance, Variances]:
        """The covariance of the parameters at a maximum, and the same in free coordinates with SEM's diagnostics.

        The arguments are those of `variances_at`. The sandwich's meat follows the sampling design.
        """
        coordinates, problem = self.model.coordinates(theta), self.for_engine()
        meat = self.meat(theta) if method == "sandwich" else None
        tolerance = self.control.tolerance
        variances = variances_at(problem, theta, coordinates, method, tolerance, meat, last_pass, separating)
        covariance = ParameterCovariance(
            factor=coordinates.expand(variances.covariance_factor.mT).mT,
            bread=None if meat is None else variances.bread,
            fraction_missing=float(variances.fraction_missing[0]),
            singular=bool(variances.singular[0]),
        )
        return covariance, variances

    def meat(self, theta: Array) -> Array:
        """The covariance of the total score in the free coordinates, under the sampling design."""
        coordinates, problem = self.model.coordinates(theta), self.data.for_engine(self.specification, self.model)
        of_subjects = self.data.sampling.meat(
            problem, information.row_scores, theta, coordinates.kept, coordinates.dropped
        )
        return of_subjects + validation_meat(problem, theta, coordinates)

    def score_products(self, theta: Array, coordinates: Coordinates) -> Array:
        """The sum of s s' over the subjects' scores s, whatever their clusters: the empirical information."""
        # A table is small, so on JAX a boundary need compile nothing more.
        problem = (self.on_numpy() if isinstance(self.data, TableData) else self).for_engine()
        of_subjects = sandwich.by_subject(problem, information.row_scores, theta, coordinates.kept, coordinates.dropped)
        return (of_subjects + validation_meat(problem, theta, coordinates))[0]

    def released_factor(self, theta: Array, reach: float) -> Array:
        """A factor of the free coordinates' covariance, in which those on a boundary are not held fixed.

        It is the inverse of the empirical information, plus (g / reach)^2 on the diagonal for each coordinate on a
        boundary, where g is the log-likelihood's slope there. So that slope alone would leave a standard error over
        which the log-likelihood falls by `reach`.
        """
        coordinates = self.model.coordinates(theta)
        on_boundary = coordinates.room(theta)[0] == 0
        slope = information.in_coordinates(self.for_engine(), theta, np.zeros(1, dtype=int), coordinates).gradient[0]
        return inverse_root(self.score_products(theta, coordinates) + np.diag((on_boundary * slope / reach) ** 2))

    def refitted(self, theta: Array, data: LatentData) -> Refits:
        """The maxima for a batch of other data, each started near the study's own maximum `theta`."""
        problem = replace(self, data=data)
        starts = self.model.off_the_boundary(theta).repeat(data.batch, axis=0)
        maxima = maximise(problem.for_engine(), starts, np.arange(data.batch), self.control, data.refit_handover)
        return Refits(problem, problem.tabulation().ordered(maxima.theta), maxima.converged)

    def revalidated(self, replicates: int, rng: np.random.Generator, accuracy: Array | None = None) -> "LatentProblem":
        """The problem with any validation counts drawn again for each replicate, at their own or another `accuracy`."""
        if (validation := self.specification.validation) is None:
            return self
        redrawn = validation.redrawn(replicates, rng, accuracy)
        return replace(self, specification=replace(self.specification, validation=redrawn))

    def bootstrap(self, theta: Array, replicates: int, rng: np.random.Generator) -> Iterator[Refits]:
        """Refits to bootstrap samples of the subjects and of any validation counts, in batches."""
        for data in self.data.bootstrap(self.model, replicates, rng):
            yield self.revalidated(data.batch, rng).refitted(theta, data)

    @cached_property
    def _inspected_rows(self) -> tuple[Array, Block]:
        """The indices of the rows that an `Inspection` looks at, and those rows as one block."""
        chosen = some_rows(self.study)
        block = self.rows.blocks.gathered(chosen)
        block.pop("patterns", None)
        return chosen, block

    def inspection(self, point: Array) -> Inspection:
        """The continuous tests' values beside their distributions at one `point` (parameters,)."""
        free = self.model.space.coordinates(point[None])
        directions = free.basis()[0][free.room(point[None])[0] > 0]
        log_states = partial(log_by_state, self.model)
        return Inspection(self.specification, *self._inspected_rows, log_states, point, directions)
