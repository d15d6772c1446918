"""Estimates, standard errors, intervals and tests for a list of quantities, by any method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from emdx.arrays import Array, Margin
from emdx.errors import DataError
from emdx.inference.evidence import Evidence, Likelihood
from emdx.inference.profile import likelihood_ratio, profile_bounds
from emdx.inference.quantity import Quantity, margins_of
from emdx.phrases import listing
from emdx.progress import progress

METHODS = ("auto", "profile", "logit", "wald", "bootstrap", "wilson", "exact")
FEW_IN_A_STATE = 10
_FEW_OVERLAPPING = 2
_AT_ONCE = 512


@dataclass(frozen=True)
class Request:
    """`automatic` says that the user left the method to us, and `test_only` that a profile needs no ends."""

    method: str
    level: float = 0.95
    replicates: int = 2000
    seed: int = 0
    automatic: bool = False
    test_only: bool = False

    @property
    def z(self) -> float:
        return float(ndtri((1 + self.level) / 2))


@dataclass(eq=False)
class Inference:
    """Each array is (quantities, batch), with NaN for what cannot be given."""

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    statistic: Array
    p_value: Array
    method: Array
    failed: Array | None = None
    probability: Array | None = None


def cells_of(evidence: Evidence, quantities: Sequence[Quantity]) -> dict[Margin, Array]:
    margins = margins_of(quantities)
    return dict(zip(margins, evidence.tables(margins), strict=True))


def values(quantities: Sequence[Quantity], cells: dict[Margin, Array]) -> Array:
    with np.errstate(all="ignore"):
        return np.array([np.clip(quantity.value(quantity.gather(cells)), *quantity.scale) for quantity in quantities])


def point_estimates(evidence: Evidence, quantities: Sequence[Quantity], cells: dict[Margin, Array]) -> Array:
    """NaN where a table that fits as well gives another value."""
    estimates = values(quantities, cells)
    if (equally_likely := evidence.another_maximum()) is not None:
        others = values(quantities, cells_of(equally_likely, quantities))
        estimates[~np.isclose(others, estimates, rtol=1e-11, atol=1e-13)] = np.nan
    return estimates


def factors(evidence: Evidence, quantities: Sequence[Quantity], cells: dict[Margin, Array]) -> list[Array]:
    """The delta method: rows (batch, k) whose inner products are the quantities' covariances."""
    margins = margins_of(quantities)
    roots = dict(zip(margins, evidence.covariance_roots(margins), strict=True))
    with np.errstate(all="ignore"):
        return [(q.gradient(q.gather(cells))[:, None] @ q.gather(roots))[:, 0] for q in quantities]


def delta_method(evidence: Evidence, quantities: Sequence[Quantity]) -> tuple[Array, Array]:
    """Estimates and their standard errors, which are NaN on a boundary."""
    cells = cells_of(evidence, quantities)
    estimates = point_estimates(evidence, quantities, cells)
    errors = np.array([
        np.linalg.norm(factor, axis=-1)
        for start in range(0, len(quantities), _AT_ONCE)
        for factor in factors(evidence, quantities[start : start + _AT_ONCE], cells)
    ])  # fmt: skip
    at_edge = np.array([q.scale.at_edge(estimate) for q, estimate in zip(quantities, estimates, strict=True)])
    usable = ~at_edge & np.isfinite(estimates) & np.isfinite(errors) & (errors > 1e-13 * (1e-3 + np.abs(estimates)))
    return estimates, np.where(usable, errors, np.nan)


def infer(evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> Inference:
    """An estimate with no standard error gets the profile interval, whatever was asked for."""
    if request.method == "posterior":
        return _posterior(evidence, quantities, request)
    estimates, errors = delta_method(evidence, quantities)
    lower, upper, statistic, p_value = np.full((4, *estimates.shape), np.nan)
    inference = Inference(
        estimates, errors, lower, upper, statistic, p_value, np.full(len(quantities), request.method, "O")
    )
    to_profile = np.isnan(errors) & ~np.isnan(estimates)
    if request.method in ("wald", "logit"):
        _normal(inference, quantities, request)
        if request.automatic:
            _widen_for_few(inference, evidence, quantities, request)
    elif request.method == "bootstrap":
        _bootstrap(inference, evidence, quantities, request)
    elif request.method in ("wilson", "exact"):
        _binomial(inference, evidence, quantities, request)
        to_profile[:] = False
    else:
        to_profile[:] = True
    scopes: dict[int | None, list[int]] = {}
    for row, quantity in enumerate(quantities):
        if quantity.scale.low == quantity.scale.high:
            inference.lower[row], inference.upper[row], inference.method[row] = *quantity.scale, None
        elif to_profile[row].any():
            groups = {margin.group for margin in quantity.margins}
            scopes.setdefault(groups.pop() if len(groups) == 1 else None, []).append(row)
    with progress("Profile likelihood") as report:
        for finished, (group, rows) in enumerate(scopes.items(), 1):
            if (likelihood := evidence.likelihood(group)) is not None:
                _profile(inference, likelihood, quantities, request, rows, to_profile[rows])
            report(finished / len(scopes))
    return inference


def profile_note(evidence: Evidence) -> str:
    """For the end of a warning about standard errors."""
    return " Profile intervals allow for this." * (evidence.likelihood() is not None)


def _nulls(quantities: Sequence[Quantity]) -> Array:
    return np.array([[np.nan if quantity.null is None else quantity.null] for quantity in quantities])


def two_sided(statistic: Array) -> Array:
    return 2 * ndtr(-np.abs(statistic))


def _normal(inference: Inference, quantities: Sequence[Quantity], request: Request) -> None:
    with np.errstate(all="ignore"):
        for row, (quantity, null) in enumerate(zip(quantities, _nulls(quantities), strict=True)):
            centre = inference.estimate[row]
            error = inference.std_error[row]
            scale = quantity.scale
            if request.method == "logit":
                centre, error, null = scale.link(centre), error * scale.slope(centre), scale.link(null)
            ends = centre + request.z * error * np.array([[-1], [1]])
            inference.lower[row], inference.upper[row] = np.clip(
                scale.inverse(ends) if request.method == "logit" else ends, *scale
            )
            inference.statistic[row] = (centre - null) / error
    inference.p_value[:] = two_sided(inference.statistic)


def _widen_for_few(inference: Inference, evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> None:
    """An area varies at most as a share of its rarest state does (Hoeffding, 1963), so Wilson's interval holds it.

    With some more subjects its variance is in practice under half of that, but an area near 1 still rests on the one
    or two of them that overlap the other state.
    """
    for row, (quantity, null) in enumerate(zip(quantities, _nulls(quantities), strict=True)):
        subjects = min(map(evidence.fewest_verified, quantity.margins))
        low, high = quantity.scale
        if not (0 < subjects < 3 * FEW_IN_A_STATE and quantity.scale.finite):
            continue
        share = (inference.estimate[row] - low) / (high - low)
        if subjects < FEW_IN_A_STATE or (subjects * np.minimum(share, 1 - share) < _FEW_OVERLAPPING).all():
            subjects *= 1 if subjects < FEW_IN_A_STATE else 2
            lower, upper = low + (high - low) * _wilson(share * subjects, subjects, request.z)
            inference.lower[row], inference.upper[row] = (
                np.fmin(inference.lower[row], lower),
                np.fmax(inference.upper[row], upper),
            )
            bounded = (inference.estimate[row] - null) / np.sqrt((null - low) * (high - null) / subjects)
            inference.statistic[row] = np.where(
                np.abs(inference.statistic[row]) < np.abs(bounded), inference.statistic[row], bounded
            )
            inference.p_value[row], inference.method[row] = two_sided(inference.statistic[row]), "wilson"


def _wilson(hits: Array, trials: Array | float, z: float) -> Array:
    reach = z * np.sqrt(hits * (trials - hits) / trials + z**2 / 4)
    return np.clip([(hits + z**2 / 2 + sign * reach) / (trials + z**2) for sign in (-1, 1)], 0, 1)


def _profile(
    inference: Inference,
    likelihood: Likelihood,
    quantities: Sequence[Quantity],
    request: Request,
    rows: list[int],
    wanted: Array,
) -> None:
    chosen = [quantities[row] for row in rows]
    estimates = np.where(wanted, inference.estimate[rows], np.nan)
    if not request.test_only:
        lower, upper = profile_bounds(likelihood, chosen, estimates, request.z)
        inference.lower[rows] = np.where(wanted, np.minimum(lower, estimates), inference.lower[rows])
        inference.upper[rows] = np.where(wanted, np.maximum(upper, estimates), inference.upper[rows])
    nulls = _nulls(chosen)
    roots = likelihood_ratio(likelihood, chosen, np.where(np.isnan(nulls), np.nan, estimates), nulls)
    inference.statistic[rows] = np.where(wanted, roots, inference.statistic[rows])
    inference.p_value[rows] = np.where(wanted, two_sided(roots), inference.p_value[rows])
    inference.method[rows] = "profile"


def _replicated(evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> Array:
    margins, batches = margins_of(quantities), []
    with progress("Resampling") as report:
        # A stream of its own, since the data may have been simulated from the same seed.
        for tables in evidence.resampled(margins, request.replicates, np.random.default_rng([request.seed, 1983])):
            batches.append(values(quantities, dict(zip(margins, tables, strict=True))))
            report(sum(batch.shape[1] for batch in batches) / request.replicates)
    return np.concatenate(batches, axis=1)


def _posterior(evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> Inference:
    draws = _replicated(evidence, quantities, request)
    tail = (1 - request.level) / 2
    median, lower, upper = np.quantile(draws, [0.5, tail, 1 - tail], axis=1, keepdims=True, method="inverted_cdf")
    with np.errstate(invalid="ignore"):
        deviation = np.where(lower < upper, draws.std(axis=1, ddof=1, keepdims=True), np.nan)
    blank = np.full_like(median, np.nan)
    greater = (draws > _nulls(quantities)).mean(axis=1)
    return Inference(
        median, deviation, lower, upper, blank, blank, np.full(len(draws), "posterior", "O"), probability=greater
    )


def _bootstrap(inference: Inference, evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> None:
    draws = _replicated(evidence, quantities, request)
    inference.failed = np.isnan(draws).sum(axis=1)
    for row, null in enumerate(_nulls(quantities)[:, 0]):
        kept = draws[row, ~np.isnan(draws[row])]
        if len(kept) < 2 or np.isnan(inference.std_error[row]).all():
            inference.std_error[row] = np.nan
            continue
        # Order statistics rather than interpolation, which has no answer between infinite replicates.
        tail = (1 - request.level) / 2
        inference.lower[row], inference.upper[row] = np.quantile(kept, [tail, 1 - tail], method="inverted_cdf")
        inference.std_error[row] = kept.std(ddof=1) if np.isfinite(kept).all() else np.nan
        if not np.isnan(null):
            inference.p_value[row] = min(1, 2 * (1 + min((kept <= null).sum(), (kept >= null).sum())) / (len(kept) + 1))
    inference.statistic[:] = (inference.estimate - _nulls(quantities)) / inference.std_error


def plain_counts(evidence: Evidence, margins: Sequence[Margin], method: str) -> dict[Margin, Array]:
    counts = evidence.counts(margins)
    if counts is None:
        raise DataError(
            f"interval={method!r} needs complete data: fit_verification with every subject verified, and no "
            "covariates, clusters or outside prevalence. Use interval='auto'."
        )
    return dict(zip(margins, counts, strict=True))


def _binomial(inference: Inference, evidence: Evidence, quantities: Sequence[Quantity], request: Request) -> None:
    counts = plain_counts(evidence, margins_of(quantities), request.method)
    if others := dict.fromkeys(quantity.key.measure for quantity in quantities if not quantity.proportion):
        raise DataError(
            f"interval={request.method!r} is for a single share of subjects, such as sensitivity, and so not for "
            f"{listing(others)} here. Use interval='auto'."
        )
    hits, trials = np.array([quantity.terms(quantity.gather(counts)) for quantity in quantities]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        if request.method == "exact":
            tail = (1 - request.level) / 2
            lower = betaincinv(hits, trials - hits + 1, tail)
            upper = betaincinv(hits + 1, trials - hits, 1 - tail)
        else:
            lower, upper = _wilson(hits, trials, request.z)
    inference.lower[:] = np.where(trials == 0, np.nan, np.where(hits == 0, 0, lower))
    inference.upper[:] = np.where(trials == 0, np.nan, np.where(hits == trials, 1, upper))
