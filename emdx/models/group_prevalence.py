"""The likelihood of a group, given its random effect on the logit of prevalence.

An effect u multiplies each member's odds of disease by exp(u), and changes nothing else. If p is a subject's
probabilities of the two states at u = 0, and r the same given their results, it multiplies their likelihood by
(r0 + r1 exp(u)) / (p0 + p1 exp(u)). So one integrand serves every model of the tests.

For a pool, p and r are those of the pool's state, and exp(u) becomes the odds ratio that u gives the pool.
"""

from typing import Any, NamedTuple

import numpy as np

from emdx.engine.compute.namespace import Tensor, clipped, namespace, sum_by, times
from emdx.engine.quadrature import Slopes
from emdx.models.pools import Pools

LOGISTIC_VARIANCE = np.pi**2 / 3
_LARGEST_EFFECT = 200


class Members(NamedTuple):
    """Who is in each group, as entries that each hold a `count` of subjects of one kind in one `group`.

    Attributes:
        group: The group of each entry.
        count: Its number of subjects.
        copies: How many times each group counts, as (..., groups).
        kind: Each entry's kind of subject; None if each has its own.
        table: If there are few kinds, the counts again, as (kinds, groups).
    """

    group: Any
    count: Any
    copies: Any
    kind: Any = None
    table: Any = None

    def of_entries(self, of_groups: Tensor) -> Tensor:
        """Each entry's value, from its group's. Indexing would leave NumPy's result in a slow order in memory."""
        return namespace(of_groups).take(of_groups, self.group, axis=-1)

    def summed(self, values: Tensor) -> Tensor:
        """Each group's total (..., groups) over its subjects, of a value for each entry."""
        return sum_by(self.count * values, self.group, self.copies.shape[-1])


class GroupLikelihood(NamedTuple):
    """The `Integrand` for standard normal effects z, with u = `sd` z. It is 1 at z = 0.

    `prior` is p and `risks` is r, each as (..., 2, kinds). `sd` has only the batch axes. The kinds may be
    `pools`.
    """

    prior: Any
    risks: Any
    sd: Any
    members: Members
    pools: Pools | None = None

    @property
    def origin(self) -> Tensor:
        return namespace(self.sd).zeros((*self.sd.shape, 1, self.members.copies.shape[-1]))

    def odds_ratios(self, effects: Tensor) -> Tensor:
        """exp(u) as (..., nodes, groups), from the `effects` (..., 1, nodes, groups)."""
        return namespace(self.sd).exp(clipped(self.sd[..., None, None] * effects[..., 0, :, :], _LARGEST_EFFECT))

    def _of_entries(self) -> tuple[Tensor, Tensor, Pools | None]:
        if (kind := self.members.kind) is None:
            return self.prior, self.risks, self.pools
        xp = namespace(self.sd)
        return (
            xp.take(self.prior, kind, axis=-1),
            xp.take(self.risks, kind, axis=-1),
            self.pools and self.pools.taken(kind),
        )

    def logs(self, effects: Tensor) -> Tensor:
        xp, odds, members = namespace(self.sd), self.odds_ratios(effects), self.members
        if odds.shape[-1] == 1 and members.table is not None:
            # All the groups have the same nodes, so each kind of subject is evaluated once.
            odds = self.pools.link(odds).odds_ratio if self.pools else odds
            return times(xp.log(_total(self.risks, odds) / _total(self.prior, odds)), members.table)
        (prior, risks, pools), odds = self._of_entries(), members.of_entries(odds) if odds.shape[-1] > 1 else odds
        odds = pools.link(odds).odds_ratio if pools else odds
        return members.summed(xp.log(_total(risks, odds) / _total(prior, odds)))

    def slopes(self, effects: Tensor) -> Slopes:
        """With p and r at the effect, the gradient by u is sum(r1 - p1), and the information sum(p0 p1 - r0 r1)."""
        xp, summed, sd = namespace(self.sd), self.members.summed, self.sd[..., None, None]
        odds = self.members.of_entries(self.odds_ratios(effects[..., None, :]))
        prior, risks, pools = self._of_entries()
        link = pools and pools.link(odds)
        odds = link.odds_ratio if link else odds
        of_prior, of_risks = _total(prior, odds), _total(risks, odds)
        p0, r0 = prior[..., :1, :] / of_prior, risks[..., :1, :] / of_risks
        gradient, information = p0 - r0, p0 * (1 - p0) - r0 * (1 - r0)
        if link:
            gradient, information = gradient * link.slope, information * link.slope**2 - gradient * link.bend
        return Slopes(
            value=summed(xp.log(of_risks / of_prior))[..., 0, :],
            gradient=sd * summed(gradient),
            information=(sd**2 * summed(information))[..., None, :],
        )


def _total(probabilities: Tensor, odds_ratios: Tensor) -> Tensor:
    return probabilities[..., :1, :] + probabilities[..., 1:, :] * odds_ratios


def tilted(probabilities: Tensor, odds_ratios: Tensor) -> tuple[Tensor, Tensor]:
    """The two states' `probabilities` (..., 2, rows), each as (..., nodes, rows) once the odds are so multiplied.

    Neither is taken as 1 minus the other, which would round away a small one.
    """
    total = _total(probabilities, odds_ratios)
    return probabilities[..., :1, :] / total, probabilities[..., 1:, :] * odds_ratios / total


def sd_at(correlation: Tensor) -> Tensor:
    """The standard deviation of the effects that give this intraclass correlation, sd^2 / (sd^2 + pi^2 / 3)."""
    with np.errstate(divide="ignore"):
        return (LOGISTIC_VARIANCE * correlation / (1 - correlation)) ** 0.5
