"""Each row's weight, stratum and cluster in a survey's design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdx.core import peers
from emdx.core.arguments import as_list
from emdx.core.arrays import Array
from emdx.core.phrases import counted, listing
from emdx.data.groups import identifiers
from emdx.data.numbers import parsed
from emdx.data.spelling import EMPTY_WORDS, key_of
from emdx.data.table import Table
from emdx.data.unique_rows import unique_rows
from emdx.data.value_labels import numeric_column
from emdx.errors import DataError
from emdx.survey import Survey

_WIDEST = 1e12
"""The greatest allowed ratio of the largest weight to the smallest positive one."""


@dataclass(frozen=True, eq=False)
class Surveyed:
    """Each row's sampling weight, stratum and cluster. `clusters` is None if subjects were drawn one by one.

    `sizes` counts each stratum's primary sampling units, and `weightless` the subjects with a weight of 0. Both are of
    the whole sample, whoever is later left out. `weights * scale` gives the user's weights. `lonely` is the
    rule for any strata that have one unit.
    """

    weights: Array
    strata: Array
    clusters: Array | None
    sizes: Array
    scale: float = 1.0
    weightless: int = 0
    lonely: str = "refuse"

    @classmethod
    def of(cls, table: Table, survey: Survey, counts: Array | None) -> "Surveyed":
        """Read and check the design's columns. Clusters are nested in strata, so two strata may reuse a name."""
        peers.require_one("survey=")
        subjects = np.ones(table.rows) if counts is None else counts
        weights = np.ones(table.rows) if survey.weights is None else _weights(table, survey.weights, subjects)
        remedy = "Every subject needs a place in the design, so fill it in."
        by_column = [identifiers(table, name, counts, "Stratum", remedy) for name in as_list(survey.strata)]
        strata = _combined(by_column or [np.zeros(table.rows, dtype=int)], subjects)
        clusters, in_stratum = None, subjects
        if survey.cluster is not None:
            clusters = _combined([strata, identifiers(table, survey.cluster, counts, "Cluster", remedy)], subjects)
            # The rows of a cluster sum to 1, so that the sums by stratum count clusters.
            in_stratum = subjects / np.bincount(clusters, subjects)[clusters]
        sizes = np.bincount(strata, in_stratum).round()
        _require_two(table, survey, strata, subjects, sizes)
        return cls(weights, strata, clusters, sizes, weightless=int(subjects @ (weights == 0)), lonely=survey.lonely)

    @property
    def df(self) -> int:
        """The design's degrees of freedom: primary sampling units less strata."""
        return int((self.sizes - 1).sum())

    def taking(self, rows: Array) -> "Surveyed":
        """The design of these rows only, with the whole sample's `sizes`."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, weights=self.weights[rows], strata=self.strata[rows], clusters=clusters)

    def counted(self, counts: Array | None) -> Array | None:
        """The rows' counts, with 0 wherever the weight is 0. None stands for one subject in every row."""
        return counts if self.weights.all() else (self.weights > 0) * (1.0 if counts is None else counts)

    def scaled(self, counts: Array | None) -> "Surveyed":
        """This design with its weights rescaled to a mean of 1 over the subjects that `counts` gives."""
        if not (largest := self.weights.max(initial=0)):
            raise DataError("Every subject's weight is 0. Check the column in Survey(weights=).")
        mean = float(np.average(self.weights / largest, weights=counts))
        return replace(self, weights=self.weights / largest / mean, scale=self.scale * mean * float(largest))


def _combined(columns: list[Array], subjects: Array) -> Array:
    """Each row's combination of the columns' codes, numbered from 0. A row with no subject is given 0."""
    codes = np.zeros(len(subjects), dtype=int)
    codes[subjects > 0] = unique_rows([column[subjects > 0] for column in columns])[1]
    return codes


def _weights(table: Table, name: Any, subjects: Array) -> Array:
    """Each row's sampling weight, checked to be finite and not negative. A row with no subject gets 0."""
    series, blanks = numeric_column(table, name), table.blanks(name, by_name=True)
    weights = np.where(subjects > 0, parsed(table, name, series, whole=False), 0)
    coded = np.isin(weights, [key for key in blanks if not isinstance(key, str)])
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0) & ~coded) & (subjects > 0))):
        if (key := key_of(series.iloc[bad[0]])) in EMPTY_WORDS | blanks:
            fault = (
                "the weight is blank. If only the verified have weights, and the file has everyone, the fit needs no "
                "weights. Otherwise fill it in, or write 0 to leave the subject out"
            )
        elif weights[bad[0]] < 0:
            fault = f"{key} is negative. A weight is how many of the population a subject stands for"
        else:
            fault = f"{key!r} is not a finite number. Correct it"
        more = f" ({counted(len(bad), 'row')} in all)" if len(bad) > 1 else ""
        raise DataError(f"Weight column {name!r}, {table.locate(int(bad[0]))}{more}: {fault}.")
    if not weights.any():
        raise DataError(f"Every weight in column {name!r} is 0. Check that it is the column of weights.")
    if weights.max() / _WIDEST > weights.min(where=weights > 0, initial=np.inf):
        raise DataError(
            f"In column {name!r}, the weight in {table.locate(int(weights.argmax()))} is over {_WIDEST:g} times the "
            "least. Check that it is the column of weights."
        )
    return weights


def _require_two(table: Table, survey: Survey, strata: Array, subjects: Array, sizes: Array) -> None:
    """Refuse a stratum with a single primary sampling unit, unless `survey.lonely` says what it adds."""
    if not len(lonely := np.flatnonzero(sizes < 2)):
        return
    unit = "subject" if survey.cluster is None else "cluster"
    if not as_list(survey.strata):
        raise DataError(f"This survey has one {unit}, and a variance needs many. Check the column's name.")
    if len(lonely) == len(sizes):
        raise DataError(
            f"Every stratum has only one {unit}, which leaves no degrees of freedom. Check that the strata are not the "
            f"{unit}s themselves, or leave them out."
        )
    if survey.lonely != "refuse":
        return
    rows = [int(((strata == stratum) & (subjects > 0)).argmax()) for stratum in lonely[:5]]
    named = [" ".join(f"{name}={table.column(name).iloc[row]}" for name in as_list(survey.strata)) for row in rows]
    more = [f"{len(lonely) - 5:,} more"] if len(lonely) > 5 else []
    raise DataError(
        f"There is only one {unit} in the {'stratum' if len(lonely) == 1 else 'strata'} {listing([*named, *more])}, "
        "and a variance needs two. Merge each such stratum with a similar one. Or pass "
        f"survey=emdx.{replace(survey, lonely='adjust')!r} (--lonely adjust), which is conservative. If its {unit} was "
        "certain to be chosen, write 'certainty' in place of 'adjust'."
    )
