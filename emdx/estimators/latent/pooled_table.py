"""The table of one test's results, pooled over the groups and covariates, which gives the overall prevalence.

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


def pooled_problem(
    problem: LatentProblem, group: int | None = None, standard: Array | None = None
) -> LatentProblem | None:
    """The problem of the pooled table; None if there is nothing to pool, or pooling would not be valid.

    It needs one discrete test of a constant accuracy that is known or validated, and no truth, since who was verified
    could depend on the group. So could a missing result, so each group's results are weighted up to its size. That
    cannot be done for covariates. Given a `group`, the table has that group's subjects alone. Given the groups'
    proportions of a `standard` population, they are weighted to those in place of their own sizes.
    """
    study = problem.study
    if len(study.tests) > 1 or study.by_row or study.verified or (study.groups == 1 and problem.design is None):
        return None
    tested = study.counts * (study.results[:, 0] != MISSING)
    complete = bool((tested == study.counts).all())
    if problem.has_formula("accuracy") or (problem.design is not None and not complete):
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
