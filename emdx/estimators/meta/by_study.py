"""What a meta-analysis says of each study: its own and its shrunken estimates, its weight, and its influence."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from emdx.core.arrays import Array, Margin
from emdx.data.meta_tables import CELLS, MetaTables
from emdx.engine.newton import Derivatives, ascend
from emdx.estimators.meta.meta_design import EQUATIONS
from emdx.estimators.meta.meta_estimate import MetaEstimate
from emdx.estimators.meta.search import MANY_STUDIES
from emdx.inference import measures
from emdx.inference.estimate import Likelihood
from emdx.inference.likelihood_ratio.profile import profiled
from emdx.inference.quantity import Key, Quantity
from emdx.inference.request import critical_value
from emdx.inference.textbook.binomial import clopper_pearson
from emdx.models.meta import cells, one_table
from emdx.models.meta.bivariate import StudyPosteriors, as_matrix

_AS_PUBLISHED = [0, 2, 1, 3, 4, 5]
"""The counts are shown as TP, FP, FN and TN, which is RevMan's order."""


class _OwnTables(Likelihood):
    """Each table's own likelihood, as one of a batch. A margin's cells are one probability and its complement."""

    space = one_table.SPACE

    def __init__(self, counts: Array, reference: tuple[float, float]) -> None:
        self.counts, self.reference = counts, reference
        with np.errstate(all="ignore"):
            self.maximum = ascend(self.derivatives, one_table.starts(counts, reference), self.space).theta

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return one_table.derivatives(self.counts[:, replicate], self.reference, theta)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        chosen = np.eye(6)[2 * margin.tests[0] :][:2]
        return theta @ chosen.T, np.broadcast_to(chosen, (len(theta), 2, 6))


def own_estimates(estimate: MetaEstimate, level: float | None = None) -> Array:
    """Each table's own sensitivity and specificity, with limits if there is a `level`: (3, 2, rows).

    A complete table against a gold standard has exact limits. Any other is corrected, and has those of its profile. An
    estimate is NaN if the table does not determine it.
    """
    counts, reference = estimate.model.counts, estimate.model.reference
    right, tested = np.swapaxes(cells.right_and_tested(counts), 0, 1)
    with np.errstate(all="ignore"):
        found = np.array([right / tested, *clopper_pearson(right, tested, level or 0.95)])
    if len(rows := np.flatnonzero(corrected_rows(estimate))):
        likelihood = _OwnTables(counts[:, rows], reference)
        in_states = likelihood.maximum[:, 4:].T
        # Unverified subjects with a result that no verified one has could be in either state.
        open_cells = ((counts[4:, rows] > 0) & (counts[:2, rows] + counts[2:4, rows] == 0)[: len(counts) - 4]).any(
            axis=0
        )
        found[:, :, rows] = np.nan
        found[0][:, rows] = points = np.where((in_states > 1e-9) & ~open_cells, likelihood.maximum[:, 0:4:2].T, np.nan)
        if level:
            first = partial(measures.prevalence, state=0)
            quantities = [Quantity(Key(name), (Margin((place,), (2,)),), first) for place, name in enumerate(EQUATIONS)]
            found[1:, :, rows] = profiled(likelihood, quantities, points, critical_value(level))[:2]
    return found


def median_prevalence(estimate: MetaEstimate) -> float:
    """The median of the studies' own prevalences, to two significant digits, and kept off 0 and 1."""
    counts = estimate.model.summed(estimate.model.counts)
    fitted = estimate.model.imputed(estimate.theta).given.prevalences
    prevalences = counts[:2].sum(axis=0) / counts.sum(axis=0) if fitted is None else fitted
    return float(f"{np.clip(np.median(prevalences), 0.001, 0.99):.2g}")


def corrected_rows(estimate: MetaEstimate) -> Array:
    """A mask of the tables whose own estimates are not their plain proportions."""
    return (estimate.model.counts[4:].sum(axis=0) > 0) | (estimate.model.reference != cells.PERFECT)


def _weights(estimate: MetaEstimate, imputed: StudyPosteriors, tests: Array) -> Array:
    """Each row's study's percentage weights (2, rows) in the summary point of its test (Burke et al., 2018).

    If I is one study's information on the coefficients, V the inverse of their sum, and c gives a logit, that is
    c'V I V c / c'V c. A study's I is X'WX - X'WL (1 + L'WL)^-1 L'WX, where W is that of its logits given its effects.
    """
    model, loadings = estimate.model, imputed.given.loadings[0]
    information = as_matrix(imputed.terms.information, len(imputed.terms.gradient))[0]
    information = (information * model.of_rows(imputed.integral.probabilities[0])).sum(axis=-2).transpose(2, 0, 1)
    if model.has_prevalences:
        across = information[:, :2, 2:]
        information = information[:, :2, :2] - across @ across.mT / np.maximum(information[:, 2:, 2:], 1e-9)
    values, vectors = np.linalg.eigh(information)
    information = (vectors * np.maximum(values, 1e-12)[:, None]) @ vectors.mT
    design = np.einsum("ij,tr->rijt", np.eye(2), model.design).reshape(len(tests), 2, -1)

    def by_study(left: Array, right: Array) -> Array:
        return np.moveaxis(model.summed(np.moveaxis(left.mT @ information @ right, 0, -1)), -1, 0)

    shared = by_study(loadings, design)
    of_studies = by_study(design, design) - shared.mT @ np.linalg.solve(
        np.eye(2) + by_study(loadings, loadings), shared
    )
    directions = np.linalg.solve(of_studies.sum(axis=0), np.kron(np.eye(2), estimate.points))
    shares = np.einsum("ck,gcd,dk->gk", directions, of_studies, directions).reshape(model.studies, 2, -1)
    return 100 * (shares / shares.sum(axis=0))[model.study, :, tests].T


def studies(estimate: MetaEstimate, tables: MetaTables, level: float) -> pd.DataFrame:
    """The table of `MetaFit.studies`."""
    imputed, model = estimate.model.imputed(estimate.theta), estimate.model
    probabilities = model.of_rows(imputed.integral.probabilities)
    shrunken = [
        expit((probabilities * logits).sum(axis=1)[0]) for logits in imputed.given.logits(imputed.integral.effects)
    ]
    own, weights = own_estimates(estimate, level), _weights(estimate, imputed, tables.test)
    columns: dict[str, object] = _labels(tables, tables.study, tables.test)
    columns |= {CELLS[cell]: tables.counts[cell].astype(int) for cell in _AS_PUBLISHED[: len(tables.counts)]}
    for place, name in enumerate(EQUATIONS):
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), own[:, place], strict=True))
        columns |= {f"shrunken_{name}": shrunken[place], f"{name}_weight": weights[place]}
    return pd.DataFrame(columns)


def _labels(tables: MetaTables, studies: Array, tests: Array) -> dict[str, object]:
    return {
        "study": pd.Series([tables.study_labels[study] for study in studies], dtype=object),
        "test": pd.Series([tables.test_labels[test] for test in tests], dtype=object),
    }


def influence(estimate: MetaEstimate, tables: MetaTables) -> pd.DataFrame:
    """The table of `MetaFit.influence`. With over `MANY_STUDIES`, one Newton step stands in for each refit."""
    model, factor = estimate.model, estimate.maximum.factor[0]
    covariance, by_one_step = factor @ factor.T, model.studies > MANY_STUDIES
    if by_one_step:
        theta = estimate.theta - model.study_scores(estimate.theta).T @ covariance
    else:
        theta = estimate.refitted(1 - np.eye(model.studies))
    parts = []
    for test in range(len(tables.test_labels)):
        logits, (centre, of_logits) = theta @ estimate.to_logits(test).T, estimate.logits(test)
        # An infinite logit stays so, and its moves mean nothing.
        moves = (logits - centre) * (estimate.accuracy(test) % 1 > 0)
        with np.errstate(all="ignore"):
            distances = (moves @ np.linalg.pinv(np.nan_to_num(of_logits)) * moves).sum(axis=1) + 0 * of_logits.sum()
        columns = _labels(tables, np.arange(model.studies), np.full(model.studies, test))
        parts.append(
            pd.DataFrame(columns | dict(zip(EQUATIONS, expit(logits).T, strict=True))).assign(cooks_distance=distances)
        )
    table = pd.concat(parts, ignore_index=True)
    table.attrs["one_step"] = by_one_step
    return table
