"""A score's coding: from the user's values to numbers, and from thresholds on those numbers back again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emdx.arguments import refuse_unused
from emdx.arrays import MISSING, Array
from emdx.data.covariates import Covariate, refuse_blanks, refuse_unseen
from emdx.data.labels import Coding, stated_coding
from emdx.data.numbers import read_numbers
from emdx.data.spelling import EMPTY_WORDS, Label
from emdx.data.table import Table
from emdx.errors import DataError


@dataclass(frozen=True)
class Score:
    """With `grades`, the numbers are each value's place among them, from 0. If `low`, they are negated."""

    name: Any
    blanks: frozenset[Label] = frozenset()
    grades: Coding | None = None
    low: bool = False

    @classmethod
    def of(cls, table: Table, name: Any, levels: Any, positive: Any) -> "Score":
        if positive not in (None, "low", "high"):
            raise DataError(
                f"positive for the score {name!r} must be 'low' or 'high', not {positive!r}. For the accuracy at one "
                "cut-off, use fit_verification (emdx verification)."
            )
        if levels is None:
            return cls(name, table.blanks(name), low=positive == "low")
        refuse_unused(f"on {name!r}, whose levels= already run from healthy to diseased", positive=positive)
        return cls(name, table.blanks(name), stated_coding(name, levels, EMPTY_WORDS | table.blanks(name), None))

    def read(self, table: Table, counts: Array | None = None) -> Array:
        """Each row's number; NaN only where a row with a count of 0 has none."""
        if self.grades is None:
            remedy = "or if these are grades give their order in levels="
            numbers = read_numbers(table, self.name, self.blanks, counts, remedy)
            return -numbers if self.low else numbers
        column = self.grades.column(table, counts)
        refuse_blanks(column, self.grades.empty - self.grades.codes.keys(), counts)
        places = self.grades.encode(column)
        return np.where(places > MISSING, places, np.nan)

    def ranked(self, table: Table, counts: Array | None) -> tuple[Array, Array]:
        """The subjects' distinct numbers in order, and each row's place among them, which is 0 if it has no subject."""
        numbers = self.read(table, counts)
        if counts is not None:
            numbers = np.where(counts > 0, numbers, numbers[counts > 0].min())
        return np.unique(numbers, return_inverse=True)

    def places(self, table: Table, values: Array) -> Array:
        """Each row's place among these numbers, of which it must have one."""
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
        """What a term such as np.log(score) takes these numbers for: the user's own, if the user's are numbers."""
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
        """These ascending numbers in the user's terms, and then a threshold that nobody reaches."""
        beyond = -np.inf if self.descending else np.inf
        if self.grades is None:
            return np.append(self.in_formulas(values), beyond)
        labels = [self.grades.labels[int(place)] for place in values]
        return np.array([*labels, beyond], dtype=float if _all_numbers(labels) else object)


def _all_numbers(labels: Any) -> bool:
    return len(labels) > 0 and not any(isinstance(label, str) for label in labels)


@dataclass(frozen=True, kw_only=True)
class Graded(Covariate):
    """A score with stated grades, in a formula. As categories, its `levels` map each place that occurs to its label."""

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
