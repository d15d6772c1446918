"""`fit_bayes`: priors, for studies that the data alone cannot identify."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.control import Control, checked
from emdx.core import peers
from emdx.core.arguments import as_list, one_of, whole_number
from emdx.data.formulas.group_effects import without_effects
from emdx.data.reading import Reading
from emdx.engine.compute.backends import require_jax
from emdx.engine.independence import chains as independence
from emdx.engine.mcmc_diagnostics import CHAINS, tail_size
from emdx.errors import DataError
from emdx.estimators.bayes import cautions
from emdx.estimators.bayes.bayes_model import BayesModel, prepared
from emdx.estimators.bayes.bayesian import Bayesian
from emdx.estimators.bayes.identification import is_identified
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sample import SAMPLERS, Sample, logliks, sampled
from emdx.estimators.common import finished
from emdx.estimators.latent.conclusion import catalogue_for
from emdx.estimators.latent.continuous import examination, mixture_cautions
from emdx.estimators.latent.fit_latent import formulas_of, specify
from emdx.report.descriptions import of_bayes, of_sampling
from emdx.results.bayes_fit import BayesFit
from emdx.results.provenance import recorded
from emdx.survey import Survey, no_likelihood

MAX_KEPT = 250_000_000
"""The most numbers (chains x draws x unknowns) that a fit with group effects may hold, which take 2 GB."""


@recorded
def fit_bayes(
    data: Any,
    tests: Any = None,
    *,
    truth: Any = None,
    count: Any = None,
    pool_size: Any = None,
    population: Any = None,
    known: Mapping[Any, Any] | None = None,
    validation: Mapping[Any, Any] | str | None = None,
    continuous: Any = None,
    censored: Mapping[Any, Any] | None = None,
    dilution: Mapping[Any, float] | None = None,
    states: int | None = None,
    dependence: Any = None,
    prevalence: str | None = None,
    accuracy: str | None = None,
    slopes: str = "by_state",
    selection: str | None = None,
    family: str | None = None,
    operator: Any = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 2000,
    seed: int | None = None,
    sampler: str = "auto",
    survey: Survey | None = None,
    levels: Mapping[Any, Any] | None = None,
    positive: Mapping[Any, str] | None = None,
    missing: Any = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    control: Control | None = None,
) -> BayesFit:
    """Estimate test accuracy with priors, by four chains of MCMC on any model of `fit_latent`.

    The arguments not listed are those of `fit_latent`.

    Args:
        prevalence: A formula. Like `accuracy` and `selection`, it may hold `(1 | herd)`: a normal effect of each of up
            to 5,000 groups; or 50,000 if it is the only such term, in the prevalence of two states.
        family: For pairs of binary tests in `dependence`: "covariance" (the default), "correlation" or "fgm", which
            allow only positive dependence; "gumbel", only negative; or "free", either.
        operator: A column naming who recorded each row. Each has their own probability, below 1/2, of an error.
        priors: Beta shapes for "prevalence", "prevalence:GROUP", "sensitivity:TEST", "specificity:TEST", "dependence"
            and "operator", by default (1, 1); `emdx.priors` finds them from what an expert can say. With more than
            two states or results, Dirichlet shapes for "prevalence" and "classification:TEST". One scale for
            "slopes" (1.5), "loading" (1) and "spread" (1); and for standardised continuous tests, "mean" (2.5),
            "log_sd" (1.5) and "coupling" (1.5).
        survey: It is refused, since a posterior needs a true likelihood.
        draws: The number of draws for each chain, after its warm-up.
        seed: The same seed gives the same draws; by default that of `control`.
        sampler: "auto" tries an independence Metropolis-Hastings sampler on a model with up to 25 unknowns and no
            random effect but one `(1 | herd)` in the prevalence. It falls back on NUTS unless its diagnostics are
            clean. "nuts" goes straight to NUTS. A conjugate posterior is drawn from directly under either.

    >>> import emdx
    >>> data = {"scan": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [8, 1, 2, 9]}
    >>> fit = emdx.fit_bayes(data, ["scan"], truth="disease", count="n", priors={"sensitivity:scan": (2, 8)})
    >>> fit.estimates("sensitivity").estimate.round(1).item()
    0.5
    """
    if survey is not None:
        remedy = "Use fit_latent; or model the design, as in prevalence='(1 | village)'."
        raise DataError(no_likelihood("fit_bayes", remedy))
    # The samplers sum over this process's rows alone.
    peers.require_one("fit_bayes")
    control, draws = checked(control), whole_number("draws", draws, 20, 10**6)
    one_of("sampler", sampler, SAMPLERS)
    require_jax(control, "fit_bayes")
    seed = control.seed if seed is None else whole_number("seed", seed, 0)
    given = formulas_of(prevalence, accuracy, selection, slopes)
    formulas = {key: (text, *without_effects(key, text)) for key, text in given.items()}
    reading = Reading(
        tests=as_list(tests),
        truth=truth,
        count=count,
        pool_size=pool_size,
        groups=as_list(population),
        operator=operator,
        effects=[name for _, _, effects in formulas.values() for names in effects for name in names],
        formulas={key: fixed for key, (_, fixed, _) in formulas.items()},
        levels=levels,
        positive=positive,
        continuous=continuous,
        censored=censored,
        dilution=dilution,
        missing=missing,
        incomplete=incomplete,
        sheet=sheet,
    )
    table, specification = specify(data, reading, known, states, dependence, validation)
    model = prepared(table, specification, formulas, slopes == "shared", family, operator)
    return fit_prepared(model, priors, draws, seed, control, sampler)


def fit_prepared(
    model: BayesModel, priors: Mapping[str, Any] | None, draws: int, seed: int, control: Control, sampler: str = "auto"
) -> BayesFit:
    """Sample the posterior of a model whose data have been read, and return the fit.

    The other arguments are those of `fit_bayes`. All but `priors` have been checked already.
    """
    unknowns = len(model.posterior.unknowns)
    if model.effects and CHAINS * draws * unknowns > MAX_KEPT:
        raise DataError(
            f"This model has {unknowns:,} unknowns, and a fit keeps at most {MAX_KEPT:,} numbers. Pass "
            f"draws={MAX_KEPT // CHAINS // unknowns}, or merge some groups."
        )
    return _conclude(sampled(Priors.of(model, priors), draws, seed, control, sampler), control, sampler)


def _diagnostics(sample: Sample) -> pd.DataFrame:
    """A row for each named parameter, with its prior, R-hat, effective sample size and prior-posterior overlap.

    A Beta prior has its shapes in prior_a and prior_b, and a normal or half-normal has its scale in prior_sd.
    """
    distributions = [monitor.distribution for monitor in sample.monitors]
    table = sample.of_monitors.assign(
        overlap=[monitor.distribution.overlap(sample.kept_draws(monitor)) for monitor in sample.monitors]
    )
    table.insert(1, "prior_a", [distribution.a if distribution.is_beta else np.nan for distribution in distributions])
    table.insert(2, "prior_b", [distribution.b for distribution in distributions])
    if not all(distribution.is_beta for distribution in distributions):
        table.insert(
            3, "prior_sd", [np.nan if distribution.is_beta else distribution.a for distribution in distributions]
        )
    return table


def _priors_in_words(sample: Sample) -> of_bayes.DescribedPriors:
    """The priors for the fit's description: those that were set, and the parameters that have each implied prior."""
    implied: dict[str, list[str]] = {}
    for monitor in sample.monitors:
        if monitor.implied:
            implied.setdefault(str(monitor.distribution), []).append(monitor.name)
    return of_bayes.DescribedPriors(
        sample.priors.in_words(), implied, ordered=bool(sample.priors.model.posterior.other_orders)
    )


def _sampler_in_words(sample: Sample) -> of_sampling.Sampler:
    """Which sampler made the draws, with its settings, for the fit's description."""
    if sample.direct:
        return of_sampling.Direct()
    if (attempt := sample.attempt) is not None and attempt.chains is not None and attempt.checks is not None:
        return of_sampling.Independence(
            adaptations=independence.ADAPTATIONS,
            warm_up=independence.WARM_UP,
            thinning=attempt.thinning,
            least_tail_ess=int(np.nan_to_num(tail_size(sample.shown)).min()),
            pareto_shape=attempt.checks.pareto_shape,
        )
    from emdx.engine.nuts import WARM_UP

    return of_sampling.Nuts(
        WARM_UP, fallen_back=attempt is not None, in_modes=bool(attempt and attempt.in_modes is not None)
    )


def _examined(sample: Sample, trusted: bool) -> examination.Examined:
    """The checks of any continuous tests' distributions, at the posterior mean. A collapsed state raises an error.

    `trusted` says whether the chains converged.
    """
    model = sample.priors.model
    if not model.study.numbers:
        return examination.Examined()
    inspection = sample.estimate.inspection()
    if inspection.collapsed():
        raise mixture_cautions.collapse(model.study)
    examined = examination.examined(inspection, "accuracy" in model.formulas, trusted)
    # The priors place a state that lies wholly beyond a limit, so its accuracy there has a posterior, and a warning.
    return examined._replace(tails=tuple(tail._replace(states=()) for tail in examined.tails))


def _conclude(sample: Sample, control: Control, sampler: str) -> BayesFit:
    """Assemble the `BayesFit` of a sample, with its DIC, diagnostics, description and warnings.

    The effective number of parameters is pD = 2 (loglik at the posterior mean - the posterior mean of loglik), and DIC
    = 2 pD - 2 loglik at the posterior mean. The fit has converged if its draws are conjugate, or if all the chains are
    in one mode and no R-hat is above 1.05.
    """
    model, estimate, chains = sample.priors.model, sample.estimate, sample.chains
    specification = model.specification
    loglik = estimate.loglik_at_mean()
    by_draw = logliks(model, estimate.values) if sample.direct else chains.loglik[sample.kept]
    effective = 2 * (loglik - float(by_draw.mean()))
    loglik += model.study.log_jacobian
    dic = 2 * (effective - loglik)
    record = of_sampling.SamplingRecord(
        chains=CHAINS,
        kept=int(sample.kept.sum()),
        draws=chains.values.shape[1],
        sampler=_sampler_in_words(sample),
        diverged=int(chains.diverging.sum()),
        r_hat=float(sample.of_all.r_hat.max(skipna=False)),
        least_ess=int(sample.of_all.ess.min()),
        dic=dic,
        effective_params=effective,
        seed=sample.seed,
    )
    converged = sample.direct or bool(record.r_hat <= 1.05 and sample.one_mode)
    shapes, identified = _examined(sample, converged), is_identified(model)
    designs = model.design.designs if model.design else {}
    with_covariates = {key: text for key, text in model.formulas.items() if key in designs and designs[key].names}
    setting = of_bayes.Setting(
        formulas=model.formulas,
        with_covariates=with_covariates,
        shared_slopes=bool(model.design and model.design.shared_slopes),
        reading=model.design.reader.notes() if model.design else (),
        family=model.family if any(specification.is_paired(factor) for factor in specification.factors) else None,
        operators=model.groupings["operator"].names if model.operators else (),
        effects=[(grouping.names, len(grouping.labels)) for grouping in model.effect_groupings.values()],
        quadrature=sample.quadrature,
        identified=identified,
        on_shape=shapes.on_shape,
    )
    catalogue = catalogue_for(
        specification,
        shared_accuracy="accuracy" not in model.formulas,
        operators=model.operators,
        groups_alone="accuracy" in model.effects and "accuracy" not in with_covariates,
        **shapes.of_catalogue,
    )
    analysis = Bayesian(
        study=model.study,
        catalogue=replace(catalogue, groups=tuple(label for label, _, _ in model.groups)),
        estimate=estimate,
        draws=len(estimate.values),
        standard=specification.standard,
        description=of_bayes.description(specification, setting, _priors_in_words(sample), record),
        control=control,
        priors=sample.priors,
        chains=chains.values,
        diverging=chains.diverging,
        unknowns=_diagnostics(sample),
        block_priors=sample.block_priors,
        seed=sample.seed,
        sampler=sampler,
        implied_priors=sample.implied_priors,
        distribution_checks=shapes.checks,
    )
    return finished(
        analysis,
        loglik,
        len(model.posterior.unknowns),
        [
            *sample.devices.cautions,
            *cautions.of_sampling(sample),
            *cautions.of_groups(model),
            *cautions.of_priors(sample, identified),
            *cautions.of_pools(sample),
            *cautions.of_dependence(sample),
            *shapes.warnings,
            *cautions.of_parts(sample),
        ],
        BayesFit,
        converged=converged,
        dic=dic,
        effective_params=effective,
        divergences=record.diverged,
        devices=sample.devices.names[:CHAINS],
    )
