"""The posterior density of a latent model. Its functions take NumPy or JAX, and any leading batch axes.

A `point` is on the unconstrained scale of the sampler, `values` are the unknowns on their own scales, and `theta` is
the parameters of the model's parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block, Blocks, total_with_outside
from emdx.engine.compute.namespace import Tensor, at_least, flattened, namespace, split_last
from emdx.engine.model import posterior
from emdx.engine.quadrature import QuadratureRule
from emdx.models.group_prevalence import GroupLikelihood
from emdx.models.latent_model import IMPOSSIBLE, LatentModel
from emdx.models.parameterisation import BETA, HALF_NORMAL, NORMAL, Parameterisation, PriorSetting, Unknown, flipped
from emdx.models.parts.base import Part
from emdx.models.parts.in_states import unwrapped
from emdx.models.parts.prevalence_regression import PrevalenceRegression

_NEARLY_ONE = 1 - 1e-15
_ROUNDED = 0.1
"""The width over which the order penalty's corner at 0 is smoothed."""
_FEW_PATTERNS = 32


class Component(NamedTuple):
    """A part of the model and its unknowns. It describes these `tests` in these `states`."""

    part: Part
    parameterisation: Parameterisation
    tests: tuple[int, ...] = ()
    states: tuple[int, ...] = ()


def components_of(model: LatentModel, setting: PriorSetting) -> tuple[Component, ...]:
    """Each of the model's parts that has unknowns, with them."""
    return tuple(
        Component(part, parameterisation, part.tests, unwrapped(part, model.states)[1])
        for part in model.parts
        if (parameterisation := part.parameterisation(setting)) is not None
    )


class Prior(NamedTuple):
    """The prior's numbers, which may change from one fit to the next without compiling again.

    Attributes:
        shapes: (2, unknowns): a Beta's two shapes, or a normal's standard deviation twice.
        exponent: The power of each of `Posterior.margins` in the density.
        contrasts: For each other order of the states, the weight of each margin in how far it trails their own.
        offsets: For each other order, what the tests of known accuracy add to how far it trails.
        order_penalty: How steeply the density falls where the states are out of order.
    """

    shapes: Any
    exponent: Any
    contrasts: Any
    offsets: Any
    order_penalty: Any


@dataclass(frozen=True)
class Posterior:
    """The structure of a Bayesian latent model: its unknowns, and the likelihood as a function of them.

    The unknowns are those of each component, then twice each operator's probability of a recording error, which keeps
    that probability below 1/2. The states must agree with the tests better in their own order than in any of the
    `other_orders`. `has_exponents` says whether `Prior.exponent` enters the density.

    With a `quadrature`, the groups' effects on the prevalence are integrated out by that rule, and are no unknowns. The
    data are then one block of the kinds of subject, whose "members" say who is in each group.
    """

    latent: LatentModel
    components: tuple[Component, ...]
    operators: int
    other_orders: tuple[tuple[int, ...], ...]
    has_exponents: bool
    quadrature: QuadratureRule | None = None

    @cached_property
    def unknowns(self) -> list[Unknown]:
        listed = [unknown for component in self.components for unknown in component.parameterisation.listed()]
        return listed + [Unknown("operator", group=operator) for operator in range(self.operators)]

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(component.parameterisation.size for component in self.components)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def _distributions(self) -> dict[str, Array]:
        distributions = np.array([unknown.distribution for unknown in self.unknowns])
        return {distribution: distributions == distribution for distribution in (BETA, NORMAL, HALF_NORMAL)}

    def following(self, distribution: str) -> Array:
        """A mask of the unknowns whose prior is of this family."""
        return self._distributions[distribution]

    def split(self, values: Tensor) -> Iterator[tuple[Component, Tensor]]:
        return ((component, values[..., place]) for component, place in zip(self.components, self.slices, strict=True))

    def at_mean(self, values: Array, block: Block) -> tuple["Posterior", Array]:
        """The model with any group effects in centred form, and the mean of these draws in that model's unknowns."""
        centred = [
            component.parameterisation.centred(part_values, block) for component, part_values in self.split(values)
        ]
        components = (
            c._replace(parameterisation=parameterisation)
            for c, (parameterisation, _) in zip(self.components, centred, strict=True)
        )
        mean = np.hstack([*(part_values for _, part_values in centred), values[..., self.slices[-1].stop :]]).mean(
            axis=0
        )
        return replace(self, components=tuple(components)), mean

    def errors(self, values: Tensor) -> Tensor:
        """Each operator's probability of misrecording a result, as (..., operators)."""
        return values[..., self.slices[-1].stop :] / 2

    def values(self, point: Tensor) -> Tensor:
        """The unknowns at a `point` of the unconstrained space in which the sampler moves.

        The map is the inverse logit under a Beta prior (kept strictly inside 0 and 1), the identity under a normal, and
        the softplus log(1 + exp(x)) under a half-normal.
        """
        xp = namespace(point)
        softplus = xp.logaddexp(point, 0)
        probabilities = _NEARLY_ONE * xp.exp(point - softplus) + 1e-100
        if self._distributions[BETA].all():
            return probabilities
        return xp.where(
            self._distributions[BETA], probabilities, xp.where(self._distributions[NORMAL], point, softplus)
        )

    def stretch(self, values: Tensor) -> Tensor | None:
        """The factor that takes each value to the scale on which its prior is stated; None if no value needs one."""
        xp = namespace(values)
        stretched = [
            (part_values, component.parameterisation.stretch(part_values))
            for component, part_values in self.split(values)
        ]
        if not self.operators and all(stretch is None for _, stretch in stretched):
            return None
        stretches = [xp.ones_like(part_values) if stretch is None else stretch for part_values, stretch in stretched]
        return xp.concatenate([*stretches, xp.full_like(self.errors(values), 0.5)], axis=-1)

    def stated(self, values: Tensor) -> Tensor:
        """The values on the scales on which their priors are stated."""
        return values if (stretch := self.stretch(values)) is None else values * stretch

    def drawn(self, stated: Tensor) -> Tensor:
        """The values as they are sampled: the inverse of `stated`."""
        return stated if (stretch := self.stretch(stated)) is None else stated / stretch

    @cached_property
    def cells(self) -> Array:
        """Where each of the `margins` goes in a table of the states by the levels of all the tests."""
        sizes = self.latent.sizes
        places = np.arange(self.latent.states * sum(sizes)).reshape(self.latent.states, -1)
        by_test = np.split(places, np.cumsum(sizes)[:-1], axis=1)
        of_tests = (np.hstack([by_test[t] for t in c.tests])[list(c.states)] for c in self.components if c.tests)
        return np.concatenate([np.zeros(0, dtype=int), *(cells.ravel() for cells in of_tests)])

    def margins(self, values: Tensor) -> Tensor:
        """Every P(result | state) that is not known, for a typical subject."""
        by_part = [
            flattened(c.parameterisation.classification(part_values), 2)
            for c, part_values in self.split(values)
            if c.tests
        ]
        return namespace(values).concatenate([values[..., :0], *by_part], axis=-1)

    def classification(self, values: Array) -> list[Array]:
        """The `margins` as a table (..., states, results) for each test, with 0 where the accuracy is known."""
        sizes = self.latent.sizes
        table = np.zeros((*values.shape[:-1], self.latent.states * sum(sizes)))
        table[..., self.cells] = self.margins(values)
        return np.split(split_last(table, self.latent.states, -1), np.cumsum(sizes)[:-1], axis=-1)

    def ordering_margin(self, values: Tensor, prior: Prior) -> Tensor:
        """How much better the tests agree with the states in their order than in the next best."""
        ordering_margins = (self.margins(values)[..., None, :] * prior.contrasts).sum(axis=-1) + prior.offsets
        return ordering_margins[..., 0] if len(self.other_orders) == 1 else ordering_margins.min(axis=-1)

    @cached_property
    def of_tests(self) -> LatentModel:
        """The latent model with only the parts that describe test results, and none that describe the sample."""
        return replace(self.latent, parts=tuple(c.part for c in self.components if not c.part.of_sample))

    def _touching(self, tests: tuple[int, ...]) -> list[int]:
        """The indices of the components that describe any of these tests."""
        return [index for index, component in enumerate(self.components) if set(component.tests) & set(tests)]

    def only(self, tests: tuple[int, ...]) -> "Posterior":
        """The smaller posterior that suffices for `log_results` of rows with just these tests, correctly recorded."""
        components = tuple(self.components[index] for index in self._touching(tests))
        return replace(self, components=components, operators=0)

    def places(self, tests: tuple[int, ...]) -> Array:
        """The indices of the unknowns that `only(tests)` takes."""
        return np.r_[0:0, *(self.slices[index] for index in self._touching(tests))]

    def theta_of_tests(self, values: Tensor, block: Block) -> Tensor:
        """The parameters of the model `of_tests`, at these values."""
        by_part = [
            c.parameterisation.theta(part_values, block)
            for c, part_values in self.split(values)
            if not c.part.of_sample
        ]
        return namespace(values).concatenate([values[..., :0], *by_part], axis=-1)

    def _with_offsets(self, values: Tensor, block: Block, of_sample: bool) -> Block:
        """The block with the offsets of the parts that describe the sample, or else of those that describe tests."""
        by_part = (
            c.parameterisation.offsets(part_values, block)
            for c, part_values in self.split(values)
            if c.part.of_sample == of_sample
        )
        return block | {key: offset for offsets in by_part for key, offset in offsets.items()}

    def _log_joint(self, theta: Tensor, block: Block) -> Tensor:
        """log P(results | state) as (..., states, rows), with any random effect integrated out."""
        model = self.of_tests
        logs = model.log_joint(theta, block)
        return logs if model.nodes == 1 else posterior(model.by_state(logs))[0]

    def _as_recorded(self, values: Tensor, block: Block) -> Tensor:
        """log P(recorded results | state), where a row's operator flips each binary result at their own error rate."""
        xp, errors = namespace(values), self.errors(values)
        by_part = ((c.parameterisation, part_values) for c, part_values in self.split(values) if not c.part.of_sample)
        thetas = [unknowns.misrecorded(unknowns.theta(part_values, block), errors) for unknowns, part_values in by_part]
        if self.latent.known:
            known = flipped(split_last(xp.exp(block["known"]).ravel(), -1, 2), errors, 1)
            known = known.reshape(*errors.shape, self.latent.states, -1)
            # Where the accuracy is not known, both results have a probability of 1, and keep it.
            block = block | {"known": at_least(xp.log(known), IMPOSSIBLE)}
        logs = self._log_joint(xp.concatenate([errors[..., None][..., :0], *thetas], axis=-1), block)
        return (logs * (block["operator"] == np.arange(self.operators)[:, None, None])).sum(axis=-3)

    def log_results(self, values: Tensor, block: Block) -> Tensor:
        """log P(results | state), as (..., states, rows); and `IMPOSSIBLE` for a state that the truth rules out."""
        if "patterns" in block:
            table = {name: column for name, column in block.items() if name != "patterns"} | block["patterns"]
            logs, count = self.log_results(values, table), len(table["status"])
            # A product is quicker to differentiate than picking out is.
            if count <= _FEW_PATTERNS:
                return logs @ (block["pattern"] == np.arange(count)[:, None]).astype(float)
            return logs[..., block["pattern"]]
        if self.operators and "outside" not in block:
            return self._as_recorded(values, block)
        return self._log_joint(self.theta_of_tests(values, block), self._with_offsets(values, block, False))

    def log_prevalences(self, values: Tensor, block: Block) -> Tensor:
        """log P(state | covariates), plus the log-probability of being verified or not if that is modelled."""
        block = self._with_offsets(values, block, True)
        by_part = (
            (c.part, c.parameterisation.theta(part_values, block))
            for c, part_values in self.split(values)
            if c.part.of_sample
        )
        return sum(part.log_prob(theta, block)[..., 0, :] for part, theta in by_part)

    def log_states(self, values: Tensor, block: Block) -> Tensor:
        """log P(state, row given its covariates)."""
        results = self.log_results(values, block)
        return results if "outside" in block else results + self.log_prevalences(values, block)

    def group_likelihood(self, values: Tensor, block: Block) -> tuple[Tensor, GroupLikelihood]:
        """With a `quadrature`: each kind's log-likelihood at effects of 0, and the groups' given their effects."""
        (part, unknowns, *_), of_prevalence = next(self.split(values))
        logliks, risks = posterior(self.log_states(values, block))
        assert isinstance(part, PrevalenceRegression)
        prior, pools = part.of_rows(unknowns.theta(of_prevalence, block), block)
        # The spread is the part's last unknown.
        return logliks, GroupLikelihood(prior, risks, of_prevalence[..., -1], block["members"], pools)


def loglik(model: Posterior, values: Tensor, blocks: Blocks) -> Tensor:
    """The observed-data log-likelihood at these values, including any counts from other studies."""

    def of_block(block: Block, weights: Tensor) -> Tensor:
        if model.quadrature is None or "outside" in block:
            return (posterior(model.log_states(values, block))[0] * weights).sum(axis=-1)
        logliks, groups = model.group_likelihood(values, block)
        return (logliks * weights).sum(axis=-1) + model.quadrature.log_values(groups) @ groups.members.copies

    return total_with_outside(of_block, blocks)


def log_prior(model: Posterior, point: Tensor, prior: Prior) -> Tensor:
    """The log prior density of an unconstrained `point`, up to a constant, with the log-Jacobian of `Posterior.values`.

    With its Jacobian, a Beta(a, b) unknown p gives a log(p) + b log(1 - p). If its prior is stated for s p, where s is
    its stretch, it gives a log(s p) + (b - 1) log(1 - s p) + log(1 - p). A normal or half-normal unknown v gives -(v /
    a)^2 / 2, and the half-normal adds the log-Jacobian of the softplus.
    """
    xp, values, (a, b) = namespace(point), model.values(point), prior.shapes
    log_rest = -xp.logaddexp(point, 0)
    log_probability = point + log_rest
    of_probabilities = a * log_probability + b * log_rest
    if (stretch := model.stretch(values)) is not None:
        stated = xp.where(model.following(BETA), values * stretch, 0)
        of_probabilities += a * xp.log(stretch) + (b - 1) * xp.where(stretch == 1, 0, xp.log1p(-stated) - log_rest)
    of_normals = model.following(HALF_NORMAL) * log_probability - (values / a) ** 2 / 2
    density = xp.where(model.following(BETA), of_probabilities, of_normals).sum(axis=-1)
    if model.has_exponents:
        density += (prior.exponent * xp.log(at_least(model.margins(values), 1e-100))).sum(axis=-1)
    return density


def log_density(model: Posterior, point: Tensor, data: tuple[Blocks, Prior]) -> Tensor:
    """The unnormalised log posterior density of a `point`, less a penalty where the states are out of order.

    The penalty is order_penalty * (sqrt(d^2 + r^2) - r), where d is how far the ordering margin is below 0 and r is
    `_ROUNDED`. It is smooth, so NUTS can follow it. The caller drops the draws that are out of order.
    """
    (blocks, prior), values = data, model.values(point)
    density = loglik(model, values, blocks) + log_prior(model, point, prior)
    if not model.other_orders:
        return density
    beyond = at_least(-model.ordering_margin(values, prior), 0)
    return density - prior.order_penalty * (namespace(point).sqrt(beyond**2 + _ROUNDED**2) - _ROUNDED)
