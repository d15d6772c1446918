"""Control samples as rows outside the study. They inform the tests' accuracy, and not the prevalence."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.data.study import Study
from emdx.errors import DataError
from emdx.estimators.latent.arguments.validation import Validation
from emdx.models.patterns import Patterns, continuous_columns


@dataclass(frozen=True, eq=False)
class Controls(Validation):
    """Controls whose results are more than binomial panels, of which they have none.

    Attributes:
        study: The controls, as a study in which everyone is verified.
        weights: The number of samples in each of its rows, as (batch, rows).
    """

    study: Study
    weights: Array

    def patterns(self, tests: int) -> Patterns:
        rows = self.study.rows
        return Patterns(self.study.results[rows], self.study.status[rows], np.zeros(len(rows), dtype=int))

    def columns(self, tests: int) -> dict[str, Array]:
        columns = super().columns(tests)
        if not self.study.numbers:
            return columns
        values, steps = self.study.cells()
        return columns | continuous_columns(columns["results"][: len(values)], values, self.study.numbers, steps)

    @property
    def counts(self) -> Array:
        return self.weights

    def redrawn(self, replicates: int, rng: np.random.Generator, probabilities: Array | None = None) -> "Controls":
        """The controls resampled within each state, whose numbers were chosen by the laboratory."""
        status, weights = self.study.status[self.study.rows], np.zeros((replicates, self.weights.shape[1]))
        for state in np.unique(status):
            counts = self.weights[0, status == state]
            weights[:, status == state] = rng.multinomial(round(counts.sum()), counts / counts.sum(), replicates)
        return replace(self, weights=weights, right=np.zeros((replicates, 0)))


def validation_of(controls: Study, known: Mapping[int, Array], independent: bool) -> Validation:
    """The controls as validation panels, if those hold all that they say: of `independent` binary tests."""
    _require_possible(controls, known)
    if independent and controls.states == 2 and set(controls.sizes) == {2} and not known:
        tallies = (controls.tally([test]) for test in range(len(controls.tests)))
        panels = [
            (test, state, tally[state, state], tally[state].sum())
            for test, tally in enumerate(tallies)
            for state in np.flatnonzero(tally[:2].sum(axis=1)).tolist()
        ]
        return Validation.of_panels(panels)
    none = np.zeros(0, dtype=int)
    return Controls(none, none, np.zeros((1, 0)), none, controls, controls.row_weights[None])


def _require_possible(controls: Study, known: Mapping[int, Array]) -> None:
    """Refuse controls of whom none has a result, or some have one that a known accuracy rules out."""
    if (controls.results == MISSING).all():
        raise DataError("No control has a result of any test. Check the column in validation=.")
    for test, matrix in known.items():
        results = controls.results[:, test]
        if ((results != MISSING) & (matrix[controls.status, results] == 0)).any():
            raise DataError(
                f"Some controls have a result of {controls.names[test]!r} that its known accuracy rules out. Replace a "
                "known 0 or 1 by a value near it."
            )
