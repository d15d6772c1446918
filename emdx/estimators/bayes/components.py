"""The unknowns that stand behind each part of a latent model."""

from collections.abc import Mapping
from dataclasses import replace

from emdx.estimators.latent.arguments.dependence import Factor
from emdx.estimators.latent.specification import Specification
from emdx.models.latent_model import LatentModel
from emdx.models.parameterisations.base import Parameterisation
from emdx.models.parameterisations.chances import Accuracies, FlatTables, Prevalences, Verifications
from emdx.models.parameterisations.effect import Effect
from emdx.models.parameterisations.measurements import NormalParameters
from emdx.models.parameterisations.pairs import Pairs, links_of
from emdx.models.parameterisations.regressions import (
    Groups,
    LogitFormula,
    MeanFormula,
    PrevalenceFormula,
    ProbitFormula,
)
from emdx.models.parts.accuracy_regression import AccuracyRegression
from emdx.models.parts.base import Part
from emdx.models.parts.in_states import unwrapped
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.measurement import Normals
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.parts.probit_regression import ProbitRegression
from emdx.models.parts.random_effect import RandomEffect
from emdx.models.parts.saturated_block import SaturatedBlock
from emdx.models.parts.selection import Selection
from emdx.models.parts.shares import Shares
from emdx.models.parts.tree import Tree
from emdx.models.posterior import Component


def is_paired(specification: Specification, factor: Factor) -> bool:
    """Whether it is made of pairs of binary tests."""
    return {specification.sizes(block) for block in factor.blocks} == {(2, 2)}


def is_tabled(specification: Specification, factor: Factor) -> bool:
    """Whether it is one Dirichlet table, whose margins take priors."""
    return len(factor.blocks) == 1 and not is_paired(specification, factor) and not specification.is_measured(factor)


def components(
    specification: Specification,
    latent: LatentModel,
    family: str,
    groups: Mapping[str, tuple[Groups, ...]],
    by_population: tuple[int, ...],
) -> tuple[Component, ...]:
    """The likelihood is given the populations, so their shares have none."""
    prevalences = Prevalences(latent.states, specification.study.groups)

    def behind(part: Part, states: tuple[int, ...]) -> tuple[Parameterisation, tuple[int, ...]]:
        """The unknowns, and the tests that they describe."""
        match part:
            case Prevalence():
                return prevalences, ()
            case IndependentTests():
                return Accuracies(part, states), part.tests
            case SaturatedBlock() | Tree():
                paired = set(part.sizes) == {2} and {len(link) for link in links_of(part)} == {2}
                return Pairs(part, states, family) if paired else FlatTables(part, states), part.tests
            case RandomEffect():
                return Effect(part, states), part.loadings.tests
            case PrevalenceRegression():
                return PrevalenceFormula(part, prevalences, states, groups.get(part.key, ()), by_population), ()
            case Selection():
                return LogitFormula(part, Verifications(states), states, groups.get(part.key, ())), ()
            case AccuracyRegression():
                plain = SaturatedBlock if len(part.tests) > 1 else IndependentTests
                at_mean = behind(plain(part.states, part.tests, part.sizes), states)[0]
                return LogitFormula(part, at_mean, states, groups.get(part.key, ())), part.tests
            case ProbitRegression():
                effect = Effect(RandomEffect(part.loadings, part.nodes), states)
                return ProbitFormula(part, effect, states, groups.get(part.key, ())), part.loadings.tests
            case Normals():
                moments = NormalParameters(replace(part, terms=0), states)
                return MeanFormula(part, moments, states, groups.get(part.key, ())), part.tests
        raise NotImplementedError(f"{type(part).__name__} has no unknowns.")

    sampled = ((part, *unwrapped(part, latent.states)) for part in latent.parts if not isinstance(part, Shares))
    return tuple(Component(wrapped, *behind(part, states), states) for wrapped, part, states in sampled)
