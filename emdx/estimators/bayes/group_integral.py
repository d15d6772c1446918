"""Which quadrature integrates a posterior's group effects out, and the draws of those effects afterwards.

A sampler needs one fixed rule. The quickest is taken that agrees with adaptive quadrature on as many nodes as settle
it. In small groups that is often the ordinary rule, whose nodes all the groups share.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import Array, chunks
from emdx.engine import effect_draws, quadrature
from emdx.engine.compute.blocks import Blocks
from emdx.engine.compute.threads import in_threads
from emdx.engine.quadrature import NODE_COUNTS, QuadratureRule
from emdx.estimators.bayes import by_independence
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sampler import Chains, fairly_good_tests
from emdx.models import posterior
from emdx.models.group_prevalence import GroupLikelihood

_EXPECTED_SD = 1.5
_FIRST_ERROR = 0.02
"""The error in the log-likelihood that is allowed at a first guess, for up to 100 groups."""
_UNEVEN = 0.03
"""The most that the error may vary over the draws, as a standard deviation. A constant one would do no harm."""
_FAR_OFF = 1.0
_SETTLED = 1e-3
_TRIAL_DRAWS = 24
_AT_ONCE = 2**16
"""About how many rows' work a chunk of draws takes."""


def at_first(priors: Priors, seed: int) -> BayesModel:
    """The model with its effects integrated out, by the quickest rule that suits the posterior near its mode."""
    model = _for_a_guess(priors.model)
    if not by_independence.suits(model):
        return model
    near = by_independence.near_the_modes(replace(priors, model=model), _TRIAL_DRAWS, np.random.default_rng([seed, 4]))
    return model if near is None else replace(model, quadrature=_Trial.at(model, near).first_good(_rules(model)))


def _for_a_guess(model: BayesModel) -> BayesModel:
    """The same, by a rule that suits fairly good tests and a wide spread."""
    model = replace(model, quadrature=QuadratureRule(NODE_COUNTS[0]))
    guess = fairly_good_tests(model)
    guess[_first_effect(model) - 1] = _EXPECTED_SD
    groups = _likelihoods(model, guess[None])
    exact, copies = _exactly(groups)[0], groups.members.copies
    allowed = _FIRST_ERROR * max(np.sqrt(copies.sum() / 100), 1)
    rules = _rules(model)
    enough = (rule for rule in rules if (np.abs(rule.log_values(groups) - exact) @ copies).item() < allowed)
    return replace(model, quadrature=next(enough, rules[-1]))


class _Trial(NamedTuple):
    """The groups' `likelihoods` at some draws, their `exact` log integrals, and whether all of those `settled`."""

    likelihoods: list[GroupLikelihood]
    exact: Array
    settled: bool

    @classmethod
    def at(cls, model: BayesModel, draws: Array) -> "_Trial":
        values = draws.reshape(-1, draws.shape[-1])
        likelihoods = [_likelihoods(model, point) for point in values[:: max(len(values) // _TRIAL_DRAWS, 1)]]
        exact, settled = zip(*map(_exactly, likelihoods), strict=True)
        return cls(likelihoods, np.array(exact), all(settled))

    def passes(self, rule: QuadratureRule, uneven: float) -> bool:
        found = np.array([rule.log_values(groups) for groups in self.likelihoods])
        errors = (found - self.exact) @ self.likelihoods[0].members.copies
        return bool(errors.std() < uneven and abs(errors.mean()) < _FAR_OFF)

    def first_good(self, rules: list[QuadratureRule]) -> QuadratureRule:
        """The first of the `rules` that passes with room to spare, or else the last."""
        return next((rule for rule in rules if self.passes(rule, _UNEVEN / 4)), rules[-1])


def refined(model: BayesModel, draws: Array) -> tuple[BayesModel | None, bool]:
    """The model with a finer rule if these `draws` need one and there is one, or None; and whether it sufficed."""
    trial, rules, rule = _Trial.at(model, draws), _rules(model), model.quadrature
    assert rule is not None
    if trial.passes(rule, _UNEVEN) or rule == rules[-1]:
        return None, trial.settled
    return replace(model, quadrature=trial.first_good(rules[rules.index(rule) + 1 :])), False


def _rules(model: BayesModel) -> list[QuadratureRule]:
    """The rules to try, from the quickest to the finest."""
    kinds = (True,) if model.in_groups.distinct.table is None else (True, False)
    *others, finest = (QuadratureRule(nodes, adaptive) for nodes in NODE_COUNTS for adaptive in kinds[::-1])
    return [*sorted(others, key=model.in_groups.work), finest]


def _likelihoods(model: BayesModel, values: Array) -> GroupLikelihood:
    return model.posterior.group_likelihood(values, model.observed.block(0))[1]


def _exactly(groups: GroupLikelihood) -> tuple[Array, bool]:
    """The logarithms of the groups' integrals, on as many nodes as settle them; and whether any number did."""
    integral, settled = quadrature.settled(groups, groups.members.copies, _SETTLED)
    return integral.log_value, bool(settled.all())


def _first_effect(model: BayesModel) -> int:
    """Where the effects go among the unknowns: after the spread, which is the last of the prevalence's."""
    return model.posterior.slices[0].stop


def widened(model: BayesModel, points: Array) -> Array:
    """The `points` (..., unknowns) of a model whose effects are integrated out, with a 0 for each effect."""
    place, groups = _first_effect(model), len(model.in_groups.alike)
    wide = np.zeros((*points.shape[:-1], points.shape[-1] + groups))
    wide[..., :place], wide[..., place + groups :] = points[..., :place], points[..., place:]
    return wide


def with_effects(model: BayesModel, chains: Chains, seed: int) -> Chains:
    """The chains with each group's effect drawn given each draw. The log-likelihood is then given the effects too."""
    rule, in_groups, place = model.quadrature, model.in_groups, _first_effect(model)
    assert rule is not None
    given, blocks = chains.values.reshape(-1, chains.values.shape[-1]), model.observed
    values, loglik = widened(model, given), np.empty(len(given))

    def fill(part: slice) -> None:
        with np.errstate(all="ignore"):
            logliks, groups = model.posterior.group_likelihood(given[part], blocks.block(0))
            every = in_groups.alike, groups._replace(members=in_groups.every)
            effects, logs = effect_draws.drawn(groups, rule, np.random.default_rng([seed, 3, part.start]), every)
            values[part, place : place + len(in_groups.alike)] = effects[:, 0]
            loglik[part] = logliks @ blocks.weights[0] + logs.sum(axis=-1) + _outside(model, given[part], blocks)

    in_threads(fill, chunks(len(given), in_groups.work(rule) + len(in_groups.every.group), _AT_ONCE))
    shape = chains.loglik.shape
    return chains._replace(values=values.reshape(*shape, -1), loglik=loglik.reshape(shape))


def _outside(model: BayesModel, values: Array, blocks: Blocks) -> Array | float:
    """The log-likelihood of any validation counts."""
    return 0.0 if blocks.outside is None else posterior.loglik(model.posterior, values, blocks.outside)
