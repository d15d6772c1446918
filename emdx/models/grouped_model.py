"""A latent model of two states in which each group has a normal effect on the logit of prevalence.

The effect is one more piece of missing data, which all the members of a group share. So each block holds whole groups.
Beside the usual columns it has each row's "member", the number of its group within the block, and its "count" of
subjects. A row's weight is that count times the number of copies of its group. "slots" is as long as the most groups in
a block.

Arrays with a value for each node and row are (..., nodes, rows).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emdx.engine import quadrature
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, block_diagonal, is_numpy, merged, namespace, short_sum, sum_by
from emdx.engine.model import posterior
from emdx.engine.quadrature import Integral
from emdx.engine.space import Coordinates
from emdx.models.group_prevalence import GroupLikelihood, Members, sd_at, tilted
from emdx.models.latent_model import LatentModel
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.pools import Link

LARGEST_SD = 15.0
"""Beyond it a group's prevalence is all but a step in its effect, which no number of nodes integrates."""
_SETTLED = 1e-5
"""The most that the last nodes may change the log-likelihood, over the square root of the number of groups."""
_LEAST_CORRELATION = 1e-8
"""Derivatives by the correlation divide by the standard deviation, so on the boundary they are taken here."""


class Imputed(NamedTuple):
    """The E-step of one block.

    Attributes:
        loglik: The block's log-likelihood, with the effects integrated out.
        groups: The groups' likelihoods given their effects.
        integral: Their posteriors, on the nodes.
        settled: Whether the last nodes that were added hardly changed the log-likelihood.
        within: P(node of a subject's own effect | state, results), as (..., 2, those nodes, rows).
    """

    loglik: Any
    groups: GroupLikelihood
    integral: Integral
    settled: Any
    within: Any

    def of_rows(self, of_groups: Tensor) -> Tensor:
        return self.groups.members.of_entries(of_groups)


class AtNodes(NamedTuple):
    """For each node and row: its group's `probabilities` and `effects` z, and then its two states' probabilities.

    `p0` and `p1` are given the row's covariates, and `r0` and `r1` given its results too. A pool has a `link`.
    """

    probabilities: Any
    effects: Any
    p0: Any
    p1: Any
    r0: Any
    r1: Any
    link: Link | None

    @classmethod
    def of(cls, imputed: Imputed) -> "AtNodes":
        groups, (_, effects, probabilities) = imputed.groups, imputed.integral
        odds = imputed.of_rows(groups.odds_ratios(effects))
        link = groups.pools and groups.pools.link(odds)
        odds = link.odds_ratio if link else odds
        of_group = imputed.of_rows(probabilities), imputed.of_rows(effects[..., 0, :, :])
        return cls(*of_group, *tilted(groups.prior, odds), *tilted(groups.risks, odds), link)

    def mean(self, values: Tensor) -> Tensor:
        """Each row's posterior mean (..., 1, rows) of these values."""
        return np.einsum("...kr,...kr->...r", self.probabilities, values)[..., None, :]

    def deviations(self, healthy: Tensor, diseased: Tensor) -> Tensor:
        """The probability of disease less its posterior mean, without the rounding of a subtraction near 1."""
        return diseased * self.mean(healthy) - healthy * self.mean(diseased)

    def residuals(self) -> Tensor:
        """`r1` less `p1`, without the rounding of a subtraction near 1."""
        return self.r1 * self.p0 - self.r0 * self.p1

    def chained(self, values: Tensor, times: int = 1) -> Tensor:
        """Derivatives that were taken so many `times` by a row's logit, as derivatives by its individuals' logit."""
        return values * self.link.slope**times if self.link else values

    def risks(self) -> Tensor:
        """P(state | all the group's results), as (..., 2, rows)."""
        return np.concatenate([self.mean(self.r0), self.mean(self.r1)], axis=-2)


@dataclass(frozen=True)
class GroupedModel(LatentModel):
    """Its first part is a `PrevalenceRegression`, and its last the `GroupSpread`. `log_joint` is for effects of 0.

    NumPy adds nodes until the log-likelihood settles, at every evaluation, and takes at least `group_nodes`. JAX can
    evaluate only the log-likelihood, and takes just so many.
    """

    group_nodes: int = quadrature.NODE_COUNTS[2]
    # With large groups, nearly all of the information on the intercept is missing.
    most_em_steps = 15

    @property
    def row_cost(self) -> int:
        return super().row_cost + self.group_nodes

    @property
    def nodes_in_all(self) -> int:
        return self.nodes * self.group_nodes

    @cached_property
    def of_tests(self) -> LatentModel:
        """The model of P(results | state), whose parameters are at `test_places`."""
        return LatentModel(self.states, self.sizes, self.parts[1:-1], self.known)

    @property
    def prevalence(self) -> PrevalenceRegression:
        return self.find(PrevalenceRegression)[0]

    @property
    def test_places(self) -> slice:
        return slice(self.slices[0].stop, self.slices[-1].start)

    @property
    def correlation_place(self) -> int:
        return self.slices[-1].start

    def sd(self, theta: Tensor) -> Tensor:
        """The standard deviation of the groups' effects."""
        return sd_at(theta[..., self.correlation_place])

    def group_likelihood(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[GroupLikelihood, Tensor, Tensor]:
        """The groups' likelihoods given their effects; each row's log-likelihood at effects of 0; and `within`."""
        xp, coefficients = namespace(theta), theta[..., self.slices[0]]
        of_results = self.of_tests.by_state(self.of_tests.log_joint(theta[..., self.test_places], block))
        of_results, within = posterior(of_results)
        logliks, risks = posterior(of_results + self.prevalence.log_prob(coefficients, block)[..., 0, :])
        totals, sizes = (sum_by(counts, block["member"], len(block["slots"])) for counts in (weights, block["count"]))
        members = Members(block["member"], block["count"], totals / xp.maximum(sizes, 1e-100))
        sd = xp.minimum(self.sd(theta), LARGEST_SD)
        prior, pools = self.prevalence.of_rows(coefficients, block)
        return GroupLikelihood(prior, risks, sd, members, pools), logliks, within

    def imputed(self, theta: Tensor, block: Block, weights: Tensor) -> Imputed:
        groups, logliks, within = self.group_likelihood(theta, block, weights)
        copies, settled = groups.members.copies, np.array(True)
        if is_numpy(theta):
            tolerance = _SETTLED * np.sqrt(copies.sum(axis=-1))
            integral, settled = quadrature.settled(groups, copies, tolerance, self.group_nodes)
        else:
            integral = quadrature.integrated(groups, quadrature.adapted(groups), self.group_nodes)
        loglik = (weights * logliks).sum(axis=-1) + (copies * integral.log_value).sum(axis=-1)
        loglik = namespace(theta).where(self.sd(theta) > LARGEST_SD, -np.inf, loglik)
        return Imputed(loglik, groups, integral, settled, within)

    def block_loglik(self, theta: Tensor, block: Block, weights: Tensor) -> Tensor:
        if "outside" in block:
            return super().block_loglik(theta, block, weights)
        return self.imputed(theta, block, weights).loglik

    def block_e_step(self, theta: Tensor, block: Block, weights: Tensor) -> tuple[Tensor, Any]:
        """The effects u are missing data too, so the M-step is a logistic regression with those as offsets."""
        if "outside" in block:
            return super().block_e_step(theta, block, weights)
        imputed = self.imputed(theta, block, weights)
        nodes, design, weights = AtNodes.of(imputed), self.prevalence.design(block), weights[..., None, :]
        of_prevalence = self.prevalence.gathered(
            (weights * nodes.mean(nodes.chained(nodes.residuals()))) @ design.T,
            _products(design, weights * nodes.mean(nodes.chained(nodes.p0 * nodes.p1, 2)))[..., None, :, :],
        )
        expected = merged((weights * nodes.risks())[..., None, :] * imputed.within)
        of_tests = self.of_tests.statistics(theta[..., self.test_places], block, expected)
        (_, effects, probabilities), copies = imputed.integral, imputed.groups.members.copies
        squares = imputed.groups.sd**2 * (copies * short_sum(probabilities * effects[..., 0, :, :] ** 2)).sum(axis=-1)
        return imputed.loglik, [of_prevalence, *of_tests, np.stack([copies.sum(axis=-1), squares], axis=-1)]

    def off_zero(self, theta: Tensor) -> Tensor:
        """`theta` with a correlation at which derivatives can be taken."""
        raised = np.maximum(_LEAST_CORRELATION - theta[..., self.correlation_place, None], 0)
        return np.concatenate([theta[..., :-2], theta[..., -2:] + raised * [1, -1]], axis=-1)

    def sd_derivatives(self, theta: Tensor, free: Coordinates) -> tuple[Tensor, Tensor]:
        """The first two derivatives of the standard deviation by the last coordinate, which is rho or 1 - rho."""
        correlation = theta[..., self.correlation_place]
        spread = 2 * correlation * (1 - correlation)
        sign = np.where(free.kept[..., -1] == self.correlation_place, 1, -1)
        return sign * self.sd(theta) / spread, self.sd(theta) * (4 * correlation - 1) / spread**2

    def _test_coordinates(self, free: Coordinates) -> Coordinates:
        return free.within(slice(self.slices[0].stop, -1), self.test_places)

    def test_scores(self, theta: Tensor, block: Block, free: Coordinates, imputed: Imputed) -> tuple[Tensor, Tensor]:
        """The tests' scores (..., their coordinates, 2, nodes of a subject's effect, rows), and each state's mean."""
        scores = np.zeros((*theta.shape[:-1], 0, 2, len(block["status"])))
        if self.of_tests.parts:
            scores = self.of_tests.scores(theta[..., self.test_places], block, self._test_coordinates(free))
        scores = self.of_tests.by_state(scores)
        return scores, short_sum(scores * imputed.within[..., None, :, :, :])

    def block_louis(self, theta: Tensor, block: Block, weights: Tensor, free: Coordinates) -> tuple[Tensor, ...]:
        """Louis's identity at two levels, with the states and the standard normal effects z as the missing data.

        The variance of the score is its mean variance over the states given z, plus the variance over z of each
        group's score. They are taken by the standard deviation, which is then the coefficient of z.
        """
        if "outside" in block:
            return super().block_louis(theta, block, weights, free)
        given, theta = theta, self.off_zero(theta)
        imputed = self.imputed(theta, block, weights)
        nodes, design, weights = AtNodes.of(imputed), self.prevalence.design(block), weights[..., None, :]
        scores, by_state = self.test_scores(theta, block, free, imputed)
        contrasts, in_states = by_state[..., 1, :] - by_state[..., 0, :], weights * nodes.risks()
        expected = in_states[..., None, :] * imputed.within

        residuals = nodes.chained(nodes.residuals())
        gradient = np.concatenate(
            [
                (weights * nodes.mean(residuals) * design).sum(axis=-1),
                (in_states[..., None, :, :] * by_state).sum(axis=(-2, -1)),
                (weights * nodes.mean(residuals * nodes.effects)).sum(axis=-1),
            ],
            axis=-1,
        )
        tests = slice(len(design), -1)
        of_prevalence = np.concatenate([design + 0 * weights, 0 * contrasts], axis=-2)
        complete = _with_effect(of_prevalence, nodes, weights, nodes.chained(nodes.p0 * nodes.p1, 2))
        missing = _over_the_states(np.concatenate([design + 0 * weights, contrasts], axis=-2), nodes, weights, tests)
        if self.of_tests.parts:
            at, coordinates = theta[..., self.test_places], self._test_coordinates(free)
            complete[..., tests, tests] = self.of_tests.curvature(at, block, merged(expected), coordinates)
        if self.nodes > 1:
            deviations = (scores - by_state[..., None, :]) * np.sqrt(expected)[..., None, :, :, :]
            missing[..., tests, tests] += _products(deviations.reshape(*deviations.shape[:-3], -1), 1)
        between = group_scores(imputed, nodes, design, contrasts)
        chances = imputed.groups.members.copies[..., None, :] * imputed.integral.probabilities
        missing += _products(between.reshape(*between.shape[:-2], -1), chances.reshape(*chances.shape[:-2], 1, -1))
        return self._by_correlation(given, theta, free, imputed.loglik, gradient, missing - complete, complete, chances)

    def _by_correlation(
        self,
        given: Tensor,
        theta: Tensor,
        free: Coordinates,
        loglik: Tensor,
        gradient: Tensor,
        hessian: Tensor,
        complete: Tensor,
        chances: Tensor,
    ) -> tuple[Tensor, ...]:
        """The results of `block_louis`, from derivatives at `theta` whose last coordinate is the standard deviation."""
        slope, bend = self.sd_derivatives(theta, free)
        loglik = loglik + gradient[..., -1] * np.abs(slope) * (given - theta)[..., self.correlation_place]
        chain = np.ones_like(gradient)
        chain[..., -1] = slope
        hessian = chain[..., None] * hessian * chain[..., None, :]
        hessian[..., -1, -1] += gradient[..., -1] * bend
        # As in `GroupSpread.information`.
        complete = block_diagonal([complete[..., :-1, :-1], chances.sum(axis=(-2, -1), keepdims=True)])
        return loglik, chain * gradient, complete, hessian + complete


def group_scores(imputed: Imputed, nodes: AtNodes, design: Tensor, contrasts: Tensor) -> Tensor:
    """Each group's score given its effect, less its posterior mean, as (..., coordinates, nodes, groups).

    The coordinates are the coefficients, then the tests', then the standard deviation. `contrasts` (..., the tests'
    coordinates, rows) are the derivatives of each row's log likelihood ratio for disease.
    """
    summed, (_, effects, probabilities) = imputed.groups.members.summed, imputed.integral
    of_risks = nodes.deviations(nodes.r0, nodes.r1)[..., None, :, :]
    residuals = nodes.chained(nodes.residuals())
    if nodes.link:
        of_residuals = (residuals - nodes.mean(residuals))[..., None, :, :]
    else:
        of_residuals = of_risks - nodes.deviations(nodes.p0, nodes.p1)[..., None, :, :]
    by_sd = effects[..., 0, :, :] * summed(residuals)
    by_sd -= short_sum(probabilities * by_sd)[..., None, :]
    by_part = summed(of_residuals * design[:, None]), summed(of_risks * contrasts[..., None, :]), by_sd[..., None, :, :]
    return np.concatenate(by_part, axis=-3)


def _products(columns: Tensor, weights: Tensor) -> Tensor:
    """The sum over the rows of weight * x x', where x is a column of (..., coordinates, rows)."""
    return (weights * columns) @ columns.mT


def _over_the_states(columns: Tensor, nodes: AtNodes, weights: Tensor, tests: slice) -> Tensor:
    """The mean variance of the score over the states, given z. The `columns` at `tests` are the tests' contrasts.

    A pool's link has its slope once for each coordinate of a pair that is not a test's. Its bend goes in here too.
    """
    variances = nodes.r0 * nodes.r1
    if nodes.link is None:
        return _with_effect(columns, nodes, weights, variances)
    linked = np.ones(columns.shape[-2] + 1, dtype=int)
    linked[tests] = 0
    by_power = [variances, nodes.chained(variances), nodes.chained(variances, 2) + nodes.residuals() * nodes.link.bend]
    return np.choose(linked[:, None] + linked, [_with_effect(columns, nodes, weights, each) for each in by_power])


def _with_effect(columns: Tensor, nodes: AtNodes, weights: Tensor, variances: Tensor) -> Tensor:
    """The posterior mean of `_products` of the `columns` and z, each row weighted by its `variances` at the nodes."""
    plain, by_effect, by_square = (weights * nodes.mean(variances * nodes.effects**power) for power in range(3))
    across = columns @ by_effect.mT
    return np.block([[_products(columns, plain), across], [across.mT, by_square.sum(axis=-1, keepdims=True)]])
