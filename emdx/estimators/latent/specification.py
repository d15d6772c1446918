"""Check the arguments of a latent-state fit, and compose the model that they describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import prod
from typing import Any

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import listing, quoted
from emdx.data.coding.labels import describe
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.engine.compute.backends import NUMPY
from emdx.engine.compute.blocks import Blocks
from emdx.errors import DataError
from emdx.estimators.common import MAX_OF_A_CROWD, MAX_PARAMETERS, check_size
from emdx.estimators.latent.arguments.controls import validation_of
from emdx.estimators.latent.arguments.dependence import (
    Dependence,
    Factor,
    check_censoring,
    check_repeats,
    factors,
    read_dependence,
)
from emdx.estimators.latent.arguments.validation import Validation
from emdx.models.latent_model import IMPOSSIBLE, LatentModel
from emdx.models.parts.base import Parameter, Part
from emdx.models.parts.correlated import normals
from emdx.models.parts.in_states import unwrapped, within
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.pooled import for_pools
from emdx.models.parts.population_sizes import PopulationSizes
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.random_effect import NODES, Loadings, RandomEffect
from emdx.models.parts.saturated_block import SaturatedBlock
from emdx.models.parts.titres import Titre
from emdx.models.parts.tree import Tree
from emdx.models.patterns import Patterns

_LESSER_VOTE = 0.1
"""The weight of a continuous test in ordering the states, where a discrete test has 1."""


@dataclass(frozen=True, eq=False)
class Specification:
    """A study and the checked arguments of its latent class model, from which that model is built.

    Tests are referred to by their indices in the study. Read the dependence through `structure`.

    Attributes:
        study: The coded data.
        known: The matrix (states, results) of P(result | state) for each test whose accuracy is wholly known.
        blocks: The blocks of dependent tests, if all the states have the same dependence.
        random: The form of the random effect, if all the states have the same dependence.
        backend: The array library that evaluates the model.
        devices: The devices that it runs on.
        partly_known: Pairs of a test and its matrix, which has rows of NaN for the states that are to be estimated.
        by_state: Each state's dependence, if the states differ; or else empty.
        validation: Counts of correct results from other studies, if there are any.
        extra_parts: Parts from outside the package, which take the place of the usual parts of their tests.
    """

    study: Study
    known: dict[int, Array]
    blocks: tuple[tuple[int, ...], ...] = ()
    random: str | None = None
    backend: str = NUMPY
    devices: tuple[str, ...] = ()
    partly_known: tuple[tuple[int, Array], ...] = ()
    by_state: tuple[Dependence, ...] = ()
    validation: Validation | None = None
    extra_parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, study: Study, known: Mapping[Any, Array], dependence: Any, validation: Any = None) -> "Specification":
        """The checked specification, from `known` matrices by test name and the user's other two arguments."""
        if given := [coding.name for coding in study.continuous_tests.values() if coding.name in known]:
            raise DataError(
                f"known= is for a test with a few results, and {given[0]!r} is in continuous=. Take it out of one; "
                "to cut it in two, use positive=."
            )
        matrices = {index: known[name] for index, name in enumerate(study.names) if name in known}
        for index, matrix in matrices.items():
            if matrix.shape != (study.states, study.sizes[index]):
                raise DataError(
                    f"known for {study.names[index]!r} is for {len(matrix)} states and {matrix.shape[1]} results, but "
                    f"there are {study.states} states and its results are {quoted(study.tests[index].labels)}. Give a "
                    "matrix with a row for each state and a column for each result."
                )
        outside: Validation | None
        if study.controls and isinstance(validation, str):
            outside = validation_of(study.controls, matrices, independent=not dependence)
        else:
            outside = Validation.of(validation, study, matrices)
        partly = tuple((test, matrix) for test, matrix in matrices.items() if np.isnan(matrix).any())
        specification = cls(
            study,
            {test: matrix for test, matrix in matrices.items() if not np.isnan(matrix).any()},
            partly_known=partly,
            validation=outside,
        ).with_structure(read_dependence(dependence, study, matrices))
        specification._check()
        return specification

    def with_structure(self, structure: Sequence[Dependence]) -> "Specification":
        """A copy with this dependence in each state."""
        if len(set(structure)) == 1:
            return replace(self, blocks=structure[0].blocks, random=structure[0].random, by_state=())
        return replace(self, blocks=(), random=None, by_state=tuple(structure))

    @property
    def structure(self) -> tuple[Dependence, ...]:
        """The dependence in each state."""
        return self.by_state or (Dependence(self.blocks, self.random),) * self.study.states

    @property
    def matrices(self) -> dict[int, Array]:
        """The matrix of P(result | state) for each test that is known wholly or in part, with NaN where it is not."""
        return self.known | dict(self.partly_known)

    @property
    def unknown(self) -> tuple[int, ...]:
        """The tests with some accuracy to estimate."""
        return tuple(test for test in range(len(self.study.tests)) if test not in self.known)

    def free(self, state: int) -> tuple[int, ...]:
        """The tests whose probabilities in this state are estimated by the package's own parts."""
        fixed = {test for test, matrix in self.partly_known if not np.isnan(matrix[state, 0])}
        taken = {test for part in self.extra_parts for test in part.tests}
        return tuple(test for test in self.unknown if test not in fixed and test not in taken)

    @cached_property
    def factors(self) -> list[Factor]:
        """The conditionally independent factors of P(results | state), over the tests that are `free`."""
        free = [self.free(state) for state in range(self.study.states)]
        return factors(self.structure, free, shared=not self.by_state)

    @property
    def has_effect(self) -> bool:
        """Whether some state has a random effect."""
        return any(in_state.random for in_state in self.structure)

    @property
    def dependent(self) -> tuple[tuple[int, ...], ...]:
        """The sets of tests that covary in some state."""
        return tuple(dict.fromkeys(factor.tests for factor in self.factors if len(factor.tests) > 1))

    @property
    def patterns(self) -> Patterns:
        return Patterns(self.study.results, self.study.status, self.study.group)

    @property
    def shared(self) -> dict[str, Array]:
        """The arrays that all blocks of rows share: "known", the log of the `matrices` side by side, if there are any.

        It is (states, those tests' levels), with 0 where an accuracy is not known, and `IMPOSSIBLE` for log(0).
        """
        if not self.matrices:
            return {}
        with np.errstate(divide="ignore"):
            logs = np.log(np.nan_to_num(np.hstack(list(self.matrices.values())), nan=1))
        return {"known": np.maximum(logs, IMPOSSIBLE)}

    def recode(self, table: Table) -> Study:
        """A study of new rows, coded like this one. Censoring or repeats that the model cannot take are refused."""
        study = self.study.recode(table)
        for factor in filter(self.is_continuous, self.factors):
            check_censoring(factor.tests, study)
        check_repeats(self.dependent, study)
        return study

    def validation_blocks(self, beside: Blocks) -> Blocks | None:
        """The validation panels as blocks with the columns of the study's rows, `beside`; None if there are none."""
        return None if self.validation is None else self.validation.blocks(beside, self.shared)

    @property
    def standard(self) -> Array:
        """Each pattern's state by the reference standard, or `MISSING` if it has none.

        That is the truth or, failing that, the first determinate result of a known reference that has one determinate
        level for each state. A pool's result says little of any one individual, so pools have none.
        """
        standard = self.study.status
        for test in () if self.study.pooling else self.known:
            results = self.study.results[:, test]
            determinate = self.study.tests[test].determinate
            if determinate == self.study.states:
                standard = np.where((standard == MISSING) & (results < determinate), results, standard)
        return standard

    def panels(self) -> list[tuple[Any, ...]]:
        """Each validation panel as (test name, state, number correct, number tested), sorted."""
        panels = self.validation.panels() if self.validation else ()
        return sorted((str(self.study.names[test]), *rest) for test, *rest in panels)

    def sizes(self, tests: Sequence[int]) -> tuple[int, ...]:
        """The number of levels of each of these tests."""
        return tuple(self.study.tests[test].size for test in tests)

    def parts(self, nodes: int) -> list[Part]:
        """The parts whose product is the likelihood, in the order of their parameters.

        They are the prevalences, the independent discrete tests, each dependent or continuous factor, any
        `extra_parts`, and the sizes of any groups. A random effect has this many quadrature `nodes`.
        """
        study = self.study
        single: dict[tuple[int, ...], tuple[int, ...]] = {}
        discrete = [factor for factor in self.factors if not self.is_continuous(factor)]
        for states, alike in groupby((f for f in discrete if len(f.tests) == 1), lambda factor: factor.states):
            single[states] = (*single.get(states, ()), *(factor.tests[0] for factor in alike))
        parts: list[Part] = [Prevalence(study.states, study.groups)]
        for states, tests in single.items():
            parts.append(within(IndependentTests(len(states), tests, self.sizes(tests)), states, study.states))
        for factor in self.factors:
            if len(factor.tests) > 1 or self.is_continuous(factor):
                parts.append(within(self.joint_part(factor, nodes), factor.states, study.states))
        parts += self.extra_parts
        return self.for_rows(parts + ([PopulationSizes(study.groups)] if study.groups > 1 else []))

    def for_rows(self, parts: list[Part]) -> list[Part]:
        """These parts of a model of individuals, for the study's rows, which may be pools."""
        if (pooling := self.study.pooling) is None:
            return parts
        groups, weights = self.study.group[self.study.rows], self.study.row_weights
        return for_pools(parts, pooling.sizes, groups, weights, pooling.kish_scale(weights))

    def is_continuous(self, factor: Factor) -> bool:
        return factor.tests[0] in self.study.numbers

    def is_paired(self, factor: Factor) -> bool:
        """Whether the factor is made of dependent pairs of binary tests."""
        return {self.sizes(block) for block in factor.blocks} == {(2, 2)}

    def is_one_table(self, factor: Factor) -> bool:
        """Whether the factor is one free joint table of discrete tests, other than a binary pair's."""
        return len(factor.blocks) == 1 and not self.is_paired(factor) and not self.is_continuous(factor)

    @property
    def votes(self) -> Array:
        """Each test's weight in deciding the order of the states.

        A continuous test may run either way, so other tests outvote it.
        """
        continuous = np.isin(np.arange(len(self.study.tests)), list(self.study.numbers))
        return np.where(continuous & ~continuous.all(), _LESSER_VOTE, 1)

    def joint_part(self, factor: Factor, nodes: int) -> Part:
        """The part for a factor of dependent or continuous tests: normals, a random effect, one table, or a tree."""
        states, tests = len(factor.states), factor.tests
        if self.is_continuous(factor):
            return self.continuous_part(factor)
        if factor.random:
            return RandomEffect(Loadings(factor.random, states, tests), nodes)
        if len(factor.blocks) == 1:
            return SaturatedBlock(states, tests, self.sizes(tests))
        return Tree(states, tests, self.sizes(tests), tuple(tuple(map(tests.index, link)) for link in factor.blocks))

    def continuous_part(self, factor: Factor, terms: int = 0, shared: bool = False) -> Part:
        """The part for a factor of continuous tests, whose means have so many `terms`, with slopes `shared` or not."""
        diluted = self.study.continuous_tests[factor.tests[0]].units.diluted
        return (Titre if diluted else normals)(len(factor.states), factor.tests, terms, shared)

    def model(self, nodes: int = NODES) -> LatentModel:
        """The latent model with no formula, in which any random effect has this many quadrature nodes."""
        study = self.study
        return LatentModel(study.states, study.sizes, tuple(self.parts(nodes)), tuple(self.matrices), self.backend)

    def described_parts(self) -> list[Part]:
        """The parts without any restriction to some states, for the words that each adds to the description."""
        return [unwrapped(part, self.study.states)[0] for part in self.parts(NODES)]

    def unlabelled(self) -> list[Array]:
        """Sets of states that neither the truth nor a reference tells apart."""
        return _identical_states(self._state_signatures())

    def exchangeable(self) -> list[Array]:
        """Sets of `unlabelled` states that also have the same model, so that swapping them leaves the fit as good.

        With validation counts there are none.
        """
        states = np.arange(self.study.states)[:, None]
        models = {tuple(state in factor.states for state in range(len(states))) for factor in self.factors}
        marks = [*self._state_signatures(), *(np.array(model)[:, None] for model in models)]
        marks += [np.nan_to_num(matrix, nan=-1) for _, matrix in self.partly_known]
        return _identical_states([*marks, *([states] if self.validation else [])])

    @property
    def not_exchangeable(self) -> bool:
        """Whether some states that are told apart only by the tests' agreement cannot be relabelled."""
        return sum(len(alike) - 1 for alike in self.unlabelled()) > sum(len(alike) - 1 for alike in self.exchangeable())

    def _state_signatures(self) -> list[Array]:
        """Arrays with a row for each state, in which two states differ if the truth or a reference tells them apart."""
        verified = np.unique(self.study.status[self.study.counts > 0])
        return [np.arange(self.study.states)[:, None] == verified, *self.known.values()]

    @property
    def is_plain(self) -> bool:
        """Whether each test is no more than a table of probabilities, to be estimated from these subjects."""
        further = self.matrices, self.validation, self.dependent, self.study.numbers
        return not any(further) and not self.study.sampling_design.weighted

    def _check(self) -> None:
        """Refuse a model that cannot be fitted.

        That is one with a random effect on unsuitable tests, too many parameters, repeats of a dependent test, or
        subjects whose results the known accuracies rule out.
        """
        study, parameters = self.study, self.study.groups * (self.study.states - 1)
        for factor in self.factors:
            if factor.random and (len(factor.tests) < 2 or set(self.sizes(factor.tests)) != {2}):
                raise DataError(
                    "A random effect needs two or more tests of unknown accuracy, each with two levels. Merge levels "
                    "with levels=, or list the dependent tests as a block, as in dependence=[['a', 'b']]."
                )
            titres = [
                test
                for test in factor.tests
                if self.is_continuous(factor) and study.continuous_tests[test].units.diluted
            ]
            if titres and len(factor.tests) > 1:
                raise DataError(
                    f"{study.names[titres[0]]!r} is in dilution=, so it cannot be in a block of dependence= too. Take "
                    "it out of one of them."
                )
            tables = factor.blocks or [(test,) for test in factor.tests]
            cells = sum(prod(self.sizes(table)) - 1 for table in tables)
            moments = len(factor.tests) * (len(factor.tests) + 3) // 2
            parameters += len(factor.states) * (moments if self.is_continuous(factor) else cells)
        check_size(parameters, MAX_OF_A_CROWD if study.crowd else MAX_PARAMETERS)
        check_repeats(self.dependent, study)
        possible = (study.status[:, None] == MISSING) | (study.status[:, None] == np.arange(study.states))
        for test, matrix in self.matrices.items():
            possible &= (study.results[:, [test]] == MISSING) | (matrix.T[study.results[:, test]] != 0)
        if len(impossible := np.flatnonzero(~possible.any(axis=1) & (study.counts > 0))):
            first = impossible[0]
            raise DataError(
                f"Some subjects have {study.describe(study.results[first], study.group[first])}, which the known "
                "accuracies rule out, with their truth or with each other. Replace a known 0 or 1 by a value near it."
            )

    def _is_accuracy(self, parameter: Parameter) -> bool:
        """Whether it is the probability of the one result that points at its state."""
        right = parameter.results == (parameter.state,)
        return right and self.study.tests[parameter.tests[0]].determinate == self.study.states

    def is_familiar(self, parameter: Parameter) -> bool:
        """Whether the parameter is the usual one to name its distribution by: a sensitivity, say, not 1 minus it."""
        return self._is_accuracy(parameter) if parameter.results else not parameter.complement

    def name(self, parameter: Parameter) -> str:
        """The parameter's name in the user's words, such as "sensitivity of elisa"."""
        study = self.study
        tests = [study.tests[test] for test in parameter.tests]
        of_tests = f" of {listing(test.name for test in tests)}" if tests else ""
        state = "" if parameter.state is None else f" in state {parameter.state}"
        if self._is_accuracy(parameter):
            return (
                f"sensitivity{of_tests}{state if study.states > 2 else ''}"
                if parameter.state
                else f"specificity{of_tests}"
            )
        if parameter.results:
            labels = [test.labels[level] for test, level in zip(tests, parameter.results, strict=True)]
            names, given = [test.name for test in tests], parameter.given
            condition = f" | {describe(names[:given], labels[:given])}" if given else ""
            return f"P({describe(names[given:], labels[given:])}{condition}){state}"
        if study.grouping and parameter.group is not None:
            return f"{parameter.noun}{of_tests}{state} in group {study.grouping.labels[parameter.group]}"
        return f"{parameter.noun}{of_tests}{state}"


def _identical_states(marks: Sequence[Array]) -> list[Array]:
    """The sets of two or more states whose rows are equal in all the `marks`, each of which is (states, columns)."""
    kinds = np.unique(np.hstack(marks), axis=0, return_inverse=True)[1].ravel()
    return [alike for kind in np.unique(kinds) if len(alike := np.flatnonzero(kinds == kind)) > 1]
