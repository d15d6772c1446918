"""The table of results, pooled over the groups and covariates, which gives the overall prevalence.

The average of the groups' prevalences is biased when some are held at 0 or 1, since their chance errors then cannot
cancel. The pooled table follows the same model with one prevalence, which is that average, and has no such bias.
"""

from dataclasses import replace

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.engine.compute.backends import NUMPY
from emdx.estimators.latent.identifiability import is_identified
from emdx.estimators.latent.latent_data import TableData
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.specification import Specification


def can_be_pooled(problem: LatentProblem) -> bool:
    """Whether there are groups or covariates to pool over, and the pooled table follows the same model.

    That needs discrete tests of a constant accuracy, and no truth, since who was verified could depend on the group.
    """
    study = problem.study
    if study.by_row or study.crowd or study.verified or (study.groups == 1 and problem.design is None):
        return False
    return not problem.has_formula("accuracy") and not problem.specification.extra_parts


def pooled_problem(
    problem: LatentProblem, group: int | None = None, standard: Array | None = None
) -> LatentProblem | None:
    """The problem of the pooled table of one that `can_be_pooled`; None if that table does not identify the model.

    A missing result could depend on the group, so each group's results are weighted up to its size. That cannot be
    done for covariates, or for several tests, which then have no such problem either.

    Given a `group`, the table has that group's subjects alone. Given the groups' proportions of a `standard`
    population, they are weighted to those in place of their own sizes.
    """
    study = problem.study
    tested = study.counts * (study.results != MISSING).all(axis=1)
    complete = bool((tested == study.counts).all())
    if not complete and (problem.design is not None or len(study.tests) > 1):
        return None
    ungrouped = replace(study, grouping=None, group=np.zeros_like(study.group))
    specification = replace(problem.specification, study=ungrouped, backend=NUMPY, devices=())
    if not is_identified(specification):
        return None
    data = TableData.of(specification)
    if group is not None:
        data = data.with_sampling(data.sampling.reweighted(1.0 * (study.group == group)))
    elif standard is not None or not complete:
        sizes = np.bincount(study.group, study.counts) if standard is None else standard
        upweights = sizes / np.bincount(study.group, tested)
        factors = upweights[study.group] * (tested > 0) * tested.sum() / sizes.sum()
        data = data.with_sampling(data.sampling.reweighted(factors))
    return LatentProblem(specification, specification.model(), data, problem.control)


def accuracy_is_given(specification: Specification) -> bool:
    """Whether every test is known or validated in every state. If not, the groups help to estimate its accuracy."""
    panels = specification.validation
    validated = set() if panels is None else set(zip(panels.tests.tolist(), panels.states.tolist(), strict=True))
    estimated = {(test, state) for state in range(specification.study.states) for test in specification.free(state)}
    return estimated <= validated
