"""Check the arguments of a latent-state fit, and compose the model that they describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from emdx.arguments import as_list, one_of
from emdx.arrays import MISSING, Array
from emdx.data.labels import describe
from emdx.data.study import Study
from emdx.engine.compute.backends import NUMPY
from emdx.errors import DataError
from emdx.estimators.common import check_size
from emdx.estimators.latent.references import index_of
from emdx.models.latent_model import IMPOSSIBLE, LatentModel
from emdx.models.parts.base import Parameter, Part
from emdx.models.parts.independent import IndependentTests
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.random_effect import FORMS, NODES, Loadings, RandomEffect
from emdx.models.parts.saturated_block import SaturatedBlock
from emdx.models.parts.shares import Shares
from emdx.models.patterns import Patterns
from emdx.phrases import listing, quoted


@dataclass(frozen=True, eq=False)
class Specification:
    """`known` maps a test's index to its matrix. Dependence is either some `blocks` or one `random` form."""

    study: Study
    known: dict[int, Array]
    blocks: tuple[tuple[int, ...], ...] = ()
    random: str | None = None
    backend: str = NUMPY
    devices: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, known: Mapping[Any, Array], dependence: Any) -> "Specification":
        matrices = {index: known[name] for index, name in enumerate(study.names) if name in known}
        for index, matrix in matrices.items():
            if matrix.shape != (study.states, study.sizes[index]):
                raise DataError(
                    f"known for {study.names[index]!r} is for {len(matrix)} states and {matrix.shape[1]} results, but "
                    f"there are {study.states} states and its results are {quoted(study.tests[index].labels)}. Give a "
                    "matrix with a row for each state and a column for each result."
                )
        if isinstance(dependence, str):
            one_of("dependence, unless it is a list of blocks such as [['a', 'b']],", dependence, FORMS)
            specification = cls(study, matrices, random=dependence)
        else:
            specification = cls(study, matrices, _blocks(dependence, study.names, matrices))
        specification._check()
        return specification

    @property
    def unknown(self) -> tuple[int, ...]:
        return tuple(test for test in range(len(self.study.tests)) if test not in self.known)

    @property
    def single(self) -> tuple[int, ...]:
        """The tests of unknown accuracy that depend on no other."""
        return () if self.random else tuple(t for t in self.unknown if not any(t in block for block in self.blocks))

    @property
    def dependent(self) -> tuple[tuple[int, ...], ...]:
        return (self.unknown,) if self.random else self.blocks

    @property
    def patterns(self) -> Patterns:
        return Patterns(self.study.results, self.study.status, self.study.group)

    @property
    def shared(self) -> dict[str, Array]:
        if not self.known:
            return {}
        with np.errstate(divide="ignore"):
            return {"known": np.maximum(np.log(np.hstack(list(self.known.values()))), IMPOSSIBLE)}

    @property
    def standard(self) -> Array:
        """The truth or, failing that, what the first known reference points at."""
        standard = self.study.status
        for test in self.known:
            results = self.study.results[:, test]
            determinate = self.study.tests[test].determinate
            if determinate == self.study.states:
                standard = np.where((standard == MISSING) & (results < determinate), results, standard)
        return standard

    def sizes(self, tests: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.study.tests[test].size for test in tests)

    def parts(self, nodes: int) -> list[Part]:
        study = self.study
        parts: list[Part] = [Prevalence(study.states, study.groups)]
        parts += [IndependentTests(study.states, self.single, self.sizes(self.single))] if self.single else []
        parts += [SaturatedBlock(study.states, block, self.sizes(block)) for block in self.blocks]
        parts += [RandomEffect(Loadings(self.random, study.states, self.unknown), nodes)] if self.random else []
        return parts + ([Shares(study.groups)] if study.groups > 1 else [])

    def model(self, nodes: int = NODES) -> LatentModel:
        study, nodes = self.study, nodes if self.random else 1
        return LatentModel(study.states, study.sizes, tuple(self.parts(nodes)), tuple(self.known), nodes, self.backend)

    def exchangeable(self) -> list[Array]:
        """Sets of states that neither the truth nor a reference tells apart."""
        verified = np.unique(self.study.status[self.study.counts > 0])
        marks = np.hstack([np.arange(self.study.states)[:, None] == verified, *self.known.values()])
        kinds = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
        return [alike for kind in np.unique(kinds) if len(alike := np.flatnonzero(kinds == kind)) > 1]

    def _check(self) -> None:
        study = self.study
        if self.random and (len(self.unknown) < 2 or set(self.sizes(self.unknown)) != {2}):
            raise DataError(
                "A random effect needs two or more tests of unknown accuracy, each with two levels. Merge levels with "
                "levels=, or list the dependent tests as a block, as in dependence=[['a', 'b']]."
            )
        cells = [*self.sizes(self.unknown if self.random else self.single), *(prod(self.sizes(b)) for b in self.blocks)]
        check_size(study.states * sum(size - 1 for size in cells) + study.groups * (study.states - 1))
        possible = (study.status[:, None] == MISSING) | (study.status[:, None] == np.arange(study.states))
        for test, matrix in self.known.items():
            possible &= (study.results[:, [test]] == MISSING) | (matrix.T[study.results[:, test]] > 0)
        if len(impossible := np.flatnonzero(~possible.any(axis=1) & (study.counts > 0))):
            first = impossible[0]
            raise DataError(
                f"Some subjects have {study.describe(study.results[first], study.group[first])}, which the known "
                "accuracies rule out, with their truth or with each other. Replace a known 0 or 1 by a value near it."
            )

    def _is_accuracy(self, parameter: Parameter) -> bool:
        """Whether it is the chance of the one result that points at its state."""
        right = parameter.results == (parameter.state,)
        return right and self.study.tests[parameter.tests[0]].determinate == self.study.states

    def is_familiar(self, parameter: Parameter) -> bool:
        return self._is_accuracy(parameter) if parameter.results else not parameter.complement

    def name(self, parameter: Parameter) -> str:
        """In the user's words."""
        study = self.study
        tests = [study.tests[test] for test in parameter.tests]
        of_tests = f" of {listing(test.name for test in tests)}" if tests else ""
        state = "" if parameter.state is None else f" in state {parameter.state}"
        if self._is_accuracy(parameter):
            return f"sensitivity{of_tests}{state * (study.states > 2)}" if parameter.state else f"specificity{of_tests}"
        if parameter.results:
            labels = [test.labels[level] for test, level in zip(tests, parameter.results, strict=True)]
            return f"P({describe((test.name for test in tests), labels)}){state}"
        if study.grouping and parameter.group is not None:
            return f"{parameter.noun}{of_tests}{state} in group {study.grouping.labels[parameter.group]}"
        return f"{parameter.noun}{of_tests}{state}"


def _blocks(dependence: Any, names: Sequence[Any], known: Mapping[int, Array]) -> tuple[tuple[int, ...], ...]:
    listed = as_list(dependence)
    if listed and not any(isinstance(item, list | tuple) for item in listed):
        listed = [listed]
    blocks = [tuple(sorted(index_of(name, names, "dependence") for name in as_list(block))) for block in listed]
    members = [test for block in blocks for test in block]
    for test in members:
        if members.count(test) > 1:
            raise DataError(f"dependence lists {names[test]!r} twice. Merge the blocks that share it into one.")
        if test in known:
            raise DataError(
                f"dependence lists {names[test]!r}, but a known reference must be independent. Take it out of one."
            )
    if any(len(block) < 2 for block in blocks):
        raise DataError(f"Each block of dependence needs two or more tests, as in [['a', 'b']]. Got {dependence!r}.")
    return tuple(sorted(blocks))
