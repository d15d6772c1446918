"""Estimates, standard errors, intervals and tests for a list of quantities, by any method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.special import ndtr, stdtr

from emdx.core.arrays import Array, Margin
from emdx.core.progress import progress
from emdx.inference.defaults import default_method
from emdx.inference.defaults.default_method import DesignFacts
from emdx.inference.defaults.default_profile import CutOffs, default_profile
from emdx.inference.delta import cells_of, values
from emdx.inference.estimate import MAX_AUTO_PROFILED, Estimate, Likelihood, PooledTable
from emdx.inference.likelihood_ratio.profile import profiled
from emdx.inference.quantity import Quantity, margins_of, nulls_of
from emdx.inference.request import Inference, Request, critical_value
from emdx.inference.small_sample import beta, design_effect, few_errors, few_groups
from emdx.inference.small_sample.own_table import covering_own_tables
from emdx.inference.small_sample.without_groups import reaching_the_fit_without_groups
from emdx.inference.standardisation import of_the_weighted_table, without_boundary_bias
from emdx.inference.textbook.binomial import fill_binomial
from emdx.inference.textbook.percentiles import fill_bootstrap, of_posterior

METHODS = ("auto", "profile", "logit", "wald", "bootstrap", "wilson", "exact")
_NEED_ERRORS = ("wald", "logit", "bootstrap")
_AT_ONCE = 512
"""How many quantities are processed together, which bounds the memory used."""


def point_estimates(estimate: Estimate, quantities: Sequence[Quantity], cells: dict[Margin, Array]) -> Array:
    """The quantities' `values`, with NaN for any that is not identified: a table that fits as well gives another."""
    estimates = values(quantities, cells)
    if (equally_likely := estimate.another_maximum()) is not None:
        others = values(quantities, cells_of(equally_likely, quantities))
        estimates[~np.isclose(others, estimates, rtol=1e-11, atol=1e-13)] = np.nan
    rows, pooled = _overall_prevalences(estimate, quantities)
    if pooled and pooled.replaces:
        overall = [quantities[row] for row in rows]
        estimates[rows] = values(overall, cells_of(pooled.estimate, overall))
    return estimates


def _overall_prevalences(estimate: Estimate, quantities: Sequence[Quantity]) -> tuple[list[int], PooledTable | None]:
    """The indices of the quantities that are an overall prevalence, or compare two; and any pooled table for them."""
    rows = [row for row, quantity in enumerate(quantities) if quantity.is_overall_prevalence]
    return rows, estimate.pooled_table() if rows else None


def _linearised(
    estimate: Estimate, quantities: Sequence[Quantity]
) -> Iterator[tuple[int, Quantity, dict[Margin, Array]]]:
    """Yield each quantity's index, the quantity, and covariance factors by margin, computed `_AT_ONCE` at a time."""
    for start in range(0, len(quantities), _AT_ONCE):
        some = quantities[start : start + _AT_ONCE]
        margins = margins_of(some)
        covariance_factors = dict(zip(margins, estimate.covariance_factors(margins), strict=True))
        yield from ((row, quantity, covariance_factors) for row, quantity in enumerate(some, start))


def _standard_error(quantity: Quantity, estimate: Array, cells: Array, covariance_factor: Array) -> Array:
    """The delta-method standard error; NaN on a boundary, or where it is not finite or is zero to within rounding."""
    error = np.linalg.norm((quantity.gradient(cells)[:, None] @ covariance_factor)[:, 0], axis=-1)
    unit = quantity.unit or 1
    usable = ~quantity.scale.at_edge(estimate / unit) & np.isfinite(estimate) & np.isfinite(error)
    return np.where(usable & (error > 1e-13 * (1e-3 * unit + np.abs(estimate))), error, np.nan)


def delta_method(estimate: Estimate, quantities: Sequence[Quantity]) -> tuple[Array, Array]:
    """Estimates and their standard errors, which are NaN on a boundary."""
    inference = estimated(estimate, quantities, Request("wald"))
    return inference.estimate, inference.std_error


def estimated(
    estimate: Estimate,
    quantities: Sequence[Quantity],
    request: Request,
    choose: Callable[[Quantity, Array, Array], str] | None = None,
) -> Inference:
    """An `Inference` with the estimates and their delta-method standard errors.

    `choose` takes a quantity, its effective errors and its standard errors, and names its method. If that is "beta",
    it gets that interval and its test here. The other intervals and tests are left NaN.
    """
    cells = cells_of(estimate, quantities)
    estimates = point_estimates(estimate, quantities, cells)
    errors, lower, upper, statistic, p_value, behind = np.full((6, *estimates.shape), np.nan)
    clusters = np.full(estimates.shape, np.inf)
    method = np.full(len(quantities), request.method, "O")
    pseudo_observations = lru_cache(4)(
        lambda margins: estimate.pseudo_observations(margins, [cells[margin] for margin in margins])
    )
    with np.errstate(all="ignore"):
        for row, quantity, covariance_factors in _linearised(estimate, quantities):
            linear = quantity, estimates[row], quantity.gather(cells), quantity.gather(covariance_factors)
            errors[row] = _standard_error(*linear)
            if request.automatic:
                step = np.zeros(1)
                if quantity.is_contrast or request.method == "beta" or not request.design.independent:
                    gradient = quantity.gradient(quantity.gather(cells))
                    down, up, clusters[row] = beta.influence_of_pseudo_observations(
                        quantity, gradient, pseudo_observations(quantity.margins)
                    )
                    step = (down + up) / 2 * quantity.is_contrast
                behind[row] = few_errors.errors_behind(quantity, estimates[row], errors[row], step)
                behind[row] = np.maximum(behind[row], (behind[row] > 0) * estimate.errors_seen(quantity))
            if choose:
                method[row] = choose(quantity, behind[row], errors[row])
            if choose and method[row] == "beta":
                design = request.corrected, _is_an_excess(estimate, quantity)
                ends = beta.interval(*linear, pseudo_observations(quantity.margins), request.level, *design)
                lower[row], upper[row], statistic[row] = ends
    p_value[:] = two_sided(statistic)
    rows, pooled = _overall_prevalences(estimate, quantities)
    if pooled and pooled.replaces:
        errors[rows] = delta_method(pooled.estimate, [quantities[row] for row in rows])[1]
    return Inference(estimates, errors, lower, upper, statistic, p_value, method, None, None, behind, clusters)


def infer(estimate: Estimate, quantities: Sequence[Quantity], request: Request) -> Inference:
    """The estimates, standard errors, intervals and tests of the quantities, by the method of the `request`.

    An estimate with no standard error gets the profile interval or else the Beta, unless the method is "posterior",
    "wilson" or "exact".
    """
    if request.method == "posterior":
        return of_posterior(estimate, quantities, request)
    predicted = _of_one_group(estimate, quantities) if request.automatic or request.method == "profile" else []
    inference = _with_pooled_table(estimate, quantities, request, predicted)
    if predicted:
        _fill_predictions(inference, estimate.for_predictions(), quantities, request, predicted)
    if request.automatic or request.method == "profile":
        # The profile's local search would hold the spread at 0, though any other fits as well.
        of_population = (estimate.between_groups(quantity) for quantity in quantities)
        if unlimited := [row for row, few in enumerate(of_population) if few and few.spread_is_unknown]:
            _fill_predictions(inference, None, quantities, request, unlimited)
    if request.automatic and request.method == "profile" and not request.test_only:

        def interval(other: Estimate, quantity: Quantity) -> Array:
            found = _from_one_estimate(other, [quantity], request)
            inference.rules.add("own_table")
            return np.vstack([found.lower, found.upper])

        ends = np.array([inference.lower, inference.upper])
        inference.lower, inference.upper = covering_own_tables(ends, estimate, quantities, interval)
    if request.automatic and not request.test_only:
        _allow_for_held_groups(inference, estimate, quantities, request)
    without_boundary_bias(inference, estimate, quantities, lambda other, one: _from_one_estimate(other, [one], request))
    return inference


def _allow_for_held_groups(
    inference: Inference, estimate: Estimate, quantities: Sequence[Quantity], request: Request
) -> None:
    """Widen each overall or standardised prevalence's interval by any fit without the groups."""
    for row, quantity in enumerate(quantities):
        if quantity.is_contrast or not (quantity.standard or quantity.is_overall_prevalence):
            continue
        standard = np.array(quantity.standard) if quantity.standard else None
        if (ungrouped := estimate.without_groups(standard)) is None:
            continue
        same = of_the_weighted_table(quantity) if quantity.standard else quantity
        found = _from_pooled_table(ungrouped, [same], request)
        toward_zero = bool(inference.estimate[row, 0] <= 0.5)
        ends = np.array([inference.lower[row], inference.upper[row]])
        of_that_fit = np.vstack([found.lower, found.upper])
        inference.lower[row], inference.upper[row] = reaching_the_fit_without_groups(ends, of_that_fit, toward_zero)
        inference.rules.add("lower_without_groups" if toward_zero else "upper_without_groups")
        # A search that stalled at the other limit does not matter.
        at_the_bound = found.lower[0, 0] == 0 if toward_zero else found.upper[0, 0] == 1
        if found.unfinished and at_the_bound:
            inference.unfinished.append(row)


def _from_pooled_table(pooled: Estimate, quantities: Sequence[Quantity], request: Request) -> Inference:
    """`_from_one_estimate` for a pooled table, which is profiled by default even if its fit is too large to be."""
    if request.automatic and request.profiles and pooled.profiled_by_default:
        request = replace(request, method="profile")
    return _from_one_estimate(pooled, quantities, request)


def _of_one_group(estimate: Estimate, quantities: Sequence[Quantity]) -> list[int]:
    """The indices of the quantities that depend on one group's random effect, which has no profile."""
    return [
        row
        for row, quantity in enumerate(quantities)
        if not quantity.intrinsic and any(map(estimate.predicts_one_group, quantity.margins))
    ]


def _fill_predictions(
    inference: Inference, estimate: Estimate | None, quantities: Sequence[Quantity], request: Request, rows: list[int]
) -> None:
    """Fill in the intervals of these `rows` from the `estimate` for predictions, widened to hold their estimates."""
    chosen = [quantities[row] for row in rows]
    if estimate is None:
        inference.lower[rows], inference.upper[rows] = np.transpose([quantity.reach for quantity in chosen])[..., None]
        inference.statistic[rows], inference.p_value[rows], inference.method[rows] = 0, 1, "unknown spread"
        return
    found = _from_one_estimate(estimate, chosen, replace(request, method="logit", automatic=False, profiles=False))
    by_errors = found.method == "logit"
    tails = (1 - request.level) / 2, (1 + request.level) / 2
    ends, errors = zip(*(delta_method(estimate.effects_at(tail), chosen) for tail in tails), strict=True)
    limits = few_groups.predictive_limits(found.estimate, np.array(ends), np.nan_to_num(errors), request.level)
    limits = np.clip(limits, *np.transpose([quantity.reach for quantity in chosen])[..., None])
    # A contrast need not rise or fall with one effect.
    monotone = by_errors & [not quantity.is_contrast for quantity in chosen]
    lower, upper = np.where(monotone[:, None], limits, [found.lower, found.upper])
    inference.lower[rows] = np.minimum(lower, inference.estimate[rows])
    inference.upper[rows] = np.maximum(upper, inference.estimate[rows])
    inference.statistic[rows], inference.p_value[rows] = found.statistic, found.p_value
    inference.method[rows] = np.where(by_errors, "empirical Bayes", found.method)
    inference.rules |= found.rules | {"penalised_spread"}


def _with_pooled_table(
    estimate: Estimate, quantities: Sequence[Quantity], request: Request, skipped: Sequence[int]
) -> Inference:
    """`_from_one_estimate`, but with an overall prevalence from any pooled table."""
    prevalences, pooled = _overall_prevalences(estimate, quantities)
    # The overall predictive values move with that prevalence, so their default intervals come from its table too.
    rows = [row for row, quantity in enumerate(quantities) if row in prevalences or _is_overall(quantity, request)]
    pooled = pooled or (estimate.pooled_table() if rows else None)
    if not (pooled and (pooled.replaces or request.automatic)):
        return _from_one_estimate(estimate, quantities, request, skipped)
    inference = _from_one_estimate(estimate, quantities, request, skipped=[*rows, *skipped])
    overall = _from_pooled_table(pooled.estimate, [quantities[row] for row in rows], request)
    inference.lower[rows] = np.minimum(overall.lower, inference.estimate[rows])
    inference.upper[rows] = np.maximum(overall.upper, inference.estimate[rows])
    for name in ("statistic", "p_value", "method"):
        getattr(inference, name)[rows] = getattr(overall, name)
    if pooled.replaces:
        inference.std_error[prevalences] = overall.std_error[np.isin(rows, prevalences)]
    if inference.failed is not None and overall.failed is not None:
        inference.failed[rows] = overall.failed
    inference.unfinished += [rows[row] for row in overall.unfinished]
    inference.cut_offs |= {rows[row]: cut_off for row, cut_off in overall.cut_offs.items()}
    used = {
        "pooled_estimate": pooled.replaces and prevalences,
        "pooled_interval": prevalences and not pooled.replaces,
        "pooled_others": rows != prevalences,
    }
    inference.rules |= overall.rules | {rule for rule in used if used[rule]}
    return inference


def _is_overall(quantity: Quantity, request: Request) -> bool:
    """Whether it wants a default interval, and is a proportion of all the subjects that moves with the prevalence."""
    pooled = all(margin.group is None for margin in quantity.margins)
    return request.automatic and pooled and quantity.proportion and not quantity.intrinsic


def _from_one_estimate(
    estimate: Estimate, quantities: Sequence[Quantity], request: Request, skipped: Sequence[int] = ()
) -> Inference:
    """`infer` for a fit that is not Bayesian, with no pooled table. The rows that are `skipped` are not profiled."""
    inference = estimated(estimate, quantities, request, partial(_method_of, estimate, request))
    may_stand_in = request.profiles and request.method != "profile"
    to_profile = np.isnan(inference.std_error) & ~np.isnan(inference.estimate) & may_stand_in
    to_profile |= (inference.method == "profile")[:, None] & ~np.isnan(inference.estimate)
    if request.method == "bootstrap":
        fill_bootstrap(inference, estimate, quantities, request)
    elif request.method in ("wilson", "exact"):
        fill_binomial(inference, estimate, quantities, request)
        to_profile[:] = False
    else:
        _normal(inference, estimate, quantities, request)
    to_profile[list(skipped)] = False
    by_chance = estimate.may_be_chance(request.level)
    for row, quantity in enumerate(quantities):
        if quantity.scale.low == quantity.scale.high:
            inference.lower[row], inference.upper[row], inference.method[row] = *quantity.scale, None
            # A known value is its own estimate, even in a state that has nobody in it.
            inference.estimate[row, np.isnan(inference.estimate[row])] = quantity.scale.low
            to_profile[row] = False
        elif by_chance and not quantity.intrinsic:
            inference.lower[row], inference.upper[row], inference.method[row] = *quantity.reach, "range"
            inference.statistic[row], inference.p_value[row], to_profile[row] = 0, 1, False
    _profiles(inference, estimate, quantities, request, to_profile)
    for row in set(np.flatnonzero(inference.method == "beta").tolist()) - set(skipped):
        inference.rules |= _rules_of_beta(estimate, quantities[row], inference.clusters[row])
    return inference


def _method_of(estimate: Estimate, request: Request, quantity: Quantity, errors: Array, std_errors: Array) -> str:
    """The method for a quantity with these effective `errors` and standard errors, before any profile stands in."""
    if request.automatic and request.method == "profile":
        return default_method.choose(estimate, quantity, errors, std_errors)
    return "beta" if request.method in _NEED_ERRORS and np.isnan(std_errors).any() else request.method


def _profiles(
    inference: Inference, estimate: Estimate, quantities: Sequence[Quantity], request: Request, wanted: Array
) -> None:
    """Fill in the profile intervals that are `wanted` (quantities, batch), as far as there is a likelihood for them."""
    # The rows to profile, by the group whose likelihood they need. None stands for the whole study.
    scopes: dict[int | None, list[int]] = {}
    for row in np.flatnonzero(wanted.any(axis=1)).tolist():
        groups = {margin.group for margin in quantities[row].margins}
        scopes.setdefault(groups.pop() if len(groups) == 1 else None, []).append(row)
    by_default = request.automatic and request.method == "profile"
    with progress("Profile likelihood") as report:
        for finished, (group, rows) in enumerate(scopes.items(), 1):
            likelihood = estimate.pseudo_likelihood(group) if by_default else estimate.likelihood(group)
            if likelihood is not None and (request.method != "beta" or likelihood.space.dimension <= MAX_AUTO_PROFILED):
                _profile(inference, estimate, likelihood, quantities, request, rows, wanted[rows])
            report(finished / len(scopes))


def profile_note(estimate: Estimate) -> str:
    """A sentence that recommends profile intervals, to end a warning about standard errors.

    It is "" unless they are the default, or it would seem to speak for the intervals that are shown.
    """
    profiled = estimate.profiled_by_default and estimate.likelihood() is not None
    return " Profile intervals allow for this." if profiled else ""


def two_sided(statistic: Array) -> Array:
    """The two-sided p-value of a standard normal statistic."""
    return 2 * ndtr(-np.abs(statistic))


def _normal(inference: Inference, estimate: Estimate, quantities: Sequence[Quantity], request: Request) -> None:
    """Fill in the Wald intervals and tests of the rows whose method is "wald", or "logit" for the link scale.

    As a default, they allow for few clusters or groups as the profile does.
    """
    chosen = np.full(len(quantities), True) if request.method in ("wald", "logit") else inference.method == "logit"
    nulls = nulls_of(quantities)
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(chosen).tolist():
            centre, error, null = inference.estimate[row], inference.std_error[row], nulls[row]
            scale, linked, df = quantities[row].scale, request.method != "wald", request.df
            if linked:
                centre, error, null = scale.link(centre), error * scale.link_derivative(centre), scale.link(null)
            if request.automatic and not request.design.independent:
                clusters = inference.clusters[row].min()
                df = float(design_effect.degrees_of_freedom(clusters))
                error = error if request.corrected else error * np.sqrt(design_effect.few_clusters_factor(clusters))
                inference.rules.add("student")
            if request.automatic and (few := estimate.between_groups(quantities[row])):
                error, df = error * few_groups.error_ratio(few), min(df, few.df)
                inference.rules.add(few.rule)
            ends = centre + critical_value(request.level, df) * error * np.array([[-1], [1]])
            lower, upper = np.clip(scale.inverse(ends) if linked else ends, *scale)
            known, statistic = ~np.isnan(error), (centre - null) / error
            p_value = 2 * stdtr(df, -np.abs(statistic)) if np.isfinite(df) else two_sided(statistic)
            inference.lower[row, known], inference.upper[row, known] = lower[known], upper[known]
            inference.statistic[row, known], inference.p_value[row, known] = statistic[known], p_value[known]


def _profile(
    inference: Inference,
    estimate: Estimate,
    likelihood: Likelihood,
    quantities: Sequence[Quantity],
    request: Request,
    rows: list[int],
    wanted: Array,
) -> None:
    """Fill in profile intervals and likelihood-ratio tests for these `rows`, where `wanted` (rows, batch) is true."""
    chosen = [quantities[row] for row in rows]
    estimates = np.where(wanted, inference.estimate[rows], np.nan)
    if request.automatic:
        behind = inference.errors_behind[rows], inference.clusters[rows]
        cut_offs = default_method.cut_offs(estimate, chosen, *behind, request.design, request.level)
        (lower, upper, signed_roots), rules = default_profile(
            likelihood, chosen, estimates, cut_offs, request.test_only
        )
        inference.rules |= rules | _rules_in(cut_offs, request.design)
        inference.rules |= {few.rule for few in map(estimate.between_groups, chosen) if few}
        roots = zip(rows, cut_offs.root()[:, 0].tolist(), strict=True)
        inference.cut_offs |= {row: root**2 for row, root in roots if abs(root - critical_value(request.level)) > 1e-3}
    else:
        lower, upper, signed_roots = profiled(likelihood, chosen, estimates, request.z, not request.test_only)
    if request.automatic and not request.test_only:
        # An end that could not be found may lie anywhere.
        inference.unfinished += [
            row for row, lost in zip(rows, wanted & (np.isnan(lower) | np.isnan(upper)), strict=True) if lost.any()
        ]
        low, high = np.transpose([quantity.reach for quantity in chosen])[..., None]
        lower, upper = np.where(np.isnan(lower), low, lower), np.where(np.isnan(upper), high, upper)
    inference.lower[rows] = np.where(wanted, lower, inference.lower[rows])
    inference.upper[rows] = np.where(wanted, upper, inference.upper[rows])
    inference.statistic[rows] = np.where(wanted, signed_roots, inference.statistic[rows])
    inference.p_value[rows] = np.where(wanted, two_sided(signed_roots), inference.p_value[rows])
    inference.method[rows] = "profile"


def _rules_of_beta(estimate: Estimate, quantity: Quantity, clusters: Array) -> set[str]:
    """The names of the rules behind a quantity's Beta interval."""
    used = {
        "pseudo_observation": True,
        "student": np.isfinite(clusters).any(),
        "excess": _is_an_excess(estimate, quantity),
        "bias": estimate.allows_for_bias(quantity),
    }
    return {rule for rule in used if used[rule]}


def _is_an_excess(estimate: Estimate, quantity: Quantity) -> bool:
    return estimate.subtracts_errors() and quantity.proportion and not quantity.intrinsic


def _rules_in(cut_offs: CutOffs, design: DesignFacts) -> set[str]:
    """The names of the rules that moved some of these cut-offs from the usual one."""
    used = {
        "few_errors": (cut_offs.errors < few_errors.ENOUGH_ERRORS).any(),
        "design_effect": not design.independent,
    }
    return {rule for rule in used if used[rule]}
