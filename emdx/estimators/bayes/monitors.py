"""The numbers that a Bayesian fit shows by name: its unknowns, in the terms of their priors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emdx.arrays import Array
from emdx.data.labels import describe
from emdx.engine.compute.namespace import namespace
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.beliefs import Beliefs, key_of_test
from emdx.inference.laws import Law
from emdx.models.unknowns.base import BETA, HALF_NORMAL, Unknown, from_shares


class Monitor(NamedTuple):
    """`key` is that of its prior, if it can take one. `draws` has the values' leading axes."""

    name: str
    key: str | None
    law: Law
    draws: Array


def is_complement(unknown: Unknown, states: int) -> bool:
    """Whether users know 1 minus it: it is the share of the healthy, or of a wrong result, or of the unverified."""
    of_second = unknown.noun == "prevalence" or (unknown.noun == "classification" and unknown.state == 1)
    return unknown.noun == "verified" or (of_second and unknown.cells == 2 == states)


@dataclass(frozen=True, eq=False)
class Names:
    model: BayesModel

    @cached_property
    def equations(self) -> list[Any]:
        return self.model.design.equations(self.model.posterior.latent) if self.model.design else []

    @cached_property
    def of_unknowns(self) -> list[str]:
        """As `is_complement` turns them."""
        from emdx.estimators.equations import coefficient_names

        posterior, terms = self.model.posterior, coefficient_names(self.equations)
        names = [
            "standardised " * bool(self.model.study.numbers.keys() & c.tests)
            + (
                f"slope:{terms[place.start + unknown.place]}"
                if unknown.noun == "slopes"
                else self._name(unknown, c.part)
            )
            for c, place in zip(posterior.components, posterior.latent.slices, strict=False)
            for unknown in c.unknowns.listed()
        ]
        return names + [f"operator:{label}" for label in self.model.operators]

    def equation(self, unknown: Unknown, part: Any) -> str:
        """The one that a group effect is in, as `coefficients()` names it."""
        study = self.model.study
        if not unknown.tests:
            return part.key + f", state {unknown.level}" * (part.key == "prevalence" and study.states > 2)
        if unknown.tests[0] in study.numbers:
            return f"{study.measurements[unknown.tests[0]].modelled} given state {unknown.state}"
        test = study.tests[unknown.tests[0]]
        return f"{describe([test.name], [test.labels[unknown.level]])} given state {unknown.state}"

    def groups(self, unknown: Unknown) -> str:
        return ":".join(map(str, self.model.groupings[unknown.column].names))

    def of_table(self, unknown: Unknown) -> str:
        """Of the distribution that a share belongs to."""
        study = self.model.study
        if unknown.noun == "prevalence":
            return "prevalence" + (f":{study.grouping.labels[unknown.group or 0]}" if study.grouping else "")
        state = study.state_names[unknown.state or 0]
        if unknown.noun == "classification":
            key = key_of_test(study, unknown.tests[0], unknown.state or 0)
            return f"{key}, {state}" if key.startswith("classification:") else key
        tests = "".join(f":{study.names[test]}" for test in unknown.tests)
        return f"{unknown.noun}{tests}" + f", {state}" * (unknown.state is not None)

    def _name(self, unknown: Unknown, part: Any) -> str:
        if unknown.column:
            name = f"{unknown.noun}:{self.equation(unknown, part)}: {self.groups(unknown)}"
            return (
                name
                if unknown.group is None
                else f"{name}={self.model.groupings[unknown.column].labels[unknown.group]}"
            )
        name = self.of_table(unknown)
        if unknown.noun == "table":
            return f"{name}, {f'table {unknown.group}, ' * bool(unknown.group)}share {unknown.place}"
        return f"{name}, share {unknown.place}" if self.is_dirichlet(unknown) else name

    def is_dirichlet(self, unknown: Unknown) -> bool:
        """Whether its whole distribution is shown, cell by cell, in its place."""
        return unknown.noun in ("prevalence", "classification") and max(unknown.cells, self.model.study.states) > 2

    def of_cells(self, unknown: Unknown) -> list[str]:
        study = self.model.study
        if unknown.noun == "prevalence":
            return [f"{self.of_table(unknown)}, state {state}" for state in range(study.states)]
        return [f"{self.of_table(unknown)}, result {label}" for label in study.tests[unknown.tests[0]].labels]


def as_stated(model: BayesModel, values: Array) -> Array:
    """Each unknown as it is named. `from_stated` undoes it."""
    stated = model.posterior.stated(values)
    return namespace(values).where(_complements(model), 1 - stated, stated)


def from_stated(model: BayesModel, stated: Array) -> Array:
    return model.posterior.drawn(namespace(stated).where(_complements(model), 1 - stated, stated))


def _complements(model: BayesModel) -> Array:
    return np.array([is_complement(unknown, model.study.states) for unknown in model.posterior.unknowns])


def monitors(beliefs: Beliefs, values: Array, block_priors: list[Array] | None) -> list[Monitor]:
    """Prevalence, then each state's accuracy, then the rest. The effects of groups are too many to show.

    `block_priors` are draws of `Posterior.classification` from the prior, if the tests of a block were given priors.
    """
    ranked = [*_of_unknowns(beliefs, values), *_of_blocks(beliefs, values, block_priors)]
    return [monitor for _, monitor in sorted(ranked, key=lambda pair: pair[0])]


def _rank(unknown: Unknown) -> tuple[int, int]:
    if unknown.noun == "prevalence":
        return 0, 0
    return (1, unknown.state or 0) if unknown.tests and unknown.law == BETA else (2, 0)


def _cells(names: Names, unknown: Unknown, key: str | None, shapes: Array, chances: Array) -> Iterator[Monitor]:
    """From a distribution's Dirichlet `shapes` and draws (..., cells), its cells that are worth showing."""
    laws = [Law(shape, shapes.sum() - shape) for shape in shapes]
    if names.is_dirichlet(unknown):
        yield from (Monitor(name, key, laws[i], chances[..., i]) for i, name in enumerate(names.of_cells(unknown)))
    else:
        yield Monitor(names.of_table(unknown), key, laws[unknown.state or 0], chances[..., unknown.state or 0])


def _of_unknowns(beliefs: Beliefs, values: Array) -> Iterator[tuple[tuple[int, int], Monitor]]:
    model, names = beliefs.model, Names(beliefs.model)
    stated, shapes = model.posterior.stated(values), beliefs.prior.shapes
    for place, (unknown, name) in enumerate(zip(model.posterior.unknowns, names.of_unknowns, strict=True)):
        if unknown.noun == "effect":
            continue
        key, (a, b), draws = beliefs.key(unknown), shapes[:, place].tolist(), stated[..., place]
        if names.is_dirichlet(unknown):
            if unknown.place == 0 and key:
                chances = from_shares(stated[..., place : place + unknown.cells - 1])
                yield from (
                    (_rank(unknown), m)
                    for m in _cells(names, unknown, key, beliefs.by_cell(key, unknown.state), chances)
                )
        elif unknown.law != BETA:
            yield _rank(unknown), Monitor(name, key, Law(a, folded=unknown.law == HALF_NORMAL), draws)
        elif is_complement(unknown, model.study.states):
            yield _rank(unknown), Monitor(name, key, Law(b, a), 1 - draws)
        else:
            yield _rank(unknown), Monitor(name, key, Law(a, b, 0.5 if unknown.noun == "operator" else 1.0), draws)


def _of_blocks(
    beliefs: Beliefs, values: Array, priors: list[Array] | None
) -> Iterator[tuple[tuple[int, int], Monitor]]:
    """Each test in a Dirichlet table, with the prior that results."""
    if not beliefs.in_blocks:
        return
    study, names = beliefs.model.study, Names(beliefs.model)
    margins = beliefs.model.posterior.classification(values)
    for tests, state in beliefs.in_blocks:
        keys = [key_of_test(study, test, state) for test in tests]
        for test, key in zip(tests, keys, strict=True):
            exact = priors is None or not beliefs.given.keys() & (set(keys) - {key})
            shapes = beliefs.by_cell(key, state) if exact or priors is None else _matched(priors[test][:, state])
            unknown = Unknown("classification", tests=(test,), state=state, cells=study.sizes[test])
            yield from ((_rank(unknown), m) for m in _cells(names, unknown, key, shapes, margins[test][..., state, :]))


def _matched(draws: Array) -> Array:
    """The Dirichlet with the means and the total variance of these draws."""
    means = draws.mean(axis=0)
    return means * ((means * (1 - means)).sum() / draws.var(axis=0).sum() - 1)
