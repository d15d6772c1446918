"""Many simulated studies of one latent model, each fitted as `fit_latent` would fit it, but all in one batch."""

from dataclasses import replace

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.engine.maximise import maximise
from emdx.estimators.latent import diagnostics, search
from emdx.estimators.latent.table_estimate import TableEstimate
from emdx.inference.estimate import Estimate
from emdx.inference.sampling.independent import Sampling


def fitted_afresh(template: Estimate, counts: Array) -> TableEstimate:
    """`counts` is (studies, the template's patterns). A study that `fit_latent` would refuse is not usable."""
    assert isinstance(template, TableEstimate)
    batch = replace(template, sampling=Sampling(counts), covariance_factor=None)
    control = template.control
    starts = search.starts_for(template.specification, template.model, search.STARTS, control.seed)
    studies = np.arange(len(counts))
    maxima = maximise(
        batch.problem(), np.tile(starts, (len(counts), 1)), studies.repeat(len(starts)), control, handover=48
    )
    best = studies * len(starts) + search.best_of(
        *(by_start.reshape(len(counts), -1) for by_start in (maxima.loglik, maxima.converged))
    )
    batch = replace(batch, theta=maxima.theta[best], usable=maxima.converged[best] & _accepted(template, counts))
    return batch.ordered().with_precision("sem")[0]


def _accepted(template: TableEstimate, counts: Array) -> Array:
    specification, study = template.specification, template.specification.study
    applied = (counts @ (study.results != MISSING) > 0).all(axis=1)
    # What is identified depends only on which results were seen, and which of those were followed up.
    kinds = np.unique(
        np.where(np.isin(np.arange(len(study.tests)), list(specification.known)), study.results >= 0, study.results),
        axis=0,
        return_inverse=True,
    )[1].ravel()
    seen = counts @ (kinds[:, None] == np.arange(kinds.max() + 1)) > 0
    _, first, design = np.unique(seen, axis=0, return_index=True, return_inverse=True)
    identified = [
        diagnostics.is_identified(replace(specification, study=replace(study, counts=counts[i]))) for i in first
    ]
    return applied & np.array(identified)[design.ravel()]
