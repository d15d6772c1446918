"""The options of `estimates` in words: whatever changed a table's numbers, other than the fit."""

from collections.abc import Iterator
from typing import Any, Protocol

import pandas as pd

from emdx.core.arguments import as_list
from emdx.core.phrases import listing

DEFAULT_REPLICATES = 2000
TYPICAL = "The estimates are for a typical group, whose random effects are 0."
TYPICAL_AND_POOLED = (
    "Estimates are given for a typical group, whose random effects are 0, and also pooled over the groups in the data."
)


class DescribedOptions(Protocol):
    """The fields of `emdx.results.options.Options` that the sentences mention."""

    @property
    def losses(self) -> Any: ...

    @property
    def prevalence(self) -> Any: ...

    @property
    def replicates(self) -> int | None: ...

    @property
    def seed(self) -> int | None: ...

    @property
    def typical(self) -> bool: ...


def sentences(options: DescribedOptions, estimates: pd.DataFrame) -> list[str]:
    """A sentence for each option that bears on this table, and none for the rest."""
    return list(_sentences(options, estimates))


def _sentences(options: DescribedOptions, estimates: pd.DataFrame) -> Iterator[str]:
    if "cutoff" in estimates:
        yield f"A continuous test counts as positive at {listing(estimates.cutoff.dropna().unique())}."
    if covariates := list(estimates.columns[: estimates.columns.get_loc("measure")]):
        values = (f"{name} = {listing(estimates[name].unique(), 'or', most=5)}" for name in covariates)
        yield f"The estimates are at {'; '.join(values)}."
    yield from for_results(options, estimates)
    if (estimates.interval == "bootstrap").any():
        yield f"The bootstrap drew {options.replicates or DEFAULT_REPLICATES:,} samples, from seed {options.seed or 0}."


def for_results(options: DescribedOptions, estimates: pd.DataFrame) -> Iterator[str]:
    """Yield the sentences on the options that change what an estimate means, and that its own label does not show."""
    if options.typical:
        yield TYPICAL
    if options.prevalence is not None:
        outside = " in ".join(f"{number:g}" for number in as_list(options.prevalence))
        yield f"The estimates are for an outside prevalence of {outside}."
    if sizes := estimates.attrs.get("standard"):
        groups = listing((f"{size:,.12g} for {group}" for group, size in sizes.items()), most=20)
        yield (
            f"The overall prevalence is directly standardised to these sizes, taken as exact: {groups}. Any other "
            "figure is for the subjects as they were sampled."
        )
    if estimates.measure.isin(["risk", "kappa"]).any():
        missed, false_alarm = as_list(options.losses)
        costs = f"a false negative to cost {missed:g}, and a false positive {false_alarm:g}"
        yield f"The expected loss and kappa take {costs}."


def criterion(losses: Any, sensitivity: float | None, specificity: float | None, prevalence: float | None) -> str:
    """What a cut-off was chosen for, from the arguments of `RocFit.cutoff`. It follows "the cut-off with"."""
    if sensitivity is not None:
        return f"the best specificity at a sensitivity of at least {sensitivity:g}"
    if specificity is not None:
        return f"the best sensitivity at a specificity of at least {specificity:g}"
    if losses is None:
        return "the highest Youden index"
    where = "" if prevalence is None else f", at a prevalence of {prevalence:g}"
    return f"the least expected loss (a false negative costing {losses[0]:g} and a false positive {losses[1]:g}{where})"


def criterion_of_spread(sd: float) -> str:
    """The same as `criterion`, for a cut-off at `sd` standard deviations from the mean of the healthy."""
    return f"a distance of {sd:g} standard deviations from the healthy mean (of the logarithm, if log-normal)"


def of_cutoff(criterion: str, bayesian: bool, widened: str | None) -> str:
    """The sentence of the methods text on a cut-off that was chosen by this `criterion`.

    An empirical cut-off's interval is `widened` by the "band" or by a test of the "crossing".
    """
    if bayesian:
        return f"The cut-off is the posterior median of the one with {criterion}."
    said = f"The cut-off is the one with {criterion}. The bootstrap gave its interval and its accuracy's optimism."
    if widened == "band":
        return f"{said} The interval was widened to every threshold that the curve's pointwise band left in doubt."
    if widened == "crossing":
        return (
            f"{said} The interval was widened to every threshold that a likelihood-ratio test on the isotonic "
            "regression of disease on the score did not reject (Banerjee and Wellner, 2001)."
        )
    return said
