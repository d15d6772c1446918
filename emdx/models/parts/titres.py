"""A titre in serial dilutions: a log-normal value of which only the step is seen, so that it is interval-censored.

A block's `values` hold the middle of each step, and its `steps` half the step's width, or 0 for any other cell. The
rows that make a table have no steps, so the measures are those of the underlying value.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from emdx.core.arrays import MISSING
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, log_ndtr, namespace
from emdx.models import normal
from emdx.models.parts.continuous import Normal


class InSteps(NamedTuple):
    """The fields of `normal.Inferred`, and each row's derivatives that a step does not share with a point or a tail."""

    mean: Tensor
    settled: Tensor
    by_log_sd: Tensor
    bend: Tensor
    twice_by_log_sd: Tensor


def log_between(z: Tensor, half_width: Tensor) -> Tensor:
    """log P(|Z - z| < half_width) for a standard normal Z. It is worked out in the lower tail, to keep its digits."""
    xp = namespace(z)
    centre = xp.where(z.real > 0, -z, z)
    upper, lower = log_ndtr(centre + half_width), log_ndtr(centre - half_width)
    return upper + xp.log(-xp.expm1(lower - upper))


@dataclass(frozen=True)
class Titre(Normal):
    """One log-normal test whose results are steps. Its censored cells are as for any `Normal`."""

    def _half_widths(self, theta: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """Which cells are steps; and half of each one's width in standard deviations, with a stand-in for the rest."""
        steps, xp = self._of_tests(block, "steps"), namespace(theta)
        return (steps > 0) * 1.0, (steps + (steps == 0)) * xp.exp(-self._log_sds(theta))[..., None]

    def _without_steps(self, block: Block) -> Block:
        """The block with each step made missing, which leaves the censored cells."""
        results, steps = block["results"], block["steps"]
        return {**block, "results": namespace(steps).where(steps > 0, MISSING, results[: len(steps)])}

    def _log_prob(self, theta: Tensor, block: Block, residuals: Tensor) -> Tensor:
        if "steps" not in block:
            return super()._log_prob(theta, block, residuals)
        is_step, half_width = self._half_widths(theta, block)
        z = residuals * namespace(theta).exp(-self._log_sds(theta))[..., None]
        return is_step * log_between(z, half_width) + super()._log_prob(theta, self._without_steps(block), residuals)

    def _standard(self, theta: Tensor, block: Block) -> tuple[Tensor, Tensor, Any]:
        """As `Normal._standard`, with the moments of a normal that is truncated to the step from a to b.

        All follow from g_k = (a^k phi(a) - b^k phi(b)) / (Phi(b) - Phi(a)). The mean is g_0, and the variance is
        1 + g_1 - g_0^2.
        """
        if "steps" not in block:
            return super()._standard(theta, block)
        inverse_sd, z, tail = super()._standard(theta, self._without_steps(block))
        is_step, half_width = self._half_widths(theta, block)
        a, b, log_mass = z - half_width, z + half_width, log_between(z, half_width)
        at_a, at_b = (is_step * namespace(z).exp(normal.log_density(end) - log_mass) for end in (a, b))
        g0, g1, g2, g3 = at_a - at_b, a * at_a - b * at_b, a**2 * at_a - b**2 * at_b, a**3 * at_a - b**3 * at_b
        tail_bend = tail.mean + z * tail.settled
        value = InSteps(
            mean=tail.mean + g0,
            settled=tail.settled + g0**2 - g1,
            by_log_sd=z * tail.mean + g1,
            bend=tail_bend + g0 - g2 + g0 * g1,
            twice_by_log_sd=z * tail_bend + g1 - g3 + g1**2,
        )
        return inverse_sd, z, value

    def _by_log_sd(self, z: Tensor, value: Any, block: Block) -> Tensor:
        return value.by_log_sd if isinstance(value, InSteps) else super()._by_log_sd(z, value, block)

    def _bends(self, z: Tensor, value: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(value, InSteps):
            return super()._bends(z, value, weights)
        return weights * value.bend, weights @ value.twice_by_log_sd.mT
