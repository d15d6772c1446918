"""The numbers that a Bayesian fit shows by name: its unknowns, in the terms of their priors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.data.coding.labels import describe
from emdx.engine.compute.namespace import namespace
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.priors import Priors, key_of_test
from emdx.inference.distributions import Distribution
from emdx.models.parameterisation import BETA, HALF_NORMAL, Unknown, stick_breaking


class Monitor(NamedTuple):
    """A monitored parameter: one number that the fit reports by name, with its marginal prior and its draws.

    Attributes:
        name: Its name in the diagnostics and the plots.
        key: The key of its prior in `priors=`, if it can take one.
        distribution: Its marginal prior.
        draws: Its value at each draw, with the leading axes of the unknowns' values.
        places: The unknowns that it is a function of: one alone, or the stick-breaking fractions of a distribution.
        cells: For a probability, a mask of the cells of that distribution that it is the sum of.
        implied: Whether its prior follows from other priors, and is not one that was given.
    """

    name: str
    key: str | None
    distribution: Distribution
    draws: Array
    places: slice
    cells: Array | None = None
    implied: bool = False


def is_complement(unknown: Unknown, states: int) -> bool:
    """Whether users know 1 minus this unknown: it is P(healthy), P(a false negative) or P(unverified)."""
    of_second = unknown.noun == "prevalence" or (unknown.noun == "classification" and unknown.state == 1)
    return unknown.noun == "verified" or (of_second and unknown.cells == 2 == states)


@dataclass(frozen=True, eq=False)
class Names:
    """The names of a model's unknowns, in terms of the user's tests, populations and formulas."""

    model: BayesModel

    @cached_property
    def equations(self) -> list[Any]:
        return self.model.design.equations(self.model.posterior.latent) if self.model.design else []

    @cached_property
    def of_unknowns(self) -> list[str]:
        """The name of each unknown, in order. Where `is_complement` holds, it is the name of 1 minus the unknown."""
        posterior, terms = self.model.posterior, {}
        if self.model.design:
            # A fit with no formula is spared importing what reads them.
            from emdx.estimators.equations import coefficient_names

            terms = coefficient_names(self.equations)
        names = [
            ("standardised " if self.model.study.numbers.keys() & c.tests else "")
            + (
                f"slope:{terms[place.start + unknown.place]}"
                if unknown.noun == "slopes"
                else self._name(unknown, c.part)
            )
            for c, place in zip(posterior.components, posterior.latent.slices, strict=False)
            for unknown in c.parameterisation.listed()
        ]
        return names + [f"operator:{label}" for label in self.model.operators]

    def equation(self, unknown: Unknown, part: Any) -> str:
        """The name of the regression equation that a group effect or its spread is in, as in `coefficients()`."""
        study = self.model.study
        if not unknown.tests:
            return part.key + (f", state {unknown.level}" if part.key == "prevalence" and study.states > 2 else "")
        if unknown.tests[0] in study.numbers:
            return f"{study.continuous_tests[unknown.tests[0]].modelled} given state {unknown.state}"
        test = study.tests[unknown.tests[0]]
        return f"{describe([test.name], [test.labels[unknown.level]])} given state {unknown.state}"

    def groups(self, unknown: Unknown) -> str:
        """The name of the grouping that a group effect or its spread belongs to, such as "region:herd"."""
        return ":".join(map(str, self.model.groupings[unknown.column].names))

    def of_table(self, unknown: Unknown) -> str:
        """The name of the distribution that an unknown belongs to, such as "prevalence:north" or "sensitivity:scan"."""
        study = self.model.study
        if unknown.noun == "prevalence":
            return "prevalence" + (f":{study.grouping.labels[unknown.group or 0]}" if study.grouping else "")
        state = study.state_names[unknown.state or 0]
        if unknown.noun == "classification":
            key = key_of_test(study, unknown.tests[0], unknown.state or 0)
            return f"{key}, {state}" if key.startswith("classification:") else key
        tests = "".join(f":{study.names[test]}" for test in unknown.tests)
        return f"{unknown.noun}{tests}" + (f", {state}" if unknown.state is not None else "")

    def _name(self, unknown: Unknown, part: Any) -> str:
        """The name of an unknown that is not a slope. A "share" is a stick-breaking fraction."""
        if unknown.column:
            name = f"{unknown.noun}:{self.equation(unknown, part)}: {self.groups(unknown)}"
            return (
                name
                if unknown.group is None
                else f"{name}={self.model.groupings[unknown.column].labels[unknown.group]}"
            )
        name = self.of_table(unknown)
        if unknown.noun == "table":
            return f"{name}, {f'table {unknown.group}, ' if unknown.group else ''}share {unknown.place}"
        return f"{name}, share {unknown.place}" if self.is_dirichlet(unknown) else name

    def is_dirichlet(self, unknown: Unknown) -> bool:
        """Whether the unknown is a prevalence or a classification probability with over two states or results.

        The probability of each cell of its distribution is then shown, in place of the stick-breaking fractions.
        """
        return unknown.noun in ("prevalence", "classification") and max(unknown.cells, self.model.study.states) > 2

    def of_cells(self, unknown: Unknown) -> list[str]:
        """The name of each cell of the unknown's distribution: each state's prevalence, or each result of its test."""
        study = self.model.study
        if unknown.noun == "prevalence":
            return [f"{self.of_table(unknown)}, state {state}" for state in range(study.states)]
        return [f"{self.of_table(unknown)}, result {label}" for label in study.tests[unknown.tests[0]].labels]


def as_stated(model: BayesModel, values: Array) -> Array:
    """The sampled values as users know them: on their priors' scales, and as 1 minus the value if `is_complement`."""
    stated = model.posterior.stated(values)
    return namespace(values).where(_complements(model), 1 - stated, stated)


def from_stated(model: BayesModel, stated: Array) -> Array:
    """The values as they are sampled: the inverse of `as_stated`."""
    return model.posterior.drawn(namespace(stated).where(_complements(model), 1 - stated, stated))


def _complements(model: BayesModel) -> Array:
    return np.array([is_complement(unknown, model.study.states) for unknown in model.posterior.unknowns])


def monitors(
    priors: Priors, values: Array, block_priors: list[Array] | None, implied: Mapping[str, tuple[float, float]]
) -> list[Monitor]:
    """The monitored parameters at these draws: prevalence, then each state's accuracy, then the rest.

    The effects of groups are left out, as too many to show. `block_priors` are draws of `Posterior.classification` from
    the prior, if the tests of a block were given priors. `implied` are the Beta shapes from `restricted_priors`.
    """
    ranked = [*_of_unknowns(priors, values), *_of_blocks(priors, values, block_priors)]
    return [
        monitor._replace(distribution=Distribution(*implied[monitor.name], approximate=True), implied=True)
        if monitor.name in implied
        else monitor
        for _, monitor in sorted(ranked, key=lambda pair: pair[0])
    ]


def restricted_priors(priors: Priors, from_the_prior: Array) -> dict[str, tuple[float, float]]:
    """Beta shapes for the marginal priors of the paired tests and their correlations, in the correlation family.

    That family keeps only the part of the joint prior in which every cell is positive, which moves all its margins. The
    shapes are matched by moments to the draws `from_the_prior`, and are keyed by the monitor's name.
    """
    unknowns = priors.model.posterior.unknowns
    paired = {(test, other.state) for other in unknowns if other.noun == "dependence" for test in other.tests}
    shapes = {}
    for _, monitor in _of_unknowns(priors, from_the_prior):
        unknown = unknowns[monitor.places.start]
        if unknown.distribution == BETA and unknown.tests and (unknown.tests[0], unknown.state) in paired:
            a, b = _moment_matched(np.column_stack([monitor.draws, 1 - monitor.draws])).tolist()
            shapes[monitor.name] = a, b
    return shapes


def _rank(unknown: Unknown) -> tuple[int, int]:
    """The key that sorts monitors: prevalence, then the tests' probabilities by state, then the rest."""
    if unknown.noun == "prevalence":
        return 0, 0
    return (1, unknown.state or 0) if unknown.tests and unknown.distribution == BETA else (2, 0)


def _shown_cells(names: Names, unknown: Unknown) -> list[tuple[int, str]]:
    """The cells of the unknown's distribution to monitor, with their names.

    They are all the cells of a Dirichlet, or else the correct result's, which is the sensitivity or the specificity.
    """
    if names.is_dirichlet(unknown):
        return list(enumerate(names.of_cells(unknown)))
    return [(unknown.state or 0, names.of_table(unknown))]


def _margin(shapes: Array, cell: int, approximate: bool = False) -> Distribution:
    """The Beta marginal distribution of one cell of a Dirichlet with these shapes."""
    return Distribution(shapes[cell], shapes.sum() - shapes[cell], approximate=approximate)


def _of_unknowns(priors: Priors, values: Array) -> Iterator[tuple[tuple[int, int], Monitor]]:
    """The monitors of all the unknowns but the groups' effects, each after its `_rank`."""
    model, names = priors.model, Names(priors.model)
    stated, shapes = model.posterior.stated(values), priors.prior.shapes
    for place, (unknown, name) in enumerate(zip(model.posterior.unknowns, names.of_unknowns, strict=True)):
        if unknown.noun == "effect":
            continue
        key, (a, b), draws = priors.key(unknown), shapes[:, place].tolist(), stated[..., place]
        alone, rank = slice(place, place + 1), _rank(unknown)
        if names.is_dirichlet(unknown):
            if unknown.place == 0 and key:
                fractions = slice(place, place + unknown.cells - 1)
                probabilities, dirichlet = stick_breaking(stated[..., fractions]), priors.by_cell(key, unknown.state)
                for cell, label in _shown_cells(names, unknown):
                    only = np.arange(unknown.cells) == cell
                    yield rank, Monitor(label, key, _margin(dirichlet, cell), probabilities[..., cell], fractions, only)
        elif unknown.distribution != BETA:
            yield rank, Monitor(name, key, Distribution(a, folded=unknown.distribution == HALF_NORMAL), draws, alone)
        elif is_complement(unknown, model.study.states):
            yield rank, Monitor(name, key, Distribution(b, a), 1 - draws, alone, np.array([False, True]))
        else:
            distribution = Distribution(a, b, 0.5 if unknown.noun == "operator" else 1.0)
            yield rank, Monitor(name, key, distribution, draws, alone, np.array([True, False]))


def _of_blocks(
    priors: Priors, values: Array, of_blocks: list[Array] | None
) -> Iterator[tuple[tuple[int, int], Monitor]]:
    """The monitors of each test's accuracy within a block that has one joint Dirichlet table, each after its `_rank`.

    A test's marginal prior is exact unless another test of the block was given a prior. It is then matched by moments
    to `of_blocks`, the draws of each test's accuracy from the prior.
    """
    if not priors.in_blocks:
        return
    study, names, posterior = priors.model.study, Names(priors.model), priors.model.posterior
    margins = posterior.classification(values)
    for tests, state in priors.in_blocks:
        keys = [key_of_test(study, test, state) for test in tests]
        results = np.indices([study.sizes[test] for test in tests]).reshape(len(tests), -1)
        first = [(other.noun, other.tests, other.state) for other in posterior.unknowns].index(("table", tests, state))
        fractions = slice(first, first + results.shape[1] - 1)
        for test, key, of_test in zip(tests, keys, results, strict=True):
            exact = of_blocks is None or not priors.given.keys() & (set(keys) - {key})
            shapes = (
                priors.by_cell(key, state) if exact or of_blocks is None else _moment_matched(of_blocks[test][:, state])
            )
            unknown = Unknown("classification", tests=(test,), state=state, cells=study.sizes[test])
            implied = not exact or key not in priors.given
            for cell, label in _shown_cells(names, unknown):
                distribution, draws = _margin(shapes, cell, approximate=not exact), margins[test][..., state, cell]
                yield _rank(unknown), Monitor(label, key, distribution, draws, fractions, of_test == cell, implied)


def _moment_matched(draws: Array) -> Array:
    """The shapes of the Dirichlet with the means m and the total variance of these draws (draws, cells).

    By the method of moments, they are m (sum(m (1 - m)) / sum(variances) - 1).
    """
    means = draws.mean(axis=0)
    return means * ((means * (1 - means)).sum() / draws.var(axis=0).sum() - 1)
