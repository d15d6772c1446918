"""The caption of each kind of plot, as a constant or a function with the plot's name."""

from collections.abc import Iterable, Mapping
from typing import Any

from emdx.report.histogram import Histogram

FLOW = "The flow of subjects, from test results to verification."
PREDICTIVE = (
    "Predictive values at other prevalences, if sensitivity and specificity stay the same, with pointwise bands."
)
PROFILE = (
    "Profile likelihoods. A plain profile interval is where its curve lies below the line. With few errors, the "
    "default interval is wider."
)
CONVERGENCE = "EM's approach to the maximum, from the best start."
RESIDUALS = (
    "Correlation between tests that the model leaves unexplained. The top pair is the likeliest to be dependent."
)


def _shown(shown: int, rows: int) -> str:
    """A sentence on how many of the rows are shown, after a space; or "" if all are."""
    return f" {shown} of {rows} are shown." if shown < rows else ""


def forest(level: float, with_verified_only: bool, shown: int, rows: int) -> str:
    beside = ", beside those from the verified alone" if with_verified_only else ""
    return f"Estimates with {100 * level:g}% intervals{beside}.{_shown(shown, rows)}"


def caterpillar(level: float, shown: int, groups: int) -> str:
    return (
        f"Each group's estimate, shrunk toward the typical group, with its {100 * level:g}% interval. The line is the "
        f"estimate for all the groups together.{_shown(shown, groups)}"
    )


def sensitivity(ratio_after_positive: float) -> str:
    return (
        "The estimates if verification after a negative result depended on the disease, over the ratios that the "
        f"counts allow; after a positive the ratio is held at {ratio_after_positive:g}. "
        "Dotted lines are the bounds under no assumption at all."
    )


def covariate(name: str, held: Mapping[str, Any], level: float) -> str:
    others = ", ".join(
        f"{other} = {value:.4g}" if isinstance(value, float) else f"{other} = {value}" for other, value in held.items()
    )
    return f"Estimates against {name}{f', at {others}' if held else ''}, with pointwise {100 * level:g}% intervals."


def roc(level: float, warnings: Iterable[Mapping[str, str]], fitted: bool) -> str:
    kind = "fitted" if fitted else "corrected"
    caption = f"The {kind} ROC curve, with the {100 * level:g}% band of sensitivity at each threshold."
    return " ".join([caption, *(warning["message"] for warning in warnings)])


def priors(shown: int, unknowns: int) -> str:
    caption = "Priors against posteriors, each scaled to its peak. Where they coincide, the data said nothing."
    return caption + _shown(shown, unknowns)


def prior_sensitivity(level: float) -> str:
    return (
        f"Posterior medians and {100 * level:g}% intervals with the priors as given, with each weakened in turn, and "
        "with all flat. An estimate that moves rests on that prior."
    )


def trace(shown: int, unknowns: int) -> str:
    caption = "The chains, one after another. Each band should look like the same noise throughout."
    return caption + _shown(shown, unknowns)


def histogram(drawn: Histogram) -> str:
    sentences = [f"The values of {drawn.name}, and the subjects that the fit expects in each state."]
    if drawn.limits:
        sentences.append("Censored values have no bar, and are counted at the ends.")
    if drawn.by_youden and drawn.cutoff is not None:
        sentences.append("The cut-off has the highest Youden index.")
    if drawn.grey_zone is not None:
        sentences.append("In the grey zone, the risk by this value alone is from 5% to 95%.")
    return " ".join(sentences)


def raters(states: int) -> str:
    caption = "A circle for each test, whose area is its number of results. Guessing would put it on the line."
    return caption + (" Sensitivity is the mean over the states other than 0." if states > 2 else "")
