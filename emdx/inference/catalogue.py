"""Turn the names of measures into the quantities that they mean for a given study."""

import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from emdx.core.arguments import as_list, is_number, one_of, refuse_unused, whole_number
from emdx.core.arrays import Array, Margin
from emdx.core.phrases import quoted, suggestion
from emdx.core.units import MOST_CENSORED, CensoredTail, Units, either_side
from emdx.errors import DataError
from emdx.inference import continuous_measures, measures
from emdx.inference.measures import MEASURES, Cells, Fraction, Losses, Measure
from emdx.inference.quantity import Key, Quantity
from emdx.inference.scales import Scale

MAX_COMBINED = 10


@dataclass(frozen=True)
class Test:
    """A test, or a rule that combines several tests into one.

    Attributes:
        members: The indices of the study's tests that it is made of.
        sizes: The number of levels of each member.
        labels: The names of its own levels, of which the first `determinate` are not indeterminate results.
        merge: For a rule, `merge[i, level]` is 1 if the members' i-th joint result counts as that level.
        units: Those of a continuous test, which at a cut-off is a test with two levels.
    """

    name: Any
    members: tuple[int, ...]
    sizes: tuple[int, ...]
    labels: tuple[Any, ...]
    determinate: int
    merge: Array | None = None
    units: Units | None = None

    def table(self, joint: Array) -> Array:
        """The table (..., states, levels) of this test or rule, from the joint table of its members."""
        return joint if self.merge is None else joint.reshape(*joint.shape[: -len(self.sizes)], -1) @ self.merge


@dataclass(frozen=True)
class Catalogue:
    """What can be estimated from one fit: it builds the `Quantity` for each measure, test and group.

    Attributes:
        shared_accuracy: Accuracy is the same in all groups, so intrinsic measures get no rows by group.
        known: The names of the tests of known accuracy, which are reported only on request.
        dependent: The blocks of tests that may covary within a state; None means that all may.
        usual: The measures that are reported when none is named.
        covarying: Pairs of a block and the states in which it covaries, if that is not all of them.
        partly_known: Pairs of a test and its classification matrix, which is NaN in the states where it is estimated.
        cuts: Pairs of a continuous test and its cut-off, in the user's units.
        grids: Where covariates move the means, pairs of a continuous test and the grid for its pooled AUC. A grid is
            empty if it would be too long.
        beyond_limits: Some state lies wholly beyond a censoring limit.
        score: The index of the only test to report, if the catalogue is narrowed to one.
        tails: The censored tails that hold such states. A cut-off in one leaves those states' accuracy undetermined.
        groups_alone: Only the effects of groups move the means, and no covariates.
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
    cuts: tuple[tuple[int, float], ...] = ()
    grids: tuple[tuple[int, tuple[float, ...]], ...] = ()
    beyond_limits: bool = False
    score: int | None = None
    tails: tuple[CensoredTail, ...] = ()
    groups_alone: bool = False

    @property
    def reported(self) -> list[Test]:
        if self.score is not None:
            return [self.tests[self.score]]
        return [test for test in self.tests if test.name not in self.known]

    @property
    def continuous_tests(self) -> list[Test]:
        return [test for test in self.reported if test.units]

    def continuous_test(self, name: Any, purpose: str) -> Test:
        """The continuous test of this name, or with None the only one. `purpose` opens the error if there is none."""
        if not self.continuous_tests:
            raise DataError(f"{purpose} needs a continuous test. Name one in continuous=, in fit_latent or fit_bayes.")
        names = [test.name for test in self.continuous_tests]
        if name is None and len(names) == 1:
            return self.continuous_tests[0]
        if name not in names:
            asked = "" if name is None else f", not {name!r}"
            raise DataError(f"{purpose} needs the name of a continuous test: {quoted(names, 'or')}{asked}.")
        return self.find(name)

    def cut(self, cutoff: Any) -> "Catalogue":
        """A copy of the catalogue in which continuous tests are positive at or beyond these cut-offs.

        `cutoff` maps names to numbers, or is one number if there is only one continuous test.
        """
        cuts = {}
        for name, threshold in cutoff.items() if isinstance(cutoff, Mapping) else [(None, cutoff)]:
            test = self.continuous_test(name, "cutoff=")
            if not is_number(threshold) or (test.units and test.units.logged and threshold <= 0):
                wanted = "number above 0" if test.units and test.units.logged else "number"
                raise DataError(f"The cutoff for {test.name!r} must be one {wanted}, in its units, not {threshold!r}.")
            cuts[test.members[0]] = float(threshold)
        return replace(self, cuts=tuple(cuts.items()))

    def at_an_outside_prevalence(self) -> "Catalogue":
        """What can be estimated once a prevalence is given, which for most fits is the same."""
        return self

    def cutoffs_in_words(self, members: Iterable[int]) -> tuple[str, ...]:
        """When each of these tests that has a cut-off is positive, as in "od >= 0.6" or "ct <= 35"."""
        cuts = dict(self.cuts)
        return tuple(
            f"{self.tests[member].name} {'<=' if units.scale < 0 else '>='} {cuts[member]:.12g}"
            for member in members
            if member in cuts and (units := self.tests[member].units)
        )

    def margin(self, tests: Sequence[Test]) -> Margin | None:
        """The margin of the state against these tests' joint results; None if a continuous one has no cut-off."""
        members, cuts = tuple(member for test in tests for member in test.members), dict(self.cuts)
        shape = self.states, *(size for test in tests for size in test.sizes)
        units = [self.tests[member].units for member in members]
        if any(test_units and member not in cuts for member, test_units in zip(members, units, strict=True)):
            return None
        if any(len(cuts.keys() & members & set(block)) > MOST_CENSORED for block in self.dependent or ()):
            raise DataError(f"A rule can cut at most {MOST_CENSORED} continuous tests of one block. Combine fewer.")
        levels = tuple(
            test_units and either_side(float(test_units.standardised(test_units.boundary(cuts[m]))))
            for m, test_units in zip(members, units, strict=True)
        )
        return Margin(members, shape, statistic=levels if any(units) else None)

    def find(self, name: Any) -> Test:
        for test in self.tests:
            if test.name == name:
                return test
        # The command line gives every name as text.
        for test in self.tests:
            if str(test.name) == name:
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
        """The quantities for the measures in `names`, or for the usual measures if that is None.

        Prevalence comes first, then each test's measures, then covariances; pooled rows come before those of groups.
        Given `tests`, only the measures of those tests are returned.
        """
        wanted = list(dict.fromkeys(as_list(names)))
        if names is not None and not wanted:
            raise DataError("measures is empty. Name at least one, or leave it out for the usual ones.")
        for name in wanted:
            one_of("measures", name, measures.NAMES)
        chosen = list(self._prevalences()) if tests is None and (names is None or "prevalence" in wanted) else []
        if tests is not None and (misplaced := set(measures.OF_NO_TEST).intersection(wanted)):
            raise DataError(f"{quoted(sorted(misplaced))} does not belong to one test. Ask estimates() for it.")

        of_tests = self.reported if tests is None else tests
        for test in of_tests:
            for name in wanted or self._usual(test, alone=tests is None):
                chosen += self._of_test(name, test, losses)
        given = {quantity.key.measure for quantity in chosen}
        if lacking := [name for name in wanted if of_tests and name not in (*given, *measures.OF_NO_TEST)]:
            raise self._lacked(lacking[0], of_tests)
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
        if "correlation" in wanted or (names is None and tests is None and self.score is None):
            chosen += self._associations("correlation", required=names is not None)
        return chosen + (list(self._covariances()) if "covariance" in wanted else [])

    def _usual(self, test: Test, alone: bool) -> tuple[str, ...]:
        """The names of the measures to report for a test when none is named.

        Means and standard deviations are in each test's own units, so they are left out unless it is reported `alone`.
        """
        of_results = self.usual if test.determinate == self.states else ("classification",)
        if test.units is None:
            if self.margin([test]) is None:
                raise self._lacked("A rule", [test])
            return of_results
        return (*(continuous_measures.NAMES if alone else ("auc",)), *of_results)

    def require_cutoffs(self, purpose: str, tests: Sequence[Test], beside: Sequence[Test]) -> None:
        """Raise if one of `tests` lacks a cut-off and a test `beside` it is not continuous: they share no measure."""
        uncut = [test for test in tests if self.margin([test]) is None]
        if uncut and not all(test.units for test in beside):
            raise self._lacked(purpose, uncut)

    def _lacked(self, name: str, tests: Sequence[Test]) -> DataError:
        """The error that says why these tests do not have the measure `name`, and what to do about it."""
        continuous = [self.tests[member] for test in tests for member in test.members if self.tests[member].units]
        if name == "auc" and any(test.units for test in tests):
            return DataError("The covariates spread these values too far for a pooled AUC. Give at=.")
        if name in continuous_measures.NAMES:
            return DataError(
                f"{name} is for a continuous test, and not for {quoted(test.name for test in tests)}. Name a numeric "
                "test in continuous=, in fit_latent or fit_bayes."
            )
        example = {test.name: float(f"{test.units.original(np.zeros(())):.3g}") for test in continuous if test.units}
        flags = " ".join(f"--cutoff {shlex.quote(f'{test}={number}')}" for test, number in example.items())
        return DataError(f"{name} needs a cut-off. Pass the like of cutoff={example!r} ({flags}).")

    def _by_group(self, pooled: Quantity, intrinsic: bool) -> Iterator[Quantity]:
        """Yield the pooled quantity, then one for each group, unless it is `intrinsic` and accuracy is shared."""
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
        """Yield the quantities of one measure of one test, by state and group; none if the test lacks that measure."""
        if name in continuous_measures.NAMES:
            for quantity in self._of_continuous_test(name, test):
                yield from self._by_group(quantity, True)
        if (margin := self.margin([test])) is None:
            return
        margins, cutoffs = (margin,), self.cutoffs_in_words(test.members)

        def build(key: Key, fraction: Callable[[Array], Fraction], **options: Any) -> Quantity:
            quantity = Quantity(key, margins, lambda joint: fraction(test.table(joint)), cutoffs=cutoffs, **options)
            known = {
                test.members.index(member): matrix for member, matrix in self.partly_known if member in test.members
            }
            quantity = _pinned(quantity, known) if known else quantity
            for tail in self.tails:
                if tail.test in test.members and tail.holds(dict(self.cuts)[tail.test]):
                    quantity = _blank_if_moved_by(quantity, test.members.index(tail.test), tail.states)
                    quantity = replace(quantity, extrapolated=True)
            return quantity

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

    def _of_continuous_test(self, name: str, test: Test) -> Iterable[Quantity]:
        member, grid = test.members[0], dict(self.grids).get(test.members[0])
        if test.units is None or (name == "auc" and grid == ()):
            return ()
        if name == "auc":
            return continuous_measures.areas(test.name, member, self.states, grid)
        return continuous_measures.means_or_sds(name, test.name, member, test.units, self.states)

    def _pairs(self) -> Iterator[tuple[Test, Test, Sequence[int]]]:
        """Yield each pair of tests that may covary, with the states in which they may."""
        blocks = [tuple(range(len(self.tests)))] if self.dependent is None else self.dependent
        for pair in dict.fromkeys(pair for block in blocks for pair in combinations(block, 2)):
            states = {state for block, in_states in self.covarying if set(pair) <= set(block) for state in in_states}
            yield self.tests[pair[0]], self.tests[pair[1]], sorted(states) or range(self.states)

    def _associations(self, name: str, required: bool) -> list[Quantity]:
        """The "correlation" or "covariance" of each pair of continuous tests that may covary, by state and group."""
        quantities: list[Quantity] = []
        for first, second, states in self._pairs() if self.continuous_tests else ():
            units = [test.units for test in (first, second) if test.units]
            for state in states if units else ():
                key, members = Key(name, f"{first.name}:{second.name}", state=state), first.members + second.members
                pooled = continuous_measures.association(key, members, units, self.states)
                quantities += self._by_group(pooled, True)
        if required and not quantities:
            raise DataError("correlation needs two continuous tests in one block of dependence=. Try 'covariance'.")
        return quantities

    def _check(self, name: str, measure: Measure, test: Test) -> None:
        """Raise if the test's levels do not allow this measure."""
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
        if not (pairs := list(self._pairs())):
            raise DataError(
                "covariance needs two tests that may be dependent. Give two tests, and in fit_latent name them in "
                "dependence=; otherwise the model holds their covariance at 0."
            )
        yield from self._associations("covariance", required=False)
        for first, second, states in (pair for pair in pairs if pair[0].units is None):
            margin = Margin(first.members + second.members, (self.states, *first.sizes, *second.sizes))
            shared = range(1, min(first.determinate, second.determinate))
            for state, level in ((state, level) for state in states for level in shared):
                result = first.labels[level] if len(shared) > 1 else None
                key = Key("covariance", f"{first.name}:{second.name}", state=state, result=result)
                fraction = partial(measures.covariance, state=state, levels=(level, level))
                yield from self._by_group(Quantity(key, (margin,), fraction, measures.COVARIANCE_SCALE), True)


def _pinned(quantity: Quantity, known: Mapping[int, Array]) -> Quantity:
    """The quantity, with its range narrowed to one value if the known accuracy of its tests fixes it.

    `known` maps a test's place in the margin to its classification matrix, which is NaN where it is estimated. The
    quantity counts as fixed if it is the same on three random tables that agree with those matrices.
    """
    rng, (states, *sizes) = np.random.default_rng(0), quantity.margins[0].shape
    tables = rng.dirichlet(np.ones(states), 3)[..., None]
    for place, size in enumerate(sizes):
        drawn = rng.dirichlet(np.ones(size), (3, states))
        drawn = np.where(np.isnan(known[place]), drawn, known[place]) if place in known else drawn
        tables = (tables[..., None] * drawn[..., None, :]).reshape(3, states, -1)
    values = quantity.value(tables.reshape(3, -1))
    value = round(float(values[0]), 12)
    return replace(quantity, scale=Scale(value, value)) if np.allclose(values, value, rtol=1e-10) else quantity


def _blank_if_moved_by(quantity: Quantity, place: int, states: tuple[int, ...]) -> Quantity:
    """The quantity, made NaN if it depends on how these states divide between the two results of one test.

    `place` is that test's place in the margin. The dependence is detected by swapping its results in a random table.
    """
    table = np.random.default_rng(0).uniform(1, 2, quantity.margins[0].shape)
    swapped = table.copy()
    swapped[list(states)] = np.flip(table[list(states)], axis=1 + place)
    if np.isclose(quantity.value(table.ravel()), quantity.value(swapped.ravel()), rtol=1e-10):
        return quantity

    def blank(joint: Array) -> Fraction:
        numerator, denominator = quantity.fraction(joint)
        return np.nan * numerator, denominator

    return replace(quantity, fraction=blank)


def _two_by_two(measure: Measure, state: int, determinate: int, losses: Losses, table: Array) -> Fraction:
    return measure.fraction(Cells.of(table, state, determinate, losses))


def at_prevalence(quantity: Quantity, prevalence: float | None, source: int = 1) -> Quantity:
    """The quantity in a population with another prevalence, by reweighting the two states of its table.

    If `prevalence` is None, it is estimated from the independent sample number `source`.
    """
    if quantity.intrinsic:
        return quantity
    if quantity.key.measure == "prevalence" and prevalence is not None:
        quantity = replace(quantity, scale=Scale(prevalence, prevalence))

    def fraction(table: Array, outside: Array | None = None) -> Fraction:
        prevalences = np.array([1 - prevalence, prevalence]) if prevalence is not None else outside
        assert prevalences is not None
        within = tuple(range(1 - len(quantity.margins[0].shape), 0))
        weights = prevalences / table.sum(axis=within)
        return quantity.fraction(table * weights.reshape(*weights.shape, *[1] * len(within)))

    extra = (Margin((), (2,), source=source),) if prevalence is None else ()
    return replace(quantity, margins=quantity.margins + extra, fraction=fraction, proportion=False)
