"""A part from outside the package: a count, such as of eggs, that is Poisson in each state."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, pdtrc

import emdx
from emdx.data.read_study import read_study
from emdx.data.reading import Reading
from emdx.engine.compute.namespace import diagonal_matrix, namespace
from emdx.engine.space import FREE, Space
from emdx.errors import FitWarning
from emdx.estimators.bayes.bayes_model import prepared
from emdx.estimators.bayes.fit_bayes import fit_prepared
from emdx.estimators.latent.fit_latent import fit_specified
from emdx.estimators.latent.specification import Specification
from emdx.models.parameterisation import NORMAL, Parameterisation, ScalePrior, Unknown
from emdx.models.parts.base import Parameter, Part, indicators

# The count is read as a test with these levels, so its probabilities join the table like any other's.
COUNTS = np.arange(60)


def log_pmf(log_means):
    """log P(count) for each of `COUNTS`, on a new last axis."""
    log_means = log_means[..., None]
    return COUNTS * log_means - namespace(log_means).exp(log_means) - gammaln(COUNTS + 1)


@dataclass(frozen=True)
class PoissonCount(Part):
    """Its parameters are the logarithms of the mean in each state. It has one test."""

    assumption = "In each state, {tests} is a Poisson count with a mean of its own."

    states: int
    tests: tuple[int]

    def space(self):
        return Space(np.full(self.states, FREE))

    def parameters(self):
        return [Parameter("log mean", self.tests, state) for state in range(self.states)]

    def start(self, guess):
        # Alike in every state, so that the other tests decide which state has the higher counts.
        return np.ones(self.states)

    def permuted(self, theta, order):
        return theta[order]

    def _levels(self, block):
        """(counts, rows): 1 at each row's count, and all 0 where it is missing."""
        return indicators(block, self.tests, (len(COUNTS),))

    def log_prob(self, theta, block):
        return (log_pmf(theta) @ self._levels(block))[..., None, :]

    def statistics(self, theta, block, expected):
        """The subjects expected in each state, and the sum of their counts."""
        by_count = expected.sum(axis=-2) @ self._levels(block).T
        return by_count.sum(axis=-1), by_count @ COUNTS

    def m_step(self, theta, statistics):
        subjects, total = statistics
        return namespace(theta).log(total / subjects)

    def information(self, theta, statistics):
        return diagonal_matrix(statistics[0] * namespace(theta).exp(theta))

    def cautions(self, theta):
        if pdtrc(COUNTS[-1], np.exp(theta)).max() < 1e-6:
            return []
        return [FitWarning("high_counts", f"The tables leave out counts above {COUNTS[-1]}. Lengthen COUNTS.")]

    def parameterisation(self, setting):
        return LogMeans(self)


@dataclass(frozen=True)
class LogMeans(Parameterisation):
    """In a Bayesian fit the unknowns are the part's own parameters, with a normal prior under the key "log_mean"."""

    part: PoissonCount

    def listed(self):
        prior = ScalePrior(2.0, "the logarithm of each mean count")
        return [Unknown("log_mean", NORMAL, self.part.tests, state, scale=prior) for state in range(self.part.states)]

    def theta(self, values, block):
        return values

    def start(self, guess):
        return self.part.start(guess)

    def classification(self, values):
        return namespace(values).exp(log_pmf(values))


def _specified(data, tests, count):
    """The data as a table, and the model in which `count` is Poisson and the other tests are independent."""
    table, study = read_study(data, Reading(tests=[*tests, count], levels={count: COUNTS}))
    return table, Specification(study, known={}, extra_parts=(PoissonCount(study.states, (len(tests),)),))


def fit_with_count(data, tests, count, backend="numpy"):
    """What `fit_latent` does once it has read its arguments."""
    return fit_specified(*_specified(data, tests, count), formulas={}, control=emdx.Control(backend=backend))


def fit_bayes_with_count(data, tests, count, priors=None):
    """What `fit_bayes` does once it has read its arguments."""
    model = prepared(*_specified(data, tests, count), formulas={})
    return fit_prepared(model, priors, draws=2000, seed=0, control=emdx.Control())
