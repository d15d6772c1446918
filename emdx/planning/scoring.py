"""How well intervals and tests do over simulated studies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from emdx.arguments import one_of
from emdx.arrays import Array
from emdx.errors import DataError
from emdx.fitting.analysis import MAX_AUTO_PROFILED
from emdx.inference import intervals
from emdx.inference.evidence import Evidence
from emdx.inference.intervals import Request
from emdx.inference.profile import likelihood_ratio, profile_bounds
from emdx.inference.quantity import Quantity
from emdx.planning.simulator import Simulator

WIDTHS = 400
"""A profile interval's ends cost twice its coverage, and its mean width needs fewer replicates."""


@dataclass(frozen=True)
class Power:
    """The share of simulated studies that reject, with its Monte Carlo error. Those that `failed` do not reject.

    >>> Power(0.8, 0.009, 0, 2000).power
    0.8
    """

    power: float
    std_error: float
    failed: int
    replicates: int


def request_for(simulator: Simulator, interval: str, level: float, replicates: int, seed: int) -> Request:
    one_of("interval", interval, ("auto", "profile", "logit", "wald", "wilson", "exact"))
    if interval == "auto":
        interval = "profile" if simulator.joint.size - 1 <= MAX_AUTO_PROFILED else "logit"
    return Request(interval, level, replicates, seed)


def _roots(evidence: Evidence, quantities: Sequence[Quantity], null: Array) -> tuple[Array, Array]:
    """The estimates, and the signed root of the likelihood ratio against `null`: one constrained fit each."""
    likelihood = evidence.likelihood()
    if likelihood is None:
        raise DataError("This design has too many tests for a profile likelihood. Use interval='logit'.")
    estimates = intervals.values(quantities, intervals.cells_of(evidence, quantities))
    return estimates, likelihood_ratio(likelihood, quantities, estimates, null)


def evaluate(
    simulator: Simulator, quantities: Sequence[Quantity], n: int, request: Request, add: float
) -> pd.DataFrame:
    truth = simulator.truth(quantities)
    if add and request.method in ("wilson", "exact"):
        raise DataError(f"interval={request.method!r} needs whole counts. Leave add out.")

    def score(evidence: Evidence, offset: int) -> Array:
        if request.method != "profile":
            found = intervals.infer(evidence, quantities, request, fall_back=False)
            # With no standard error, Wald's interval is a point.
            lower, upper = (np.where(np.isnan(end), found.estimate, end) for end in (found.lower, found.upper))
            return np.array([found.estimate, (lower <= truth) & (truth <= upper), upper - lower])
        estimates, roots = _roots(evidence, quantities, truth)
        likelihood, sampled = evidence.likelihood(), offset + np.arange(estimates.shape[1]) < WIDTHS
        assert likelihood is not None
        lower, upper = profile_bounds(likelihood, quantities, np.where(sampled, estimates, np.nan), request.z)
        return np.array([np.where(np.isnan(roots), np.nan, estimates), np.abs(roots) <= request.z, upper - lower])

    with np.errstate(invalid="ignore"):
        estimates, covered, widths = simulator.run(n, request.replicates, request.seed, add, score)
        failed = np.isnan(estimates)
        errors, covered, widths = (
            pd.DataFrame(np.where(failed, np.nan, own).T) for own in (estimates - truth, covered, widths)
        )
        figures = {
            "bias": errors.mean(),
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": covered.mean(),
            "width": widths.mean(),
        }
        noise = {"bias_std_error": errors.sem(), "coverage_std_error": covered.sem(), "width_std_error": widths.sem()}
    keys = pd.DataFrame([quantity.key for quantity in quantities], dtype=object)
    keys = keys[["measure", "test", *["state"] * keys.state.notna().any().item()]]
    return keys.assign(truth=truth[:, 0], **figures, failed=failed.sum(axis=1), **noise)


def power(simulator: Simulator, quantity: Quantity, n: int, request: Request, add: float) -> Power:
    if request.method in ("wilson", "exact"):
        raise DataError(f"power cannot use interval={request.method!r}. Use 'profile', 'logit' or 'wald'.")

    def score(evidence: Evidence, offset: int) -> Array:
        if request.method == "profile":
            return _roots(evidence, [quantity], np.array(quantity.null))[1][0]
        return intervals.infer(evidence, [quantity], request, fall_back=False).statistic[0]

    statistics = simulator.run(n, request.replicates, request.seed, add, score)
    share = float((np.abs(statistics) > request.z).mean())
    return Power(
        share, float(np.sqrt(share * (1 - share) / len(statistics))), int(np.isnan(statistics).sum()), len(statistics)
    )


def hypothesis(quantities: Sequence[Quantity], null: float | None) -> Quantity:
    """The one quantity that a test is about, with the value that it is tested against."""
    if len(quantities) != 1 or (quantities[0].null is None and null is None):
        raise DataError(
            "Power is for one hypothesis: one measure of two tests, as test=('a', 'b'), or of one test against a "
            "value, as null=0.7."
        )
    if null is not None and not quantities[0].scale.low < null < quantities[0].scale.high:
        raise DataError(
            f"null must be between {quantities[0].scale.low:g} and {quantities[0].scale.high:g}, not {null!r}."
        )
    return quantities[0] if null is None else replace(quantities[0], null=null)
