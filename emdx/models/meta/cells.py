"""The log-likelihood of a published table, given the test's accuracy in that study.

A table's counts are in the order TP, FN, FP, TN, and then any unverified positives and negatives. The coordinates are
the sensitivity, the specificity and, where it does not factor out, the prevalence.

Arrays of values end in the axes (nodes, rows), and counts are (cells, rows).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from emdx.core.arrays import Array

PERFECT = (1.0, 1.0)
_NEVER = 1e-100
_POSITIVE = np.array([1, 0, 1, 0, 1, 0], dtype=bool)[:, None, None]
"""Which cells have a positive test."""


class TableTerms(NamedTuple):
    """Each row's log-likelihood, its `gradient` by coordinate, and minus its Hessian by pair of coordinates.

    The `information` leaves out the pairs for which it is 0, and has each other pair in both orders.
    """

    value: Any
    gradient: list[Array]
    information: dict[tuple[int, int], Array]


def log_binomial_coefficients(counts: Array) -> float:
    """The constant of complete tables' likelihood, given their numbers of the diseased and the healthy."""
    return float(gammaln(counts[0:4:2] + counts[1:4:2] + 1).sum() - gammaln(counts[:4] + 1).sum())


def right_and_tested(counts: Array) -> list[tuple[Array, Array]]:
    """The correct results and the totals among the diseased, and then among the healthy."""
    return [(counts[0], counts[0] + counts[1]), (counts[3], counts[2] + counts[3])]


def binomial(counts: Array, logits: list[Array], derivatives: bool = True) -> TableTerms:
    """The terms of complete tables against a gold standard, by the logits of sensitivity and specificity."""
    value, gradient, information = 0, [], {}
    for place, (logit, (right, tested)) in enumerate(zip(logits, right_and_tested(counts), strict=True)):
        # Written so that neither a large logit nor a small one loses digits.
        smaller_odds, high = np.exp(-np.abs(logit)), logit > 0
        value = value - tested * np.log1p(smaller_odds) + np.where(high, right - tested, right) * logit
        if derivatives:
            rarer = smaller_odds / (1 + smaller_odds)
            gradient.append(np.where(high, right - tested + tested * rarer, right - tested * rarer))
            information[place, place] = tested * rarer * (1 - rarer)
    return TableTerms(value, gradient, information)


def multinomial(
    counts: Array, accuracy: list[Array], prevalence: Array, reference: tuple[float, float], derivatives: bool = True
) -> TableTerms:
    """The terms of any tables, by the sensitivity, the specificity and the prevalence.

    `accuracy` has the sensitivity, 1 less that, the specificity, and 1 less that. The `reference` has this sensitivity
    and specificity, and errs independently of the test. An unverified cell is summed over the reference's result.
    """
    sensitivity, missed, specificity, false_alarm, prevalence = (x[..., None, :, :] for x in (*accuracy, prevalence))
    cells = len(counts)
    positive, counts = _POSITIVE[:cells], counts[:, None]
    of_diseased = np.array([*[reference[0]] * 2, *[1 - reference[0]] * 2, 1, 1])[:cells, None, None]
    of_healthy = np.array([*[1 - reference[1]] * 2, *[reference[1]] * 2, 1, 1])[:cells, None, None]
    diseased = of_diseased * np.where(positive, sensitivity, missed)
    healthy = of_healthy * np.where(positive, false_alarm, specificity)
    probabilities = prevalence * diseased + (1 - prevalence) * healthy + _NEVER
    value = (counts * np.log(probabilities)).sum(axis=-3)
    if not derivatives:
        return TableTerms(value, [], {})
    by_sensitivity, by_specificity = of_diseased * np.where(positive, 1, -1), of_healthy * np.where(positive, -1, 1)
    slopes = [prevalence * by_sensitivity, (1 - prevalence) * by_specificity, diseased - healthy]
    scores = [slope / probabilities for slope in slopes]
    pairs = [(first, second) for first in range(3) for second in range(first, 3)]
    information = {pair: (counts * scores[pair[0]] * scores[pair[1]]).sum(axis=-3) for pair in pairs}
    information[0, 2] -= (counts * by_sensitivity / probabilities).sum(axis=-3)
    information[1, 2] += (counts * by_specificity / probabilities).sum(axis=-3)
    return TableTerms(
        value,
        [(counts * score).sum(axis=-3) for score in scores],
        information | {pair[::-1]: values for pair, values in information.items()},
    )


def multinomial_by_logits(
    counts: Array, logits: list[Array], prevalence: Array, reference: tuple[float, float], derivatives: bool
) -> TableTerms:
    """The same by the logits of the sensitivity and the specificity, and still by the prevalence itself."""
    accuracy = [expit(sign * logit) for logit in logits for sign in (1, -1)]
    value, gradient, information = multinomial(counts, accuracy, prevalence, reference, derivatives)
    if not derivatives:
        return TableTerms(value, [], {})
    slopes = [accuracy[0] * accuracy[1], accuracy[2] * accuracy[3], 1]
    gradient = [by_probability * slope for by_probability, slope in zip(gradient, slopes, strict=True)]
    information = {(i, j): values * slopes[i] * slopes[j] for (i, j), values in information.items()}
    for place in (0, 1):
        information[place, place] -= gradient[place] * (accuracy[2 * place + 1] - accuracy[2 * place])
    return TableTerms(value, gradient, information)


def rough_prevalences(counts: Array, reference: tuple[float, float]) -> Array:
    """Each table's prevalence by Begg and Greenes's formula, and then Rogan and Gladen's, kept off 0 and 1."""
    tp, fn, fp, tn = counts[:4] + 0.25
    positives, negatives = (tp + fp, fn + tn) + (counts[4:] if len(counts) > 4 else 0 * counts[:2])
    apparent = (positives * tp / (tp + fp) + negatives * fn / (fn + tn)) / (positives + negatives)
    return np.clip((apparent + reference[1] - 1) / (sum(reference) - 1), 0.01, 0.99)
