"""Every size at which the code takes another path. The same study goes down both, and they must agree.

The threshold is moved to the other side of the study's size, and a tracer confirms that the path did change.
"""

import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import emdx

from . import stand_in, studies
from .tally import Tally

FEW_STARTS = emdx.Control(starts=3)
MEASURED = {"tests": ["a", "b", "od"], "continuous": {"od": "lognormal"}, "control": FEW_STARTS}
SPARSE = {"data.long.long_results._DENSE_CELLS": 0}


def latent(**options):
    def fit(seed, states):
        return emdx.fit_latent(studies.wide(seed, states, 900), **{"tests": list("abcd"), "states": states} | options)

    return fit


def verification(fitter=emdx.fit_verification, column="a", **options):
    return lambda seed, states: fitter(studies.wide(seed, states, 900), column, truth="disease", **options)


def raters(number, **options):
    return lambda seed, states: emdx.fit_latent(studies.ratings(seed, states, number, 2000), states=states, **options)


def bayes(**options):
    return lambda seed, states: emdx.fit_bayes(studies.wide(seed, states), list("abc"), states=states, **options)


def measured(rows):
    return lambda seed, states: emdx.fit_latent(studies.wide(seed, states, rows), states=states, **MEASURED)


def rounded(**options):
    """With so few distinct values that the rows are pooled."""

    def fit(seed, states):
        data = studies.wide(seed, states, 1500)
        od = pd.to_numeric(data.od, errors="coerce")
        data["od"] = data.od.where(od.isna(), np.exp(np.log(od).round(1)))
        return emdx.fit_latent(data, states=states, **MEASURED, **options)

    return fit


def repeats(rows):
    def fit(seed, states):
        data = studies.in_long_form(studies.wide(seed, states, rows), list("abc"), repeated=True)
        return emdx.fit_latent(data, states=states, control=FEW_STARTS)

    return fit


def with_parameters(least):
    """With the fewest tests that make so many."""

    def fit(seed, states):
        tests = -(-(least - states + 1) // (states * (states - 1)))
        data = studies.ratings(seed, states, tests, 2000)
        return emdx.fit_latent(data, states=states, control=FEW_STARTS)

    return fit


def in_herds(seed, states):
    """Always with two states, which is all that maximum likelihood takes beside a random effect of groups."""
    return latent(prevalence="age + (1 | herd)")(seed, 2)


@dataclass(frozen=True)
class Threshold:
    """The `constant` is tried as it is, and at an `other` value, beside any that must be `held` elsewhere.

    `errors` is the relative difference allowed between standard errors, and `estimates` that between estimates, in
    standard errors. A constant that only sizes the chunks of a loop has no `branch` for the tracer to see.
    """

    constant: str
    other: Any
    fit: Any
    held: dict[str, Any] = field(default_factory=dict)
    errors: float = 1e-3
    estimates: float = 1e-3
    branch: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    nuts: bool = False


THRESHOLDS = [
    # The sizes that the docs name, with studies just past them.
    Threshold("data.long.long_results.MANY_TESTS", 21, raters(21)),
    Threshold("estimators.latent.latent_estimate.MAX_AUTO_PROFILED", 70, with_parameters(61)),
    Threshold("estimators.latent.conclusion.MANY_ROWS", 3001, measured(3001)),
    Threshold("estimators.latent.conclusion.MANY_ROWS", 3001, repeats(3001)),
    Threshold("inference.defaults.default_method.MANY_ROWS", 0, latent(prevalence="age")),
    Threshold(
        "inference.defaults.default_method.MOST_PROFILED_ROWS",
        0,
        latent(prevalence="age"),
        {"inference.defaults.default_method.MANY_ROWS": 0, "inference.defaults.default_method.QUADRATIC_ERRORS": 10**6},
    ),
    # Dense and sparse.
    Threshold("data.long.long_results._DENSE_CELLS", 0, raters(21, truth="disease", population="site", count="n")),
    Threshold("data.long.long_results._DENSE_CHANCES", 0, raters(25)),
    Threshold("data.long.long_results._MOST_SPARSE_GROUPS", 1, raters(21, population="site"), SPARSE),
    Threshold("estimators.latent.search._MANY_RESULTS", 0, raters(21), SPARSE),
    Threshold(
        "estimators.latent.raters.crowd_covariance.MAX_EXACT",
        0,
        raters(40),
        SPARSE | {"estimators.latent.raters.crowd_covariance._MOST_IN_A_BLOCK": 30},
        errors=0.05,
    ),
    Threshold("estimators.latent.search._MOSTLY_UNREAD", 1, raters(21, truth="disease", population="site", count="n")),
    Threshold("engine.em._VERY_MANY", 0, raters(21), SPARSE),
    Threshold("models.parts.independent._FEW_VECTORS", 10**6, raters(21), SPARSE),
    Threshold("data.long.raters._ENOUGH_TO_LINK", 1, raters(21)),
    # Parameters.
    Threshold("inference.closed_form.MAX_AUTO_PROFILED", 0, verification(strata="site")),
    Threshold("inference.estimate.MAX_PROFILED", 0, verification()),
    Threshold("engine.matrices.LARGE", 0, latent(variance="information")),
    Threshold("engine.maximise._CHEAP", 0, latent(dependence=[["a", "b"]])),
    Threshold("inference.intervals._AT_ONCE", 2, latent()),
    Threshold("models.starts._FEW_STATES", 1, latent()),
    Threshold("models.observable._MOST_DESIGNS", 1, raters(6, dependence=[["r0", "r1"]])),
    Threshold("engine.compute.namespace._SHORT_AXIS", 0, latent()),
    # Rows.
    Threshold("engine.problem._SAMPLE_WIDTH", 32, latent(prevalence="age")),
    Threshold("engine.problem._SAMPLE_WIDTH", 32, latent(**MEASURED)),
    Threshold(
        "engine.problem._SAMPLE_WIDTH",
        32,
        verification(covariates="age"),
        {"estimators.verification.logits._MOST_STATSMODELS_ROWS": 0},
    ),
    Threshold("estimators.verification.logits._MOST_STATSMODELS_ROWS", 0, verification(covariates="age", method="dr")),
    Threshold("estimators.latent.regression_search._SMALL", 0, latent(prevalence="age")),
    Threshold("estimators.latent.latent_data._ROWS_A_PATTERN", 1, latent(prevalence="age")),
    Threshold(
        "models.by_pattern.MOST_HIDDEN",
        0,
        latent(prevalence="age"),
        {"estimators.latent.latent_data._ROWS_A_PATTERN": 1},
    ),
    Threshold("estimators.rows._WORTH_POOLING", 10**6, rounded(cluster="village", count="n")),
    Threshold("estimators.latent.inspection.MOST_ROWS", 500, latent(**MEASURED)),
    Threshold("engine.compute.namespace._LONG_AXIS", 0, latent(population="site")),
    Threshold("engine.compute.blocks._BUDGET", 2**12, latent(accuracy="age"), branch=False),
    Threshold("core.arrays.CHUNK", 100, latent(prevalence="bs(age, df=3)"), branch=False),
    Threshold("data.unique_rows._DIRECT", 0, latent(population="site")),
    Threshold("estimators.roc.score_estimate._MOST_ADDED", 200, verification(emdx.fit_roc, "od")),
    Threshold(
        "inference.sampling.survey._FEW_KINDS",
        0,
        verification(survey=emdx.Survey(weights="weight")),
        errors=0.15,
        options={"interval": "bootstrap", "replicates": 1000},
    ),
    # Groups.
    Threshold("estimators.latent.groups.grouped_data._WIDTH", 16, in_herds, branch=False),
    # Bayesian fits.
    Threshold("models.posterior._FEW_PATTERNS", 0, bayes(prevalence="age", draws=24)),
    Threshold("estimators.subjects._WIDEST", 16, bayes(prevalence="age", draws=24), branch=False),
    Threshold(
        "engine.nuts._MOST_DENSE",
        0,
        bayes(truth="disease", draws=500, sampler="nuts"),
        errors=0.15,
        estimates=0.2,
        branch=False,
        nuts=True,
    ),
]

_INTERVALS = 0.15
"""How far the default intervals' ends may differ, as a share of their width. A profile may meet a Beta interval."""


@contextmanager
def _set(constants):
    """Each constant, in its own module and in every one that imported it."""
    with ExitStack() as patches:
        for path, value in constants.items():
            home, _, name = f"emdx.{path}".rpartition(".")
            usual = getattr(import_module(home), name)
            for module in [module for key, module in sys.modules.items() if key.startswith("emdx.")]:
                if getattr(module, name, None) is usual:
                    patches.enter_context(patch.object(module, name, value))
        yield


@contextmanager
def _traced(name):
    """Count each instruction that runs, and each truth value returned, in the functions that name this constant."""
    seen = Counter()

    def within(frame, event, value):
        if event == "opcode" or (event == "return" and isinstance(value, bool)):
            seen[frame.f_code, frame.f_lasti, value] += 1
        return within

    def on_call(frame, event, value):
        if name in frame.f_code.co_names or "_sample_width" in frame.f_code.co_names:
            frame.f_trace_opcodes = True
            return within
        return None

    threading.settrace(on_call)
    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(None)
        threading.settrace(None)


def _results(threshold, constants, seed, states):
    with _set(threshold.held | constants), _traced(threshold.constant.rpartition(".")[2]) as path:
        fit = threshold.fit(seed, states)
        table = fit.estimates("prevalence", **threshold.options)
        others = fit.estimates(**threshold.options or ({} if isinstance(fit, emdx.BayesFit) else {"interval": "wald"}))
        fit.summary(**{} if isinstance(fit, emdx.BayesFit) else {"interval": "wald"})
        return path, table, others, fit.predict().to_numpy()


def _require_agreement(threshold, seed, states):
    # Once beforehand, so that the modules which a fit loads late have their constants set too.
    threshold.fit(seed, states) if not threshold.nuts else None
    (path, default, table, risks), (other_path, other_default, other_table, other_risks) = (
        _results(threshold, constants, seed, states) for constants in ({}, {threshold.constant: threshold.other})
    )
    assert path, "the threshold was never consulted"
    assert path != other_path or not threshold.branch, "both sides took the same path"
    errors = table.std_error.fillna(0.01)
    assert ((table.estimate - other_table.estimate).abs() <= threshold.estimates * errors).all(), "the estimates differ"
    np.testing.assert_allclose(other_table.std_error, table.std_error, rtol=threshold.errors)
    np.testing.assert_allclose(other_risks, risks, atol=threshold.estimates / 10)
    gaps = (default[["lower", "upper"]] - other_default[["lower", "upper"]]).abs().max(axis=1)
    assert (gaps <= _INTERVALS * (default.upper - default.lower)).all(), "the default intervals differ"


def both_sides(place, states, seed):
    tally, threshold = Tally(), THRESHOLDS[place]
    label = f"{threshold.constant} ({place}) with {states} states"
    with ExitStack() as stack:
        if not threshold.nuts:
            stack.enter_context(stand_in.in_place_of_nuts())
        tally.count(("thresholds", label), tally.attempt(label, lambda: _require_agreement(threshold, seed, states)))
    return tally
