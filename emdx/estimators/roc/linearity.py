"""Test whether a score's terms fit its shape in the logistic regressions that correct its ROC curve."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc, softmax

from emdx.core.arrays import MISSING, Array, chunks
from emdx.core.phrases import in_formula, listing, p_in_text
from emdx.data.coding.scores import Score
from emdx.data.formulas.design import Parsed
from emdx.data.table import Table
from emdx.errors import FitWarning
from emdx.estimators.roc.score_estimate import Scores
from emdx.estimators.verification.adjusted import Adjusted
from emdx.models.adjustment import Logit

ALARM = 0.01
"""The p-value below which a score's terms are reported as not fitting."""
_DEGREE = 3
_LEAST_INFORMATION = 5.0
"""The least sum of p (1 - p) over the subjects at which the test is made."""
_FEW_VALUES = 6
"""A score with at most this many values is advised to enter as categories."""
_SPLINE = re.compile(r"df=(\d+), constraints=")


def curved_scores(adjusted: Adjusted, scores: Scores, codings: tuple[Score, ...], table: Table) -> Iterator[FitWarning]:
    """Yield a warning, with a more flexible formula to try, if `_smooth_test` rejects a score's terms."""
    estimate, method = adjusted.estimate, adjusted.method
    texts = {"covariates": method.covariates or "1"} | ({"propensity": method.propensity} if method.propensity else {})
    formulas = {argument: Parsed.of(argument, text, table.names) for argument, text in texts.items()}
    curved: dict[int, dict[str, float]] = {}
    for model, coefficients in estimate.model.split(estimate.theta[0]).items():
        for index in range(len(codings)):
            if len(scores.values[index]) > 2:
                p_value = _smooth_test(adjusted, model, coefficients, scores.ranks[index])
                if p_value < ALARM:
                    curved.setdefault(index, {})[model.name] = p_value
    if curved:
        # A spline that is not enough gives way to a finer one.
        df = max([4, *(int(stated) + 2 for stated in _SPLINE.findall(" + ".join(texts.values())))])
        terms = {
            codings[i].name: _flexible_term(codings[i], scores.values[i], scores.table(i).sum(axis=0), df)
            for i in curved
        }
        remedy = " and ".join(f"{argument}={_with_terms(f, terms, table)!r}" for argument, f in formulas.items())
        faults = (
            f"{codings[index].name} in the model of {name} ({p_in_text(p)})"
            for index, models in curved.items()
            for name, p in models.items()
        )
        yield FitWarning(
            "nonlinear",
            f"The terms in {listing(faults)} miss its shape, as happens with a skewed marker, so the correction may "
            f"be far off. Fit again with {remedy}.",
        )


def _smooth_test(adjusted: Adjusted, model: Logit, coefficients: Array, ranks: Array) -> float:
    """The p-value of Neyman's smooth test: the score test for adding a cubic in the score's rank to a regression.

    No outlier or unit can sway a rank. Subjects are ranked by their proportion of the information, p (1 - p), so that
    no added term rests on a few events. The variance is the model's for independent subjects, and otherwise that of the
    sampling design. It returns 1 if there is too little information, or the cubic adds nothing new.
    """
    rows = adjusted.estimate.rows
    status = rows.column("status")
    outcome = status if model.name == "disease" else (status != MISSING).astype(int)
    used = np.flatnonzero((outcome != MISSING) & (rows.weights > 0))
    columns = [rows.column(key)[:, used] for key in model.designs if key != "effects"]
    design = np.vstack([np.ones(len(used)), *columns])
    counts = rows.weights[used]
    ranks = ranks[used]
    fitted = softmax(np.pad(coefficients @ design, [(1, 0), (0, 0)]), axis=0)[1:]
    residuals = (outcome[used] == np.arange(1, model.outcomes)[:, None]) - fitted
    by_value = np.bincount(ranks, counts * (fitted * (1 - fitted)).sum(axis=0))
    if by_value.sum() < _LEAST_INFORMATION:
        return 1.0
    # Each value's midrank, weighted by information and scaled to (-1, 1).
    position = (2 * np.cumsum(by_value) - by_value) / by_value.sum() - 1
    wider = np.vstack([design, np.vander(position, _DEGREE + 1)[ranks, :-1].T])
    gradient = (counts * residuals) @ wider.T
    if rows.sampling.has_likelihood:
        variance = sum(_information(fitted[:, part], wider[:, part], counts[part]) for part in chunks(len(used), 64))
    else:
        influence = np.zeros((1, gradient.size, rows.size))
        influence[0][:, used] = (residuals[:, None] * wider).reshape(-1, len(used))
        covariance_factor = rows.sampling.covariance_factor(influence)[0]
        variance = covariance_factor @ covariance_factor.T
    added = np.tile(np.arange(len(wider)) >= len(design), len(fitted))
    units = np.sqrt(np.diagonal(variance)) + 1e-150
    variance = variance / units / units[:, None]
    gradient = gradient.ravel() / units
    # The efficient score U of the added terms, and its variance V, with the model's own terms projected out. The
    # statistic U' V^+ U is chi-squared on the rank of V.
    overlap = variance[added][:, ~added] @ np.linalg.pinv(variance[~added][:, ~added], 1e-13, hermitian=True)
    values, vectors = np.linalg.eigh(variance[added][:, added] - overlap @ variance[~added][:, added])
    kept, left = values > 1e-7, gradient[added] - overlap @ gradient[~added]
    return float(chdtrc(kept.sum(), ((left @ vectors[:, kept]) ** 2 / values[kept]).sum())) if kept.any() else 1.0


def _information(fitted: Array, design: Array, counts: Array) -> Array:
    """A multinomial logit's Fisher information, whose block (i, j) is the sum of count p_i (1[i = j] - p_j) x x'."""
    return np.block(
        [
            [(counts * p * ((i == j) - q) * design) @ design.T for j, q in enumerate(fitted)]
            for i, p in enumerate(fitted)
        ]
    )


def _flexible_term(coding: Score, values: Array, counts: Array, df: int) -> str:
    """A formula's term for a score: categories if it has few values, or else a natural spline with `df` columns.

    The spline is of the logarithm (or of arcsinh, for a score of both signs) if that is less skewed.
    """
    name = in_formula(coding.name)
    if len(values) <= max(_FEW_VALUES, df + 1):
        return f"C({name})"
    values = coding.in_formulas(values)
    candidates = {name: values}
    if values.min() > 0:
        candidates[f"np.log({name})"] = np.log(values)
    elif values.min() == 0:
        shift = float(f"{np.unique(values)[1]:.1g}")
        candidates[f"np.log({name} + {shift!r})"] = np.log(values + shift)
    elif values.max() < 0:
        candidates[f"np.log(-{name})"] = np.log(-values)
    else:
        unit = float(f"{np.median(np.abs(values)):.1g}")
        candidates[f"np.arcsinh({name} / {unit!r})"] = np.arcsinh(values / unit)
    best = min(candidates, key=lambda text: abs(_skewness(candidates[text], np.maximum(counts, 0))))
    return f"cr({best}, df={df}, constraints='center')"


def _skewness(values: Array, counts: Array) -> float:
    centred = values - np.average(values, weights=counts)
    return np.average(centred**3, weights=counts) / np.average(centred**2, weights=counts) ** 1.5


def _with_terms(formula: Parsed, terms: Mapping[Any, str], table: Table) -> str:
    """The user's formula, with these terms in place of any in those scores alone."""
    replaced = [term for name in terms for term in formula.terms_within(table.spellings(name, formula.variables))]
    return " + ".join([*terms.values(), *formula.written(without=replaced)])
