"""From a study of raters to the `Fit` of `shrink=True`."""

from collections.abc import Callable, Iterator

import numpy as np

from emdx.control import Control
from emdx.engine.compute.backends import CPU
from emdx.errors import FitWarning
from emdx.estimators import common
from emdx.estimators.latent.checks import CHECKS, nearly_flat
from emdx.estimators.latent.conclusion import catalogue_for
from emdx.estimators.latent.latent_analysis import Latent
from emdx.estimators.latent.latent_data import SparseData
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.raters.crowd_covariance import is_exact
from emdx.estimators.latent.raters.shrinkage import Shrinkage, prevalences_in, shrunken
from emdx.estimators.latent.specification import Specification
from emdx.models.parts.prevalence import Prevalence
from emdx.report.descriptions import of_latent, of_shrinkage
from emdx.results.fit import Fit

_HALF_AN_ERROR = 0.5
"""A bias of this many standard errors brings a 95% interval's coverage down to 92%."""


def shrunken_fit(specification: Specification, control: Control, report: Callable[[float], None]) -> Fit:
    """The empirical Bayes fit of a study that `require_shrinkable` has passed."""
    study = specification.study
    problem = LatentProblem(specification, specification.model(), SparseData.of_study(study), control)
    end = shrunken(problem, report)
    search = {"steps": end.steps, "starts": end.starts, "starts_at_best": end.starts_at_best}
    estimate = LatentEstimate(problem, end.theta, converged=end.converged, shrinkage=end.shrinkage, **search)  # type: ignore[arg-type]
    record = of_latent.ConvergenceRecord(
        **search,
        starts_failed=0,
        loglik=end.loglik,
        n_params=end.n_params,
        nodes=1,
        converged=end.converged,
        exact=is_exact(study),
    )
    analysis = Latent(
        study=study,
        catalogue=catalogue_for(specification, shared_accuracy=True),
        estimate=estimate,
        standard=specification.standard,
        description=of_shrinkage.description(specification, record, end.shrinkage.shapes),
        control=control,
    )
    warnings = [warning for check in CHECKS for warning in check(estimate)]
    warnings += _undetermined(estimate, end.shrinkage)
    warnings += _small_groups(estimate, end.shrinkage)
    details = {"iterations": end.steps, "starts": end.starts, "starts_at_best": end.starts_at_best}
    return common.finished(
        analysis, end.loglik, end.n_params, warnings, Fit, converged=end.converged, devices=(CPU,), **details
    )


def _undetermined(estimate: LatentEstimate, shrinkage: Shrinkage) -> Iterator[FitWarning]:
    """Yield a warning if the hyperparameters' information is singular, or hardly determines a prevalence."""
    if not estimate.converged:
        return
    problem = estimate.problem
    if np.isnan(shrinkage.factor).any():
        yield common.singular("These data leave some parameters open. Try fewer states.")
        return
    places = np.arange(problem.model.space.size)[problem.model.find(Prevalence)[1]]
    errors = np.linalg.norm(shrinkage.factor[places], axis=1)
    subjects = np.tile(np.bincount(problem.study.group, problem.study.counts), problem.study.states)
    if (flat := places[(errors > 0.1) & (errors * np.sqrt(subjects) > 4)]).size:
        yield nearly_flat(estimate, flat)


def _small_groups(estimate: LatentEstimate, shrinkage: Shrinkage) -> Iterator[FitWarning]:
    """Yield a warning if the penalty, half a subject in each state of each group, moves the overall prevalence."""
    problem, study = estimate.problem, estimate.problem.study
    if study.groups == 1 or not estimate.converged:
        return
    prevalences = prevalences_in(problem, estimate.theta[0])
    factor = shrinkage.factor[problem.model.find(Prevalence)[1]].reshape(*prevalences.shape, -1)
    of_overall = np.einsum("g,sgk->sk", np.bincount(study.group, study.counts) / study.subjects, factor)
    # To first order, a penalty moves the estimates by their covariance times its gradient.
    moves = of_overall @ np.einsum("sg,sgk->k", 0.5 / prevalences, factor)
    if (np.abs(moves) > _HALF_AN_ERROR * np.linalg.norm(of_overall, axis=1)).any():
        yield FitWarning(
            "small_groups",
            f"shrink=True adds half a subject to each state in each of the {study.groups} groups. Here that biases the "
            "overall prevalence, and its interval does not allow for it. For that figure, fit again without "
            "population=.",
        )
