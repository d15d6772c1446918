"""Draws from the posterior by the independence sampler, on NumPy, where it suits the model and passes its checks."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, logit, polygamma

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Blocks
from emdx.engine.independence import chains as independence
from emdx.engine.independence.chains import Effort
from emdx.engine.independence.local_modes import Target, local_modes
from emdx.engine.independence.t_mixture import TMixture
from emdx.engine.mcmc_diagnostics import CHAINS, beyond_a_valley
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.draws import by_draw
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sampler import Chains, fairly_good_tests, weightless
from emdx.models import posterior
from emdx.models.parameterisation import BETA, HALF_NORMAL
from emdx.models.posterior import Posterior

MOST_UNKNOWNS = 25
"""With more, few proposals are ever accepted."""
_POINTS_AN_UNKNOWN = 150
_LEAST_POINTS = 1000
_COSTLY_ROWS = 300
"""With more distinct rows, evaluating the density takes most of the time, so there is one run, with half the work."""
_PRIOR_DRAWS = 2000
_LOGIT_BY_PROBIT = 1.6
_STIFFNESS = 2.0
_NEAR_THE_GUESS = 0.3


class Attempt(NamedTuple):
    """What came of trying the sampler.

    Attributes:
        chains: The draws, or None if they were not clean.
        thinning: The proposals made for each draw.
        checks: The run's diagnostics, if it got so far.
        in_modes: If it found separate modes, a start in one or the other for each chain of NUTS.
    """

    chains: Chains | None = None
    thinning: int = 0
    checks: independence.Checks | None = None
    in_modes: Array | None = None


def suits(model: BayesModel) -> bool:
    """Whether it is worth trying. Sampled random effects make funnels and ridges that no small mixture follows."""
    with_effects = (model.effects and not model.quadrature) or model.specification.has_effect
    return len(model.posterior.unknowns) <= MOST_UNKNOWNS and not with_effects


def attempt(priors: Priors, draws: int, rng: np.random.Generator) -> Attempt:
    """Sample the posterior with the states in order.

    Separate modes are left to NUTS, whose chains are started in them, so that they warn of them.
    """
    model, checks = priors.model.posterior, None
    for run in _runs(priors, priors.model.observed, bool(model.other_orders), draws, rng):
        (points, log_jacobian), checks = _unwarped(model, run.points), run.checks
        # Where a chain was stuck, its repeats would look like a mode.
        distinct = points.reshape(-1, points.shape[-1])[np.unique(run.log_density, return_index=True)[1]]
        if (upper := beyond_a_valley(distinct)).any():
            starts = [rng.choice(distinct[upper == chain % 2]) for chain in range(CHAINS)]
            return Attempt(checks=checks, in_modes=np.array(starts))
        if checks.clean:
            points, log_density = points[:, :draws], (run.log_density - log_jacobian)[:, :draws]
            loglik = log_density - posterior.log_prior(model, points, priors.prior)
            chains = Chains(model.values(points), np.zeros(loglik.shape, dtype=bool), log_density, loglik)
            return Attempt(chains, run.thinning, checks)
    return Attempt(checks=checks)


def from_the_prior(priors: Priors, rng: np.random.Generator) -> Array | None:
    """Draws (draws, unknowns) from the prior, with the states in any order; None if they were not clean."""
    model, no_data = priors.model.posterior, weightless(priors.model.observed.chosen(slice(1)))
    for run in _runs(priors, no_data, False, _PRIOR_DRAWS, rng):
        if run.checks.clean:
            return np.vstack(model.values(_unwarped(model, run.points)[0]))
    return None


def _runs(
    priors: Priors, blocks: Blocks, ordered: bool, draws: int, rng: np.random.Generator
) -> Iterator[independence.Run]:
    """Yield a run; and if another is asked for, with few rows, a longer one that still takes less time than NUTS."""
    points = max(_POINTS_AN_UNKNOWN * len(priors.model.posterior.unknowns), _LEAST_POINTS)
    efforts = [Effort(points, starts=5, worth=2), Effort(4 * points, starts=16, worth=3)]
    if priors.model.work > _COSTLY_ROWS:
        efforts = [Effort(points // 2, starts=3, worth=1.25)]
    target = _target(priors, blocks, ordered)
    for effort in efforts:
        if run := independence.run(target, draws, effort, rng):
            yield run


def _target(priors: Priors, blocks: Blocks, ordered: bool) -> Target:
    log_density = partial(_log_density, priors, blocks, ordered)
    return Target(partial(log_density, False), partial(log_density, True), _vague(priors), _elsewhere(priors.model))


def near_the_modes(priors: Priors, count: int, rng: np.random.Generator) -> Array | None:
    """So many rough draws (count, unknowns) around where one climb from fairly good tests ends; None if it fails."""
    model = priors.model.posterior
    target = _target(priors, priors.model.observed, bool(model.other_orders))
    modes = local_modes(target._replace(vague=target.elsewhere[0], elsewhere=()), 1, rng)
    return None if modes is None else model.values(_unwarped(model, modes.draw(count, rng))[0])


def _unwarped(model: Posterior, warped: Array) -> tuple[Array, Array]:
    """The posterior's own points, and the log-Jacobian, at points on the scale that this sampler moves on.

    A logit is z sqrt(1.6^2 + z^2 / 4), which makes z nearly a probit. A Beta's tails are then normal, and no longer
    exponential, so a few components can follow a posterior that reaches 0 or 1.
    """
    is_beta, slope = model.following(BETA), np.sqrt(_LOGIT_BY_PROBIT**2 + warped**2 / 4)
    return np.where(is_beta, warped * slope, warped), np.log(slope + warped**2 / (4 * slope)) @ is_beta


def _warped(logits: Array) -> Array:
    """The inverse of `_unwarped` for a logit."""
    return np.sign(logits) * np.sqrt(2 * (np.hypot(_LOGIT_BY_PROBIT**2, logits) - _LOGIT_BY_PROBIT**2))


def _log_density(priors: Priors, blocks: Blocks, ordered: bool, smoothed: bool, warped: Array) -> Array:
    """The log density of a batch of warped points.

    If `ordered`, it is -inf where the states are out of order; or if `smoothed` too, it falls away there as a normal.
    """
    model, prior = priors.model.posterior, priors.prior
    # It grows as the pull of the data and the priors does, so that no study can climb through it.
    stiffness = _STIFFNESS * (priors.model.study.subjects + prior.shapes[:, model.following(BETA)].sum())

    def of_some(some: Array) -> Array:
        points, log_jacobian = _unwarped(model, some)
        density = posterior.log_density(model, points, (blocks, prior)) + log_jacobian
        if ordered:
            margin = model.ordering_margin(model.values(points), prior)
            density -= np.where(margin > 0, 0, stiffness * margin**2 / 2 if smoothed else np.inf)
        return np.where(np.isfinite(density), density, -np.inf)

    rows = priors.model.work if priors.model.quadrature else blocks.weights.shape[1]
    return by_draw(priors.model, of_some, warped, rows)


def _vague(priors: Priors) -> TMixture:
    """A t density on the warped scale, with about the centre and the spread of each unknown's prior.

    The logit of a Beta(a, b) has mean digamma(a) - digamma(b), and variance trigamma(a) + trigamma(b).
    """
    model, (a, b) = priors.model.posterior, priors.prior.shapes
    of_logits = digamma(a) - digamma(b) + np.sqrt(polygamma(1, a) + polygamma(1, b)) * np.array([[-1], [1]])
    of_others = (a + model.following(HALF_NORMAL)) * np.array([[-1], [1]])
    low, high = np.where(model.following(BETA), _warped(of_logits), of_others)
    return TMixture.independent((low + high) / 2, (high - low) / 2)


def _elsewhere(model: BayesModel) -> tuple[TMixture, TMixture]:
    """Two densities that ignore the priors: a narrow one where the tests are fairly good, and a wide one about 0.

    Under a firm prior that the data contradict, every climb from the prior can end in the same lesser mode.
    """
    guess, is_beta = fairly_good_tests(model), model.posterior.following(BETA)
    centre, ones = np.where(is_beta, _warped(logit(guess.clip(0.01, 0.99))), guess), np.ones(len(guess))
    return TMixture.independent(centre, _NEAR_THE_GUESS * ones), TMixture.independent(0 * ones, ones)
