"""A design's settings, as a fitted study estimates them."""

from itertools import combinations
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.errors import DataError
from emdx.planning.population import MAX_TESTS, patterns
from emdx.results.fit import Fit
from emdx.results.record import analysis_of


def settings_of(
    fit: Any,
    verification: Any,
) -> tuple[dict[str, Any], Array, dict[tuple[Any, Any], tuple[float, float]], tuple[tuple[Any, ...], ...]]:
    """The arguments of `Design` as a pilot estimates them, and three things more that `Design.from_fit` sets.

    Those are P(pattern | state) as (patterns, states); each dependent pair's covariances, in the diseased and in the
    healthy; and the groups of dependent tests, by name. A pattern that the pilot never saw gets its overall
    verification rate.
    """
    if not isinstance(fit, Fit) or not fit.converged or analysis_of(fit).estimate.another_maximum() is not None:
        raise DataError("from_fit needs a fit that converged, and in which every pattern of results was verified.")
    analysis = analysis_of(fit)
    if analysis.lacks_the_unverified and verification is None:
        raise DataError(
            "This pilot has the verified alone, so it cannot show their proportion. Give that in verification=."
        )
    study, catalogue = analysis.study, analysis.catalogue
    if study.pooling:
        raise DataError("A Design tests individuals, and this pilot has pool_size=. Give the design's numbers by hand.")
    tests = tuple(test.members[0] for test in catalogue.reported)
    if study.states != 2 or set(study.sizes) != {2} or not 1 <= len(tests) <= MAX_TESTS or len(catalogue.known) > 1:
        raise DataError(f"from_fit needs two states, 1 to {MAX_TESTS} binary tests, and at most one known reference.")
    joint = analysis.estimate.tables([Margin(tests, (2,) * (1 + len(tests)))])[0].reshape(2, -1).T
    if joint.min() < 0 or not joint.any(axis=0).all():
        raise DataError(
            "This pilot's table has a negative cell, or nobody in a state. Give the design's numbers by hand."
        )
    within = joint / joint.sum(axis=0)
    results = np.array(patterns(len(tests)))
    names = [study.names[t] for t in tests]
    positive = results.T @ within
    tally = study.tally(tests, analysis.standard).reshape(3, -1)
    overall = study.counts[analysis.standard != MISSING].sum() / study.subjects
    if not overall:
        raise DataError(
            "Nobody in this pilot had a reference, and a Design has one. Give the design's numbers by hand."
        )
    rates = np.where(tally.any(axis=0), tally[:2].sum(axis=0) / np.maximum(tally.sum(axis=0), 1), overall)
    settings = {
        "prevalence": float(joint[:, 1].sum() / joint.sum()),
        "tests": {
            name: (min(float(se), 1), max(1 - float(fpr), 0)) for name, (fpr, se) in zip(names, positive, strict=True)
        },
        "verification": dict(zip(patterns(len(tests)), rates.tolist(), strict=True)),
    }
    if catalogue.known and study.truth is None:
        (matrix,) = analysis.estimate.specification.known.values()  # type: ignore[attr-defined]
        settings["reference"] = matrix[1, 1], matrix[0, 0]
    blocks = [tests] if catalogue.dependent is None and len(tests) > 1 else catalogue.dependent or ()
    covariances = {}
    for a, b in (pair for block in blocks for pair in combinations(map(tests.index, block), 2)):
        healthy, diseased = results[:, a] * results[:, b] @ within - positive[a] * positive[b]
        covariances[names[a], names[b]] = float(diseased), float(healthy)
    return settings, within, covariances, tuple(tuple(study.names[test] for test in block) for block in blocks)
