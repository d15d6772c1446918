"""A part from outside the package: a count, such as of eggs, that is Poisson in each state."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

import emdx
from emdx.data.read_study import read_study
from emdx.data.reading import Reading
from emdx.engine.compute.namespace import diagonal_matrix, namespace
from emdx.engine.space import FREE, Space
from emdx.estimators.latent.fit_latent import fit_table
from emdx.estimators.latent.specification import Specification
from emdx.models.parts.base import Parameter, Part, indicators

# The count is read as a test with these levels, so its chances join the table like any other's.
COUNTS = np.arange(60)


@dataclass(frozen=True)
class PoissonCount(Part):
    """Its parameters are the logarithms of the mean in each state."""

    states: int
    test: int

    def space(self):
        return Space(np.full(self.states, FREE))

    def parameters(self):
        return [Parameter("log mean", (self.test,), state) for state in range(self.states)]

    def start(self, guess):
        return np.linspace(0, 1, self.states)

    def permuted(self, theta, order):
        return theta[order]

    def _levels(self, block):
        """(counts, rows): 1 at each row's count, and all 0 where it is missing."""
        return indicators(block, (self.test,), (len(COUNTS),))

    def log_prob(self, theta, block):
        log_means = theta[..., None]
        by_count = COUNTS * log_means - namespace(theta).exp(log_means) - gammaln(COUNTS + 1)
        return (by_count @ self._levels(block))[..., None, :]

    def statistics(self, theta, block, expected):
        """The subjects expected in each state, and the sum of their counts."""
        by_count = expected.sum(axis=-2) @ self._levels(block).T
        return by_count.sum(axis=-1), by_count @ COUNTS

    def m_step(self, theta, statistics):
        subjects, total = statistics
        return namespace(theta).log(total / subjects)

    def information(self, theta, statistics):
        return diagonal_matrix(statistics[0] * namespace(theta).exp(theta))


class WithCount(Specification):
    """The last test is the count, and the others are independent."""

    def free(self, state):
        return self.unknown[:-1]

    def parts(self, nodes):
        return [*super().parts(nodes), PoissonCount(self.study.states, self.unknown[-1])]


def fit_with_count(data, tests, count, backend="numpy"):
    _, study = read_study(data, Reading(tests=[*tests, count], levels={count: COUNTS}))
    return fit_table(WithCount(study, known={}, backend=backend), emdx.Control())
