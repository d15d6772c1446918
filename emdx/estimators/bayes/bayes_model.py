"""A latent model and its data, made ready to be sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arguments import one_of, refuse_unused, whole_number
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing
from emdx.data.formulas.group_effects import MAX_EFFECT_GROUPS, MAX_INTEGRATED_GROUPS
from emdx.data.groups import Grouping, read_grouping
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.engine.compute.blocks import Blocks
from emdx.engine.quadrature import QuadratureRule
from emdx.errors import DataError
from emdx.estimators import effect_groups
from emdx.estimators.bayes.in_groups import InGroups
from emdx.estimators.latent.latent_data import outcomes
from emdx.estimators.latent.specification import Specification
from emdx.estimators.subjects import Subjects
from emdx.models.parameterisation import Groups, PriorSetting
from emdx.models.parts.dependent import FAMILIES
from emdx.models.parts.random_effect import NODES
from emdx.models.posterior import Posterior, components_of
from emdx.models.starts import other_orders

MAX_UNKNOWNS = 1_000
_FEWER_NODES = 21
"""The quadrature nodes to start with if accuracy has a formula, when each covariate pattern has its own integral."""


@dataclass(frozen=True, eq=False)
class BayesModel:
    """A latent model and its coded data: all that a Bayesian fit needs but the priors.

    A block is the dict of arrays that the model's parts read.

    Attributes:
        specification: The coded study, and the structure of the model.
        subjects: The data, collapsed to their distinct rows.
        family: The family of dependence of each pair of binary tests.
        groupings: The operators, under "operator", and the grouping of each term such as (1 | herd). Each key names
            the column of a block that holds the group codes.
        effects: For each formula with such terms, their keys in `groupings`.
        formulas: Each formula as it was written, under "prevalence", "accuracy" or "selection".
        design: The `RegressionDesign` of the formulas. A fit with no formula has None, and never imports formulaic.
        nodes: The number of quadrature nodes for a subject's random effect.
        population_means: The values of the prevalence design's columns at which each population's prior applies.
        quadrature: The rule that integrates out the groups' effects on the prevalence, if they are not unknowns.
    """

    specification: Specification
    subjects: Subjects
    family: str
    groupings: dict[str, Grouping]
    effects: dict[str, tuple[str, ...]]
    formulas: dict[str, str]
    design: Any = None
    nodes: int = NODES
    population_means: Array | None = None
    quadrature: QuadratureRule | None = None

    @property
    def study(self) -> Study:
        return self.specification.study

    @property
    def operators(self) -> tuple[Any, ...]:
        return self.groupings["operator"].labels if "operator" in self.groupings else ()

    @property
    def effect_groupings(self) -> dict[str, Grouping]:
        """The groupings of the terms such as (1 | herd), by their columns in a block."""
        return {column: grouping for column, grouping in self.groupings.items() if column != "operator"}

    @cached_property
    def by_population(self) -> tuple[tuple[int, ...], Array]:
        """The columns of the prevalence design that only tell populations apart, and the matrix that solves for them.

        The intercept is column 0, and is not listed. The populations' logits of prevalence, times the matrix, give the
        intercept and the coefficients of these columns, as `PrevalenceFormula` needs.
        """
        if self.study.groups == 1:
            return (), np.ones((1, 1))
        seen = self.subjects.seen().columns
        values, group = seen["prevalence"], seen["group"]
        examples = values[:, np.unique(group, return_index=True)[1]]
        constant = np.flatnonzero(np.isclose(values, examples[:, group], rtol=0, atol=1e-9).all(axis=1))
        matrix = np.linalg.inv(np.vstack([np.ones(self.study.groups), examples[constant]]))
        return tuple((1 + constant).tolist()), matrix

    @cached_property
    def shared(self) -> dict[str, Array]:
        """The entries of a block that are the same for all its rows."""
        shared = self.specification.shared
        if self.design:
            shared["populations"] = self.by_population[1]
        if self.population_means is not None:
            shared["population_means"] = self.population_means
        return shared

    @cached_property
    def posterior(self) -> Posterior:
        """The model's unknowns, and its likelihood as a function of them."""
        specification = self.specification
        latent = (self.design or specification).model(self.nodes)
        sizes = {column: 0 if self.quadrature else len(grouping.labels) for column, grouping in self.groupings.items()}
        groups = {
            key: tuple(Groups(column, sizes[column]) for column in columns) for key, columns in self.effects.items()
        }
        by_population = self.by_population[0] if self.design else ()
        setting = PriorSetting(tuple(range(latent.states)), self.study.groups, self.family, groups, by_population)
        return Posterior(
            latent,
            components_of(latent, setting),
            len(self.operators),
            other_orders(latent.states, specification.unlabelled()),
            has_exponents=any(specification.is_one_table(factor) for factor in specification.factors),
            quadrature=self.quadrature,
        )

    @property
    def integrable(self) -> bool:
        """Whether it has random effects of groups that one quadrature can integrate out."""
        return _integrable(self.effects, self.study)

    @cached_property
    def in_groups(self) -> InGroups:
        """For an `integrable` model, the kinds of subject in each group."""
        return InGroups.of(self.subjects.seen(), self.effects["prevalence"][0])

    @property
    def work(self) -> int:
        """Roughly how many rows one evaluation of the likelihood is worth."""
        return self.observed.weights.size + (self.in_groups.work(self.quadrature) if self.quadrature else 0)

    @cached_property
    def observed(self) -> Blocks:
        """The data as weighted blocks for the likelihood, with any validation counts from other studies."""
        blocks = self.in_groups.blocks(self.shared) if self.quadrature else self.subjects.seen().blocks(self.shared)
        return replace(blocks, outside=self.specification.validation_blocks(blocks))

    @cached_property
    def partitions(self) -> dict[str, Grouping]:
        """The groupings whose groups get their own rows of estimates, by their columns in a block.

        They are the populations, and then the groupings with effects on prevalence or accuracy, each only once.
        """
        partitions = {"group": self.study.grouping} if self.study.grouping else {}
        for key in ("prevalence", "accuracy"):
            for column in self.effects.get(key, ()):
                if all(self.groupings[column].names != other.names for other in partitions.values()):
                    partitions[column] = self.groupings[column]
        return partitions

    @cached_property
    def groups(self) -> list[tuple[Any, str, int]]:
        """Each group of the `partitions`, as (label, column in a block, code there). `Margin.group` indexes it."""
        return effect_groups.labelled(self.partitions)

    def read(self, table: Table) -> tuple[Study, Subjects]:
        """Code a table of new data as the fitted data were coded. Return its study and its distinct rows."""
        study = self.specification.recode(table)
        frame = self.design and self.design.reader.frame(table, study)
        return study, _subjects(_columns(table, study, self.design, frame, self.groupings), study, self.groupings)


def prepared(
    table: Table,
    specification: Specification,
    formulas: Mapping[str, tuple[str, str, list[tuple[str, ...]]]],
    shared_slopes: bool = False,
    family: str | None = None,
    operator: Any = None,
) -> BayesModel:
    """Build the `BayesModel` of a table: read its designs, groupings and operators, and collapse its rows.

    Each value of `formulas` is the formula as written, the same without its terms such as (1 | herd), and the table's
    columns that each of those terms names. A model with over `MAX_UNKNOWNS` unknowns, not counting the groups' effects,
    is refused.
    """
    one_of("family", family or FAMILIES[0], FAMILIES)
    if not any(specification.is_paired(factor) for factor in specification.factors):
        refuse_unused("without a pair of binary tests in dependence=", family=family)
    design = frame = population_means = None
    if formulas:
        from emdx.estimators.latent.regression.regression_design import RegressionDesign

        fixed = {key: text for key, (_, text, _) in formulas.items()}
        design, frame = RegressionDesign.of(table, specification, fixed, shared_slopes)
        specification = design.specification
    study = specification.study
    terms = {key: columns for key, (_, _, columns) in formulas.items()}
    most = MAX_INTEGRATED_GROUPS if _integrable(terms, study) else MAX_EFFECT_GROUPS
    groupings, effects = effect_groups.read_effects(table, study, terms, most)
    if operator is not None:
        _check_operators(specification, formulas)
        groupings["operator"] = read_grouping(table, [operator], study.row_counts)
    columns = _columns(table, study, design, frame, groupings)
    if design is not None:
        design, columns = design.exactly_standardised(columns)
    if design is not None and study.groups > 1:
        from emdx.estimators.bayes.populations import scaled_within_populations

        design, columns, population_means = scaled_within_populations(design, table, frame, columns)
    model = BayesModel(
        specification,
        _subjects(columns, study, groupings),
        family or FAMILIES[0],
        groupings,
        effects,
        {key: text for key, (text, _, _) in formulas.items()},
        design,
        _FEWER_NODES if "accuracy" in formulas else NODES,
        population_means,
    )
    whole_number("The number of unknowns", sum(u.noun != "effect" for u in model.posterior.unknowns), 1, MAX_UNKNOWNS)
    return model


def _integrable(effects: Mapping[str, Sequence[Any]], study: Study) -> bool:
    """Whether each formula's `effects` come to just one term, on the logit of the prevalence of two states."""
    return study.states == 2 and [key for key, terms in effects.items() for _ in terms] == ["prevalence"]


def _check_operators(specification: Specification, formulas: Mapping[str, Any]) -> None:
    """Refuse operator= if the model has a feature that recording errors cannot be combined with."""
    study = specification.study
    obstacles = {
        "continuous=": study.numbers,
        "repeated readings": study.readings is not None,
        "a test with more than two results": set(study.sizes) != {2} and not study.numbers,
        "a random effect": specification.has_effect,
        "pairs that share a test": any(len(factor.blocks) > 1 for factor in specification.factors),
        "accuracy=": "accuracy" in formulas,
    }
    if present := [name for name, applies in obstacles.items() if applies]:
        raise DataError(
            f"operator= cannot go with {listing(present, 'or')}. Leave it out, and let accuracy differ between the "
            "operators with accuracy='(1 | COLUMN)'."
        )


def _columns(
    table: Table, study: Study, design: Any, frame: Any, groupings: Mapping[str, Grouping]
) -> dict[str, Array]:
    """The columns of a block, before rows are collapsed: the outcomes, any design matrices, and the group codes."""
    pieces = outcomes(study) if design is None else design.columns(table, study, frame)
    columns = {name: np.concatenate([*piece], axis=-1) for name, piece in pieces.items()}
    return columns | {column: grouping.encode(table, study.row_counts) for column, grouping in groupings.items()}


def _subjects(columns: Mapping[str, Array], study: Study, groupings: Mapping[str, Grouping]) -> Subjects:
    """Collapse the columns to their distinct rows.

    A row with a count of 0 may be in a group that has no subjects, and so no code. Its kind is MISSING.
    """
    usable = np.logical_and.reduce([study.rows != MISSING, *(columns[column] >= 0 for column in groupings)])
    coded = {name: np.maximum(column, 0) if name in groupings else column for name, column in columns.items()}
    return Subjects.of(coded, np.ones(len(study.rows)) if study.row_counts is None else study.row_counts, usable)
