"""A score's coding: from the user's values to numbers, and from thresholds on those numbers back again."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import refuse_unused
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted
from emdx.data.coding.censoring import CensoredValues, Limit, declared_limits, read_cells
from emdx.data.coding.labels import Coding, stated_coding
from emdx.data.formulas.covariates import Covariate, refuse_blanks, refuse_unseen
from emdx.data.numbers import no_number
from emdx.data.reading import Reading
from emdx.data.spelling import EMPTY_WORDS, Label
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning


@dataclass(frozen=True)
class Score:
    """The coding of an ordinal or continuous score, as numbers that are higher for the diseased.

    With `grades`, which come from `levels=`, a value's number is its position among them, from 0. Otherwise it is the
    value itself, negated if `low` means diseased.

    `ends` are the lower and upper censoring limits in the user's units, and all values at or beyond one are tied there.
    `declared` is the score's entry in `censored=`.
    """

    name: Any
    blanks: frozenset[Label] = frozenset()
    grades: Coding | None = None
    low: bool = False
    declared: dict[Label, Limit] = field(default_factory=dict)
    ends: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, table: Table, name: Any, reading: Reading, counts: Array | None) -> "Score":
        levels, positive = reading.levels_of(table, name), reading.positive_of(table, name)
        censored = reading.censored_of(table, name)
        if positive not in (None, "low", "high"):
            raise DataError(
                f"positive for the score {name!r} must be 'low' or 'high', not {positive!r}. For the accuracy at one "
                "cut-off, use fit_verification (emdx verification)."
            )
        if levels is None:
            score = cls(name, table.blanks(name), None, positive == "low", declared_limits(name, censored))
            return score._with_ends(table, counts)
        refuse_unused(
            f"on {name!r}, whose levels= already run from healthy to diseased", positive=positive, censored=censored
        )
        return cls(name, table.blanks(name), stated_coding(name, levels, EMPTY_WORDS | table.blanks(name), None))

    @property
    def is_censored(self) -> bool:
        return bool(self.declared) or bool(np.isfinite(self.ends).any())

    def _cells(self, table: Table, counts: Array | None) -> CensoredValues:
        """The column's values and limits. A blank is refused, except in a row with a count of 0."""
        grades = ", or if these are grades give their order in levels="
        cells = read_cells(table, self.name, self.blanks, self.declared, counts, self.low, grades)
        if len(blank := np.flatnonzero(np.isnan(cells.numbers) & (True if counts is None else counts > 0))):
            raise no_number(table, self.name, blank, True, any(not isinstance(key, str) for key in self.blanks))
        return cells if counts is None else cells._replace(side=cells.side * (counts > 0))

    def _with_ends(self, table: Table, counts: Array | None) -> "Score":
        """A copy whose `ends` are the highest left-censoring limit and the lowest right-censoring limit.

        These are the loosest limits. They are needed since "<20" cannot be ranked against 15, or against "<10".
        """
        cells = self._cells(table, counts)
        if not cells.side.any():
            return self
        lower = float(cells.nearest.max(where=cells.side < 0, initial=-np.inf))
        upper = float(cells.nearest.min(where=cells.side > 0, initial=np.inf))
        if lower >= upper:
            raise DataError(
                f"Column {self.name!r} has values below {lower:g} and values above {upper:g}, which overlap and "
                "cannot be ranked. Correct the limits."
            )
        return replace(self, ends=(lower, upper))

    def tied(self, table: Table, counts: Array | None = None) -> Array:
        """Each row's number in the user's units, clipped to `ends`. A cell censored between the ends is refused."""
        cells, (lower, upper) = self._cells(table, counts), self.ends
        if not (self.is_censored or cells.side.any()):
            return cells.numbers
        nearest = cells.nearest
        if (inside := ((cells.side < 0) & (nearest > lower)) | ((cells.side > 0) & (nearest < upper))).any():
            row = int(inside.argmax())
            raise DataError(
                f"{table.column(self.name).iloc[row]!r} in {table.locate(row)} leaves open values of {self.name!r} "
                "that the fit tells apart. Write a number there."
            )
        return np.clip(nearest, lower, upper)

    def cautions(self, table: Table, counts: Array | None) -> Iterator[FitWarning]:
        """Warn if some exact values lie beyond a censoring limit, and so were tied with the censored ones."""
        if not self.is_censored:
            return
        cells, weights = self._cells(table, counts), np.ones(table.rows) if counts is None else counts
        for side, word, end in zip((-1, 1), ("below", "above"), self.ends, strict=True):
            if subjects := weights @ ((cells.side == 0) & (side * cells.numbers > side * end)):
                yield FitWarning(
                    "tied_at_limit",
                    f"Some values of {self.name!r} are known only to be {word} {end:g}, so the numbers of "
                    f"{counted(subjects, 'subject')} {word} it were tied with them. Check that limit.",
                )

    def read(self, table: Table, counts: Array | None = None) -> Array:
        """Each row's number, higher for the diseased; NaN only where a row with a count of 0 has none."""
        if self.grades is None:
            numbers = self.tied(table, counts)
            return -numbers if self.low else numbers
        column = self.grades.column(table, counts)
        refuse_blanks(column, self.grades.empty - self.grades.codes.keys(), counts)
        places = self.grades.encode(column)
        return np.where(places > MISSING, places, np.nan)

    def ranked(self, table: Table, counts: Array | None) -> tuple[Array, Array]:
        """The subjects' distinct numbers, ascending, and each row's index into them, which is 0 if its count is 0."""
        numbers = self.read(table, counts)
        if counts is not None:
            numbers = np.where(counts > 0, numbers, numbers[counts > 0].min())
        return np.unique(numbers, return_inverse=True)

    def places(self, table: Table, values: Array) -> Array:
        """Each row's index into `values`, the distinct numbers of a fit. A row with any other number is refused."""
        places = pd.Index(values).get_indexer(self.read(table))
        if (unseen := places < 0).any():
            row = int(unseen.argmax())
            raise DataError(
                f"No subject had {self.name} = {table.column(self.name).iloc[row]}, as in {table.locate(row)}, and the "
                "closed form says nothing of such a value. Fit with method='dr'."
            )
        return places

    @property
    def numbered(self) -> bool:
        """Whether the user's values are numbers, which a formula may then compute with."""
        return self.grades is None or _all_numbers(list(self.grades.codes))

    def in_formulas(self, values: Array) -> Array:
        """Coded numbers as a term such as np.log(score) sees them: the user's own, or positions if those are words."""
        if self.grades is None or not self.numbered:
            return -values if self.low else values
        label_at = {place: key for key, place in self.grades.codes.items()}
        return np.array([label_at[int(place)] for place in values], dtype=float)

    @property
    def descending(self) -> bool:
        """Whether the user's own numbers fall as the disease grows likelier."""
        labels = () if self.grades is None else self.grades.labels
        return self.low or (_all_numbers(labels) and bool((np.diff(labels) < 0).all()))

    def thresholds(self, values: Array) -> Array:
        """Ascending coded numbers as the user's own values or labels, and then an infinity that nobody reaches."""
        beyond = -np.inf if self.descending else np.inf
        if self.grades is None:
            return np.append(self.in_formulas(values), beyond)
        labels = [self.grades.labels[int(place)] for place in values]
        return np.array([*labels, beyond], dtype=float if _all_numbers(labels) else object)


def _all_numbers(labels: Any) -> bool:
    return len(labels) > 0 and not any(isinstance(label, str) for label in labels)


@dataclass(frozen=True, kw_only=True)
class Tied(Covariate):
    """A censored score in a formula, where such a cell counts as its limit."""

    score: Score

    def read(self, table: Table, counts: Array | None = None) -> Any:
        return self.score.tied(table, counts)


@dataclass(frozen=True, kw_only=True)
class Graded(Covariate):
    """A score with stated grades, as a covariate in a formula.

    If it is categorical, `levels` maps the position of each grade that occurs to its label. If not, `levels` is None
    and the positions are its numbers.
    """

    score: Score

    @classmethod
    def of(cls, table: Table, name: str, score: Score, categorical: bool, counts: Array | None) -> "Graded":
        assert score.grades is not None
        places = score.read(table, counts)
        seen = np.unique(places if counts is None else places[counts > 0]).astype(int).tolist()
        levels: dict[Label, Label] = {place: score.grades.labels[place] for place in seen}
        return cls(name, levels if categorical else None, score.blanks, score=score)

    def read(self, table: Table, counts: Array | None = None) -> Any:
        places = self.score.read(table, counts)
        if self.levels is None:
            return places
        assert self.score.grades is not None
        fitted = [key for key, place in self.score.grades.codes.items() if place in self.levels]
        refuse_unseen(self.score.grades.column(table, counts), fitted, self.levels.values())
        return pd.Categorical.from_codes(pd.Index(list(self.levels)).get_indexer(places), list(self.levels.values()))
