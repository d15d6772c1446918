"""How much the studies differ: the spread of their logits, and what that predicts of a new study."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from emdx.core.arrays import Array, Margin
from emdx.core.phrases import listing
from emdx.core.vocabulary import term
from emdx.errors import FitWarning
from emdx.estimators.meta.meta_design import EQUATIONS
from emdx.estimators.meta.meta_estimate import SPREAD, MetaEstimate
from emdx.estimators.meta.search import MANY_STUDIES, on_a_boundary
from emdx.inference.likelihood_ratio.profile import profiled
from emdx.inference.measures import Fraction
from emdx.inference.quantity import Key, Quantity
from emdx.inference.request import critical_value
from emdx.inference.scales import POSITIVE, SIGNED, Scale
from emdx.inference.small_sample.few_groups import cut_off_ratio
from emdx.models.meta.bivariate import ANGLE, LARGEST_SD, SD_A, SD_B
from emdx.results import tables

SPREADS = ("sd_logit_sensitivity", "sd_logit_specificity", "correlation")
_PLACES = (SD_A, SD_B, ANGLE)
_RANGES = (Scale(0.0, LARGEST_SD), Scale(0.0, LARGEST_SD), Scale(-np.pi / 2, np.pi / 2))
_WELL_DETERMINED = 0.15
"""With many studies, a spread whose standard error on its link scale is under this gets Wald's interval."""


def _cell(place: int, cells: Array) -> Fraction:
    return cells[..., place], np.ones_like(cells[..., place])


def _wald(estimate: MetaEstimate, level: float) -> tuple[Array, Array]:
    """The three spreads' estimates, standard errors and Wald limits (4, 3); and those errors on the link scales."""
    model = estimate.model
    values, held = model.full(estimate.theta)[0, SD_A:], on_a_boundary(model, estimate.theta)[SD_A:]
    errors = np.linalg.norm(model.full(estimate.maximum.factor[0].T)[:, SD_A:], axis=0)
    errors = np.where(held | (errors == 0), np.nan, errors) * [1, 1, np.cos(values[2])]
    values[2] = np.sin(values[2]) if values[:2].all() else np.nan
    figures, linked = [], []
    with np.errstate(all="ignore"):
        for value, error, scale in zip(values, errors, (POSITIVE, POSITIVE, SIGNED), strict=True):
            linked.append(error * scale.link_derivative(value))
            ends = scale.inverse(scale.link(value) + critical_value(level) * linked[-1] * np.array([-1, 1]))
            figures.append([value, error, *ends])
    return np.transpose(figures), np.array(linked)


def _profile_limits(estimate: MetaEstimate, wanted: Array, root: float) -> Array:
    """The limits (2, 3) of the `wanted` spreads, where the likelihood-ratio root reaches `root`; NaN if not found."""
    likelihood, margin = estimate.likelihood(), Margin((), (3,), statistic=SPREAD)
    if likelihood is None:
        return np.full((2, 3), np.nan)
    quantities = [Quantity(Key(SPREADS[i]), (margin,), partial(_cell, i), scale) for i, scale in enumerate(_RANGES)]
    values = np.where(wanted, np.minimum(estimate.model.full(estimate.theta)[0, SD_A:], LARGEST_SD), np.nan)[:, None]
    ends = profiled(likelihood, quantities, values, root)[:2, :, 0]
    return np.column_stack(
        [np.where(ends[:, :2] < LARGEST_SD - 1e-3, ends[:, :2], ends[:, :2] * np.inf), np.sin(ends[:, 2])]
    )


def spreads(estimate: MetaEstimate, level: float, textbook: bool) -> pd.DataFrame:
    """A row for each of the `SPREADS` that the model estimates. The `textbook` interval is Wald's, off a boundary."""
    figures, linked = _wald(estimate, level)
    free = np.array([estimate.model.is_free(place) for place in _PLACES])
    if textbook:
        by_wald = np.isfinite(linked)
    else:
        by_wald = (linked < _WELL_DETERMINED * np.array([1, 1, 2])) & (estimate.model.studies > MANY_STUDIES)
    root = critical_value(level) * np.sqrt(1 if textbook else cut_off_ratio(estimate.few_studies, level))
    to_profile, lost = free & ~by_wald, np.zeros(3, dtype=bool)
    if to_profile.any():
        with np.errstate(invalid="ignore"):
            ends = _profile_limits(estimate, to_profile & ~np.isnan(figures[0]), root)
        # If a standard deviation may be 0, any correlation fits as well.
        ends[:, 2] = (-1, 1) if (ends[0, :2] == 0).any() else ends[:, 2]
        lost = to_profile & np.isnan(ends).any(axis=0)
        figures[2:, to_profile] = np.where(np.isnan(ends), np.array([[0, 0, -1], [np.inf, np.inf, 1]]), ends)[
            :, to_profile
        ]
    table = _table([Key(name) for name in SPREADS], figures, np.where(by_wald, "logit", "profile"))[free]
    table.attrs["rules"] = ["few_studies"] if to_profile.any() and not textbook else []
    stalled = [term(name).name for name, is_lost in zip(SPREADS, lost, strict=True) if is_lost]
    return tables.warned(table, [tables.unfinished(f"the {listing(stalled)}")] if stalled else [])


def _table(keys: list[Key], figures: Array, methods: Any) -> pd.DataFrame:
    table = tables.keyed(keys).assign(**dict(zip(("estimate", "std_error", "lower", "upper"), figures, strict=True)))
    return table.assign(interval=pd.Series(methods, table.index, dtype=object))


def of_a_new_study(estimate: MetaEstimate, test: int, textbook: bool) -> tuple[Array, Array] | None:
    """The mean and the covariance of a new study's two logits; None if the data set no limit to the spread."""
    if (basis := estimate if textbook else estimate.penalised) is None:
        return None
    logits, covariance = basis.logits(test)
    return logits, covariance + basis.spread


def predictions(estimate: MetaEstimate, labels: tuple[Any, ...], level: float, textbook: bool) -> pd.DataFrame:
    """Each test's sensitivity and specificity in a new study, with Student's t (Higgins et al., 2009)."""
    assert estimate.few_studies is not None
    t, keys, figures = critical_value(level, max(estimate.few_studies.df - 1, 1)), [], []
    for test, label in enumerate(labels):
        found, accuracy = of_a_new_study(estimate, test, textbook), estimate.accuracy(test)
        for place, name in enumerate(EQUATIONS):
            ends = np.array([0.0, 1.0])
            if found is not None and 0 < accuracy[place] < 1 and estimate.model.is_free(_PLACES[place]):
                ends = expit(found[0][place] + t * np.sqrt(found[1][place, place]) * np.array([-1, 1]))
            keys.append(Key(f"new_study_{name}", label))
            figures.append([accuracy[place], np.nan, min(ends[0], accuracy[place]), max(ends[1], accuracy[place])])
    unlimited = [(lower, upper) == (0, 1) for *_, lower, upper in figures]
    method = "prediction" if textbook else "penalised prediction"
    table = _table(keys, np.transpose(figures), np.where(unlimited, "unknown spread of studies", method))
    return tables.warned(table, list(_unlimited([key for key, is_so in zip(keys, unlimited, strict=True) if is_so])))


def _unlimited(keys: list[Key]) -> Iterator[FitWarning]:
    if keys:
        yield FitWarning(
            "no_interval",
            "These tables have too few errors to predict from, so the interval is the whole range for the "
            f"{listing(dict.fromkeys(term(key.measure).name for key in keys))}.",
        )
