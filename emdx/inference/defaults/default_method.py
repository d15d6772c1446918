"""Which default interval each quantity gets, and the cut-off of its profile.

| The fit | The interval |
| --- | --- |
| Has a likelihood, or a survey's weighted one, with up to `MAX_AUTO_PROFILED` parameters | The profile |
| The same with over `MANY_ROWS` rows, for a quantity whose profile is all but quadratic | Wald's on the logit scale |
| Any other, and any other quantity of over `MOST_PROFILED_ROWS` rows | Korn and Graubard's Beta |
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array, Margin
from emdx.inference import delta
from emdx.inference.defaults.default_profile import CutOffs
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity, margins_of
from emdx.inference.sampling.clustered import ClusterSampling
from emdx.inference.sampling.independent import Sampling
from emdx.inference.small_sample import design_effect as rao_scott
from emdx.inference.small_sample import few_groups
from emdx.inference.small_sample.few_errors import ENOUGH_ERRORS, errors_behind

MANY_ROWS = 3_000
MOST_PROFILED_ROWS = 50_000
QUADRATIC_ERRORS = 50
"""With this many effective errors behind an estimate, its logit interval and its profile interval hardly differ."""
_NEXT_TO_NOTHING = 1e-20


class DesignFacts(NamedTuple):
    """What the intervals need to know of how the subjects were drawn.

    Attributes:
        independent: They were drawn one by one, with equal weights.
        clustered: They were drawn in clusters.
        df: The degrees of freedom of a survey; otherwise infinite.
        kish: Kish's design effect of the weights alone, n sum(w^2) / sum(w)^2.
    """

    independent: bool = True
    clustered: bool = False
    df: float = np.inf
    kish: float = 1.0

    @property
    def corrected(self) -> bool:
        """Whether the variances already have the factor for few clusters, as a survey's do."""
        return bool(np.isfinite(self.df))


def choose(estimate: Estimate, quantity: Quantity, errors: Array, std_errors: Array) -> str:
    """The default method of a quantity with these effective `errors`, for an estimate that is profiled by default."""
    of_values = any(margin.statistic for margin in quantity.margins)
    if of_values and not errors.any() and estimate.another_maximum() is not None:
        # A state that lies wholly beyond a censoring limit leaves the likelihood no slope for a profile to follow.
        return "beta"
    if estimate.rows_per_pass <= MANY_ROWS:
        return "profile"
    affordable = estimate.rows_per_pass <= MOST_PROFILED_ROWS
    if np.isnan(std_errors).any():
        # A maximum at infinity takes many more passes to profile than a probability of 0 does.
        return "profile" if affordable or estimate.likelihood() is not None else "beta"
    if affordable and estimate.skewed:
        return "profile"
    # However large the study, a small validation can leave the profile skewed.
    of_panels = [min(right, tested - right) for _, _, right, tested in estimate.validation_panels()]
    if min([errors.min(), *of_panels]) >= QUADRATIC_ERRORS:
        return "logit"
    return "profile" if affordable else "beta"


def cut_offs(
    estimate: Estimate,
    quantities: Sequence[Quantity],
    errors: Array,
    clusters: Array,
    design: DesignFacts,
    level: float,
) -> CutOffs:
    """The cut-offs of these quantities' profiles, given the effective `errors` and `clusters` behind each."""
    cells, margins = delta.cells_of(estimate, quantities), margins_of(quantities)
    design_effect, df = np.ones_like(errors), np.full_like(errors, np.inf)
    if not design.independent:
        design_effect, df, errors = _of_the_design(estimate, quantities, cells, errors, clusters, design)
    for_groups = [[few_groups.cut_off_ratio(estimate.between_groups(quantity), level)] for quantity in quantities]
    design_effect, covariate_variance = design_effect * for_groups, np.zeros_like(errors)
    if (factors := estimate.covariate_factors(margins)) is not None:
        variances = np.nan_to_num(delta.variances(quantities, cells, factors), posinf=0)
        # Rounding leaves a trace of it even where a measure does not depend on the covariates.
        covariate_variance = np.where((errors > 0) & (variances > 1e-20), variances, 0)
    return CutOffs(level, errors, design_effect, df, covariate_variance)


def _of_the_design(
    estimate: Estimate,
    quantities: Sequence[Quantity],
    cells: dict[Margin, Array],
    errors: Array,
    clusters: Array,
    design: DesignFacts,
) -> tuple[Array, Array, Array]:
    """Under clusters or a survey, each quantity's design effect, its degrees of freedom, and its effective errors."""
    variances, kish = _design_variances(estimate, quantities, cells)
    intrinsic = np.array([[quantity.intrinsic] for quantity in quantities])
    # A boundary has no variance to divide up. So it is put down wholly to the study, or wholly to validation counts.
    on_a_boundary = 1, 1, 1, intrinsic & estimate.validated_apart()
    pairs = zip(on_a_boundary, variances, strict=True)
    variances = rao_scott.DesignVariances(*(np.where(errors == 0, assumed, found) for assumed, found in pairs))
    factor = 1.0 if design.corrected else rao_scott.few_clusters_factor(clusters)
    observed = np.where(errors > 0, rao_scott.design_effect(variances, factor, design.clustered), np.nan)
    kish = np.where(np.isnan(kish), design.kish, kish)
    if (with_prevalence := (errors == 0) & ~intrinsic).any():
        kish = np.where(with_prevalence, np.maximum(kish, estimate.apparent_design_effect()), kish)
    typical = rao_scott.typical_design_effect(kish, variances)
    for row, quantity in enumerate(quantities):
        if quantity.null == 1 and quantity.sides and errors[row] < ENOUGH_ERRORS:
            # A ratio's variance is then nearly all from the side with few errors, but its limits depend on both.
            typical[row] = _of_the_sides(estimate, quantity.sides, cells, clusters[row], design).max()
    design_effect = rao_scott.toward_typical_weight(observed, typical, errors)
    df = rao_scott.satterthwaite(rao_scott.degrees_of_freedom(clusters), variances)
    return design_effect, df, errors * np.where(observed > 0, observed / design_effect, 1)


def _of_the_sides(
    estimate: Estimate, sides: Sequence[Quantity], cells: dict[Margin, Array], clusters: Array, design: DesignFacts
) -> Array:
    """The design effects of the two quantities that a contrast compares."""
    std_errors = np.sqrt(delta.variances(sides, cells, estimate.covariance_factors(margins_of(sides))))
    by_side = zip(sides, delta.values(sides, cells), std_errors, strict=True)
    errors = np.array([errors_behind(*of_side, step=np.zeros(1)) for of_side in by_side])
    return _of_the_design(estimate, sides, cells, errors, clusters, design)[0]


def _design_variances(
    estimate: Estimate, quantities: Sequence[Quantity], cells: dict[Margin, Array]
) -> tuple[rao_scott.DesignVariances, Array]:
    """The quantities' variances under several ways of sampling, and their `_typical_weights`."""
    margins = margins_of(quantities)

    def factors_if(squares: Callable[[Sampling], Array]) -> list[Array]:
        """The covariance factors for subjects drawn one by one, whose squared weights are these."""
        changed = estimate.with_sampling(lambda real: ClusterSampling.unclustered(real.counts, squares(real)))
        return changed.covariance_factors(margins)

    weighted, simple = factors_if(lambda real: real.squares), factors_if(lambda real: real.counts)
    outside: Array | float = 0.0
    if estimate.has_outside_rows():
        outside = delta.variances(quantities, cells, factors_if(lambda real: _NEXT_TO_NOTHING * real.counts))
    variances = rao_scott.DesignVariances(
        design=delta.variances(quantities, cells, estimate.covariance_factors(margins)),
        unclustered=delta.variances(quantities, cells, weighted),
        simple=delta.variances(quantities, cells, simple),
        outside=outside,
    )
    return variances, _typical_weights(quantities, cells, weighted, simple)


def _typical_weights(
    quantities: Sequence[Quantity], cells: dict[Margin, Array], weighted: Sequence[Array], simple: Sequence[Array]
) -> Array:
    """Kish's design effect of the weights alone, among the subjects in each quantity's denominator.

    It is NaN if the denominator is the whole sample.
    """
    denominators = [replace(quantity, fraction=partial(_denominator, quantity)) for quantity in quantities]
    with np.errstate(all="ignore"):
        of_weights, of_none = (delta.variances(denominators, cells, factors) for factors in (weighted, simple))
        return np.where(of_none > 1e-20, of_weights / of_none, np.nan)


def _denominator(quantity: Quantity, *tables: Array) -> tuple[Array, Array]:
    """A quantity's denominator, as a fraction of its own."""
    denominator = quantity.fraction(*tables)[1]
    return denominator, np.ones_like(denominator)
