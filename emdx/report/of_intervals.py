"""The interval methods of a table in words: briefly for a summary, and in full for a methods paragraph.

A table's column `interval` names each row's method. Its `attrs["rules"]` names the small-sample rules that its default
intervals used, and `attrs["cut_offs"]` has each unusual critical value, by the row's name.
"""

from collections.abc import Iterator
from math import expm1, log
from typing import NamedTuple

import pandas as pd
from scipy.special import ndtri

from emdx.core.phrases import listing
from emdx.core.vocabulary import term

METHODS = {
    "profile": "profile likelihood",
    "logit": "Wald's method on the logit or log scale",
    "wald": "Wald's method",
    "bootstrap": "percentile bootstrap",
    "posterior": "equal-tailed posterior quantiles",
    "beta": "a Beta distribution on the effective sample size (Korn and Graubard, 1998)",
    "empirical Bayes": "empirical Bayes limits",
    "inverted profile": "inverting the likelihood-ratio test of the risk at each value",
    "inverted logit": "inverting Wald's test of the log odds at each value",
    "inverted beta": "inverting a test of the log odds at each value, from its standard error",
    "span": "the span of the imputations' own intervals",
    "range": "the whole range, since the test may be no better than chance",
    "undetermined": "the whole range",
    "unknown spread": "the whole range",
    "prediction": "prediction limits by Student's t (Higgins et al., 2009)",
    "penalised prediction": "prediction limits by Student's t (Higgins et al., 2009), at a spread that is kept off its "
    "boundary by a penalty (Chung et al., 2015)",
    "unknown spread of studies": "the whole range",
    "wilson": "Wilson's method",
    "exact": "the Clopper-Pearson method",
}
_STAND_INS = {
    "span": "on a boundary or where it reaches further",
    "range": "for the rest",
    "unknown spread": "where the groups' spread is unknown",
    "empirical Bayes": "for single groups",
    "prediction": "for a new study",
    "penalised prediction": "for a new study",
    "unknown spread of studies": "where the studies' spread is unknown",
    "undetermined": "where the data say nothing",
}
"""The methods that only stand in for another, and where they do."""
_MOST_CUT_OFFS = 12


class Rule(NamedTuple):
    """A small-sample rule, as a phrase to follow "allow for", and as sentences for a paper."""

    brief: str
    in_full: str


RULES = {
    "design_effect": Rule(
        "the design effect (Rao and Scott, 1984)",
        "The profile's critical value was the quantity's design effect times the quantile of F(1, df), on the design's "
        "degrees of freedom (Rao and Scott, 1984). Any sampling weights entered the log-likelihood with a mean of 1, "
        "so a lightly weighted group's design effect can be below 1. Any clustering was not allowed to lower a design "
        "effect, and with under 10 errors it was raised toward that of any weights alone.",
    ),
    "student": Rule(
        "the number of clusters",
        "Intervals from standard errors used Student's t on G - 1 degrees of freedom, for G effective clusters, with "
        "the variance multiplied by G / (G - 1); or in a survey, on the design's degrees of freedom.",
    ),
    "few_groups": Rule(
        "the number of groups",
        "For a typical group, and for coefficients that vary only between the G groups, the critical value was "
        "multiplied by G ln(1 + t^2 / df) / {usual:.2f}, where t is Student's quantile and df is G less the number of "
        "those coefficients. An interval from a standard error used that t, with the variance times G / df.",
    ),
    "few_studies": Rule(
        "the number of studies",
        "For G studies, the critical value was multiplied by G ln(1 + t^2 / df) / {usual:.2f}, where t is Student's "
        "quantile, and df is G less the number of a logit's coefficients that vary only between studies. An interval "
        "from a standard error used that t, with the variance times G / df.",
    ),
    "penalised_spread": Rule(
        "the uncertainty of the groups' spread",
        "A single group's interval is from the quantiles of its effect's posterior, at the maximum of the likelihood "
        "times the standard deviation of the effects (Chung et al., 2013), or at the estimate if that is over 4. The "
        "parameters' uncertainty was added by the method of variance estimates recovery (Zou and Donner, 2008).",
    ),
    "few_errors": Rule(
        "few errors",
        "The critical value of the likelihood ratio{before} was the usual {usual:.2f} for an estimate that rested on "
        "10 or more effective errors. With fewer it rose toward {boundary:.2f}, which is the value for none "
        "(Hanley and Lippman-Hand, 1983).",
    ),
    "empty_cell": Rule(
        "an empty cell",
        "Some probability was estimated as 0. To let other measures allow for that, the log-likelihood was raised by "
        "{most:.2f} (1 - exp(-u / {reach:.2f})), where u is each such probability times the log-likelihood's downward "
        "slope in it, summed.",
    ),
    "local_maxima": Rule(
        "other local maxima", "Intervals were extended to cover other local maxima that lay within the critical value."
    ),
    "slope_penalty": Rule(
        "poorly determined slopes",
        "Each interval also covers the profile interval under a normal penalty on the slopes (le Cessie and van "
        "Houwelingen, 1992), of standard deviation 1.5 per standard deviation of the covariate.",
    ),
    "sampled_covariates": Rule(
        "the sampling of the covariates",
        "For an average over the covariates, their sampling variance was added by the method of variance estimates "
        "recovery (Zou and Donner, 2008).",
    ),
    "pseudo_observation": Rule(
        "one more error than was seen",
        "Each Beta limit allowed for one more subject (Fay and Feuer, 1997), counted four fifths against the estimate "
        "and one fifth for it.",
    ),
    "excess": Rule(
        "the subtraction of the test's errors",
        "For a prevalence or a predictive value, each limit was at least as far out as Wald's would be after that "
        "subject.",
    ),
    "bias": Rule(
        "the prevalence's bias",
        "For the prevalence, that subject's influence was its bias, as estimated by the half-sample jackknife.",
    ),
}
_SCALINGS = {"design_effect", "few_groups", "few_studies"}
"""The rules that multiply the critical value which `few_errors` gives."""
_OTHER_SOURCES = {
    "pooled_estimate": "Some group's prevalence is 0 or 1, so the overall prevalence is from the pooled table.",
    "pooled_interval": "The overall prevalence's interval is from the pooled table.",
    "pooled_others": "Overall measures that depend on the prevalence have the pooled table's intervals, but not its "
    "estimates.",
    "lower_without_groups": "Some group's prevalence is 0 or 1, so the overall prevalence's lower limit is the lesser "
    "of its own and that of a fit without the groups.",
    "upper_without_groups": "Some group's prevalence is 0 or 1, so the overall prevalence's upper limit is the greater "
    "of its own and that of a fit without the groups.",
    "standardised_table": "Some group's prevalence is 0 or 1, so the results were standardised before they were "
    "corrected. The standardised prevalence's interval covers that of the other order too.",
    "own_table": "Each group's interval also covers that from its own table and the validation alone.",
    "panel_alone": "The fit puts nobody in one state, so the accuracy in that state is from the validation alone.",
}
"""For the rows that do not come from the fit's own table."""


def _allowances(table: pd.DataFrame) -> str:
    used = [rule.brief for name, rule in RULES.items() if name in table.attrs.get("rules", ())]
    return listing(used) if used else ""


def in_brief(table: pd.DataFrame) -> str:
    """Sentences for a summary, the first of which has no subject; or "" if the table has no interval."""
    if not (methods := _methods(table)):
        return ""
    used = table.attrs.get("rules", ())
    allowing = [f"They allow for {allowances}."] if (allowances := _allowances(table)) else []
    return " ".join([f"{methods}.", *allowing, *(_OTHER_SOURCES[name] for name in _OTHER_SOURCES if name in used)])


def in_full(table: pd.DataFrame, level: float, subject: str = "") -> Iterator[str]:
    """Yield the sentences of a methods paragraph. `subject` is such as " for the coefficients"."""
    if not (methods := _methods(table)):
        return
    used, cut_offs = table.attrs.get("rules", ()), table.attrs.get("cut_offs", {})
    # A further table's rules may have been spelt out already, for the estimates.
    allowing = f", allowing for {allowances}" if subject and (allowances := _allowances(table)) else ""
    yield f"{100 * level:g}% intervals{subject} were computed by {methods}{allowing}."
    usual, boundary = ndtri((1 + level) / 2) ** 2, -2 * log(1 - level)
    figures = {"usual": usual, "boundary": boundary, "reach": boundary / 2, "most": (boundary - usual) / 2 / -expm1(-1)}
    before = ", before it was scaled as above," if _SCALINGS.intersection(used) else ""
    yield from (rule.in_full.format(before=before, **figures) for name, rule in RULES.items() if name in used)
    yield from (_OTHER_SOURCES[name] for name in _OTHER_SOURCES if name in used)
    if len(cut_offs) > _MOST_CUT_OFFS:
        least, most = min(cut_offs.values()), max(cut_offs.values())
        yield f"The critical values other than {usual:.2f}{subject} ranged from {least:.2f} to {most:.2f}."
    elif cut_offs:
        named = "; ".join(f"{cut_off:.2f} for {name}" for name, cut_off in cut_offs.items())
        yield f"The critical values other than {usual:.2f}{subject} were {named}."


def _methods(table: pd.DataFrame) -> str:
    """The commonest method in words, and then each other one with the rows that have it.

    A table with no column `interval` has each row's name and method in `attrs["intervals"]`.
    """
    if "interval" in table:
        rows = table[table.interval.notna()]
        names = [
            term(measure).name + ("" if pd.isna(test) else f" of {test}")
            for measure, test in zip(rows.measure, rows.test, strict=True)
        ]
        by_row = pd.DataFrame(
            {"name": names, "method": rows.interval.tolist(), "inside": rows.std_error.notna().tolist()}
        )
    else:
        by_row = pd.DataFrame(table.attrs.get("intervals", []), columns=["name", "method"]).assign(inside=True)
    groups = dict(list(by_row.groupby("method")))
    order = sorted(groups, key=lambda method: (method in _STAND_INS, -groups[method].inside.sum(), method))
    others = (f"{_where(method, groups[method])}, {METHODS[method]}" for method in order[1:])
    return "; ".join([*(METHODS[method] for method in order[:1]), *others])


def _where(method: str, rows: pd.DataFrame) -> str:
    if method in _STAND_INS:
        return _STAND_INS[method]
    return f"for {listing(rows.name.unique(), most=4)}" if rows.inside.any() else "on a boundary"
