"""Reasons not to believe a latent model's estimate.

Each check takes the estimate and yields its warnings. To add one, write it here and list it in `CHECKS`. A check that
needs only one part's parameters belongs to that part, as its `cautions`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import counted, listing, quoted
from emdx.data.long import raters
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.study import Study
from emdx.engine.compute.backends import NUMPY
from emdx.engine.em import Status
from emdx.errors import FitWarning
from emdx.estimators import common
from emdx.estimators.effect_groups import FEW_GROUPS, can_be_written, written
from emdx.estimators.latent.identifiability import informative_subjects, names_of
from emdx.estimators.latent.latent_data import SparseData, TableData
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.like_controls import like_controls
from emdx.estimators.latent.pooled_table import accuracy_is_given, can_be_pooled
from emdx.estimators.latent.raters import shrinkable, thinly_read
from emdx.estimators.latent.raters.crowd_covariance import is_exact
from emdx.inference.intervals import profile_note
from emdx.models.patterns import log_by_state
from emdx.report.descriptions.of_latent import APPROXIMATE

_CLEARLY_HIGHER = 1e-3
_STEEP = 5.0
"""A slope per standard deviation: an odds ratio of 150."""


def few_with_three_results(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """In a crowd, pairs of results leave a ridge. Where that ends on a boundary, the standard errors cannot show it."""
    study = estimate.problem.study
    if study.crowd and (enough := informative_subjects(study, 3)) < study.subjects / 10 and not estimate.theta.all():
        yield FitWarning(
            "weakly_identified",
            f"Only {enough:,.0f} subjects have three results or a truth. Two results cannot tell agreement from "
            f"prevalence{', unless the groups clearly differ in it' if study.groups > 1 else ''}, "
            "so the likelihood may be nearly flat, and the intervals far too short. "
            "Have more subjects read three times.",
        )


def approximate_errors(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """A crowd that is too large for its exact covariance."""
    if isinstance(estimate.problem.data, SparseData) and not is_exact(estimate.problem.study):
        yield FitWarning("approximate", APPROXIMATE)


def distributions(estimate: LatentEstimate) -> Iterable[FitWarning]:
    """Continuous tests that do not have the distributions that the model gives them."""
    return estimate.examined.warnings


def not_converged(estimate: LatentEstimate) -> Iterator[FitWarning]:
    if estimate.converged:
        return
    if estimate.steps >= estimate.problem.control.max_iterations:
        yield common.not_converged(Status.RUNNING.explain(estimate.steps))
    else:
        yield common.not_converged("the gradient did not vanish. Try a simpler model or more starts")


def boundary(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """Probabilities that are estimated as 0 or 1. A crowd has too many to name, and has `raters_on_a_boundary`."""
    specification, model, theta = estimate.specification, estimate.problem.model, estimate.theta[0]
    if estimate.covariance is None or not len(zeros := np.flatnonzero(model.space.bounded & (theta == 0))):
        return
    # Of two probabilities, name the familiar one: a sensitivity of 1, not a false-negative rate of 0.
    edges = np.flatnonzero(np.isin(model.space.simplex, model.space.simplex[zeros]) & np.isin(theta, (0, 1)))
    values = {specification.name(model.parameters[index]): theta[index] for index in edges}
    yield FitWarning(
        "boundary",
        "The maximum is on a boundary: "
        f"{listing(f'{name} is {values[name]:.0f}' for name in names_of(specification, model, edges))}. "
        "A measure on the boundary has no standard error, and the others' are too small, because they hold it "
        f"fixed.{profile_note(estimate)}{_bias_in_populations(estimate)}",
    )


def _bias_in_populations(estimate: LatentEstimate) -> str:
    """Sentences to end a warning, if groups of `population=` are at 0 or 1 and no pooled table removes their bias."""
    study = estimate.problem.study
    if study.groups == 1 or study.verified or not estimate.has_an_empty_state or estimate.pooled_table() is not None:
        return ""
    offer = _offer_of_a_random_effect(study) if estimate.problem.design is None else ""
    return _bias_of_held_groups(estimate) + offer


def with_bias_of_held_groups(warning: FitWarning, estimate: LatentEstimate) -> FitWarning:
    """The warning, with the same sentences if it is `separation`, which is how a formula holds groups at 0 or 1."""
    if warning.code != "separation":
        return warning
    in_categories = can_be_pooled(estimate.problem) and estimate.has_held_groups and estimate.pooled_table() is None
    bias = _bias_of_held_groups(estimate) if in_categories else _bias_in_populations(estimate)
    return FitWarning(warning.code, warning.message + bias)


def _bias_of_held_groups(estimate: LatentEstimate) -> str:
    allowance = (
        "Its default interval does not allow for that bias."
        if estimate.without_groups() is None
        else "Its default interval allows for that bias if that bound is the nearer; a comparison of two fits does not."
    )
    given = accuracy_is_given(estimate.specification)
    of_accuracy = "" if given else " They can bias the estimated accuracies too, whose intervals do not allow for it."
    return (
        " A group's prevalence cannot fall below 0 or pass 1, so such groups can bias the overall prevalence away from "
        f"that bound, the more so the more groups there are. {allowance}{of_accuracy}"
    )


def _offer_of_a_random_effect(study: Study) -> str:
    """A sentence on the model that needs no parameter for each group, if the study can be fitted by it."""
    names = study.grouping.names if study.grouping else ()
    supported = study.states == 2 and study.sampling_design.independent and can_be_written(names)
    if not supported or not FEW_GROUPS <= study.groups < study.subjects:
        return ""
    return f" A random effect of the groups has less bias: use prevalence={written(names)!r} in place of population=."


def raters_on_a_boundary(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """The raters of a crowd who have some probability estimated as 0 or 1."""
    study = estimate.problem.study
    if not (estimate.converged and study.crowd):
        return
    if held := [name for name, table in zip(study.names, estimate.classification(), strict=True) if not table.all()]:
        yield FitWarning(
            "boundary",
            f"Some probability is estimated as 0 or 1 for {counted(len(held), 'test')}: {quoted(held, most=5)}. A "
            "measure on the boundary has no standard error, and the others' are too small, because they hold it fixed. "
            "One result from such a test can also settle a subject's risk, which is then too sure."
            + (f" {thinly_read.SOFTEN}" if study.states == 2 else ""),
        )


def needless_states(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """A state with nobody in it, or two states that the discrete tests cannot tell apart."""
    if not estimate.converged:
        return
    study, unlabelled = estimate.problem.study, estimate.specification.unlabelled()
    advice = "Try fewer states." if study.states > 2 else "These data show no sign of a second state."
    if len(empty := np.flatnonzero(estimate.in_states < 0.5)):
        yield FitWarning(
            "empty_state",
            f"The fit puts nobody in state {listing(empty)}, so accuracy in that state means nothing. {advice}",
        )
    if not unlabelled or study.numbers:
        return
    tables = np.hstack(estimate.classification())
    for alike in unlabelled:
        for first, second in combinations(np.setdiff1d(alike, empty), 2):
            if np.abs(tables[first] - tables[second]).max() < 0.05:
                yield FitWarning(
                    "duplicate_state",
                    f"States {first} and {second} give almost the same results on every test, so how subjects are "
                    f"split between them is arbitrary. {advice}",
                )


def flat_likelihood(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """An information matrix that is singular, or so nearly so that some probabilities are hardly determined."""
    covariance = estimate.covariance
    if covariance is None:
        return
    if covariance.singular:
        shown = " Profile intervals show which." if estimate.likelihood() is not None else ""
        yield common.singular(f"These data leave some parameters open.{shown} A simpler model may do.")
    elif len(flat := _hardly_determined(estimate, covariance.factor[0])):
        yield nearly_flat(estimate, flat)


def nearly_flat(estimate: LatentEstimate, places: Array) -> FitWarning:
    """The warning that the parameters at these `places` are hardly determined."""
    specification = estimate.specification
    names = names_of(specification, estimate.problem.model, places)
    return FitWarning(
        "weakly_identified",
        f"The likelihood is nearly flat in {listing(names, most=5)}. The model is "
        "identified in theory, but these data hardly tell its values apart"
        f"{', as when the populations have almost the same prevalence' if specification.study.groups > 1 else ''}. "
        f"Do not rely on the estimates or their standard errors.{profile_note(estimate)}",
    )


def _hardly_determined(estimate: LatentEstimate, covariance_factor: Array) -> Array:
    """The indices of the probabilities whose standard errors are over both 0.1 and 4 / sqrt(n).

    n is the number of subjects that each is a proportion of, so the second is at least eight times the standard error
    that it would have if the states were known.
    """
    problem, model = estimate.problem, estimate.problem.model
    coordinates = model.coordinates(estimate.theta)
    free = coordinates.kept[0]
    factor = covariance_factor[free]
    if (coordinates.room(estimate.theta) == 0).any():
        # A flat ridge usually ends on a boundary, where holding parameters fixed hides it. The scores still show it.
        released = problem.released_factor(estimate.theta, reach=4)
        factor = factor if np.isnan(released).any() else released
    subjects = [
        estimate.in_states[parameter.state]
        if parameter.tests and parameter.state is not None
        else problem.study.subjects
        for parameter in (model.parameters[index] for index in free)
    ]
    errors = np.linalg.norm(factor, axis=1)
    return free[model.space.bounded[free] & (errors > 0.1) & (errors * np.sqrt(subjects) > 4)]


def steep_slopes(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """Slopes that are finite, but so steep and uncertain that they are most likely a chance step in a covariate."""
    problem = estimate.problem
    if problem.design is None or estimate.covariance is None or estimate.separating is not None:
        return
    slopes = problem.model.logit_slopes
    errors = np.linalg.norm(estimate.covariance.factor[0, slopes], axis=1)
    if (steep := slopes[(np.abs(estimate.theta[0, slopes]) > _STEEP) & (errors > _STEEP / 3)]).size:
        names = problem.design.coefficient_names(problem.model)
        yield FitWarning(
            "steep_slope",
            f"These slopes are over {_STEEP:g} per standard deviation of their term, and hardly determined: "
            f"{listing([names[place] for place in steep.tolist()], most=4)}. A few subjects can make such a step by "
            "chance, and so can terms that nearly repeat each other. Report their intervals, not their estimates, or "
            "use fewer terms.",
        )


def single_start(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """A maximum that only one of several starts reached."""
    if estimate.converged and estimate.starts_at_best == 1 < estimate.starts:
        yield FitWarning(
            "single_start",
            f"Only 1 of {estimate.starts} starts reached the best likelihood, so there may be a better one. Try "
            f"more starts, as control=emdx.Control(starts={min(10 * estimate.starts, 10_000)}).",
        )


def reversed_states(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """A likelihood that is higher with the states out of order, where they are not exchangeable."""
    if np.isinf(estimate.reversed_gain):
        yield FitWarning(
            "reversed_states",
            "At every maximum that was found, the tests are more often wrong than right. Check which result is "
            "positive, and what known=, validation= and dependence= say of each state.",
        )
    elif estimate.reversed_gain > _CLEARLY_HIGHER:
        yield FitWarning(
            "reversed_states",
            f"With the states the other way round, the log-likelihood is higher by {estimate.reversed_gain:.3g}. This "
            "fit keeps the order in which the tests agree with the states, so what dependence=, known= or validation= "
            "says of one state may belong to the other. Try that, and compare the fits.",
        )


def weak_validation(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """Validation counts that cannot show that the only test is better than chance."""
    if estimate.may_be_chance(0.95):
        yield FitWarning(
            "weak_validation",
            "The validation counts cannot rule out that sensitivity and specificity add up to 1 or less. Such a test "
            "says nothing of the prevalence, so its interval is the whole range. Validate the test on more subjects.",
        )


def raters_worse_than_chance(estimate: LatentEstimate) -> Iterable[FitWarning]:
    study = estimate.problem.study
    if not (estimate.converged and raters.are_raters(study)):
        return ()
    return raters.worse_than_chance(study, estimate.classification(), estimate.in_states)


def thinly_read_tests(estimate: LatentEstimate) -> Iterator[FitWarning]:
    """Many tests that each read so few subjects that the prevalence is biased."""
    study = estimate.problem.study
    if not (estimate.converged and len(study.tests) > MANY_TESTS):
        return
    if thinly_read.could_be_biased(study, estimate.in_states) and estimate.bias_correction is not None:
        corrected = estimate.tabulation.in_states(estimate.theta + estimate.bias_correction)
        offer = shrinkable.offer(estimate.problem, estimate.covariance)
        yield from thinly_read.biased(study, estimate.in_states, corrected, offer)


def controls_in_the_truth(estimate: LatentEstimate) -> Iterable[FitWarning]:
    """For a table of counts. A fit with continuous tests has this among its `distributions`."""
    problem = estimate.problem
    if not (estimate.converged and isinstance(problem.data, TableData) and len(problem.study.tests) > 1):
        return ()
    block = problem.specification.patterns.columns() | problem.specification.shared
    log_states = partial(log_by_state, replace(problem.model, backend=NUMPY), estimate.theta[0])
    return like_controls(problem.study, block, problem.study.counts, log_states)


def of_the_parts(estimate: LatentEstimate) -> Iterable[FitWarning]:
    """What each part of the model says of its own parameters."""
    return estimate.problem.model.cautions(estimate.theta[0])


CHECKS: tuple[Callable[[LatentEstimate], Iterable[FitWarning]], ...] = (
    few_with_three_results,
    approximate_errors,
    distributions,
    not_converged,
    boundary,
    raters_on_a_boundary,
    needless_states,
    flat_likelihood,
    steep_slopes,
    single_start,
    reversed_states,
    weak_validation,
    raters_worse_than_chance,
    thinly_read_tests,
    controls_in_the_truth,
    of_the_parts,
)
"""In the order in which their warnings are listed."""
