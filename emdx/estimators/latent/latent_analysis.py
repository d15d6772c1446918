"""The analysis behind every fit of `fit_latent`: its predictions, its checks and its coefficients."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from emdx.core.arrays import MISSING, Array
from emdx.data.formulas.covariates import Covariate
from emdx.data.long import raters
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.engine.compute.blocks import Block, Blocks
from emdx.engine.compute.namespace import Tensor, short_sum
from emdx.engine.model import floored, posterior
from emdx.errors import DataError, FitWarning
from emdx.estimators.latent.continuous.beyond_limits import within_limits
from emdx.estimators.latent.latent_data import SparseData, TableData, outcomes
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.model_checks.goodness_of_fit import Checker
from emdx.estimators.latent.model_checks.residuals import residual_correlations
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.raters import shrinkable
from emdx.estimators.latent.raters.shrinkage import Shrinkage, prevalences_in
from emdx.estimators.latent.smoothing import smoothed
from emdx.estimators.rows import Rows
from emdx.inference.coefficients import Coefficients
from emdx.inference.estimate import Estimate
from emdx.models.latent_model import LatentModel
from emdx.models.patterns import Patterns, log_states
from emdx.results.analysis import Analysis, Trait, by_row, with_truth
from emdx.results.capabilities import NEEDS, Smoothable

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood
    from emdx.estimators.latent.regression.regression_design import RegressionDesign


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent(Analysis):
    """A latent class model fitted by maximum likelihood.

    It has the methods of every capability that some such model has. `capabilities.UNAVAILABLE` lists those that each of
    its `traits` rules out.
    """

    estimate: LatentEstimate

    @property
    def traits(self) -> tuple[Trait, ...]:
        applies = {
            Trait.SHRUNKEN: self.estimate.shrinkage is not None,
            Trait.CONTINUOUS: self.distribution_checks is not None,
            Trait.REGRESSION: self._problem.design is not None,
            Trait.POOLS: self.study.pooling is not None,
            Trait.CROWD: self.study.crowd,
            Trait.REPEATS: self.study.readings is not None,
            Trait.LATENT: self._problem.design is None,
        }
        return tuple(trait for trait in applies if applies[trait])

    @property
    def _problem(self) -> LatentProblem:
        return self.estimate.problem

    @property
    def _design(self) -> "RegressionDesign":
        assert self._problem.design is not None
        return self._problem.design

    def outcome(self) -> tuple[Any, ...]:
        if self._problem.has_formula("selection"):
            return *super().outcome(), "selection"
        return super().outcome()

    def few_readings(self) -> Iterable[FitWarning]:
        if self.estimate.shrinkage:
            return ()
        return raters.few_readings(self.study, partial(shrinkable.offer, self._problem, self.estimate.covariance))

    def risks(self, table: Table | None) -> Array:
        if self.estimate.shrinkage:
            return self._shrunken_risks(self.estimate.shrinkage, table)
        return self._risks_at(self.estimate.theta, table)

    def _shrunken_risks(self, shrinkage: Shrinkage, table: Table | None) -> Array:
        study, risks = self.study, shrinkage.risks
        if table is not None:
            study = self._problem.specification.recode(table)
            risks = shrinkage.risks_of(study, prevalences_in(self._problem, self.estimate.theta[0]))
        return by_row(study, risks.T) if study.readings is None else with_truth(study, risks.T)

    def _risks_at(self, theta: Array, table: Table | None) -> Array:
        """`risks` at the parameters `theta` (1, parameters)."""
        problem = self._problem
        study = self.study if table is None else problem.specification.recode(table)
        if isinstance(problem.data, TableData) and not study.by_row:
            patterns = Patterns(study.results, study.status, study.group)
            logs = log_states(problem.model, theta, patterns, problem.specification.shared)[0]
            return by_row(study, softmax(logs, axis=0).T)
        rows = problem.rows if table is None else self._new_rows(table, study)
        fitted = None if isinstance(problem.data, TableData) else problem.rows
        risks = with_truth(study, rows.by_row(_row_risks, problem.model, theta, fitted).T)
        if table is None or self.distribution_checks is None:
            return risks
        return within_limits(risks, problem.inspection(theta[0]), study)

    def _new_rows(self, table: Table, study: Study) -> Rows:
        """The rows of new data, which have been coded as `study`, with every column that the model reads."""
        if self.study.crowd:
            return SparseData.of_study(study).rows
        design = self._problem.design
        columns = outcomes(study) if design is None else design.columns(table, study, design.reader.frame(table, study))
        return Rows.loose(columns, len(study.rows), self._problem.specification.shared)

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        if self.study.truth is None and not (self.study.by_row or raters.are_raters(self.study)):
            raise DataError(f"{NEEDS[Smoothable]}. Give truth=, or leave prior= out.")
        return self._risks_at(smoothed(self._problem, self.estimate.theta, prior), table)

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        problem, theta, converged = self._problem.refitted(self.estimate.theta, self._problem.table.with_counts(counts))
        unverified = Patterns(self.study.results, np.full_like(self.study.status, MISSING), self.study.group)
        logs = log_states(problem.model, smoothed(problem, theta, prior), unverified, problem.specification.shared)
        return np.where(converged[:, None], softmax(logs, axis=1)[:, 1], np.nan)

    def log_likelihood(self) -> "LogLikelihood":
        from emdx.engine.log_likelihood import about

        problem, theta = self._problem, self.estimate.theta
        blocks = self._likelihood_blocks()
        blocks = replace(blocks, outside=problem.specification.validation_blocks(blocks))
        coordinates, (names, ancillary) = problem.model.coordinates(theta), problem.free_parameters(theta)
        free, directions = coordinates.kept[0][~ancillary], coordinates.basis()[0][~ancillary]
        shown = list(compress(names, ~ancillary))
        return about(problem.model, blocks, theta[0], free, directions, shown, problem.loglik_offset)

    def _likelihood_blocks(self) -> Blocks:
        """All the subjects, in this process's memory."""
        problem = self._problem
        return problem.for_engine().blocks if isinstance(problem.data, TableData) else problem.rows.all_blocks()

    def goodness_of_fit(self, replicates: int | None, seed: int | None) -> pd.DataFrame:
        return self._checker().goodness_of_fit(replicates, seed)

    def patterns(self) -> pd.DataFrame:
        return self._checker().patterns()

    def residual_correlations(self) -> pd.DataFrame:
        return residual_correlations(self._checker(), self.estimate.converged)

    def _checker(self) -> Checker:
        """The checks of the table of results. It refuses a study whose subjects are not independent."""
        self.require_likelihood("A check by chi-squared", "For a rough one, fit again without survey=.")
        if self.study.clusters is not None:
            raise DataError("These checks assume independent subjects. Fit again without cluster= to see them.")
        return Checker(self._problem, self.estimate.theta)

    def coefficients(self) -> pd.DataFrame:
        # Imported here, since it needs formulaic.
        from emdx.estimators import equations

        estimate, model = self.estimate, self._problem.model
        factor = None if estimate.covariance is None else estimate.covariance.factor[0]
        separating = np.zeros((model.space.size, 0)) if estimate.separating is None else estimate.separating
        return equations.coefficients(self._design.equations(model), estimate.theta[0], factor, separating)

    def linear_coefficients(self) -> Coefficients:
        from emdx.estimators import equations

        return equations.as_linear(self._design.equations(self._problem.model), self.estimate)

    def covariates(self) -> dict[str, Covariate]:
        return {covariate.name: covariate for covariate in self._design.outcome_reader.covariates}

    def at(self, table: Table) -> Estimate:
        return replace(self.estimate, at=self._design.at(table))


def _row_risks(model: LatentModel, theta: Tensor, block: Block) -> Tensor:
    """P(state | row) as (..., states, rows), with any random effect integrated out."""
    return short_sum(model.by_state(posterior(model.log_joint(floored(model, theta), block))[1]))
