"""The bivariate binomial model (Chu and Cole, 2006), with each study's two normal effects integrated out.

With standard normal z1 and z2, a study's logit sensitivity is x'a + sA z1, and its logit specificity is
x'b + sB (z1 sin(angle) + z2 cos(angle)). So the correlation is sin(angle).

The *full* parameters are a, b, sA, sB and the angle. None has a bound. A standard deviation of 0 and a correlation of
-1 are then points of symmetry, at which Newton's method arrives as quickly as at any other maximum.

Arrays end in the axes (nodes, rows) or (nodes, studies), after one batch axis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine import quadrature
from emdx.engine.compute.namespace import sum_by
from emdx.engine.newton import Derivatives
from emdx.engine.quadrature import Integral, Slopes
from emdx.models.meta import cells
from emdx.models.meta.cells import TableTerms

SD_A, SD_B, ANGLE = -3, -2, -1
"""The places of the last three among the full parameters."""
LARGEST_SD = 10.0
"""An interval that reaches it is taken to have no end. The likelihood is not evaluated beyond twice that."""
_PREVALENCE = 2
"""Its place among the coordinates of `TableTerms`."""
_EDGE = 1e-9
_PREVALENCE_STEPS = 30
_OFF_SADDLE = 0.25
_NODES = (1, 17, 27, 43)
_WIDEST_FOR_NODES = (1.5, 2.0, 2.6)
"""Past each of these standard deviations, the next number of `_NODES` is the least.

A table with no error cuts its effect's posterior off at a cliff, whose width is 1 / sd.
"""


class GivenEffects(NamedTuple):
    """The `Integrand`: each study's likelihood given its effects z.

    Attributes:
        model: The model and its data.
        means: The fixed parts of the two logits, as (batch, 2, rows).
        loadings: The lower triangular L (batch, 2, 2), by which L z is added to them.
        prevalences: Each study's, as (batch, studies); None if they factor out.
    """

    model: Any
    means: Array
    loadings: Array
    prevalences: Array | None

    @property
    def origin(self) -> Array:
        return np.zeros((len(self.means), 2, self.model.studies))

    def logits(self, effects: Array) -> list[Array]:
        """Each row's two logits at the `effects` (batch, 2, nodes, studies)."""
        first, second = self.model.of_rows(effects).swapaxes(0, 1)
        loadings = self.loadings[..., None, None]
        return [
            self.means[:, :1] + loadings[:, 0, 0] * first,
            self.means[:, 1:] + loadings[:, 1, 0] * first + loadings[:, 1, 1] * second,
        ]

    def terms(self, effects: Array, derivatives: bool = True) -> TableTerms:
        model = self.model
        if self.prevalences is None:
            return cells.binomial(model.counts, self.logits(effects), derivatives)
        prevalences = model.of_rows(self.prevalences)[:, None]
        return cells.multinomial_by_logits(
            model.counts, self.logits(effects), prevalences, model.reference, derivatives
        )

    def logs(self, effects: Array) -> Array:
        return self.model.summed(self.terms(effects, derivatives=False).value)

    def slopes(self, effects: Array) -> Slopes:
        value, gradient, information = self.terms(effects[:, :, None])
        by_logits = self.model.summed(np.concatenate(gradient[:2], axis=1))
        matrix = self.model.summed(as_matrix(information, 2)[..., 0, :])
        of_effects = np.einsum("bki,bklg,blj->bijg", self.loadings, matrix, self.loadings)
        return Slopes(self.model.summed(value)[:, 0], self.loadings.mT @ by_logits, of_effects)


def as_matrix(information: dict[tuple[int, int], Array], size: int) -> Array:
    """The information of the first so many coordinates, as (batch, size, size, nodes, rows)."""
    zeros = 0 * information[0, 0]
    rows = (np.stack([information.get((i, j), zeros) for j in range(size)], axis=1) for i in range(size))
    return np.stack(list(rows), axis=1)


class StudyPosteriors(NamedTuple):
    """The E-step: the studies' likelihoods `given` their effects, the `integral`, and the rows' `terms` there."""

    given: GivenEffects
    integral: Integral
    terms: TableTerms


@dataclass(frozen=True, eq=False)
class BivariateModel:
    """The model and its data. Wherever a method takes `theta`, that is (batch, free parameters).

    Attributes:
        counts: The tables, as (cells, rows).
        study: Each row's study, numbered from 0.
        design: The columns of both linear predictors, as (terms, rows), with the intercept first.
        reference: The sensitivity and specificity of the reference standard.
        free: The places of the free parameters among the full ones. The others are 0.
        nodes: The number of quadrature nodes for each effect. `derivatives` takes more where the spread is wide.
    """

    counts: Array
    study: Array
    design: Array
    reference: tuple[float, float]
    free: Array
    nodes: int = quadrature.NODE_COUNTS[0]

    @cached_property
    def studies(self) -> int:
        return int(self.study.max()) + 1

    @property
    def size(self) -> int:
        """The number of full parameters."""
        return 2 * len(self.design) + 3

    @property
    def has_prevalences(self) -> bool:
        """Whether each study's prevalence is a parameter too, which is profiled out of the likelihood."""
        return len(self.counts) > 4 or self.reference != cells.PERFECT

    @cached_property
    def _one_row_each(self) -> bool:
        return np.array_equal(self.study, np.arange(len(self.study)))

    def of_rows(self, of_studies: Array) -> Array:
        return of_studies if self._one_row_each else of_studies.take(self.study, axis=-1)

    def summed(self, of_rows: Array) -> Array:
        """Each study's total of these values (..., rows)."""
        return of_rows if self._one_row_each else sum_by(of_rows, self.study, self.studies)

    def is_free(self, place: int) -> bool:
        return place % self.size in self.free

    def full(self, theta: Array) -> Array:
        """The full parameters (..., size). It takes rows of a covariance factor's transpose too."""
        full = np.zeros((*theta.shape[:-1], self.size), theta.dtype)
        full[..., self.free] = theta
        return full

    def coefficients(self, theta: Array) -> Array:
        """Those of the two logits, as (..., 2, terms)."""
        return self.full(theta)[..., :SD_A].reshape(*theta.shape[:-1], 2, -1)

    def loadings(self, theta: Array) -> Array:
        """The L (batch, 2, 2) for which L L' is the covariance of a study's two logits."""
        first, second, angle = self.full(theta)[:, SD_A:].T
        return np.array([[first, 0 * first], [second * np.sin(angle), second * np.cos(angle)]]).transpose(2, 0, 1)

    def off_saddles(self, theta: Array) -> Array:
        """`theta` with neither standard deviation near 0, and the correlation not near -1 or 1."""
        full = self.full(theta)
        sds, angle = full[:, SD_A:ANGLE], full[:, ANGLE]
        full[:, SD_A:ANGLE] = np.copysign(np.maximum(np.abs(sds), _OFF_SADDLE), sds)
        cosine = np.copysign(np.maximum(np.abs(np.cos(angle)), _OFF_SADDLE), np.cos(angle))
        full[:, ANGLE] = np.arctan2(np.sin(angle), cosine)
        return full[:, self.free]

    def given_effects(self, theta: Array) -> GivenEffects:
        """The integrand, with any prevalences at their first guesses."""
        prevalences = None
        if self.has_prevalences:
            guesses = cells.rough_prevalences(self.summed(self.counts), self.reference)
            prevalences = np.tile(guesses, (len(theta), 1))
        return GivenEffects(self, self.coefficients(theta) @ self.design, self.loadings(theta), prevalences)

    def imputed(self, theta: Array) -> StudyPosteriors:
        """The E-step, with any prevalences at their maxima given `theta`, which Newton's method finds."""
        given = self.given_effects(theta)
        for _ in range(_PREVALENCE_STEPS):
            integral = quadrature.integrated(given, quadrature.adapted(given), self.nodes)
            imputed = StudyPosteriors(given, integral, given.terms(integral.effects))
            if given.prevalences is None:
                break
            scores, information = self._of_prevalences(imputed)
            slope, now = _mean(integral.probabilities, scores), given.prevalences
            # A step may go most of the way to an end of the range, and no further.
            step = np.clip(slope / np.maximum(np.abs(information), 1e-9), -0.99 * now, 0.99 * (1 - now))
            moved = np.clip(now + step, _EDGE, 1 - _EDGE)
            if not (slope * (moved - now) > 1e-9).any():
                break
            given = given._replace(prevalences=moved)
        return imputed

    def _of_prevalences(self, imputed: StudyPosteriors) -> tuple[Array, Array]:
        """Each study's score for its prevalence at the nodes, and the information of its marginal likelihood."""
        probabilities, terms = imputed.integral.probabilities, imputed.terms
        scores = self.summed(terms.gradient[_PREVALENCE])
        deviations = scores - _mean(probabilities, scores)[:, None]
        return scores, _mean(probabilities, self.summed(terms.information[_PREVALENCE, _PREVALENCE]) - deviations**2)

    def derivatives(self, theta: Array, copies: Array | None = None) -> Derivatives:
        """The log-likelihood with its gradient and Hessian. Each study counts so many `copies` (batch, studies)."""
        copies = np.ones((len(theta), self.studies)) if copies is None else copies
        widest = np.abs(self.full(theta)[:, SD_A:ANGLE]).max(axis=1)
        needed = np.maximum(np.take(_NODES, np.digitize(np.nan_to_num(widest), _WIDEST_FOR_NODES)), self.nodes)
        found = Derivatives(np.empty(len(theta)), np.empty(theta.shape), np.empty((*theta.shape, theta.shape[1])))
        for nodes in np.unique(needed).tolist():
            model, alike = self if nodes == self.nodes else replace(self, nodes=nodes), np.flatnonzero(needed == nodes)
            cost = nodes**2 * len(self.study) * (self.size + 20 * self.has_prevalences)
            for rows in (alike[part] for part in chunks(len(alike), cost, 2**19)):
                with np.errstate(all="ignore"):
                    found.value[rows], found.gradient[rows], found.hessian[rows] = model._louis(
                        theta[rows], copies[rows]
                    )
        return found._replace(value=np.where(widest > 2 * LARGEST_SD, -np.inf, found.value))

    def study_scores(self, theta: Array) -> Array:
        """Each study's share of the gradient at one `theta`, as (free parameters, studies)."""
        imputed = self.imputed(theta)
        scores = _mean(imputed.integral.probabilities[:, None], self._scores(imputed, self._columns(imputed)))
        return (self._jacobian(theta).mT @ scores)[0, self.free]

    @cached_property
    def _equations(self) -> Array:
        """Which logit each coefficient moves, and then each of the three entries of L."""
        return np.append(np.arange(2).repeat(len(self.design)), [0, 1, 1])

    def _columns(self, imputed: StudyPosteriors) -> Array:
        """The derivative of its own logit by each of those, as (batch, size, nodes, rows)."""
        effects = self.of_rows(imputed.integral.effects)
        columns = np.empty((len(effects), self.size, *effects.shape[2:]))
        columns[:, :SD_A], columns[:, SD_A:] = np.tile(self.design, (2, 1))[:, None], effects[:, [0, 0, 1]]
        return columns

    def _scores(self, imputed: StudyPosteriors, columns: Array) -> Array:
        """Each study's score given its effects, as (batch, size, nodes, studies)."""
        return self.summed(columns * np.stack(imputed.terms.gradient, axis=1)[:, self._equations])

    def _louis(self, theta: Array, copies: Array) -> Derivatives:
        """Louis's identity with z as the missing data: the variance of the score, less the mean information."""
        imputed, equations = self.imputed(theta), self._equations
        probabilities, columns = imputed.integral.probabilities, self._columns(imputed)
        weights, scores = probabilities * copies[:, None], self._scores(imputed, columns)
        by_study = _mean(probabilities[:, None], scores)
        deviations = scores - by_study[:, :, None]
        hessian = _products(deviations, weights, deviations)
        for (first, second), information in imputed.terms.information.items():
            if _PREVALENCE not in (first, second):
                left, right = np.flatnonzero(equations == first), np.flatnonzero(equations == second)
                products = _products(columns[:, left], self.of_rows(weights) * information, columns[:, right])
                hessian[:, left[:, None], right] -= products
        if self.has_prevalences:
            hessian += self._gained_by_prevalences(imputed, columns, deviations, copies)
        gradient = (by_study * copies[:, None]).sum(axis=-1)
        return self._by_parameters(theta, (copies * imputed.integral.log_value).sum(axis=-1), gradient, hessian)

    def _gained_by_prevalences(
        self, imputed: StudyPosteriors, columns: Array, deviations: Array, copies: Array
    ) -> Array:
        """What the Hessian gains as the prevalences follow the parameters: a Schur complement."""
        scores, information = self._of_prevalences(imputed)
        with_logits = np.stack([imputed.terms.information[logit, _PREVALENCE] for logit in (0, 1)], axis=1)
        across = deviations * scores[:, None] - self.summed(columns * with_logits[:, self._equations])
        across, prevalences = _mean(imputed.integral.probabilities[:, None], across), imputed.given.prevalences
        assert prevalences is not None
        inside = (np.minimum(prevalences, 1 - prevalences) > 1e3 * _EDGE) & (information > 0)
        return (across * np.where(inside, copies / information, 0)[:, None]) @ across.mT

    def _jacobian(self, theta: Array) -> Array:
        """The derivatives of the coefficients and the entries of L, by the full parameters."""
        sd, angle = self.full(theta)[:, SD_B:].T
        jacobian = np.tile(np.eye(self.size), (len(theta), 1, 1))
        polar = [[np.sin(angle), sd * np.cos(angle)], [np.cos(angle), -sd * np.sin(angle)]]
        jacobian[:, SD_B:, SD_B:] = np.transpose(polar, (2, 0, 1))
        return jacobian

    def _by_parameters(self, theta: Array, value: Array, gradient: Array, hessian: Array) -> Derivatives:
        """Derivatives by the coefficients and the entries of L, as those by the free parameters."""
        jacobian, (sd, angle) = self._jacobian(theta), self.full(theta)[:, SD_B:].T
        across = gradient[:, SD_B] * np.cos(angle) - gradient[:, ANGLE] * np.sin(angle)
        gradient, hessian = (jacobian.mT @ gradient[..., None])[..., 0], jacobian.mT @ hessian @ jacobian
        hessian[:, SD_B, ANGLE] += across
        hessian[:, ANGLE, SD_B] += across
        hessian[:, ANGLE, ANGLE] -= sd * gradient[:, SD_B]
        return Derivatives(value, gradient[:, self.free], hessian[:, self.free[:, None], self.free])


def _mean(probabilities: Array, values: Array) -> Array:
    """The posterior mean of values (..., nodes, studies)."""
    return np.einsum("...kg,...kg->...g", probabilities, values)


def _products(left: Array, weights: Array, right: Array) -> Array:
    """The weighted sums of products over the last two axes, as (batch, left's columns, right's)."""
    return (left * weights[:, None]).reshape(*left.shape[:2], -1) @ right.reshape(*right.shape[:2], -1).mT
