"""`fit_bayes`: priors, for studies that the data alone cannot identify."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, logit

from emdx.arguments import as_list, one_of, refuse_unused, whole_number
from emdx.arrays import Array
from emdx.control import Control, checked
from emdx.data.groups import read_grouping
from emdx.data.reading import Reading
from emdx.data.study import Study, code_study
from emdx.engine import nuts
from emdx.engine.compute.backends import JAX, Chosen, require_jax
from emdx.engine.compute.devices import for_table
from emdx.engine.compute.runtime import mapped, plan
from emdx.errors import DataError, FitWarning
from emdx.estimators.bayes import prior_shapes
from emdx.estimators.bayes.bayesian import Bayesian
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.latent import diagnostics
from emdx.estimators.latent.fit_latent import specify
from emdx.estimators.latent.latent_evidence import LatentEvidence
from emdx.estimators.latent.specification import Specification
from emdx.inference.sampling.independent import Sampling
from emdx.models import posterior
from emdx.models.posterior import Posterior
from emdx.phrases import listing
from emdx.progress import progress
from emdx.report.descriptions import of_bayes
from emdx.results.analysis import catalogue_of
from emdx.results.bayes_fit import BayesFit
from emdx.results.fit import finished
from emdx.results.provenance import recorded

MAX_UNKNOWNS = 1_000
_BINS = 50


@recorded
def fit_bayes(
    data: Any,
    tests: Any,
    *,
    truth: Any = None,
    count: Any = None,
    population: Any = None,
    known: Mapping[Any, Any] | None = None,
    dependence: Any = None,
    family: str | None = None,
    operator: Any = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 2000,
    seed: int | None = None,
    levels: Mapping[Any, Any] | None = None,
    positive: Mapping[Any, str] | None = None,
    missing: Any = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    control: Control | None = None,
) -> BayesFit:
    """Estimate the accuracy of binary tests with priors, by four chains of NUTS on the likelihood of `fit_latent`.

    The arguments not listed are those of `fit_latent`.

    Args:
        dependence: Blocks of dependent tests. A pair follows `family`; a larger block has a flat Dirichlet table.
        family: "covariance" (the default), "correlation", "fgm" or "gumbel".
        operator: A column naming who recorded each row. Each gets results wrong with a chance of their own, below 1/2.
        priors: Beta shapes for "prevalence", "sensitivity:TEST", "specificity:TEST", "dependence" and "operator". Any
            that is left out is (1, 1). `emdx.priors` finds shapes from what an expert can say.
        draws: For each chain, after 1,000 to warm up.
        seed: The same seed gives the same draws; by default that of `control`.

    >>> import emdx
    >>> data = {"scan": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [8, 1, 2, 9]}
    >>> fit = emdx.fit_bayes(data, ["scan"], truth="disease", count="n", priors={"sensitivity:scan": (2, 8)})
    >>> fit.estimates("sensitivity").estimate.round(1).item()
    0.5
    """
    control, draws = checked(control), whole_number("draws", draws, 20, 10**6)
    require_jax(control, "fit_bayes")
    seed = control.seed if seed is None else whole_number("seed", seed, 0)
    reading = Reading(
        tests=as_list(tests),
        truth=truth,
        count=count,
        groups=as_list(population),
        operator=operator,
        levels=levels,
        positive=positive,
        missing=missing,
        incomplete=incomplete,
        sheet=sheet,
    )
    table, specification = specify(data, reading, known, None, dependence)
    study = fine = specification.study
    operators: tuple[Any, ...] = ()
    if operator is not None:
        operators = read_grouping(table, [operator], study.row_counts).labels
        by_operator = replace(reading, groups=list(dict.fromkeys([*reading.groups, operator])))
        by_operator.check_columns(table)
        fine = code_study(table, by_operator, study.states)
    model = _model(specification, family, len(operators))
    prior = prior_shapes.shapes(priors, model, study)
    point = np.empty((1, 0))
    latent = LatentEvidence(
        specification=specification,
        model=model.latent,
        control=control,
        theta=point,
        patterns=specification.patterns,
        sampling=Sampling(study.counts[None]),
    )
    blank = Draws(model, point, latent, fine, *_memberships(study, fine, table, operator))
    devices = for_table(control.devices)
    with progress("Sampling", control.progress) as report:
        values, diverging, direct = _sample(blank, prior, draws, seed, devices.names, report)
        return _conclude(blank, values, diverging, direct, prior, operators, seed, devices)


def _model(specification: Specification, family: str | None, operators: int) -> Posterior:
    study = specification.study
    if study.states != 2 or set(study.sizes) != {2} or specification.random:
        raise DataError(
            "fit_bayes takes two states, binary tests, and dependence only as blocks such as [['a', 'b']]. "
            "Merge levels "
            "with levels=, or use fit_latent."
        )
    one_of("family", family or "covariance", posterior.FAMILIES)
    if not any(len(block) == 2 for block in specification.blocks):
        refuse_unused("without a pair of tests in dependence=", family=family)
    parts = (
        tuple(f.tests[0] for f in specification.factors if len(f.tests) == 1),
        specification.blocks,
        family or "covariance",
        operators,
    )
    model = Posterior(specification.model(), study.groups, *parts, restricted=study.truth is None)
    whole_number("The number of unknowns", len(model.roles), 1, MAX_UNKNOWNS)
    return model


def _memberships(study: Study, fine: Study, table: Any, operator: Any) -> tuple[Array, Array]:
    """The population and the operator of each of the fine study's groups."""
    populations, operators = np.zeros((2, fine.groups), dtype=np.int32)
    counted = np.ones(table.rows, dtype=bool) if study.row_counts is None else study.row_counts > 0
    groups = fine.group[fine.rows[counted]]
    populations[groups] = study.group[study.rows[counted]]
    if operator is not None:
        operators[groups] = read_grouping(table, [operator], study.row_counts).encode(table, study.row_counts)[counted]
    return populations, operators


def _sample(
    blank: Draws, prior: Array, draws: int, seed: int, devices: tuple[str, ...], report: Callable[[float], None]
) -> tuple[Array, Array, bool]:
    """The values (chains, draws, unknowns), which of them diverged, and whether they were drawn directly."""
    model = blank.model
    specification = blank.latent.specification
    rng = np.random.default_rng(seed)
    shape = nuts.CHAINS, draws, len(model.roles)
    if (shapes := prior_shapes.conjugate(model, specification.study, prior)) is not None:
        return rng.beta(shapes[0], shapes[1], size=shape), np.zeros(shape[:2], dtype=bool), True
    # Scattered about tests that are fairly good, as far as the priors allow.
    leaning = np.array(
        [{"result": 0.8 if role.state else 0.2, "operator": 0.2}.get(role.kind, 0.5) for role in model.roles]
    )
    starts = logit((prior[0] + 4 * leaning) / (prior.sum(axis=0) + 4)) + rng.uniform(-0.8, 0.8, (shape[0], shape[2]))
    data = blank.observed(), prior, float(sum(matrix.trace() - 1 for matrix in specification.known.values()))
    chains = nuts.sample(posterior.log_density, model, data, starts, draws, seed, devices, report)
    points = chains.points.reshape(-1, shape[2])
    return (
        mapped(posterior.values_of, model, (points,), (), plan(JAX, len(points), shape[2])).reshape(shape),
        chains.diverging,
        False,
    )


def _conclude(
    blank: Draws,
    values: Array,
    diverging: Array,
    direct: bool,
    prior: Array,
    operators: tuple[Any, ...],
    seed: int,
    devices: Chosen,
) -> BayesFit:
    model = blank.model
    specification = blank.latent.specification
    flat = values.reshape(-1, values.shape[-1])
    study, blocks = specification.study, blank.observed()
    shares = np.random.default_rng([seed, 1]).dirichlet(np.bincount(study.group, study.counts), len(flat) + 1)
    how = plan(JAX, len(flat), blocks.weights.size * model.latent.row_cost)
    stated, theta, logliks = mapped(
        posterior.describe, model, (np.vstack([flat, flat.mean(axis=0)]), shares), (blocks,), how
    )
    flipped, loglik = prior_shapes.reversed_in(model), float(logliks[-1])
    stated = np.where(flipped, 1 - stated, stated)[:-1].reshape(values.shape)
    prior = np.where(flipped, prior[::-1], prior)
    unknowns = pd.DataFrame(
        {
            "parameter": [prior_shapes.name_of(role, study, operators) for role in model.roles],
            "prior_a": prior[0],
            "prior_b": prior[1],
        }
    )
    unknowns = unknowns.assign(
        r_hat=nuts.r_hat(stated),
        ess=nuts.bulk_size(stated).round().astype(int),
        overlap=_overlap(model, stated, prior),
    )
    effective = float(2 * (loglik - logliks[:-1].mean()))
    identified = not operators and diagnostics.is_identified(specification)
    known = frozenset(study.names[test] for test in specification.known)
    sampler = of_bayes.Sampler(nuts.CHAINS, values.shape[1], nuts.WARM_UP, direct, int(diverging.sum()))
    analysis = Bayesian(
        study=study,
        catalogue=catalogue_of(
            study, shared_accuracy=True, known=known, dependent=specification.blocks, operators=operators
        ),
        evidence=replace(blank, values=flat, latent=replace(blank.latent, theta=theta[:-1])),
        interval="posterior",
        draws=len(flat),
        standard=specification.standard,
        description=of_bayes.description(
            specification, model.family, bool(model.operators), unknowns, sampler, identified, 2 * (effective - loglik)
        ),
        control=blank.latent.control,
        stated=stated,
        diverging=diverging,
        unknowns=unknowns,
    )
    details = {
        "dic": 2 * (effective - loglik),
        "effective_params": effective,
        "divergences": int(diverging.sum()),
        "devices": devices.names[: nuts.CHAINS],
    }
    converged = direct or bool(unknowns.r_hat.max(skipna=False) <= 1.05)
    warnings = [*devices.cautions, *([] if direct else _warnings(unknowns, diverging))]
    return finished(analysis, loglik, len(model.roles), warnings, BayesFit, converged=converged, **details)


def _overlap(model: Posterior, stated: Array, prior: Array) -> Array:
    """The area under both densities, on the scale where the stated prior is flat."""
    top = np.array([0.5 if role.kind == "operator" else 1 for role in model.roles])
    levelled = (betainc(*prior, stated) / betainc(*prior, top)).reshape(-1, len(top)).T
    return np.array(
        [np.minimum(np.histogram(draws_of, _BINS, (0, 1))[0] / len(draws_of), 1 / _BINS).sum() for draws_of in levelled]
    )


def _warnings(unknowns: pd.DataFrame, diverging: Array) -> Iterator[FitWarning]:
    if len(apart := unknowns[~(unknowns.r_hat <= 1.01)]):
        yield FitWarning(
            "r_hat",
            f"The chains disagree about {listing(apart.parameter, most=4)} (R-hat up to {apart.r_hat.max():.3f}, "
            "where 1.01 "
            "is the most to accept). Do not report these results. Raise draws=, or give firmer priors.",
        )
    if len(few := unknowns[unknowns.ess < 400]):
        yield FitWarning(
            "effective_size",
            f"The draws of {listing(few.parameter, most=4)} are worth as few as {few.ess.min():,} independent "
            "ones, so the "
            "intervals' ends are rough. Raise draws= until there are 400.",
        )
    if diverging.any():
        yield FitWarning(
            "divergences",
            f"{diverging.sum():,} of {diverging.size:,} draws diverged, so the sampler may have missed part of the "
            "posterior. A few in ten thousand matter little; for more, give firmer priors or a simpler model.",
        )
