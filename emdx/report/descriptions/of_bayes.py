"""A Bayesian fit in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from emdx.core.phrases import listing
from emdx.core.vocabulary import parameter
from emdx.report.descriptions import of_groups, of_latent, of_sampling
from emdx.report.descriptions.of_sampling import SamplingRecord
from emdx.report.overview import Description

ALLOWED = {
    "covariance": "only positive dependence",
    "correlation": "only positive dependence",
    "fgm": "only positive dependence, up to a correlation of 0.25",
    "gumbel": "only negative dependence, and not all of that",
    "free": "any dependence, positive or negative",
}
"""By each family of a dependent pair."""


class Setting(NamedTuple):
    """What the model has beyond its specification. `reading` says how covariates were read.

    `effects` are the columns of each set of groups with a random effect, and how many groups they make.
    If they were integrated out, `quadrature` is the rule.
    `operators` is the column of operators, if there is one.
    `with_covariates` are the formulas that have more than an intercept and effects.
    """

    formulas: Mapping[str, str]
    with_covariates: Mapping[str, str]
    shared_slopes: bool
    reading: Sequence[str]
    family: str | None
    operators: Sequence[Any]
    effects: Sequence[tuple[Sequence[Any], int]]
    quadrature: of_groups.DescribedRule | None
    identified: bool
    on_shape: bool


class DescribedPriors(NamedTuple):
    """The priors of a Bayesian fit, in words.

    `stated` has a phrase for each prior that is named. `implied` maps each distribution that results from those to the
    parameters that have it. The priors are `ordered` if they are truncated where the states would swap labels.
    """

    stated: Sequence[str]
    implied: Mapping[str, Sequence[str]]
    ordered: bool


def _priors(priors: DescribedPriors, setting: Setting) -> str:
    """The sentences that state the priors, where they apply, and how they were restricted."""
    sentences = [f"Priors were {'; '.join([*priors.stated, 'otherwise flat']) if priors.stated else 'flat'}."]
    if setting.family == "correlation":
        sentences.append("They were restricted to the correlations that each pair's accuracies allow.")
    if priors.implied:
        phrases = (
            f"{distribution} for {listing(map(parameter, names))}" for distribution, names in priors.implied.items()
        )
        sentences.append(f"That implies {'; '.join(phrases)}.")
    if setting.with_covariates:
        sentences.append("Those of probabilities apply at the mean of each of a formula's columns.")
    if setting.effects:
        sentences.append("Those of probabilities and means apply to a group whose effects are 0.")
    if priors.ordered:
        sentences.append("All were restricted to the order of the states in which the tests agree with them best.")
    return " ".join(sentences)


def _dic(record: SamplingRecord) -> str:
    if record.effective_params < 0:
        return "DIC means nothing here, since its effective number of parameters is negative."
    return f"DIC {record.dic:.1f}."


def _reliance(setting: Setting) -> str:
    """The sentence for a model that is not identified, whose estimates rest on its priors and on any formulas."""
    if setting.formulas:
        rests = "Without its formulas this model is not identified, so the estimates rest on their form and"
    else:
        rests = "This model is not identified: no amount of such data could determine it, so the estimates rest"
    return f"{rests} on the priors."


def _further_assumptions(setting: Setting) -> Iterator[str]:
    """Yield the assumptions that a Bayesian model adds: of dependent pairs, operators and groups' random effects."""
    if setting.family:
        yield f"A dependent pair follows the {setting.family} family, which allows {ALLOWED[setting.family]}."
        if "accuracy" in setting.formulas and setting.family != "free":
            yield "That limit holds where the priors apply; elsewhere accuracy= can move the dependence past it."
    if setting.operators:
        column = listing(setting.operators)
        yield f"Each operator in {column} records results wrongly at random, less than half the time."
    if setting.effects:
        yield of_groups.assumption(setting.effects)


def _notes(
    specification: of_latent.DescribedSpecification, setting: Setting, priors: DescribedPriors, record: SamplingRecord
) -> Iterator[str]:
    """Yield the summary's notes on continuous tests, the priors, the sampling, and any lack of identification."""
    yield from of_latent.of_continuous_tests(specification.study, setting.with_covariates)
    yield from of_latent.of_pools(specification.study, setting.formulas)
    yield _priors(priors, setting)
    yield f"Posterior medians and standard deviations, from {of_sampling.in_brief(record)} {_dic(record)}"
    if setting.quadrature:
        yield of_groups.integrated_out(setting.quadrature)
    if setting.effects:
        yield of_groups.OWN_ROWS
    if not setting.identified:
        yield f"{_reliance(setting)} An overlap of over about 0.35 shows that the data say little."


def description(
    specification: of_latent.DescribedSpecification, setting: Setting, priors: DescribedPriors, record: SamplingRecord
) -> Description:
    model = ["Bayesian", of_latent.in_brief(specification)]
    if setting.family:
        model.append(setting.family)
    if setting.operators:
        model.append("operators")
    plain = Description(
        title="Test accuracy from priors and data (Bayesian)",
        model=", ".join(model),
        method=f"Estimates are posterior medians of a latent class model with {specification.study.states} true states"
        f"{of_latent.features(specification, setting.formulas)}, from {of_sampling.in_full(record)} "
        + (f"{of_groups.integrated_out(setting.quadrature)} " if setting.quadrature else "")
        + _priors(priors, setting),
        assumptions=(
            *of_latent.assumptions(specification, setting.formulas, setting.on_shape),
            *_further_assumptions(setting),
        ),
        notes=tuple(_notes(specification, setting, priors, record)),
        provisos=() if setting.identified else (_reliance(setting),),
    )
    if not setting.formulas:
        return plain
    return of_latent.with_formulas(plain, setting.formulas, setting.shared_slopes, setting.reading, ())
