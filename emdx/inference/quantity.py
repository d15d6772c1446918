"""A number to be estimated: a function of one or more tables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.core.vocabulary import term
from emdx.inference.measures import Fraction
from emdx.inference.scales import POSITIVE, PROBABILITY, REAL, Scale

_STEP = 1e-100


class Key(NamedTuple):
    """What a row of results is about."""

    measure: str
    test: Any = None
    group: Any = None
    state: int | None = None
    result: Any = None

    def __str__(self) -> str:
        joined = {"in group": self.group, "in state": self.state, "for result": self.result}
        details = "".join(f" {words} {value}" for words, value in joined.items() if value is not None)
        return f"{term(self.measure).name}{'' if self.test is None else f' of {self.test}'}{details}"


@dataclass(frozen=True, eq=False)
class Quantity:
    """An estimand, written as a numerator and a denominator that are functions of some margins' tables.

    Attributes:
        fraction: Takes a table for each of the `margins`, and returns the numerator and the denominator.
        proportion: The numerator counts some of the subjects in the denominator, as for sensitivity.
        intrinsic: The quantity does not change with prevalence.
        null: The value that a comparison is tested against.
        limits: A narrower range than that of `scale`, with the same link, as for a difference from a known value.
        unit: For a quantity in the user's units, a typical magnitude in those units.
        cutoffs: When each of its continuous tests is positive, as in "od >= 0.6".
        extrapolated: One of those cut-offs is beyond a censoring limit.
        sides: For a contrast, the two quantities that it compares.
        standard: If it is standardised, each group's proportion of the standard population.
    """

    key: Key
    margins: tuple[Margin, ...]
    fraction: Callable[..., Fraction]
    scale: Scale = PROBABILITY
    proportion: bool = False
    intrinsic: bool = False
    null: float | None = None
    is_contrast: bool = False
    limits: Scale | None = None
    unit: float | None = None
    cutoffs: tuple[str, ...] = ()
    extrapolated: bool = False
    sides: tuple["Quantity", ...] = ()
    standard: tuple[float, ...] = ()

    @property
    def reach(self) -> Scale:
        """The range of values that the quantity can take."""
        return self.limits or self.scale

    @property
    def is_overall_prevalence(self) -> bool:
        """Whether it is the prevalence of all the subjects, or compares two such."""
        return self.key.measure == "prevalence" and all(margin.group is None for margin in self.margins)

    def gather(self, by_margin: Mapping[Margin, Array]) -> Array:
        """The arrays of this quantity's margins, concatenated along the axis of cells: tables, factors or Jacobians."""
        return np.concatenate([by_margin[margin] for margin in self.margins], axis=1)

    def terms(self, cells: Array) -> Fraction:
        """The numerator and the denominator, from concatenated cells (..., cells) such as `gather` returns."""
        edges = accumulate((prod(margin.shape) for margin in self.margins), initial=0)
        parts = (cells[..., start:end] for start, end in pairwise(edges))
        tables = (part.reshape(*cells.shape[:-1], *m.shape) for part, m in zip(parts, self.margins, strict=True))
        return self.fraction(*tables)

    def value(self, cells: Array) -> Array:
        numerator, denominator = self.terms(cells)
        with np.errstate(divide="ignore", invalid="ignore"):
            return numerator / denominator

    def gradient(self, cells: Array) -> Array:
        """The gradient of `value` by the cells: (..., cells).

        It is the complex-step derivative Im f(x + ih) / h, which is exact to rounding because nothing is subtracted.
        """
        return self.value(cells[..., None, :] + 1j * _STEP * np.eye(cells.shape[-1])).imag / _STEP

    def from_source(self, source: int) -> "Quantity":
        """The same quantity, of sample number `source` in an `Independent` estimate."""
        return replace(self, margins=tuple(margin._replace(source=source) for margin in self.margins))


def margins_of(quantities: Iterable[Quantity]) -> list[Margin]:
    """The distinct margins that the quantities need, in order of first use."""
    return list(dict.fromkeys(margin for quantity in quantities for margin in quantity.margins))


def nulls_of(quantities: Iterable[Quantity]) -> Array:
    """The null values as a column (quantities, 1), with NaN for a quantity that is not tested."""
    return np.array([[np.nan if quantity.null is None else quantity.null] for quantity in quantities])


def contrast(first: Quantity, second: Quantity, scale: str, label: str | None) -> Quantity:
    """The quantity first / second, with null value 1, if `scale` is "ratio"; or else first - second, with null 0."""
    split = len(first.margins)

    def fraction(*tables: Array) -> Fraction:
        a, b = first.fraction(*tables[:split])
        c, d = second.fraction(*tables[split:])
        return (a * d, b * c) if scale == "ratio" else (a * d - c * b, b * d)

    width = max((side.high - side.low for side in (first.scale, second.scale) if side.low < side.high), default=np.inf)
    span = (POSITIVE if first.scale.low >= 0 else REAL) if scale == "ratio" else Scale(-width, width)
    limits = _against_a_known(first.scale, second.scale, scale)
    span = limits if limits is not None and limits.low == limits.high else span
    key, null = first.key._replace(test=label), float(scale == "ratio")
    unit = None if scale == "ratio" else first.unit
    margins = first.margins + second.margins
    return Quantity(
        key,
        margins,
        fraction,
        span,
        null=null,
        is_contrast=True,
        limits=limits,
        unit=unit,
        cutoffs=tuple(dict.fromkeys(first.cutoffs + second.cutoffs)),
        extrapolated=first.extrapolated or second.extrapolated,
        sides=(first, second),
    )


def _against_a_known(first: Scale, second: Scale, scale: str) -> Scale | None:
    """The range of a contrast, if one of its sides has only one value."""
    if first.low < first.high and second.low < second.high:
        return None
    with np.errstate(all="ignore"):
        corners = (np.divide if scale == "ratio" else np.subtract).outer(first, second)
    return None if np.isnan(corners).any() else Scale(float(corners.min()), float(corners.max()))
