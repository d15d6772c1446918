"""Tables that involve continuous tests, computed from the subjects' own values with no model."""

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.units import ABOVE, BELOW, EXACT, SQUARED
from emdx.data.study import Study


def empirical_table(study: Study, margin: Margin, status: Array, weights: Array) -> Array:
    """The weighted sums over rows, by state (the unverified last) and by the levels of the margin's tests.

    A row that has all the tests adds its weight times a factor for each: an indicator of the level for a categorical
    test, and `_of_rows` for a continuous one. `status` is by pattern, and `weights` by row.

    A cell is NaN if a censored value leaves it undetermined, or if it asks for the squared distances of two tests.
    """
    table = np.full((study.states + 1, *margin.shape[1:]), np.nan)
    results = study.results[study.rows][:, list(margin.tests)].T
    rows = np.flatnonzero((results != MISSING).all(axis=0) & (weights > 0))
    values, states = study.standardised(rows), status[study.rows[rows]] % (study.states + 1)
    for cell in np.ndindex(margin.shape[1:]):
        contributions, squared = weights[rows], 0
        for test, codes, level, queries in zip(margin.tests, results[:, rows], cell, margin.statistic, strict=True):
            contributions = contributions * (
                codes == level if queries is None else _of_rows(codes, values[test], *queries[level])
            )
            squared += queries is not None and queries[level][0] == SQUARED
        if squared < 2:
            table[:, *cell] = np.bincount(states, contributions, study.states + 1)
    return table


def _of_rows(codes: Array, values: Array, asked: int, number: float) -> Array:
    """Each row's factor for one query of a continuous test, or NaN if censoring leaves it undetermined.

    With x the standardised value, the factor is 1[x < number] if BELOW is `asked`, 1[x >= number] if ABOVE, (x -
    number)**2 if SQUARED, and 1 if MISSING. `codes` say whether each value is exact or a censoring limit.
    """
    if asked == SQUARED:
        return np.where(codes == EXACT, (values - number) ** 2, np.nan)
    if asked not in (BELOW, ABOVE):
        return np.full(len(codes), 1 if asked == MISSING else np.nan)
    above = np.where(codes == BELOW, values > number, values >= number)
    open_ = (codes != EXACT) & (above != (codes == ABOVE))
    return np.where(open_, np.nan, above == (asked == ABOVE))
