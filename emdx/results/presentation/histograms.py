"""A continuous test's values beside each state's fitted density."""

import numpy as np

from emdx.core.arrays import MISSING, Array, Margin
from emdx.core.units import ABOVE, BELOW, EXACT
from emdx.inference.binormal import Binormal
from emdx.inference.catalogue import Test
from emdx.report.histogram import Histogram
from emdx.results.analysis import Analysis
from emdx.results.continuous_curves import RISKS, estimate_from_normals, is_binormal, units_of
from emdx.results.options import Options

_POINTS = 121
_BINS = 10, 60
"""The least and the most bins to aim for."""


def _edges(values: Array, subjects: float) -> Array:
    """The edges of about 1.5 sqrt(subjects) equal bins that cover the distinct `values`.

    The width is a multiple of the smallest gap between values. So if the values are rounded, each bar holds as many of
    the possible ones as the next.
    """
    width = np.ptp(values) / np.clip(round(1.5 * subjects**0.5), *_BINS)
    rounding = np.diff(np.sort(values)).min()
    width = rounding * np.ceil(width / rounding)
    return values.min() - rounding / 2 + width * np.arange(np.ceil((np.ptp(values) + rounding) / width) + 1)


def _edges_of_steps(middles: Array, half_step: float) -> Array:
    """The edges of one bin for each step of a dilution series."""
    return middles.min() + half_step * (2 * np.arange(round(np.ptp(middles) / half_step / 2) + 2) - 1)


def _marks(normal: Binormal) -> Array:
    """The standardised values at which P(disease | value) is each of `RISKS`, and the best by Youden's index."""
    return np.stack(
        [
            *(normal.where_risk(risk, None) for risk in RISKS),
            normal.best(losses=None, sensitivity=None, specificity=None),
        ],
        axis=-1,
    )


def of(analysis: Analysis, test: Test, options: Options) -> Histogram:
    """The histogram of a continuous test, with the fitted density in each state, the cut-off and the grey zone.

    A state's curve is P(state) * density * subjects tested * bin width, so that it is on the scale of the bars. If
    `options` gives no cut-off, a binormal fit shows the one with the highest Youden index.
    """
    study, units, member = analysis.study, units_of(test), test.members[0]
    numbers, counts = study.distinct(member)
    values, half_steps = units.cells(numbers, np.ones(len(numbers), dtype=bool))
    edges = _edges(values, counts.sum()) if half_steps is None else _edges_of_steps(values, half_steps[0])
    grid = np.linspace(edges[0], edges[-1], _POINTS)
    # The first query gives each state's total mass, and the rest give its density at the points of the grid.
    queries = (MISSING, 0.0), *((EXACT, point) for point in grid.tolist())
    (cells,) = analysis.estimate.tables([Margin((member,), (study.states, len(queries)), statistic=(queries,))])
    masses, densities = np.split(cells.reshape(study.states, -1), [1], axis=1)
    tested = study.counts @ (study.results[:, member] != MISSING)
    expected = densities / masses.sum() * tested * (edges[1] - edges[0])

    cutoff, zone = dict(options.catalogue(analysis).cuts).get(member), None
    # A titre's best cut-off must be a step, which `RocFit.cutoff` finds.
    chosen = cutoff is None and is_binormal(analysis) and not units.diluted
    if is_binormal(analysis):
        *ends, youden = estimate_from_normals(analysis, analysis.estimate, test, _marks)
        with np.errstate(all="ignore"):
            zone = units.original(np.clip(ends, edges[0], edges[-1]))
            cutoff = float(units.original(youden)) if chosen else cutoff
    limits = [
        (f"{sign}{number:g}", number, subjects)
        for code, sign in zip((BELOW, ABOVE), "><" if units.scale < 0 else "<>", strict=True)
        for number, subjects in zip(*study.distinct(member, code), strict=True)
    ]
    return Histogram(
        name=str(test.name),
        logged=units.logged,
        edges=units.original(edges),
        counts=np.histogram(values, edges, weights=counts)[0],
        grid=units.original(grid),
        expected=dict(zip(analysis.labels.bare_states, expected, strict=True)),
        limits=limits,
        cutoff=units.boundary(cutoff) if cutoff is not None and np.isfinite(cutoff) else None,
        by_youden=chosen,
        grey_zone=zone,
    )
