"""Turn the names of measures into the quantities that they mean for a given study."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from emdx.arguments import as_list, one_of, refuse_unused, whole_number
from emdx.arrays import Array, Margin
from emdx.errors import DataError
from emdx.inference import measures
from emdx.inference.measures import MEASURES, Cells, Fraction, Losses, Measure
from emdx.inference.quantity import Key, Quantity
from emdx.inference.scales import Scale
from emdx.phrases import quoted, suggestion

MAX_COMBINED = 10


@dataclass(frozen=True)
class Test:
    """A test, or a rule over several: `merge[i, level]` is 1 if their i-th joint result counts as that level."""

    name: Any
    members: tuple[int, ...]
    sizes: tuple[int, ...]
    labels: tuple[Any, ...]
    determinate: int
    merge: Array | None = None

    def table(self, joint: Array) -> Array:
        return joint if self.merge is None else joint.reshape(*joint.shape[: -len(self.sizes)], -1) @ self.merge


@dataclass(frozen=True)
class Catalogue:
    """`known` tests are not reported unasked. `dependent` lists the blocks that may covary; None means all.

    `covarying` pairs each block with the states in which it does, if that is not all. `partly_known` pairs a test with
    its matrix, which is NaN in the states where it is estimated.
    """

    tests: tuple[Test, ...]
    states: int
    groups: tuple[Any, ...] = ()
    shared_accuracy: bool = False
    known: frozenset[Any] = frozenset()
    dependent: tuple[tuple[int, ...], ...] | None = None
    operators: tuple[Any, ...] = ()
    usual: tuple[str, ...] = measures.DEFAULT
    covarying: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = ()
    partly_known: tuple[tuple[int, Array], ...] = ()

    @property
    def reported(self) -> list[Test]:
        return [test for test in self.tests if test.name not in self.known]

    def find(self, name: Any) -> Test:
        for test in self.tests:
            if test.name == name:
                return test
        names = [test.name for test in self.tests]
        raise DataError(f"This fit has no test {name!r}.{suggestion(name, names)} Its tests are {quoted(names)}.")

    def combined(self, names: Any, rule: str | None, k: int | None) -> Test:
        """The test that is positive when at least k of these are: any of them in parallel, and all in series."""
        tests = [self.find(name) for name in dict.fromkeys(as_list(names))]
        if not 2 <= len(tests) <= MAX_COMBINED or self.states != 2 or any(test.sizes != (2,) for test in tests):
            raise DataError(
                f"combine needs 2 to {MAX_COMBINED} different tests with two levels, and two states. Merge levels "
                "with levels=."
            )
        if k is None:
            one_of("rule", rule or "parallel", ("parallel", "series"))
        else:
            refuse_unused("with k=", rule=rule)
        least = len(tests) if rule == "series" else whole_number("k", 1 if k is None else k, 1, len(tests))
        word = {1: " or ", len(tests): " and "}.get(least)
        label = (word or ", ").join(str(test.name) for test in tests)
        positive = np.indices((2,) * len(tests)).sum(axis=0).ravel() >= least
        members = tuple(test.members[0] for test in tests)
        return Test(
            label if word else f"at least {least} of {label}",
            members,
            (2,) * len(tests),
            (0, 1),
            2,
            np.eye(2)[positive.astype(int)],
        )

    def quantities(self, names: Any, losses: Losses, tests: Sequence[Test] | None = None) -> list[Quantity]:
        """Prevalence first, then each test's measures, then covariances; pooled rows before those of groups."""
        wanted = list(dict.fromkeys(as_list(names)))
        if names is not None and not wanted:
            raise DataError("measures is empty. Name at least one, or leave it out for the usual ones.")
        for name in wanted:
            one_of("measures", name, measures.NAMES)
        chosen = list(self._prevalences()) if tests is None and (names is None or "prevalence" in wanted) else []
        if tests is not None and (misplaced := {"prevalence", "covariance", "operator_error"}.intersection(wanted)):
            raise DataError(f"{quoted(sorted(misplaced))} does not belong to one test. Ask estimates() for it.")
        for test in self.reported if tests is None else tests:
            usual = self.usual if test.determinate == self.states else ("classification",)
            for name in wanted or usual:
                chosen += self._of_test(name, test, losses)
        if "operator_error" in wanted and not self.operators:
            raise DataError("operator_error needs a fit by fit_bayes with operator=.")
        if "operator_error" in wanted or (names is None and tests is None):
            fraction = partial(measures.prevalence, state=1)
            for index, label in enumerate(self.operators):
                chosen.append(
                    Quantity(
                        Key("operator_error", group=label),
                        (Margin((), (2,), operator=index),),
                        fraction,
                        intrinsic=True,
                    )
                )
        return chosen + (list(self._covariances()) if "covariance" in wanted else [])

    def _by_group(self, pooled: Quantity, intrinsic: bool) -> Iterator[Quantity]:
        pooled = replace(pooled, intrinsic=intrinsic)
        yield pooled
        if not (intrinsic and self.shared_accuracy):
            for index, label in enumerate(self.groups):
                margin = pooled.margins[0]._replace(group=index)
                yield replace(pooled, key=pooled.key._replace(group=label), margins=(margin,))

    def _prevalences(self) -> Iterator[Quantity]:
        for state in range(self.states) if self.states > 2 else [1]:
            key = Key("prevalence", state=state if self.states > 2 else None)
            fraction = partial(measures.prevalence, state=state)
            yield from self._by_group(Quantity(key, (Margin((), (self.states,)),), fraction, proportion=True), False)

    def _of_test(self, name: str, test: Test, losses: Losses) -> Iterator[Quantity]:
        margins = (Margin(test.members, (self.states, *test.sizes)),)

        def build(key: Key, fraction: Callable[[Array], Fraction], **options: Any) -> Quantity:
            quantity = Quantity(key, margins, lambda joint: fraction(test.table(joint)), **options)
            known = {test.members.index(own): matrix for own, matrix in self.partly_known if own in test.members}
            return _pinned(quantity, known) if known else quantity

        if name == "classification":
            for state, level in np.ndindex(self.states, len(test.labels)):
                key = Key(name, test.name, state=state, result=test.labels[level])
                fraction = partial(measures.classification, state=state, level=level)
                yield from self._by_group(build(key, fraction, proportion=True), True)
        elif name in MEASURES:
            measure = MEASURES[name]
            self._check(name, measure, test)
            if name == "accuracy" and self.states > 2:
                yield from self._by_group(build(Key(name, test.name), measures.agreement, proportion=True), False)
            scale = measure.scale(losses) if callable(measure.scale) else measure.scale
            # "The rest" is a mix of states, which shifts with their prevalences.
            intrinsic = measure.intrinsic and (self.states == 2 or name in measures.DEFAULT)
            for state in [0] if measure.concerns == "healthy" else range(1, self.states):
                key = Key(name, test.name, state=state if state and self.states > 2 else None)
                two_by_two = partial(_two_by_two, measure, state, test.determinate, losses)
                yield from self._by_group(build(key, two_by_two, scale=scale, proportion=measure.proportion), intrinsic)

    def _check(self, name: str, measure: Measure, test: Test) -> None:
        if test.determinate < self.states:
            raise DataError(
                f"{name} needs a result for each state, but {test.name!r} has {test.determinate} for {self.states} "
                "states. Ask for 'classification', or merge states with levels=."
            )
        if measure.needs_two_levels and len(test.labels) > test.determinate:
            raise DataError(
                f"{name} needs a test with no indeterminate level, but {test.name!r} has "
                f"{quoted(test.labels[test.determinate :])}. Merge it into another level with levels=, or leave "
                f"{name} out."
            )

    def _covariances(self) -> Iterator[Quantity]:
        blocks = [tuple(range(len(self.tests)))] if self.dependent is None else self.dependent
        pairs = dict.fromkeys(pair for block in blocks for pair in combinations(block, 2))
        if not pairs:
            raise DataError(
                "covariance needs two tests that may be dependent. Give two tests, and in fit_latent name them in "
                "dependence=; otherwise the model holds their covariance at 0."
            )
        for pair in pairs:
            first, second = (self.tests[test] for test in pair)
            states = {state for block, own in self.covarying if set(pair) <= set(block) for state in own}
            margin = Margin(first.members + second.members, (self.states, *first.sizes, *second.sizes))
            shared = range(1, min(first.determinate, second.determinate))
            for state, level in ((state, level) for state in sorted(states) or range(self.states) for level in shared):
                result = first.labels[level] if len(shared) > 1 else None
                key = Key("covariance", f"{first.name}:{second.name}", state=state, result=result)
                fraction = partial(measures.covariance, state=state, levels=(level, level))
                yield from self._by_group(Quantity(key, (margin,), fraction, measures.COVARIANCE_SCALE), True)


def _pinned(quantity: Quantity, known: Mapping[int, Array]) -> Quantity:
    """With a range of one value, if what is `known` of its tests, by their places, leaves it no other."""
    rng, (states, *sizes) = np.random.default_rng(0), quantity.margins[0].shape
    tables = rng.dirichlet(np.ones(states), 3)[..., None]
    for place, size in enumerate(sizes):
        own = rng.dirichlet(np.ones(size), (3, states))
        own = np.where(np.isnan(known[place]), own, known[place]) if place in known else own
        tables = (tables[..., None] * own[..., None, :]).reshape(3, states, -1)
    values = quantity.value(tables.reshape(3, -1))
    value = round(float(values[0]), 12)
    return replace(quantity, scale=Scale(value, value)) if np.allclose(values, value, rtol=1e-10) else quantity


def _two_by_two(measure: Measure, state: int, determinate: int, losses: Losses, table: Array) -> Fraction:
    return measure.fraction(Cells.of(table, state, determinate, losses))


def at_prevalence(quantity: Quantity, prevalence: float | None, source: int = 1) -> Quantity:
    """The quantity in a population with another prevalence; if None, that of another `source`."""
    if quantity.intrinsic:
        return quantity
    if quantity.key.measure == "prevalence" and prevalence is not None:
        quantity = replace(quantity, scale=Scale(prevalence, prevalence))

    def fraction(table: Array, outside: Array | None = None) -> Fraction:
        shares = np.array([1 - prevalence, prevalence]) if prevalence is not None else outside
        assert shares is not None
        within = tuple(range(1 - len(quantity.margins[0].shape), 0))
        weights = shares / table.sum(axis=within)
        return quantity.fraction(table * weights.reshape(*weights.shape, *[1] * len(within)))

    extra = (Margin((), (2,), source=source),) if prevalence is None else ()
    return replace(quantity, margins=quantity.margins + extra, fraction=fraction, proportion=False)
