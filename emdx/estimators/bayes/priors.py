"""From `priors=` to the prior of every unknown."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from emdx.core.arguments import is_number, pair
from emdx.core.arrays import Array
from emdx.core.phrases import listing, quoted, suggestion
from emdx.core.vocabulary import parameter
from emdx.data.study import Study
from emdx.errors import DataError
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.latent.arguments.validation import MEASURES
from emdx.inference.distributions import Distribution
from emdx.models.parameterisation import BETA, HALF_NORMAL, Unknown, beta_shapes
from emdx.models.posterior import Prior
from emdx.models.starts import agreement_weights

_NEEDS = {
    "slopes": "a formula with a covariate",
    "loading": "a random effect in dependence=",
    "spread": "a term such as (1 | herd)",
    "dependence": "a pair of binary tests in dependence=",
    "operator": "operator=",
    "mean": "continuous=",
    "log_sd": "continuous=",
    "coupling": "a block of continuous tests in dependence=",
}
"""What a model must have to take each of these keys. Scales are also reported in this order."""
_WEAKER = 4
"""A weakened prior has this much less weight, which about doubles its width."""


def key_of_test(study: Study, test: int, state: int) -> str:
    """The key in `priors=` for a test's results in one state.

    It is "specificity:TEST" or "sensitivity:TEST" with two states and two results, and else "classification:TEST".
    """
    plain = study.states == 2 == study.sizes[test]
    return f"{MEASURES[state] if plain else 'classification'}:{study.names[test]}"


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of a model: those that the user gave, and the defaults for the rest.

    `given` holds each of the user's priors by its key in `priors=`: a scale, Beta shapes, or Dirichlet shapes.
    """

    model: BayesModel
    given: dict[str, Array]

    @classmethod
    def of(cls, model: BayesModel, stated: Any) -> "Priors":
        """Check the argument `priors=` against the model. Unknown keys, bad values and improper priors are refused."""
        if not isinstance(stated, Mapping | None):
            raise DataError(
                f"priors must map names to Beta shapes, as in {{'sensitivity:scan': (8, 2)}}, not {stated!r}."
            )
        defaults = cls(model, {}).defaults
        for key in stated or {}:
            if key not in defaults:
                raise DataError(
                    f"There is a prior for {key!r}, but {_why_not(key, model)}.{_nearest(key, defaults)} This model "
                    f"takes {quoted(defaults, most=20)}."
                )
        priors = cls(model, {key: _checked(key, value, defaults[key]) for key, value in (stated or {}).items()})
        if keys := priors.improper_keys():
            raise DataError(
                f"Together, the priors for {quoted(keys)} pile up without limit where those tests make no errors, so "
                "their block has no posterior. Raise the smaller shape of each to 2 or more, give fewer of them, or "
                "use pairs or 'random' in dependence=."
            )
        return priors

    def _keys(self, unknown: Unknown) -> list[str]:
        """The keys that could set this unknown's prior, the most general first. The last that was given applies."""
        study = self.model.study
        if unknown.noun == "prevalence" and study.grouping:
            return ["prevalence", f"prevalence:{study.grouping.labels[unknown.group or 0]}"]
        if unknown.noun == "classification":
            return [key_of_test(study, unknown.tests[0], unknown.state or 0)]
        return [] if unknown.noun in ("table", "verified", "effect") else [unknown.noun]

    @cached_property
    def in_blocks(self) -> list[tuple[tuple[int, ...], int]]:
        """The tests and the state of each Dirichlet table whose margins take priors."""
        specification = self.model.specification
        blocks = (f for f in specification.factors if specification.is_one_table(f))
        return [(factor.tests, state) for factor in blocks for state in factor.states]

    @cached_property
    def defaults(self) -> dict[str, Array]:
        """The default scale or shapes for every key that the model takes.

        Shapes are ones, except for a test in a block: it has the margin of a flat Dirichlet on the block's joint table.
        """
        study, defaults = self.model.study, {}
        for unknown in self.model.posterior.unknowns:
            for key in self._keys(unknown):
                shape = (study.states, unknown.cells) if key.startswith("classification:") else unknown.cells
                defaults[key] = np.array(unknown.scale.default) if unknown.scale else np.ones(shape)
        for tests, state in self.in_blocks:
            for test in tests:
                key, size = key_of_test(study, test, state), study.sizes[test]
                shapes = np.full(size, prod(study.sizes[member] for member in tests) / size)
                if key.startswith("classification:"):
                    defaults.setdefault(key, np.ones((study.states, size)))[state] = shapes
                else:
                    defaults[key] = shapes
        return defaults

    def key(self, unknown: Unknown) -> str | None:
        """The key that set this unknown's prior, or else the most general that could have; None if no key can."""
        keys = self._keys(unknown)
        return next((key for key in reversed(keys) if key in self.given), keys[0] if keys else None)

    def by_cell(self, key: str, state: int | None, default: bool = False) -> Array:
        """A key's Dirichlet shapes in one state, in the order of the states or results; with `default`, its defaults.

        Users put the shape of the diseased or the positive first for a prevalence or a sensitivity, so those two Beta
        shapes are reversed.
        """
        shapes = self.defaults[key] if default else self.given.get(key, self.defaults[key])
        if shapes.ndim == 2:
            return shapes[state]
        of_second = key.startswith("sensitivity:") or (key.startswith("prevalence") and len(shapes) == 2)
        return shapes[::-1] if of_second else shapes

    def _shapes(self, unknown: Unknown) -> Array:
        """The unknown's column of `Prior.shapes`: its stick-breaking fraction's Beta shapes, or its scale twice."""
        key = self.key(unknown)
        if unknown.distribution != BETA:
            return np.full(2, 1.0 if key is None else self.given.get(key, self.defaults[key]))
        cells = np.ones(unknown.cells) if key is None else self.by_cell(key, unknown.state)
        return beta_shapes(cells)[:, unknown.place]

    def _exponent(self, test: int, state: int) -> Array:
        """The exponents of a test's P(result | state) in its block's prior: its shapes less the default shapes.

        Those powers multiply the block's flat Dirichlet. If no other test of the block has a prior, the test's marginal
        prior then has exactly the shapes that were given.
        """
        key = key_of_test(self.model.study, test, state)
        return self.by_cell(key, state) - self.by_cell(key, state, default=True)

    @cached_property
    def prior(self) -> Prior:
        """The priors as the arrays that the log density takes. The sampler sets the order penalty, which is 0 here."""
        study, matrices = self.model.study, self.model.specification.matrices
        exponents = [np.zeros((study.states, size)) for size in study.sizes]
        known = [np.nan_to_num(matrices.get(test, zeros)) for test, zeros in enumerate(exponents)]
        for tests, state in self.in_blocks:
            for test in tests:
                exponents[test][state] = self._exponent(test, state)
        posterior = self.model.posterior
        agreement = np.hstack([agreement_weights(study.states, test.size, test.determinate) for test in study.tests])
        agreement = agreement * self.model.specification.votes.repeat(study.sizes)
        # Against label switching: the tests' agreement with the states in their own order, less that in each other.
        contrasts = [(agreement - agreement[np.argsort(order)]).ravel() / 2 for order in posterior.other_orders]
        by_order = np.reshape(contrasts, (len(contrasts), agreement.size))
        return Prior(
            shapes=np.transpose([self._shapes(unknown) for unknown in posterior.unknowns]),
            exponent=np.hstack(exponents).ravel()[posterior.cells],
            contrasts=by_order[:, posterior.cells],
            offsets=by_order @ np.hstack(known).ravel(),
            order_penalty=np.array(0.0),
        )

    def improper_keys(self) -> list[str]:
        """The keys of some priors in one block that together make its prior improper; or an empty list.

        Let some marginal probabilities of the table go to 0 together. The density is integrable there only if the
        number of cells that vanish with them, plus the sum of their exponents, is positive. For each number of a test's
        results that vanish, the worst case is those with the lowest exponents.
        """
        study = self.model.study
        for tests, state in self.in_blocks:
            sizes = np.array([study.sizes[test] for test in tests])
            powers = [np.cumsum([0, *np.sort(self._exponent(test, state))[:-1]]) for test in tests]
            for levels in list(product(*map(range, sizes)))[1:]:
                vanishing = sizes.prod() - (sizes - levels).prod()
                if vanishing + sum(power[count] for power, count in zip(powers, levels, strict=True)) <= 1e-9:
                    return [key_of_test(study, test, state) for test, count in zip(tests, levels, strict=True) if count]
        return []

    def in_words(self) -> list[str]:
        """Every prior that was given or is not flat, as a phrase."""
        words = []
        for key, shapes in self.given.items():
            # Even a flat one counts, if it overrides the general prior for prevalence or a block's own.
            overrides = key.startswith("prevalence:") or (self.defaults[key] != 1).any()
            if key not in self._scales and ((shapes != 1).any() or overrides):
                rows = "; ".join(", ".join(f"{shape:.4g}" for shape in row) for row in np.atleast_2d(shapes))
                bound = " below 0.5" if key == "operator" else ""
                words.append(
                    f"{'Beta' if shapes.shape == (2,) else 'Dirichlet'}({rows}){bound} for the {parameter(key)}"
                )
        if "operator" in self.defaults and (self.given.get("operator", np.ones(2)) == 1).all():
            words.append("uniform below 0.5 for each operator's error")
        for key, scale in self._scales.items():
            units = (
                " (on a continuous test, after standardising it)"
                if key == "spread" and self.model.study.numbers
                else ""
            )
            unknown = self._with_scales[key]
            distribution = Distribution(float(scale), folded=unknown.distribution == HALF_NORMAL)
            words.append(f"{distribution} for {unknown.scale.subject}{units}")  # type: ignore[union-attr]
        blocks = dict.fromkeys(unknown.tests for unknown in self.model.posterior.unknowns if unknown.noun == "table")
        return words + [
            f"a Dirichlet of ones for the joint results of {listing(self.model.study.names[test] for test in tests)}"
            for tests in blocks
        ]

    @cached_property
    def _with_scales(self) -> dict[str, Unknown]:
        """For each key that takes a scale, one of the unknowns whose prior it sets."""
        by_key = {unknown.noun: unknown for unknown in self.model.posterior.unknowns if unknown.scale}
        return {key: by_key[key] for key in (*_NEEDS, *by_key) if key in by_key}

    @property
    def _scales(self) -> dict[str, Array]:
        """The scale of each normal or half-normal prior, as given or by default."""
        return {key: self.given.get(key, self.defaults[key]) for key in self._with_scales}

    def weakened(self) -> Iterator[tuple[str, "Priors"]]:
        """The priors for a sensitivity analysis, each after its label: every informative prior weakened in turn.

        Shapes become 1 + (shapes - 1) / 4, which have the same mode, and a scale is doubled. Last, if any shapes differ
        from the default or any scale is below it, comes "all flat": the default shapes, which are flat for each table,
        and no scale below its default.
        """
        shaped = {key: shapes for key, shapes in self.given.items() if key not in self._scales}
        for key, shapes in shaped.items():
            if (shapes != 1).any():
                yield f"weaker {key}", replace(self, given=self.given | {key: 1 + (shapes - 1) / _WEAKER})
        for key, scale in self._scales.items():
            yield f"weaker {key}", replace(self, given=self.given | {key: scale * _WEAKER**0.5})
        informative = any((shapes != self.defaults[key]).any() for key, shapes in shaped.items())
        if informative or any(scale < self.defaults[key] for key, scale in self._scales.items()):
            widest = {key: np.maximum(scale, self.defaults[key]) for key, scale in self._scales.items()}
            yield "all flat", replace(self, given=widest)


def _checked(key: str, value: Any, default: Array) -> Array:
    """The user's prior for a key as an array of positive numbers, which must have the shape of its `default`."""
    if default.ndim == 0:
        if not is_number(value) or value <= 0:
            raise DataError(
                f"The prior for {key!r} must be one positive number, its scale ({default:g} by default). Got {value!r}."
            )
        return np.array(float(value))
    if default.shape == (2,):
        shapes = np.array(pair(f"The prior for {key!r}", value, "the shapes of a Beta, which emdx.priors can find"))
    else:
        try:
            shapes = np.array(value, dtype=float)
        except (TypeError, ValueError):
            shapes = np.empty(0)
        if shapes.shape != default.shape or not np.isfinite(shapes).all():
            layout = "a row for each state and a column for each result" if default.ndim == 2 else "one for each state"
            raise DataError(
                f"The prior for {key!r} must be Dirichlet shapes, {layout}, "
                f"such as {np.ones(default.shape, dtype=int).tolist()}. Got {value!r}."
            )
    if shapes.min() <= 0:
        raise DataError(
            f"The prior for {key!r} has a shape of {shapes.min():g}, and all must be positive. Ones are flat."
        )
    return shapes


def _nearest(key: Any, allowed: Mapping[str, Any]) -> str:
    """A sentence of advice for a key that the model does not take, to add to the error message.

    It suggests the key of the same test, if that test has only one, or else a similar spelling. But a sensitivity is
    not taken as a slip for a specificity.
    """
    kind, _, name = str(key).partition(":")
    same = [other for other in allowed if name and other.partition(":")[2] == name]
    if kind in MEASURES and any(other.startswith(MEASURES) for other in same):
        return " Leave it out."
    return f" Did you mean {same[0]!r}?" if len(same) == 1 else suggestion(key, allowed)


def _why_not(key: Any, model: BayesModel) -> str:
    """The reason that the model takes no prior with this key, as a clause of the error message."""
    study, (kind, _, name) = model.study, str(key).partition(":")
    if kind in _NEEDS and not name:
        return f"the model has no such unknown without {_NEEDS[kind]}"
    if kind == "prevalence":
        return f"there is no population {name!r}"
    if kind not in (*MEASURES, "classification"):
        return "the model has no such unknown"
    if name not in (names := [str(name) for name in study.names]):
        return f"there is no test {name!r}"
    test = names.index(name)
    if test in study.numbers:
        return "that test is continuous, so its accuracy depends on the cut-off"
    if (kind == "classification") != key_of_test(study, test, 0).startswith("classification:"):
        return f"that test has {study.sizes[test]} results for {study.states} states"
    if test in model.specification.matrices:
        return "that is given in known="
    if any(test in part.tests for part in model.specification.extra_parts):
        return "that test's part has priors of its own"
    linked = next(tests for tests in model.specification.dependent if test in tests)
    return f"the linked blocks of {listing(study.names[member] for member in linked)} have flat tables"
