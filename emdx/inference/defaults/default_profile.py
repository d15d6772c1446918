"""The default profile interval, which is the plain one with the rules of `small_sample/`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from emdx.core.arrays import Array
from emdx.inference.estimate import Likelihood, Restarted
from emdx.inference.likelihood_ratio.profile import profiled, values_at
from emdx.inference.quantity import Quantity, nulls_of
from emdx.inference.small_sample.design_effect import student_ratio
from emdx.inference.small_sample.few_errors import Lenient, critical_root
from emdx.inference.small_sample.local_maxima import with_local_maxima
from emdx.inference.small_sample.sampled_covariates import with_sampled_covariates
from emdx.inference.small_sample.slope_penalty import finite_maximum, with_slope_penalty


class CutOffs(NamedTuple):
    """What sets each quantity's cut-off. The arrays are (quantities, batch).

    Attributes:
        level: The confidence level.
        errors: The effective number of errors behind the estimate.
        design_effect: The factor by which the sampling design, or a small number of groups, multiplies the cut-off.
        df: The denominator degrees of freedom of F(1, df), which takes the place of chi-squared if they are finite.
        covariate_variance: What averaging over a sample of covariates adds to the variance, for independent subjects.
    """

    level: float
    errors: Array
    design_effect: Array
    df: Array
    covariate_variance: Array

    def root(self) -> Array:
        """The square root of the cut-off for twice the fall in log-likelihood."""
        return critical_root(self.errors, self.level) * student_ratio(self.df, self.level) * np.sqrt(self.design_effect)

    def as_normal(self, signed_roots: Array) -> Array:
        """Likelihood-ratio roots as normal deviates, which pass the usual quantile just where they pass `root`."""
        usual = ndtri((1 + self.level) / 2)
        scaled = signed_roots * usual / critical_root(self.errors, self.level) / np.sqrt(self.design_effect)
        by_student = -np.sign(scaled) * ndtri(stdtr(np.minimum(self.df, 1e12), -np.abs(scaled)))
        return np.where(np.isfinite(self.df) & np.isfinite(by_student), by_student, scaled)


def default_profile(
    likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, cut_offs: CutOffs, test_only: bool
) -> tuple[Array, set[str]]:
    """The lower ends, upper ends and normal test statistics (3, quantities, batch), and the rules that were used.

    A result is NaN where the estimate is, or where the search failed. With `test_only`, the ends are not sought.
    """
    z = cut_offs.root()
    with np.errstate(all="ignore"):
        found, rules = _around_the_maximum(likelihood, quantities, estimates, cut_offs, test_only)
        if (penalised := with_slope_penalty(likelihood)) is not None:
            found = _covering_both(found, _around_the_maximum(penalised, quantities, estimates, cut_offs, test_only)[0])
            rules.add("slope_penalty")
        for branch in likelihood.branches():
            along_it = _around_the_maximum(branch, quantities, estimates, cut_offs, test_only)[0]
            found = _covering_both(found, np.where(np.isnan(along_it), found, along_it))
        if (local_maxima := likelihood.local_maxima()) is not None:
            nearest, found = found, with_local_maxima(found, likelihood, local_maxima, quantities, z)
            if not np.array_equal(nearest, found, equal_nan=True):
                rules.add("local_maxima")
    if cut_offs.covariate_variance.any():
        found = with_sampled_covariates(found, estimates, nulls_of(quantities), cut_offs.covariate_variance, z)
        found[:2] = np.clip(found[:2], *_ranges(quantities))
        rules.add("sampled_covariates")
    found[2] = cut_offs.as_normal(found[2])
    return found, rules


def _ranges(quantities: Sequence[Quantity]) -> Array:
    """The least and the greatest value that each quantity can take: (2, quantities, 1)."""
    return np.transpose([quantity.reach for quantity in quantities])[..., None]


def _around_the_maximum(
    likelihood: Likelihood, quantities: Sequence[Quantity], estimates: Array, cut_offs: CutOffs, test_only: bool
) -> tuple[Array, set[str]]:
    """The ends and signed roots from one likelihood's maximum, widened to hold the `estimates`; and the rules used.

    An estimate on a boundary has the allowance for no error in its cut-off. Any other is profiled on the `Lenient`
    likelihood.
    """
    shortfall, starts = 0.0, estimates
    if likelihood.at_infinity:
        likelihood, shortfall = _from_a_finite_point(likelihood)
    if isinstance(likelihood, Restarted):
        starts = np.where(np.isnan(estimates), np.nan, values_at(likelihood, quantities))
    low, high = _ranges(quantities)
    # An estimate at an end of its range is that end of its interval too.
    sought = np.array([estimates > low, estimates < high]) & (not test_only)
    z, at_edge = cut_offs.root(), cut_offs.errors == 0
    lenient = Lenient(likelihood, cut_offs.level, 1.0, shortfall)
    if not lenient.has_bonus:
        found = profiled(likelihood, quantities, starts, z, sought)
    else:
        inside = np.where(at_edge, np.nan, starts)
        if (cut_offs.design_effect == 1).all():
            leniently = profiled(lenient, quantities, inside, z, sought)
        else:
            leniently = _by_design_effect(lenient, quantities, inside, cut_offs, sought)
        on_the_edge = profiled(likelihood, quantities, np.where(at_edge, starts, np.nan), z, sought)
        found = np.where(at_edge, on_the_edge, leniently)
    if not test_only:
        found[:2] = np.where(sought, [np.minimum(found[0], estimates), np.maximum(found[1], estimates)], estimates)
    # A null value between the start and the estimate is within the interval.
    nulls = nulls_of(quantities)
    found[2] = np.where(np.sign(starts - nulls) == -np.sign(estimates - nulls), 0, found[2])
    return found, {"empty_cell"} if lenient.has_bonus and not at_edge.all() else set()


def _from_a_finite_point(likelihood: Likelihood) -> tuple[Likelihood, float]:
    """A likelihood whose maximum is at infinity, restarted from a finite point; and how much lower it is there."""
    point = finite_maximum(likelihood)
    highest, there = likelihood.derivatives(np.vstack([likelihood.maximum, point]), np.zeros(2, dtype=int)).value
    return Restarted(likelihood, point), max(float(highest - there), 0.0)


def _by_design_effect(
    lenient: Lenient, quantities: Sequence[Quantity], starts: Array, cut_offs: CutOffs, sought: Array
) -> Array:
    """`profiled` for one study, on a lenient likelihood whose bonus is scaled by each quantity's own design effect."""
    # The study is repeated as a batch, in which each quantity has one replicate to itself.
    repeated = Restarted(lenient.inner, lenient.maximum.repeat(len(quantities), axis=0), one_study=True)
    scaled = Lenient(repeated, cut_offs.level, cut_offs.design_effect[:, 0], lenient.shortfall)
    on_diagonal = np.where(np.eye(len(quantities), dtype=bool), starts, np.nan)
    return np.diagonal(profiled(scaled, quantities, on_diagonal, cut_offs.root(), sought), axis1=1, axis2=2)[..., None]


def _covering_both(first: Array, second: Array) -> Array:
    """From two sets of ends and signed roots, the intervals that cover both, and the roots that are nearer to 0."""
    nearer = np.where(np.abs(first[2]) < np.abs(second[2]), first[2], second[2])
    roots = np.where(np.isnan(first[2]), np.nan, np.where(first[2] * second[2] < 0, 0, nearer))
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1]), roots])
