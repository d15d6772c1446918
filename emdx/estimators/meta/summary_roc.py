"""The bivariate model in other terms: the HSROC parameters, the summary ROC curve, its area, and RevMan's table.

The formulas that join the two models are those of Harbord et al. (2007).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, fdtri, logit

from emdx.core.arrays import Array
from emdx.engine.matrices import square_root
from emdx.errors import DataError, FitWarning
from emdx.estimators.meta import between_studies
from emdx.estimators.meta.by_study import own_estimates
from emdx.estimators.meta.meta_estimate import MetaEstimate
from emdx.inference.request import critical_value
from emdx.inference.small_sample.few_groups import error_ratio
from emdx.models.meta.bivariate import SD_A
from emdx.results.tables import warned

_OF_A_TEST = ("lambda", "theta")
_SHARED = ("beta", "var_alpha", "var_theta")
_POINTS = 101
_AREA_POINTS = 2000
_STEP = 1e-6


def _hsroc(estimate: MetaEstimate, test: int, theta: Array) -> Array:
    """Lambda, theta, beta and the variances of alpha and theta, at one point."""
    (first, second), (sd_a, sd_b, angle) = estimate.to_logits(test) @ theta, estimate.model.full(theta)[SD_A:]
    root, correlation = np.sqrt(sd_b / sd_a), np.sin(angle)
    of_test = root * first + second / root, (root * first - second / root) / 2
    return np.array(
        [*of_test, 2 * np.log(root), 2 * sd_a * sd_b * (1 + correlation), sd_a * sd_b * (1 - correlation) / 2]
    )


def _with_errors(estimate: MetaEstimate, function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A function's values at the estimate, and their standard errors by the delta method."""
    theta = estimate.theta[0]
    moves = [function(theta + _STEP * move) - function(theta - _STEP * move) for move in estimate.maximum.factor[0].T]
    return function(theta), np.linalg.norm(moves, axis=0) / (2 * _STEP)


def has_a_curve(estimate: MetaEstimate) -> bool:
    return bool(
        estimate.maximum.converged and np.diagonal(estimate.spread).all() and not estimate.maximum.separating.size
    )


def _require_a_curve(estimate: MetaEstimate) -> None:
    if not has_a_curve(estimate):
        raise DataError(
            "A summary ROC curve takes its shape from how the studies differ in both sensitivity and specificity. This "
            "fit has no spread in one of them, as with structure='fixed' (--structure fixed), or no finite maximum. "
            "Report the summary point, from estimates()."
        )


def hsroc(estimate: MetaEstimate, labels: tuple[Any, ...]) -> pd.DataFrame:
    """The table of `MetaFit.hsroc`."""
    _require_a_curve(estimate)
    rows = []
    for test, label in enumerate(labels):
        figures = np.transpose(_with_errors(estimate, lambda theta, test=test: _hsroc(estimate, test, theta)))  # type: ignore[misc]
        rows += [(label, name, *row) for name, row in zip(_OF_A_TEST, figures, strict=False)]
    rows += [(None, name, *row) for name, row in zip(_SHARED, figures[2:], strict=True)]
    table = pd.DataFrame(rows, columns=["test", "term", "estimate", "std_error"])
    table["test"] = pd.Series([row[0] for row in rows], dtype=object)
    return table.assign(std_error=table.std_error.mask(table.term.str.startswith("var") & (table.estimate == 0)))


def revman(estimate: MetaEstimate, labels: tuple[Any, ...]) -> pd.DataFrame:
    """The table of `MetaFit.revman`."""
    if estimate.maximum.separating.size:
        raise DataError("RevMan needs finite logits, and this fit has a sensitivity or a specificity of 0 or 1.")
    spread, rows = estimate.spread, []
    scale = np.sqrt(spread[0, 0] * spread[1, 1])
    for test, label in enumerate(labels):
        logits, covariance = estimate.logits(test)
        values = {
            "E(logitSe)": logits[0],
            "E(logitSp)": logits[1],
            "Var(logitSe)": spread[0, 0],
            "Var(logitSp)": spread[1, 1],
            "Cov(logits)": spread[0, 1],
            "Corr(logits)": spread[0, 1] / scale if scale else 0.0,
            "SE(E(logitSe))": np.sqrt(covariance[0, 0]),
            "SE(E(logitSp))": np.sqrt(covariance[1, 1]),
            "Cov(Es)": covariance[0, 1],
            "Studies": len(np.unique(estimate.model.study[estimate.tables_of(test)])),
        }
        rows += [(label, name, float(value)) for name, value in values.items()]
    return pd.DataFrame(rows, columns=["test", "term", "estimate"])


def _sensitivities(estimate: MetaEstimate, test: int, theta: Array, rates: Array) -> Array:
    """The curve at these false-positive rates: logit Se = lambda exp(-beta / 2) - exp(-beta) logit Sp."""
    accuracy, _, shape = _hsroc(estimate, test, theta)[:3]
    return expit(accuracy * np.exp(-shape / 2) + np.exp(-shape) * logit(rates))


def observed_ranges(estimate: MetaEstimate) -> list[tuple[float, float]]:
    """The least and the greatest false-positive rate in each test's own tables."""
    rates = pd.Series(1 - own_estimates(estimate)[0, 1])
    by_test = (rates[estimate.tables_of(test)] for test in range(estimate.points.shape[1]))
    return [(of_test.min(), of_test.max()) for of_test in by_test]


def curve(estimate: MetaEstimate, labels: tuple[Any, ...]) -> pd.DataFrame:
    """The table of `MetaFit.curve`."""
    _require_a_curve(estimate)
    parts = []
    for test, (low, high) in enumerate(observed_ranges(estimate)):
        # The curve is steepest at the left.
        rates = low + (high - low) * np.linspace(0, 1, _POINTS) ** 2
        sensitivities = _sensitivities(estimate, test, estimate.theta[0], rates)
        parts.append(pd.DataFrame({"test": labels[test], "false_positive_rate": rates, "sensitivity": sensitivities}))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(specificity=1 - table.false_positive_rate)


def _height(estimate: MetaEstimate, test: int, low: float, high: float) -> tuple[Array, Array]:
    """The logit of the curve's mean height between two false-positive rates, and its standard error."""
    # The midpoint rule in the square root of the rate, since the curve rises like a root.
    roots = (np.arange(_AREA_POINTS) + 0.5) / _AREA_POINTS
    rates = low + (high - low) * roots**2
    return _with_errors(
        estimate, lambda at: logit(np.average(_sensitivities(estimate, test, at, rates), weights=roots))
    )


def areas(estimate: MetaEstimate, labels: tuple[Any, ...], level: float) -> pd.DataFrame:
    """The table of `MetaFit.auc`. The limits are Student's, on the logit of the curve's mean height."""
    _require_a_curve(estimate)
    few, rows = estimate.few_studies, []
    assert few is not None
    reach = critical_value(level, few.df) * error_ratio(few) * np.array([0, -1, 1])
    for test, observed in enumerate(observed_ranges(estimate)):
        for name, (low, high) in (("observed", observed), ("whole", (0.0, 1.0))):
            centre, error = _height(estimate, test, low, high)
            rows.append((labels[test], name, low, high, *((high - low) * expit(centre + reach * error)), expit(centre)))
    columns = ["test", "range", "lowest_rate", "highest_rate", "estimate", "lower", "upper", "mean_sensitivity"]
    caution = FitWarning(
        "extrapolated",
        "The area over the whole range takes the summary curve beyond the false-positive rates of the studies, where "
        "only the model holds it up. Prefer the area over the observed range, or the summary point.",
    )
    return warned(pd.DataFrame(rows, columns=columns), [caution])


def regions(estimate: MetaEstimate, test: int, level: float, textbook: bool) -> list[Array | None]:
    """The outlines (2, points) of the confidence and the prediction region, as sensitivity and specificity.

    Each is an ellipse of the logits, whose squared radius is 2 F(2, df), or chi-squared with no random effects. An
    outline is None if the fit gives none.
    """
    if not estimate.maximum.converged or estimate.maximum.separating.size:
        return [None, None]
    few = estimate.few_studies
    radius = np.sqrt(2 * fdtri(2, max(few.df - 1, 1), level) if few else -2 * np.log(1 - level))
    angles = np.linspace(0, 2 * np.pi, 2 * _POINTS)
    circle = radius * np.array([np.cos(angles), np.sin(angles)])
    normals = estimate.logits(test), between_studies.of_a_new_study(estimate, test, textbook) if few else None
    return [
        None if normal is None else expit(normal[0][:, None] + square_root(normal[1]) @ circle) for normal in normals
    ]
