"""A true prevalence in words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emdx.core.phrases import listing
from emdx.data.study import Study
from emdx.errors import FitWarning
from emdx.report.overview import Description

_CONFLICT = 3.0
"""The standard errors of `Group.conflict` beyond which the test's stated accuracy is doubted."""
_OF_INDIVIDUALS = (
    "correcting the apparent prevalence for the test's sensitivity and specificity (Rogan and Gladen, 1978)"
)
_OF_POOLS = (
    "taking a pool of k individuals with prevalence p to test positive with probability Se - (Se + Sp - 1)(1 - p)^k "
    "(Tu et al., 1995)"
)
_AVERAGE_OF_POOLS = (
    " The overall prevalence is the groups' average, which such a group can make too high. If the disease is rare in "
    "every group, take that figure from a fit without population=.",
    " The overall prevalence averages in that 1, so report its lower limit too.",
)
"""By the prevalence, 0 or 1, at which some group is held."""
IF_SEPARATED = (
    " Here that means that some subjects have no more positives than the false positives would explain, or the like "
    "at 1. With their column in population=, the fit shows which."
)


class Group(NamedTuple):
    """One group's apparent and true prevalence.

    `conflict` is how far the apparent prevalence lies outside the range that the test can give, from 1 - specificity to
    sensitivity, in standard errors.
    """

    label: Any
    apparent: float
    true: float
    conflict: float


class Correction(NamedTuple):
    """The figures behind the description and the warnings of a true prevalence.

    The first of the `groups` is everyone. `sensitivity` and `specificity` are each (value, number tested in its
    validation), where 0 tested means that the value is taken as exact.

    The `variances` are in proportion to what the sample, the sensitivity and the specificity add to the estimate's
    variance. They are `rough` on a boundary, and empty if the test may be no better than chance.
    """

    groups: Sequence[Group]
    sensitivity: tuple[Any, ...]
    specificity: tuple[Any, ...]
    variances: Sequence[float]
    rough: bool


def _percent(proportion: float) -> str:
    return (
        f"{np.format_float_positional(100 * proportion, 2, fractional=False, trim='-')}%"
        if proportion < 0.01
        else f"{proportion:.1%}"
    )


def _stated(name: str, value: float, tested: int) -> str:
    """A phrase for a sensitivity or specificity: its validation counts, or its exact value if nobody was `tested`."""
    if tested:
        return f"the {name} of its validation, {round(value * tested):,} of {tested:,}"
    return f"a {name} of exactly {value:g}"


def _in_brief(value: float, tested: int) -> str:
    return f"{round(value * tested)}/{tested}" if tested else f"{value:g}"


def _uncertainty(corrected: Correction, study: Study) -> str:
    """The sentences on how much of the true prevalence's variance comes from the validation counts."""
    if not (corrected.sensitivity[1] or corrected.specificity[1]):
        return "The intervals take the test's accuracy as exact. If it comes from a validation, give those counts."
    if not corrected.variances:
        return "The validation counts leave it wholly open."
    if corrected.groups[0].true in (0, 1):
        return "On a boundary it has no variance to apportion, but its interval allows for the validation counts."
    proportions = (
        [variance / sum(corrected.variances) for variance in corrected.variances]
        if sum(corrected.variances)
        else [1, 0, 0]
    )
    panels = zip(
        ("sensitivity", "specificity"), (corrected.sensitivity, corrected.specificity), proportions[1:], strict=True
    )
    parts = [f"{proportion:.0%} from the {name}'s" for name, (_, tested), proportion in panels if tested]
    return (
        f"About {1 - proportions[0]:.0%} of its {'uncertainty' if corrected.rough else 'variance'} comes from the "
        "validation counts"
        + (f" ({listing(parts)})" if len(parts) > 1 else "")
        + ("." if study.pooling else ", which no larger sample would lessen.")
        + (" On a boundary only the interval shows that, and no standard error can." if corrected.rough else "")
    )


def description(latent: Description, study: Study, corrected: Correction, formula: Any) -> Description:
    """The `Description` of a true prevalence, made from that of the `latent` model that estimated it."""
    everyone, name = corrected.groups[0], study.names[0]
    stated = _stated("sensitivity", *corrected.sensitivity), _stated("specificity", *corrected.specificity)
    assumptions = [f"In these {study.noun}s, {name} has {stated[0]}, and {stated[1]}."]
    assumptions += [sentence for sentence in latent.assumptions if sentence.startswith("A pool ")]
    assumptions += [f"It is as accurate in every group of {listing(study.grouping.names)}."] if study.grouping else []
    if formula is not None:
        assumptions.append("The formula is right, and accuracy is the same whatever the covariates.")
    if study.counts @ (study.results[:, 0] < 0):
        assumptions.append("Those with no result are like the others.")
    accuracy = f"sensitivity {_in_brief(*corrected.sensitivity)}, specificity {_in_brief(*corrected.specificity)}"
    errors = "the observed information" if study.sampling_design.independent else "the sandwich"
    apparent, true = _percent(everyone.apparent), _percent(everyone.true)
    # The table may be of a standard population.
    true += f", for the {study.noun}s as they were sampled" if study.grouping else ""
    in_brief = (
        f"Of the pools, {apparent} tested positive. The true prevalence among individuals is {true}."
        if study.pooling
        else f"The apparent prevalence, the proportion who tested positive, is {apparent}. The true prevalence "
        f"is {true}."
    )
    return replace(
        latent,
        title="True prevalence, corrected for the test's errors",
        model=f"true prevalence ({accuracy})"
        + (f" from {study.pooling.in_brief}" if study.pooling else "")
        + (f" by {listing(study.grouping.names)}" if study.grouping else "")
        + (f"; {formula}" if formula is not None else ""),
        method=(
            f"True prevalence was estimated by {study.sampling_design.estimation}, "
            + (_OF_POOLS if study.pooling else _OF_INDIVIDUALS)
            + (f", with a logistic model in {formula}" if formula is not None else "")
            + "."
            + (
                " The validation counts were part of the likelihood."
                if corrected.sensitivity[1] or corrected.specificity[1]
                else ""
            )
            + f" Standard errors are from {errors}{study.sampling_design.variance_clause}."
        ),
        assumptions=tuple(assumptions),
        notes=(
            f"{in_brief} {_uncertainty(corrected, study)}",
            # The last says how EM went.
            *latent.notes[:-1],
        ),
    )


def _where(groups: Sequence[Group]) -> str:
    named = [f"{group.label} ({_percent(group.apparent)} positive)" for group in groups]
    return f"In {'group' if len(named) == 1 else 'groups'} {listing(named, most=4)}"


def cautions(corrected: Correction, study: Study) -> Iterator[FitWarning]:
    """Yield warnings for a prevalence of 0 or 1, for the overall bias that follows, and for a conflict with the test.

    There is a conflict if an apparent prevalence is far outside what the test's stated accuracy allows.
    """
    everyone, *groups = corrected.groups
    false_positives = _percent(1 - corrected.specificity[0])
    ends = {
        0: f"no more tested positive than the {false_positives} of false positives would explain",
        1: f"no fewer tested positive than the {_percent(corrected.sensitivity[0])} who would if all were diseased",
    }
    if study.pooling:
        ends = {
            end: cause.replace(" tested", " pools tested").replace(" who ", " that ") for end, cause in ends.items()
        }
    for end, cause in ends.items():
        at_end = [group for group in groups or [everyone] if group.true == end]
        if at_end:
            opening = _where(at_end) if groups else f"At {_percent(everyone.apparent)}"
            yield FitWarning(
                "boundary",
                f"{opening}, {cause}. So the true prevalence is estimated as {end}, with no standard error. That does "
                f"not show that {'everyone' if end else 'nobody'} has the disease: report the interval's "
                f"{'lower' if end else 'upper'} limit."
                + (
                    _AVERAGE_OF_POOLS[end] if study.pooling and groups and (end or corrected.specificity[0] < 1) else ""
                ),
            )
    if conflicting := [group for group in groups or [everyone] if group.conflict > _CONFLICT]:
        opening = _where(conflicting) if groups else f"At {_percent(everyone.apparent)}"
        yield FitWarning(
            "accuracy_conflict",
            f"{opening}, the proportion of positives is far outside the {_percent(1 - corrected.specificity[0])} to "
            f"{_percent(corrected.sensitivity[0])} that this test could give at any prevalence. Its accuracy here "
            "is not as stated, or positive and negative were swapped, so the interval is too sure.",
        )
