"""The summary point of a meta-analysis, as a table that the usual measures and intervals can take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from emdx.core.arrays import Array, Margin, chunks
from emdx.engine.matrices import inverse_root
from emdx.engine.newton import Derivatives
from emdx.estimators.meta import search
from emdx.estimators.meta.search import Maximum
from emdx.inference.defaults.default_method import MOST_PROFILED_ROWS
from emdx.inference.estimate import Estimate, FewGroups, FittedParameters, Likelihood, PseudoObservations, columns_of
from emdx.inference.quantity import Quantity
from emdx.models.meta.bivariate import ANGLE, LARGEST_SD, SD_A, SD_B, BivariateModel
from emdx.models.meta.cells import PERFECT

SPREAD = "spread"
_VERY_FEW = 2
_TRACE = 1e-6
"""With infinite coefficients, a smaller probability is what is left of a 0."""


def between_studies(model: BivariateModel) -> Array:
    """A mask of the design's columns that are constant within every study, as the intercept is."""
    of_first = model.design[:, np.unique(model.study, return_index=True)[1]]
    return np.abs(model.design - of_first[:, model.study]).max(axis=1) < 1e-9


@dataclass(frozen=True, eq=False)
class MetaEstimate(Estimate):
    """Each test's table in a study whose effects are 0. Half of its subjects are diseased, which no measure may show.

    Attributes:
        maximum: The fitted model.
        points: The design's columns (terms, tests) at which each test's table is wanted.
        rows: A mask of the tables that are in the same categories as the `points`; None for all.
        informative: The number of studies that have diseased subjects, or healthy ones, whichever is less.
    """

    maximum: Maximum
    points: Array
    informative: int
    rows: Array | None = None

    @property
    def model(self) -> BivariateModel:
        return self.maximum.model

    @property
    def theta(self) -> Array:
        return self.maximum.theta

    @property
    def has_spread(self) -> bool:
        return self.model.is_free(SD_A) or self.model.is_free(SD_B)

    @property
    def few_studies(self) -> FewGroups | None:
        """The studies and their degrees of freedom, if they have random effects."""
        df = self.informative - int(between_studies(self.model).sum())
        return FewGroups(self.informative, df, rule="few_studies") if self.has_spread else None

    def to_logits(self, test: int) -> Array:
        """The matrix (2, free parameters) that gives a test's logit sensitivity and logit specificity."""
        return (self.model.coefficients(np.eye(len(self.model.free))) @ self.points[:, test]).T

    def logits(self, test: int) -> tuple[Array, Array]:
        """A test's two logits, and their covariance."""
        factor = self.to_logits(test) @ self.maximum.factor[0]
        return self.to_logits(test) @ self.theta[0], factor @ factor.T

    def accuracy(self, test: int) -> Array:
        """A test's sensitivity and specificity."""
        return 2 * self.tables([Margin((test,), (2, 2))])[0][0, [3, 0]]

    @property
    def spread(self) -> Array:
        """The covariance of the two logits between the studies."""
        loadings = self.model.loadings(self.theta)[0]
        return loadings @ loadings.T

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        """The margin's cells at a batch of parameters, and their Jacobian."""
        if not margin.tests:
            return np.full((len(theta), 2), 0.5), np.zeros((len(theta), 2, theta.shape[1]))
        (test,) = margin.tests
        # The cells are TN, FP, FN and TP.
        by_cell = self.to_logits(test)[[1, 1, 0, 0]] * np.array([[1], [-1], [-1], [1]])
        logits = theta @ by_cell.T
        return expit(logits) / 2, (expit(logits) * expit(-logits) / 2)[..., None] * by_cell

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        tables = [self.linearise(self.theta, margin)[0] for margin in margins]
        if not self.maximum.separating.size:
            return tables
        return [np.where(cells < _TRACE, 0, np.where(cells > 0.5 - _TRACE, 0.5, cells)) for cells in tables]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        return [self.linearise(self.theta, margin)[1] @ self.maximum.factor for margin in margins]

    def refitted(self, copies: Array) -> Array:
        """The maximum for each of a batch of other numbers of `copies` of the studies; NaN where there is none."""
        starts = self.model.off_saddles(self.theta).repeat(len(copies), axis=0)
        top = search.climbed(self.model, starts, lambda theta, rows: self.model.derivatives(theta, copies[rows]))
        # Without some studies, a test or a category may have no table left.
        grams = (self.model.design * self.model.of_rows(copies)[:, None]) @ self.model.design.T
        determined = np.linalg.eigvalsh(grams)[:, 0] > 1e-9
        return np.where((top.converged & determined)[:, None], top.theta, np.nan)

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """Whole studies are drawn with replacement."""
        studies = self.model.studies
        for part in chunks(replicates, studies, 2**11):
            theta = self.refitted(rng.multinomial(studies, np.full(studies, 1 / studies), part.stop - part.start))
            yield [self.linearise(theta, margin)[0] for margin in margins]

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return MetaLikelihood(self) if self.maximum.converged else None

    def why_no_profile(self) -> str:
        return "it did not converge"

    @property
    def profiled_by_default(self) -> bool:
        return True

    @property
    def rows_per_pass(self) -> int:
        """With many studies, enough for a well-determined measure to get the logit interval in place of the profile."""
        return MOST_PROFILED_ROWS if self.model.studies > search.MANY_STUDIES else 0

    def tables_of(self, test: int) -> Array:
        """A mask of one test's tables, in any categories of covariates that were asked for."""
        tests = self.points.shape[1]
        of_test = (self.model.design[:tests] == self.points[:tests, [test]]).all(axis=0)
        return np.asarray(of_test if self.rows is None or not (of_test & self.rows).any() else of_test & self.rows)

    def errors_seen(self, quantity: Quantity) -> float:
        """The least of the tests' total counts that bear on it. Covariates or a reference could hide fewer."""
        if len(self.points) > self.points.shape[1] or self.model.reference != PERFECT:
            return 0.0
        cells = {"sensitivity": slice(2), "specificity": slice(2, 4)}.get(quantity.key.measure, slice(4))
        tests = (test for margin in quantity.margins for test in margin.tests)
        return min((self.model.counts[cells, self.tables_of(test)].sum(axis=1).min() for test in tests), default=0.0)

    def between_groups(self, quantity: Quantity) -> FewGroups | None:
        return self.few_studies

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """One kind, which changes nothing, since no one subject belongs to the summary point."""
        return PseudoObservations(
            np.zeros((1, 1, columns_of(margins)[-1][-1] + 1)), np.ones((1, 1)), np.full(1, np.inf)
        )

    def parameters(self) -> FittedParameters:
        of_studies = np.ones(len(self.model.free), dtype=bool)
        return FittedParameters(self.theta, self.maximum.factor, np.inf, True, of_studies, self.few_studies)

    @cached_property
    def penalised(self) -> "MetaEstimate | None":
        """The estimate that maximises the likelihood times |L| (Chung et al., 2015); None if that has no maximum.

        With few studies the usual maximum has too small a spread, and often none, which no prediction should assume.
        """
        model = self.model
        places = [place for place in (SD_A, SD_B, ANGLE) if model.is_free(place)]
        last, is_angle = np.arange(len(model.free))[len(model.free) - len(places) :], np.equal(places, ANGLE)

        def objective(theta: Array, _: Array) -> Derivatives:
            (value, gradient, hessian), spread = model.derivatives(theta), theta[:, last]
            factors = np.where(is_angle, np.cos(spread), spread)
            gradient[:, last] += np.where(is_angle, -np.sin(spread), 1) / factors
            hessian[:, last, last] -= factors**-2
            return Derivatives(value + np.log(np.abs(factors)).sum(axis=1), gradient, hessian)

        top, separating = search.climbed(model, model.off_saddles(self.theta), objective), self.maximum.separating
        factor = inverse_root(separating @ separating.T - objective(top.theta, np.zeros(1)).hessian)
        if not (
            top.converged[0] and np.isfinite(factor).all() and np.abs(top.theta[0, last]).max(initial=0) < LARGEST_SD
        ):
            return None
        return replace(self, maximum=self.maximum._replace(theta=top.theta, factor=factor))


class MetaLikelihood(Likelihood):
    """The marginal likelihood of a meta-analysis. The cells of the statistic `SPREAD` are sA, sB and the angle.

    If one of the two logits is `moving`, a profile starts each step on the ridge along which that one moves.
    """

    noise = search.NOISE

    def __init__(self, estimate: MetaEstimate, moving: int | None = None) -> None:
        self.moving = moving
        self.estimate, self.space, self.maximum = estimate, search.space_of(estimate.model), estimate.theta
        self.at_infinity = bool(estimate.maximum.separating.size)

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return self.estimate.model.derivatives(theta)

    def off_saddles(self, theta: Array) -> Array:
        model = self.estimate.model
        if self.moving is None:
            return model.off_saddles(theta)
        # The other logit goes back to its estimate, and this one gets a spread that makes it cheap to move.
        full, own_sd = model.full(theta), (SD_A, SD_B)[self.moving]
        other = [*(1 - self.moving) * len(model.design) + np.arange(len(model.design)), (SD_B, SD_A)[self.moving]]
        full[:, other] = model.full(self.maximum)[:, other]
        full[:, own_sd] = np.maximum(np.abs(full[:, own_sd]), 1)
        return model.off_saddles(full[:, model.free])

    def branches(self) -> list[Likelihood]:
        """With very few studies, a measure of both logits can go far by a wide spread in either one."""
        few = self.estimate.few_studies
        return [MetaLikelihood(self.estimate, moving) for moving in (0, 1)] if few and few.df <= _VERY_FEW else []

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        if margin.statistic == SPREAD:
            of_spread = self.estimate.model.full(np.eye(theta.shape[1]))[:, SD_A:]
            return theta @ of_spread, np.broadcast_to(of_spread.T, (len(theta), 3, theta.shape[1]))
        return self.estimate.linearise(theta, margin)
