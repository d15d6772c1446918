"""Intervals for regression coefficients: the default profile where it is affordable and matters, and else Wald's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from emdx.core.arrays import Array, Margin
from emdx.engine.newton import Derivatives
from emdx.inference import intervals
from emdx.inference.defaults.default_method import MANY_ROWS, MOST_PROFILED_ROWS, QUADRATIC_ERRORS
from emdx.inference.estimate import Estimate, FewGroups, Likelihood, PseudoObservations
from emdx.inference.measures import Fraction
from emdx.inference.quantity import Key, Quantity
from emdx.inference.request import Inference, Request, critical_value
from emdx.inference.sampling.independent import Sampling
from emdx.inference.scales import SIGNED
from emdx.inference.small_sample.design_effect import degrees_of_freedom, few_clusters_factor, student_ratio
from emdx.inference.small_sample.few_groups import error_ratio

_HORIZON = 30
"""A profile that is still open this many units or standard errors from the estimate is taken to have no end."""


class Coefficients(NamedTuple):
    """Some coefficients, as `offsets` + `matrix` @ theta, of an `estimate` that has `parameters`.

    A coefficient's `units` is the change in it that moves its predictor by 1 over a typical range of its term.
    """

    estimate: Estimate
    matrix: Array
    offsets: Array
    units: Array


def limits(coefficients: Coefficients, values: Array, errors: Array, request: Request) -> Inference:
    """The intervals of the coefficients, whose reported `values` may be infinite and whose `errors` may be NaN."""
    parameters = coefficients.estimate.parameters()
    z = float(ndtri((1 + request.level) / 2))
    if not request.design.independent:
        clusters = np.array(parameters.clusters)
        for_few = student_ratio(degrees_of_freedom(clusters), request.level) * np.sqrt(few_clusters_factor(clusters))
        z = request.z if request.corrected else z * for_few.item()
    blank, method = np.full((len(values), 1), np.nan), np.full(len(values), "wald", "O")
    widths, of_groups = z * errors, np.zeros(len(values), dtype=bool)
    if (few := parameters.few_groups) is not None:
        of_groups[:] = coefficients.matrix[:, parameters.of_groups].any(axis=1)
        widths = np.where(of_groups, critical_value(request.level, few.df) * error_ratio(few) * errors, widths)
    lower, upper = values - widths, values + widths
    found = Inference(values[:, None], errors[:, None], lower[:, None], upper[:, None], blank, blank, method)
    rows = _to_profile(coefficients, errors) if parameters.profiled else np.zeros(0, dtype=int)
    if len(rows) < len(values) and not request.design.independent:
        found.rules.add("student")
    found.rules |= {few.rule} if few and of_groups.any() else set()
    if not len(rows):
        return found
    raw = coefficients.offsets + coefficients.matrix @ parameters.theta[0]
    # The profile runs on a scale from -1 to 1, whose ends stand for infinity.
    centres = np.where(np.isinf(values), 0, raw)
    reaches = np.where(np.isinf(values), np.abs(raw), _HORIZON * np.fmax(coefficients.units, errors))
    margin = Margin((), (parameters.theta.shape[1],))
    quantities = [
        Quantity(
            Key("coefficient"),
            (margin,),
            partial(_scaled, coefficients.matrix[row], coefficients.offsets[row] - centres[row], reaches[row]),
            SIGNED,
            intrinsic=parameters.few_groups is not None and not of_groups[row],
        )
        for row in rows
    ]
    profiled = intervals.infer(_OfParameters(coefficients.estimate), quantities, replace(request, method="profile"))
    for ends, scaled in ((found.lower, profiled.lower), (found.upper, profiled.upper)):
        finite = centres[rows, None] + reaches[rows, None] * scaled
        ends[rows] = np.where(SIGNED.at_edge(scaled), np.copysign(np.inf, scaled), finite)
    found.method[rows] = np.where(profiled.method == "unknown spread", profiled.method, "profile")
    found.unfinished = rows[profiled.unfinished].tolist()
    found.rules |= profiled.rules
    found.cut_offs = {int(rows[row]): cut_off for row, cut_off in profiled.cut_offs.items()}
    return found


def limits_of_probability(estimate: Estimate, place: int, request: Request) -> Inference:
    """The estimate, standard error and default interval of the parameter at this `place`, which is a probability."""
    size = estimate.parameters().theta.shape[1]
    fraction = partial(_scaled, np.eye(size)[place], 0.0, 1.0)
    quantity = Quantity(Key("parameter"), (Margin((), (size,)),), fraction, intrinsic=True)
    method = "profile" if estimate.parameters().profiled else "logit"
    return intervals.infer(_OfParameters(estimate, by_size=True), [quantity], replace(request, method=method))


def _to_profile(coefficients: Coefficients, errors: Array) -> Array:
    """The indices of the coefficients to profile: all in a small study, and the uncertain ones in a larger."""
    estimate = coefficients.estimate
    if estimate.rows_per_pass > MOST_PROFILED_ROWS:
        return np.zeros(0, dtype=int)
    small = estimate.rows_per_pass <= MANY_ROWS or estimate.has_outside_rows()
    # A log odds ratio's variance is about one over the number of the rarer outcomes.
    return np.flatnonzero(small | ~(errors**2 * QUADRATIC_ERRORS < coefficients.units**2))


def _scaled(row: Array, offset: float, reach: float, theta: Array) -> Fraction:
    return theta @ row + offset, np.full(theta.shape[:-1], reach)


@dataclass(frozen=True, eq=False)
class _OfParameters(Estimate):
    """The `inner` estimate, with its parameters as the cells of every table.

    With `by_size` the default method depends on the size of the study, and without it is always the profile.
    """

    inner: Estimate
    by_size: bool = False

    def tables(self, margins: Sequence[Margin]) -> list[Array]:
        return [self.inner.parameters().theta for _ in margins]

    def covariance_factors(self, margins: Sequence[Margin]) -> list[Array]:
        return [self.inner.parameters().covariance_factor for _ in margins]

    def resampled(self, margins: Sequence[Margin], replicates: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        raise NotImplementedError("Coefficients have no bootstrap.")

    def pseudo_observations(self, margins: Sequence[Margin], tables: Sequence[Array]) -> PseudoObservations:
        """One kind for each parameter, which serves only to carry the number of clusters."""
        size = tables[0].shape[1]
        return PseudoObservations(
            np.eye(size)[None], np.ones((1, size)), np.full(size, self.inner.parameters().clusters)
        )

    def pseudo_likelihood(self, group: int | None = None) -> Likelihood | None:
        likelihood = self.inner.pseudo_likelihood()
        return None if likelihood is None else _ByParameter(likelihood)

    def likelihood(self, group: int | None = None) -> Likelihood | None:
        return None if self.inner.likelihood() is None else self.pseudo_likelihood()

    @property
    def rows_per_pass(self) -> int:
        return self.inner.rows_per_pass if self.by_size else 0

    @property
    def skewed(self) -> bool:
        return self.inner.skewed

    def between_groups(self, quantity: Quantity) -> FewGroups | None:
        """As for a measure, a coefficient is `intrinsic` if it does not depend on which groups were drawn."""
        return None if quantity.intrinsic else self.inner.parameters().few_groups

    def with_sampling(self, change: Callable[[Sampling], Sampling]) -> Estimate:
        return replace(self, inner=self.inner.with_sampling(change))

    def validation_panels(self) -> list[tuple[object, ...]]:
        return self.inner.validation_panels()

    def has_outside_rows(self) -> bool:
        return self.inner.has_outside_rows()


class _ByParameter(Likelihood):
    """The `inner` likelihood, with its parameters as the cells of every table."""

    def __init__(self, inner: Likelihood) -> None:
        self.inner, self.space, self.maximum = inner, inner.space, inner.maximum
        self.at_infinity, self.slopes, self.noise = inner.at_infinity, inner.slopes, inner.noise

    def off_saddles(self, theta: Array) -> Array:
        return self.inner.off_saddles(theta)

    def derivatives(self, theta: Array, replicate: Array) -> Derivatives:
        return self.inner.derivatives(theta, replicate)

    def linearise(self, theta: Array, margin: Margin) -> tuple[Array, Array]:
        return theta, np.broadcast_to(np.eye(theta.shape[1]), (*theta.shape, theta.shape[1]))
