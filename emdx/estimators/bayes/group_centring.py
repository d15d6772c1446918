"""The `Centring` of each term whose effects NUTS samples, from the design and then from a pilot run."""

import numpy as np

from emdx.core.arrays import Array
from emdx.data.unique_rows import unique_rows
from emdx.engine.compute.namespace import sum_by
from emdx.engine.model import posterior
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.models import logit
from emdx.models.centring import Centring, Overlap, Term, terms_of, uncentred

_STEP = 0.01


def non_centred(model: BayesModel) -> list[Centring]:
    """Each term's centring with a precision of 0."""
    terms, centrings = list(terms_of(model.posterior)), []
    for index, term in enumerate(terms):
        subjects = model.subjects.seen()
        group, size = subjects.columns[term.column].astype(int), len(model.groupings[term.column].labels)
        shares = subjects.counts / np.bincount(group, subjects.counts)[group]
        design = sum_by(shares * logit.with_intercept(subjects.columns[term.formula.part.key]), group, size)
        overlaps = []
        for earlier in (earlier for earlier in terms[:index] if earlier.of_formula == term.of_formula):
            pairs, places = unique_rows([group, subjects.columns[earlier.column].astype(int)])
            overlaps.append(Overlap(pairs[:, 0], pairs[:, 1], np.bincount(places, shares)))
        zeros = np.zeros((term.spreads.stop - term.spreads.start, size))
        centrings.append(Centring(zeros, zeros, design, overlaps))
    return centrings


def fitted(model: BayesModel, plain: list[Centring], points: Array) -> list[Centring]:
    """The `plain` centrings with each group's normal approximation, averaged over a pilot's `points`.

    A term stays non-centred if another is nested in it, since that one's effects then come between it and the data.
    """
    terms, centrings = list(terms_of(model.posterior)), []
    predictors, values = uncentred(model.posterior, points, model.shared, plain)[2], model.posterior.values(points)
    for index, (term, centring) in enumerate(zip(terms, plain, strict=True)):
        place = len(centring.overlaps)
        later = (plain[i] for i in range(index + 1, len(terms)) if terms[i].of_formula == term.of_formula)
        if any((finer.overlaps[place].share > 1 - 1e-9).all() for finer in later):
            centrings.append(centring)
            continue
        slope, precision = _derivatives(model, term, values)
        precision = np.maximum(np.nan_to_num(np.median(precision, axis=0)), 0)
        mean = np.median(predictors[index] + np.nan_to_num(slope) / np.maximum(precision, 1e-3), axis=0)
        centrings.append(centring._replace(precision=precision, mean=mean))
    return centrings


def _derivatives(model: BayesModel, term: Term, values: Array) -> tuple[Array, Array]:
    """The slope and the information (points, kinds of effect, groups) of each group's log-likelihood in its predictor.

    They are central differences. Every group is moved at once, since each has its own rows.
    """
    subjects, size = model.subjects.seen(), len(model.groupings[term.column].labels)
    block, group = subjects.block(model.shared), subjects.columns[term.column].astype(int)

    def logliks(kind: int, step: float) -> Array:
        moved, first = values.copy(), term.effects.start + kind * size
        moved[:, first : first + size] += step / values[:, [term.spreads.start + kind]]
        with np.errstate(all="ignore"):
            return sum_by(subjects.counts * posterior(model.posterior.log_states(moved, dict(block)))[0], group, size)

    kinds, here = range(term.spreads.stop - term.spreads.start), logliks(0, 0)[:, None]
    up, down = (np.stack([logliks(kind, step) for kind in kinds], axis=1) for step in (_STEP, -_STEP))
    return (up - down) / (2 * _STEP), (2 * here - up - down) / _STEP**2
