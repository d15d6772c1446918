"""Reasons not to believe a Bayesian fit."""

from collections.abc import Iterator

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import counted, listing
from emdx.engine.mcmc_diagnostics import MOST_R_HAT
from emdx.errors import FitWarning
from emdx.estimators import effect_groups
from emdx.estimators.bayes import conflict
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.sample import Sample
from emdx.models.latent_model import cautions_of
from emdx.report.descriptions.of_bayes import ALLOWED
from emdx.report.descriptions.of_sampling import shown_r_hat

_MOST_R_HAT_OF_EFFECTS = 1.05
"""Among thousands of group effects, some pass the usual limit by chance."""
_AT_ODDS = 2.8
"""The `conflict.deviate` that draws a warning. In normal theory, a right prior is this far off one time in 200."""
_BINDING_ENDS = {"covariance": (0,), "correlation": (0,), "fgm": (0, 1), "gumbel": (0, 1), "free": ()}
"""The values of a pair's dependence at which its family stops short of what the tests' margins allow."""
_NEAR_THE_END = 0.25
"""Draws pile up at an end only if their median is within this much prior probability of it."""


def of_sampling(sample: Sample) -> Iterator[FitWarning]:
    """Warnings about the MCMC run: several modes, high R-hat, few effective draws, divergences and rough quadrature."""
    if sample.direct:
        return
    table, diverging = sample.of_all, sample.chains.diverging
    most_r_hat = np.where(table.index < len(sample.monitors), MOST_R_HAT, _MOST_R_HAT_OF_EFFECTS)
    if not sample.kept.all():
        yield _modes(sample)
    elif sample.deserted is not None:
        yield _deserted_mode(sample, sample.deserted)
    elif len(apart := table[~(table.r_hat <= most_r_hat)]):
        yield FitWarning(
            "r_hat",
            f"The chains disagree about {listing(apart.parameter, most=4)} (R-hat up to "
            f"{shown_r_hat(apart.r_hat.max())}, where {MOST_R_HAT} is the most to accept). Do not report these "
            "results. Raise draws=, or give firmer priors.",
        )
    if sample.kept.all() and len(few := table[table.ess < 400]):
        yield FitWarning(
            "effective_size",
            f"The draws of {listing(few.parameter, most=4)} are worth as few as {few.ess.min():,} independent "
            "ones, so the intervals' ends are rough. Raise draws= until there are 400.",
        )
    if diverging.any():
        yield FitWarning(
            "divergences",
            f"{diverging.sum():,} of {diverging.size:,} draws diverged, even with the shortest steps, so the sampler "
            "may have missed part of the posterior. A few in ten thousand matter little; for more, give firmer priors "
            "or a simpler model.",
        )
    if sample.rough:
        yield FitWarning(
            "quadrature",
            f"The random effect is too strong for {sample.priors.model.nodes} quadrature nodes to be confirmed. Give "
            "'loading' a smaller scale in priors=, or try a block in dependence= instead.",
        )
    if sample.unsettled:
        yield FitWarning(
            "quadrature",
            "The groups differ so much that their effects cannot be integrated out accurately. Give 'spread' a "
            "smaller scale in priors=.",
        )


def of_groups(model: BayesModel) -> Iterator[FitWarning]:
    """Warnings of groups that are too few, or too small, to say much about their spread."""
    for grouping in model.effect_groupings.values():
        yield from effect_groups.few_groups(
            grouping, "The spread, and the interval of a typical group, rest on the prior 'spread'. Try others."
        )
        if len(grouping.labels) >= model.study.subjects:
            yield FitWarning(
                "few_groups",
                f"{effect_groups.written(grouping.names)} has as many groups as subjects. Only subjects who share a "
                "group can show that groups differ, so the spread is not identified, and is just its prior. Name a "
                "column of larger groups, or leave the term out.",
            )


def _modes(sample: Sample) -> FitWarning:
    """The warning that the chains are in different modes, located by the parameter with the highest R-hat."""
    clearest = int(np.nan_to_num(sample.of_monitors.r_hat).argmax())
    places = [
        f"{np.median(sample.shown[chains, :, clearest]):.3g} in {counted(chains.sum(), 'chain')} "
        f"(mean log density {sample.chains.log_density[chains].mean():.1f})"
        for chains in sample.modes == np.unique(sample.modes)[:, None]
    ]
    return FitWarning(
        "modes",
        f"The chains settled on different solutions: {sample.monitors[clearest].name} is about {listing(places)}. They "
        "were not averaged: the estimates are those of the highest density alone, and ignore the others. See "
        "plot('trace'). Do not report them without priors, or a simpler model, that leave one solution.",
    )


def _deserted_mode(sample: Sample, there: Array) -> FitWarning:
    """The warning of a mode that the chains left, in which the monitored parameters have the values `there`."""
    here = np.median(sample.shown, axis=(0, 1))
    clearest = int((np.abs(there - here) / np.maximum(sample.shown.std(axis=(0, 1)), 1e-12)).argmax())
    return FitWarning(
        "modes",
        f"The posterior has a second solution, in which {sample.monitors[clearest].name} is about "
        f"{there[clearest]:.3g} and not {here[clearest]:.3g}. The chains that started there left it, so the estimates "
        "ignore it. Do not report them without priors, or a simpler model, that leave one solution.",
    )


def of_priors(sample: Sample, identified: bool) -> Iterator[FitWarning]:
    """Warnings of prior-data conflict, of states that would be reversed, and of a flat prior on operators' errors.

    `identified` says whether the data alone could determine the model.
    """
    priors, conflicts = sample.priors, []
    for monitor in sample.monitors:
        stated = monitor.key in priors.given and not monitor.distribution.flat
        pull = conflict.deviate(sample, monitor) if stated or not monitor.distribution.is_beta else 0
        # A scale near 0 is no surprise to a half-normal.
        if (pull if monitor.distribution.folded else abs(pull)) > _AT_ODDS:
            lower, upper = monitor.distribution.quantiles(np.array([0.025, 0.975]))
            median = np.median(monitor.draws[sample.kept])
            conflicts.append(f"{monitor.name} (prior {lower:.3g} to {upper:.3g}, pulled to {median:.3g})")
    if conflicts:
        yield FitWarning(
            "prior_conflict",
            f"The data are at odds with the prior for {listing(conflicts, most=4)}, so the estimates are a compromise "
            "that may suit neither. Check that prior, the others and the model, and see prior_sensitivity().",
        )
    if _against_the_order(sample):
        yield FitWarning(
            "reversed_states",
            "The data and the priors would have the tests more often wrong than right. The fit does not allow that, so "
            "its estimates sit at that limit and mean little. Check which result is positive, and what priors=, known= "
            "and validation= say.",
        )
    if priors.model.operators and not identified and (priors.given.get("operator", np.ones(2)) == 1).all():
        yield FitWarning(
            "flat_operator",
            "An error that all operators share looks just like a worse test, so a flat prior on their errors can "
            "overrate the tests. Say that most are careful, as priors={'operator': (1, 19)}.",
        )


def of_pools(sample: Sample) -> Iterator[FitWarning]:
    """A warning if much of a prevalence's posterior lies where every pool would be diseased, whatever its value."""
    if (pooling := sample.priors.model.study.pooling) is None:
        return
    smallest = pooling.sizes[sample.priors.model.study.row_weights > 0].min()
    prevalences = (monitor for monitor in sample.monitors if monitor.name.partition(":")[0] == "prevalence")
    if any(np.mean((1 - sample.kept_draws(monitor)) ** smallest < 0.001) > 0.025 for monitor in prevalences):
        yield FitWarning(
            "saturated_pools",
            "Part of the posterior lies at prevalences so high that every pool would be diseased. The data cannot tell "
            "those apart, so the prior decides the upper limit, and perhaps the median. Say what is plausible, as in "
            "priors={'prevalence': (1, 19)}, and see prior_sensitivity().",
        )


def _against_the_order(sample: Sample) -> bool:
    """Whether the posterior piles up against the constraint that keeps the states from switching labels."""
    posterior = sample.priors.model.posterior
    if sample.direct or not posterior.other_orders:
        return False
    return _piles_up_at_zero(posterior.ordering_margin(sample.estimate.thinned(), sample.priors.prior))


def _piles_up_at_zero(draws: Array) -> bool:
    """Whether the density of positive draws is still rising where it is cut off at 0.

    The median is 1.12 standard deviations for a half-normal, which is level there, and 0.69 for an exponential.
    """
    return bool(np.median(draws) < 0.9 * draws.std())


def of_dependence(sample: Sample) -> Iterator[FitWarning]:
    """Warn if a pair's dependence piles up at an end of its family's range, beyond which other dependence lies."""
    family = sample.priors.model.family
    piled: dict[int, list[str]] = {end: [] for end in _BINDING_ENDS[family]}
    for monitor in sample.monitors:
        for end, names in piled.items() if monitor.key == "dependence" else ():
            # On the scale where the prior is uniform, so that a prior which favours that end is not blamed on the data.
            distance = np.abs(monitor.distribution.cdf(monitor.draws[sample.kept]) - end)
            if _piles_up_at_zero(distance) and np.median(distance) < _NEAR_THE_END:
                names.append(monitor.name)
    for end, names in piled.items():
        if names:
            yield FitWarning(
                "dependence_at_limit",
                f"The posterior of {listing(names, most=4)} piles up at {end}, and family={family!r} allows "
                f"{ALLOWED[family]}. If the true dependence lies past that limit, the estimates are biased. Fit again "
                "with family='free' (--family free), and compare.",
            )


def of_parts(sample: Sample) -> list[FitWarning]:
    """The warnings of the model's parts, about their parameters at the posterior mean."""
    model = sample.priors.model
    return cautions_of(
        (component.part, component.parameterisation.theta(mean, model.shared))
        for component, mean in model.posterior.split(sample.estimate.values.mean(axis=0))
    )
