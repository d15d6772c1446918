"""Direct standardisation: the mean of the groups' prevalences, weighted by their sizes in a standard population."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from emdx.core.arrays import Array
from emdx.inference.estimate import Estimate
from emdx.inference.measures import Fraction
from emdx.inference.quantity import Quantity
from emdx.inference.request import Inference


def standardised(overall: Quantity, sizes: Array) -> Quantity:
    """The `overall` prevalence in a population whose first groups have these `sizes`, which are taken as exact."""
    proportions, (margin,) = sizes / sizes.sum(), overall.margins
    groups = np.flatnonzero(proportions)

    def fraction(*tables: Array) -> Fraction:
        scaled = (
            proportions[group] * table / table.sum(-1, keepdims=True)
            for group, table in zip(groups, tables, strict=True)
        )
        return overall.fraction(sum(scaled))

    margins = tuple(margin._replace(group=int(group)) for group in groups)
    return replace(overall, margins=margins, fraction=fraction, proportion=False, standard=tuple(proportions))


def without_boundary_bias(
    inference: Inference,
    estimate: Estimate,
    quantities: Sequence[Quantity],
    infer: Callable[[Estimate, Quantity], Inference],
) -> None:
    """Replace each standardised prevalence that would be biased by groups which are held at 0 or 1.

    Such groups' chance errors cannot cancel. So the test's results are standardised first, and only then corrected for
    its errors. That gives the estimate and its standard error, and the interval covers those of both ways.
    """
    for row, quantity in enumerate(quantities):
        if not quantity.standard or (pooled := estimate.standardised_table(np.array(quantity.standard))) is None:
            continue
        found = infer(pooled, of_the_weighted_table(quantity))
        inference.estimate[row], inference.std_error[row] = found.estimate[0], found.std_error[0]
        inference.lower[row] = np.fmin(inference.lower[row], found.lower[0])
        inference.upper[row] = np.fmax(inference.upper[row], found.upper[0])
        inference.rules.add("standardised_table")


def of_the_weighted_table(quantity: Quantity) -> Quantity:
    """A standardised prevalence, as the plain prevalence of a table that is already weighted to its standard."""
    margins = (quantity.margins[0].pooled,)
    return replace(quantity, margins=margins, fraction=_of_state_one, standard=(), proportion=True)


def _of_state_one(table: Array) -> Fraction:
    return table[..., 1], table.sum(axis=-1)
