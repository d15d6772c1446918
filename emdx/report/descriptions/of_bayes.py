"""A Bayesian fit in words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from emdx.phrases import listing
from emdx.report.descriptions import of_latent
from emdx.report.overview import Description

ALLOWED = {
    "covariance": "only positive dependence",
    "correlation": "only positive dependence",
    "fgm": "only positive dependence, up to a correlation of 0.25",
    "gumbel": "only negative dependence, and not all of that",
    "free": "any dependence, positive or negative",
}
"""By each family of a dependent pair."""


class Course(NamedTuple):
    """How the sampling went. `direct` draws come from a conjugate posterior. `kept` chains are in the best mode."""

    chains: int
    kept: int
    draws: int
    warm_up: int
    direct: bool
    diverged: int
    r_hat: float
    size: int
    dic: float
    effective_params: float


class Setting(NamedTuple):
    """What the model has beyond its specification. `reading` says how covariates were read.

    `effects` are the columns of each set of groups with a random effect, and how many groups they make.
    """

    formulas: Mapping[str, str]
    shared_slopes: bool
    reading: Sequence[str]
    family: str | None
    operators: bool
    effects: Sequence[tuple[Sequence[Any], int]]
    identified: bool
    on_shape: bool


def _how(course: Course) -> str:
    if course.direct:
        return f"{course.chains * course.draws:,} direct draws from the conjugate posterior"
    some = f"{course.kept} of " * (course.kept < course.chains)
    return (
        f"{some}{course.chains} chains of the No-U-Turn sampler (NumPyro), each of {course.draws:,} draws after "
        f"{course.warm_up:,} of warm-up"
    )


def _convergence(course: Course) -> str:
    if course.direct:
        return ""
    return (
        f" R-hat (Vehtari et al., 2021) was at most {course.r_hat:.3f}, the effective sample size at least "
        f"{course.size:,}, and {course.diverged:,} diverged."
    )


def _dic(course: Course) -> str:
    if course.effective_params < 0:
        return "DIC means nothing here, since its effective number of parameters is negative."
    return f"DIC {course.dic:.1f}."


def _reliance(setting: Setting) -> str:
    rests = "This model is not identified: no amount of such data could determine it, so the estimates rest"
    if setting.formulas:
        rests = "Without its formulas this model is not identified, so the estimates rest on their form and"
    return (
        f"{rests} on the priors. The overlap below is how much of each posterior is still its prior; above about 0.35, "
        "the data say little."
    )


def description(
    specification: of_latent.Specification, setting: Setting, priors: Sequence[str], course: Course
) -> Description:
    further = (
        [f"A dependent pair follows the {setting.family} family, which allows {ALLOWED[setting.family]}."]
        if setting.family
        else []
    )
    further += ["Each operator records results wrongly at random, less than half the time."] * setting.operators
    groups = listing(f"the {count:,} groups of {listing(names)}" for names, count in setting.effects)
    further += [f"The effects of {groups} are normal, and independent of each other."] * bool(groups)
    stated = "".join(f"{prior}; " for prior in priors)
    typical = " Those of chances are at the mean covariates." * bool(setting.formulas)
    plain = Description(
        title="Test accuracy from priors and data (Bayesian)",
        model=f"Bayesian, {of_latent.in_brief(specification)}"
        + f", {setting.family}" * bool(setting.family)
        + ", operators" * setting.operators,
        method=f"Estimates are posterior medians of a latent class model with {specification.study.states} true states"
        f"{of_latent.features(specification, setting.formulas)}, from {_how(course)}.{_convergence(course)} "
        f"Priors were {stated}{'otherwise ' * bool(priors)}flat.{typical}",
        assumptions=(*of_latent.assumptions(specification, setting.formulas, setting.on_shape), *further),
        notes=(
            *of_latent.of_measurements(specification.study, setting.formulas),
            f"Posterior medians and standard deviations, from {_how(course)}; {course.diverged:,} diverged. "
            + _dic(course),
            *["Pooled rows average over the subjects. The table of estimates has each group's own."] * bool(groups),
            *[_reliance(setting)] * (not setting.identified),
        ),
    )
    return (
        of_latent.with_formulas(plain, setting.formulas, setting.shared_slopes, setting.reading, ())
        if setting.formulas
        else plain
    )
