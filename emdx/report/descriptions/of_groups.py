"""Random effects of groups in words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from emdx.core.phrases import listing
from emdx.report.blocks import Block, Heading, Paragraph
from emdx.report.overview import Description

OWN_ROWS = "Each group's own rows are in fit.estimates()."


class DescribedRule(Protocol):
    """A rule of quadrature."""

    @property
    def nodes(self) -> int: ...
    @property
    def adaptive(self) -> bool: ...
    @property
    def trapezoid(self) -> bool: ...


def _in_words(rule: DescribedRule) -> str:
    if rule.trapezoid:
        return f"the trapezoid rule on {rule.nodes} points across each group's posterior"
    name = "adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994)" if rule.adaptive else "Gauss-Hermite quadrature"
    return f"{name} on {rule.nodes} nodes"


def assumption(effects: Sequence[tuple[Sequence[Any], int]]) -> str:
    """What is assumed of the `effects`, each of which is the columns that define some groups, and their number."""
    groups = listing(f"the {count:,} groups of {listing(names)}" for names, count in effects)
    return f"The effects of {groups} are normal, and independent of each other."


def with_note(description: Description) -> Description:
    """The description with the note on the groups' own rows, before the last, which is on the fitting."""
    return replace(description, notes=(*description.notes[:-1], OWN_ROWS, *description.notes[-1:]))


def by_maximum_likelihood(
    description: Description, names: Sequence[Any], count: int, rule: DescribedRule
) -> Description:
    """The description with the assumption and the method of one effect on the prevalence, for `count` groups."""
    method = (
        f"Each of the {count:,} groups of {listing(names)} had a normal effect on the logit of prevalence, which was "
        f"integrated out by {_in_words(rule)}. The prevalence of a group, and that of all these groups, is its "
        "posterior mean at the estimate (empirical Bayes). Its standard error is the root of its conditional mean "
        "squared error of prediction (Booth and Hobert, 1998). A profile interval for all these groups also has that "
        "posterior's error on the logit scale, as one more normal parameter."
    )
    assumptions = *description.assumptions, assumption([(names, count)])
    return replace(description, method=f"{description.method} {method}", assumptions=assumptions)


def integrated_out(rule: DescribedRule) -> str:
    """The sentence on how a Bayesian fit sampled the groups' effects."""
    return (
        f"The groups' effects were integrated out by {_in_words(rule)}. They were then drawn from their posterior "
        "given each draw of the rest."
    )


def typical_and_pooled(columns: Sequence[Any], formulas: Sequence[str]) -> tuple[list[Block], list[Block]]:
    """Two lists of blocks: those that head a typical group's estimates, and those that head the pooled ones.

    `columns` define the groups, and `formulas` names the formulas that have the groups' random effects.
    """
    group = listing(columns) if len(columns) == 1 else "group"
    typical = (
        "These are for a group whose random effects are 0. The intervals allow for the groups' being a sample, so "
        "report these to say what holds in general."
    )
    if "prevalence" not in formulas:
        typical += (
            " The prevalence has no random effect, so a predictive value, or any other measure that depends on it, "
            "takes the prevalence of these subjects."
        )
    pooled = (
        "These average over the subjects of the fitted groups, and hold those groups fixed. Their intervals say "
        "nothing of other groups. The same goes for any later table that is not headed as typical."
    )
    return (
        [Heading(f"A typical {group}"), Paragraph(typical)],
        [Heading("Pooled over the groups in the data"), Paragraph(pooled)],
    )
