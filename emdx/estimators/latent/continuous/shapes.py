"""Whether a continuous test has the distribution that the model gives it, and whether only that shows two states."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from numpy.polynomial import Legendre
from scipy.special import ndtr

from emdx.control import Control
from emdx.core.arrays import MISSING, Array
from emdx.core.units import ABOVE, BELOW, EXACT
from emdx.engine.compute.blocks import pack
from emdx.engine.maximise import maximise
from emdx.engine.problem import Problem
from emdx.estimators.latent.inspection import Inspection
from emdx.inference.hypotheses import hotelling
from emdx.inference.sampling import choice
from emdx.models.latent_model import LatentModel
from emdx.models.parts.correlated import normals
from emdx.models.parts.titres import Titre
from emdx.models.patterns import continuous_columns

_DEPARTURES = tuple(Legendre.basis(degree, domain=[0, 1]) for degree in (3, 4))
"""Legendre polynomials of a value's quantile, which detect skewness and heavy or light tails.

Lower degrees only repeat the mean and the spread.
"""

_NO_WIDTH = 1e-8
_FEWEST_IN_A_STATE = 20
"""A state enters the smooth test only if it is expected to have this many exact values."""
FEWEST_VERIFIED = 5
"""This many verified cases show that there is a diseased state, whatever the shape of the values."""
_ASSOCIATED = 3.5
"""Two tests are associated if the z statistic of their covariance is beyond this."""
_MOST_PAIRED = 12
"""Only this many tests, the first ones, are searched for an associated pair."""
_DIP = 0.95
"""Two peaks are distinct if the density between them falls below this fraction of the lower one."""


def checks(inspection: Inspection) -> pd.DataFrame:
    """A table with a row for each continuous test: its smooth test of fit, and its comparisons with a single state.

    The last two columns are the BIC of one normal or one log-normal state less the mixture's, so positive values favour
    the mixture.
    """
    scores = inspection.scores()
    rows = [
        (coding.name, *_smooth_test(inspection, test, scores), *_over_one_state(inspection, test))
        for test, coding in inspection.study.continuous_tests.items()
    ]
    return pd.DataFrame(rows, columns=["test", "statistic", "df", "p_value", "over_one_normal", "over_one_lognormal"])


def _departures(inspection: Inspection, test: int) -> Iterator[Array]:
    """Yield the smooth test's components by row, for each state that is large enough and each of `_DEPARTURES`.

    A component is the row's posterior probability of the state, times the polynomial at the value's quantile in that
    state. Its mean is 0 if the model is right. A censored value takes the polynomial's mean over its tail, and a titre
    its mean over its step.
    """
    (codes, values), normal = inspection.cells(test), inspection.normals[test]
    half_step = inspection.block["steps"][test] if inspection.study.continuous_tests[test].units.diluted else 0
    starts, quantiles = (
        np.clip(ndtr((end - normal.mean) / normal.sd), 1e-9, 1 - 1e-9)
        for end in (values - half_step, values + half_step)
    )
    for state in np.flatnonzero(inspection.in_states(test)[0] >= _FEWEST_IN_A_STATE):
        of_state = quantiles[state]
        for departure in _DEPARTURES:
            below = departure.integ(lbnd=0)(of_state)
            width = of_state - starts[state]
            in_step = (below - departure.integ(lbnd=0)(starts[state])) / np.maximum(width, _NO_WIDTH)
            exact = np.where(width > _NO_WIDTH, in_step, departure(of_state))
            by_code = {EXACT: exact, BELOW: below / of_state, ABOVE: -below / (1 - of_state)}
            yield inspection.responsibilities[state] * np.select([codes == c for c in by_code], list(by_code.values()))


def _smooth_test(inspection: Inspection, test: int, scores: Array) -> tuple[float, int, float]:
    """The statistic, degrees of freedom and p-value of Neyman's (1937) smooth test of normality within the states.

    It is a score test. The `_departures` are regressed on the model's `scores` (directions, rows), to allow for all
    that was estimated. The statistic is U' V^-1 U, where U is the residuals' total and V its variance under the
    sampling design. The result is (NaN, 0, NaN) if no state is large enough, or a score is not finite.
    """
    departures, weights = np.array(list(_departures(inspection, test))), inspection.weights
    if not len(departures) or not np.isfinite(scores).all():
        return np.nan, 0, np.nan
    root_weights = np.sqrt(weights)
    explained = np.linalg.lstsq((scores * root_weights).T, (departures * root_weights).T, rcond=1e-10)[0].T @ scores
    left = departures - explained
    total, study, clusters = left @ weights, inspection.study, np.inf
    if study.sampling_design.independent:
        factor = left * root_weights
    else:
        sampling = choice.of_rows(study.row_weights, study.clusters, study.survey)
        influence = np.zeros((1, len(left), len(study.rows)))
        influence[0][:, inspection.chosen] = left - (total / weights.sum())[:, None]
        factor = sampling.covariance_factor(influence)[0]
        clusters = sampling.effective_clusters(np.isin(np.arange(len(study.rows)), inspection.chosen)[None]).item()
    # A titre with few steps leaves fewer free directions than there are components.
    df = int(np.linalg.matrix_rank(left * root_weights, tol=1e-5 * np.linalg.norm(departures * root_weights)))
    if not df:
        return np.nan, 0, np.nan
    directions = np.linalg.svd(left * root_weights, full_matrices=False)[0][:, :df].T
    total, factor = directions @ total, directions @ factor
    statistic = float(total @ np.linalg.pinv(factor @ factor.T, hermitian=True) @ total)
    return statistic, df, hotelling(statistic, df, clusters, study.sampling_design.corrected)


def _normal_loglik(
    inspection: Inspection, codes: Array, values: Array, weights: Array, steps: Array | None = None
) -> float:
    """The maximised weighted log-likelihood of a single multivariate normal state, given any covariates of accuracy.

    `codes` and `values` are (tests, rows), as from `Inspection.cells`, so values may be censored or missing. One
    test may have the half-widths of its `steps`.
    """
    tests = tuple(range(len(codes)))
    design = {"accuracy": inspection.block["accuracy"]} if "accuracy" in inspection.block else {}
    part = (normals if steps is None else Titre)(1, tests, len(design.get("accuracy", ())))
    columns = (
        {"results": codes, "status": np.full_like(codes[0], MISSING)}
        | design
        | continuous_columns(codes, values, tests, steps)
    )
    problem = Problem(
        LatentModel(1, (3,) * len(tests), (part,)), pack(columns, weights, len(weights), {}), weights.sum()
    )
    return float(maximise(problem, np.zeros((1, part.space().size)), np.zeros(1, int), Control(), handover=8).loglik[0])


def _bic_penalty(inspection: Inspection, codes: Array) -> float:
    """The mixture's BIC penalty beyond that of one state, on the scale of the log-likelihood: k log(n) / 2.

    k is the number of further parameters, and n the number of subjects with any result among `codes` (tests, rows).
    """
    tests, terms = len(codes), len(inspection.block.get("accuracy", ()))
    of_one_state = normals(1, tuple(range(tests)), terms).space().size
    further = inspection.study.states * (1 + tests * (2 + terms)) - 1 - of_one_state
    return float(further * np.log(inspection.weights @ (codes != MISSING).any(axis=0)) / 2)


def _family_loglik(inspection: Inspection, test: int, logged: bool, weights: Array) -> float:
    """The highest weighted log-likelihood of one normal or log-normal state, in the user's units.

    It is NaN for a log-normal if some value is 0 or less.
    """
    study, codes = inspection.study, inspection.cells(test)[0]
    units, given = study.continuous_tests[test].units, codes != MISSING
    numbers = np.where(given, study.numbers[test][inspection.chosen], 1)
    if logged and numbers.min() <= 0:
        return np.nan
    modelled = (np.log(numbers) if logged else numbers)[given]
    units = units._replace(centre=modelled.mean(), scale=np.copysign(modelled.std(), units.scale), logged=logged)
    values, steps = units.cells(numbers, codes == EXACT)
    log_jacobian = weights * (codes == EXACT) @ units.log_jacobian(numbers)
    return _normal_loglik(
        inspection, codes[None], np.where(given, values, 0)[None], weights, None if steps is None else steps[None]
    ) + float(log_jacobian)


def _over_one_state(inspection: Inspection, test: int) -> Iterator[float]:
    """Yield the BIC of one normal state less the mixture's, for this test alone; then the same for a log-normal."""
    study, codes, weights = inspection.study, inspection.cells(test)[0], inspection.weights
    exact = codes == EXACT
    log_jacobian = weights[exact] @ study.continuous_tests[test].units.log_jacobian(
        study.numbers[test][inspection.chosen][exact]
    )
    of_mixture = inspection.loglik([test]) + log_jacobian - _bic_penalty(inspection, codes[None])
    for logged in (False, True):
        yield float(2 * (of_mixture - _family_loglik(inspection, test, logged, weights)))


def other_family_fits_better(inspection: Inspection, test: int) -> bool:
    """Whether log-normal in place of normal, or the reverse, fits the states better as they now stand.

    That is one M-step for each family. By EM's ascent property, a fit that starts there can only gain more.
    """
    units = inspection.study.continuous_tests[test].units
    if units.diluted:
        return False
    logged = units.logged
    by_state = (inspection.responsibilities * inspection.weights)[~inspection.beyond_limits(test)]
    of_this_family, other = (
        sum(_family_loglik(inspection, test, family, weights) for weights in by_state)
        for family in (logged, not logged)
    )
    return other > of_this_family


def has_a_peak_for_each_state(inspection: Inspection, test: int) -> bool:
    """Whether the test's fitted mixture density dips between every two neighbouring states' means.

    The prevalences, means and standard deviations are averaged over the subjects' covariates.
    """
    prevalence, mean, sd = (np.average(moment, 1, inspection.weights)[:, None] for moment in inspection.normals[test])
    means = np.sort(mean[:, 0])
    for first, second in pairwise(means):
        between = np.linspace(first, second, 200)
        density = (prevalence / sd * np.exp(-(((between - mean) / sd) ** 2) / 2)).sum(axis=0)
        lower_peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        if not (density < _DIP * lower_peak).any():
            return False
    return True


def rests_on_shape(inspection: Inspection) -> bool:
    """Whether neither the truth, nor a reference, nor the agreement of independent tests shows several states."""
    specification, study = inspection.specification, inspection.study
    panels = (
        [(test, state) for test, state, _, _ in specification.validation.panels()] if specification.validation else []
    )
    panels += [
        (test, state)
        for test, matrix in specification.partly_known
        for state in np.flatnonzero(matrix[:, 0] >= 0).tolist()
    ]
    whole = specification.known or max(Counter(test for test, _ in panels).values(), default=0) == study.states
    controls = study.controls.verified_by_state if study.controls else np.zeros(study.states)
    if whole or (study.verified_by_state + controls)[1:].sum() >= FEWEST_VERIFIED:
        return False
    pairs = combinations(range(min(len(study.tests), _MOST_PAIRED)), 2)
    independent = (list(p) for p in pairs if not any(set(p) <= set(block) for block in specification.dependent))
    return not any(_association_shows_states(inspection, pair) for pair in independent)


def _association_shows_states(inspection: Inspection, pair: list[int]) -> bool:
    """Whether two tests are associated in a way that points to several states.

    Their residuals on any covariates of accuracy must covary, with either sign, by over `_ASSOCIATED` standard errors.
    For two continuous tests, the mixture must also beat one bivariate normal state by BIC.
    """
    study, block = inspection.study, inspection.block
    codes, numeric = block["results"][pair], [test in study.numbers for test in pair]
    most = [
        [EXACT + 1 if is_numeric else study.tests[test].determinate]
        for test, is_numeric in zip(pair, numeric, strict=True)
    ]
    if (both := ((codes != MISSING) & (codes < most)).all(axis=0)).sum() < 3:
        return False
    values = np.array([block["values"][test] if test in study.numbers else block["results"][test] for test in pair])
    root_weights = np.sqrt(inspection.weights[both])
    design = np.vstack([np.ones(len(both)), *block.get("accuracy", ())])[:, both]
    slopes = np.linalg.lstsq((design * root_weights).T, (values[:, both] * root_weights).T, rcond=None)[0]
    products = (values[:, both] - slopes.T @ design).prod(axis=0)
    if abs(root_weights**2 @ products) <= _ASSOCIATED * np.linalg.norm(root_weights * products):
        return False
    if not all(numeric):
        return True
    of_mixture = inspection.loglik(pair) - _bic_penalty(inspection, codes)
    return of_mixture > _normal_loglik(inspection, codes, values, inspection.weights)
