"""A look at a study's continuous tests under a fitted model, whether that was maximised or sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from emdx.core.arrays import MISSING, Array
from emdx.core.units import EXACT, MOMENTS, mean_and_variance
from emdx.data.study import Study
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import jacobian_vector_products
from emdx.estimators.latent.specification import Specification
from emdx.models.patterns import continuous_columns, without_values

MOST_ROWS = 8192
"""A study with more rows than this is inspected on a random sample of this size."""
_NO_SUBJECTS = 0.01
"""An expected number of subjects below this counts as none."""
_ONE_VALUE = 1.5
"""A state with fewer effective distinct values than this has collapsed."""
_FEW_VALUES = 8
"""The same limit for a narrow state."""
_NARROW = 0.1
"""A state is narrow if its standard deviation is below this fraction of the widest state's."""
_HARDLY_CENSORED = 0.05
"""A state can count as collapsed only if its ratio of censored to exact values is below this."""


def some_rows(study: Study) -> Array:
    """The indices of the rows to inspect: all with subjects or, of many, a sample and the continuous extremes."""
    rows = np.flatnonzero(study.row_weights)
    if len(rows) <= MOST_ROWS:
        return rows
    ends = [end(numbers[rows]) for numbers in study.numbers.values() for end in (np.nanargmin, np.nanargmax)]
    return rows[np.union1d(np.random.default_rng(0).choice(len(rows), MOST_ROWS, replace=False), ends)]


class NormalsByRow(NamedTuple):
    """The normal mixture of one standardised continuous test, given only each row's covariates.

    Each field is (states, rows).
    """

    prevalence: Array
    mean: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class Inspection:
    """A fitted model evaluated on some of a study's rows, for the checks of its continuous tests.

    Attributes:
        specification: The study, and what the arguments say of its tests.
        chosen: The indices of the rows that are inspected.
        block: The columns of those rows.
        log_states: The function from a point and a block to log P(state, row), as (states, rows).
        theta: The estimate, as one point.
        directions: The directions (directions, parameters) in which the estimate was free to move.
    """

    specification: Specification
    chosen: Array
    block: Block
    log_states: Callable[[Array, Block], Array]
    theta: Array
    directions: Array

    @property
    def study(self) -> Study:
        return self.specification.study

    @cached_property
    def weights(self) -> Array:
        return self.study.row_weights[self.chosen]

    @cached_property
    def responsibilities(self) -> Array:
        """Each row's posterior probability of each state, as (states, rows)."""
        return softmax(self._logs(self.block), axis=0)

    def _logs(self, block: Block) -> Array:
        with np.errstate(all="ignore"):
            return self.log_states(self.theta, dict(block))

    def cells(self, test: int) -> tuple[Array, Array]:
        """Each row's code for this test (`EXACT`, `BELOW`, `ABOVE` or `MISSING`), and its standardised number."""
        return self.block["results"][test], self.block["values"][test]

    def _log_joint_of_only(
        self, tests: list[int], codes: Array | int, numbers: Array | float, steps: Array | None = None
    ) -> Array:
        """log P(state, results) as (states, rows), had each row shown only these `codes` and `numbers` for the `tests`.

        The rows keep their covariates and groups. Their other results, and their truth, are made missing.
        """
        results, values = np.full_like(self.block["results"], MISSING), np.zeros_like(self.block["values"])
        results[tests], values[tests] = codes, numbers
        unknown = dict.fromkeys(("status", "verified"), np.full_like(self.block["status"], MISSING))
        return self._logs(
            without_values(self.block)
            | unknown
            | {"results": results}
            | continuous_columns(results, values, tests, steps)
        )

    def loglik(self, tests: list[int]) -> float:
        """The marginal log-likelihood of these continuous tests' standardised values, given covariates and groups."""
        given = logsumexp(self._log_joint_of_only(tests, MISSING, 0), axis=0)
        steps = None
        if "steps" in self.block:
            steps = np.zeros_like(self.block["steps"])
            steps[tests] = self.block["steps"][tests]
        cells = self.block["results"][tests], self.block["values"][tests]
        seen = logsumexp(self._log_joint_of_only(tests, *cells, steps), axis=0)
        return float(self.weights @ (seen - given))

    @cached_property
    def normals(self) -> dict[int, NormalsByRow]:
        """Each continuous test's fitted prevalences, means and standard deviations by row, keyed by its index."""
        by_test = {}
        for test in self.study.numbers:
            logs = np.stack([self._log_joint_of_only([test], *query) for query in MOMENTS], axis=-1)
            mean, variance = mean_and_variance(np.exp(logs - logs[..., :1]))
            by_test[test] = NormalsByRow(softmax(logs[..., 0], axis=0), mean, np.sqrt(np.maximum(variance, 1e-20)))
        return by_test

    def scores(self) -> Array:
        """The derivative of each row's log-likelihood in each of the `directions`, as (directions, rows)."""
        with np.errstate(all="ignore"):
            slopes = jacobian_vector_products(
                lambda at: self.log_states(at, dict(self.block)), self.theta, self.directions
            )
        return (slopes * self.responsibilities).sum(axis=1)

    def in_states(self, test: int) -> tuple[Array, Array]:
        """The expected number of subjects in each state who have an exact value of this test; and a censored one."""
        codes, expected = self.cells(test)[0], self.responsibilities * self.weights
        return expected @ (codes == EXACT), expected @ ((codes != EXACT) & (codes != MISSING))

    def beyond_limits(self, test: int) -> Array:
        """A mask of the states in which this test has censored values, and practically no exact ones."""
        exact, censored = self.in_states(test)
        return (exact < _NO_SUBJECTS) & (censored > 0.5)

    def collapsed(self) -> bool:
        """Whether some state sits on one value of a continuous test, or on a few that happen to be close.

        The likelihood is unbounded as such a state's variance goes to 0. Its effective number of distinct values is
        Kish's (sum n)^2 / sum n^2, where n is its expected count at each exact value. A state is exempt if it has two
        distinct verified values, more than a few censored ones, or too few exact ones to judge by. So is a titre,
        whose steps have probabilities that cannot exceed 1.
        """
        whole = len(self.chosen) == np.count_nonzero(self.study.row_weights)
        for test, normal in self.normals.items():
            if self.study.continuous_tests[test].units.diluted:
                continue
            (codes, values), (exact, censored) = self.cells(test), self.in_states(test)
            places = np.unique(values, return_inverse=True)[1]
            sds = normal.sd[:, 0]
            for state, expected in enumerate(self.responsibilities * self.weights * (codes == EXACT)):
                verified = len(np.unique(places[(self.block["status"] == state) & (codes == EXACT)]))
                seen = exact[state] > (0.5 if whole else _FEW_VALUES)
                if seen and verified < 2 and censored[state] < _HARDLY_CENSORED * exact[state]:
                    different = exact[state] ** 2 / (np.bincount(places, expected) ** 2).sum()
                    if different < (_FEW_VALUES if sds[state] < _NARROW * sds.max() else _ONE_VALUE):
                        return True
        return False
