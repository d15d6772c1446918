"""Draws from the posterior by NUTS. Importing this module imports JAX."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.special import logit

from emdx.core.arrays import Array
from emdx.engine import nuts
from emdx.engine.compute.blocks import Blocks
from emdx.engine.mcmc_diagnostics import CHAINS
from emdx.errors import DataError
from emdx.estimators.bayes import group_centring
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sampler import Chains, Report, fairly_good_tests, weightless
from emdx.models import centring, posterior
from emdx.models.centring import Centring
from emdx.models.parameterisation import BETA, HALF_NORMAL
from emdx.models.posterior import Posterior, Prior

_ACCEPTANCES = (0.8, 0.95, 0.99)
"""Target acceptance rates for NUTS. Each is tried only if the one before gave a divergent draw."""
_PILOT_ACCEPTANCE = 0.5
"""A pilot need only reach the posterior, so its steps are long, and it may diverge."""
_WARM_UP_DEPTH = 6
"""With groups' effects, trees are kept short in the warm-up. Until the scales are learnt, long ones gain little."""
_ORDER_PENALTIES = (50.0, 500.0, 5000.0)
"""Slopes of the penalty on states out of order. Each is tried only if the one before left too few draws in order."""
_BURST_ALLOWANCE = 4
"""After its warm-up, a run may make this many times the bursts that would suffice if every draw were in order."""
_GUESS_WEIGHT = 4
"""The weight, in pseudo-observations, of the guess of fairly good tests beside the prior, in a starting point."""


def _starts(priors: Priors, rng: np.random.Generator) -> Array:
    """Random starts (chains, unknowns) on the unconstrained scale, about a guess that the tests are fairly good.

    A probability with a Beta(a, b) prior is centred on (a + w guess) / (a + b + w), where w is `_GUESS_WEIGHT`.
    A scale is centred on half of the smaller of 1 and its prior's scale. Uniform jitter is then added.
    """
    model, (a, b), guessed = priors.model.posterior, priors.prior.shapes, fairly_good_tests(priors.model)
    probabilities = logit((a + _GUESS_WEIGHT * guessed * model.following(BETA)) / (a + b + _GUESS_WEIGHT))
    # The inverse of the softplus, which takes the sampler's point to a scale.
    scales = np.log(np.expm1(np.minimum(a, 1) / 2))
    centres = np.select([model.following(BETA), model.following(HALF_NORMAL)], [probabilities, scales], guessed)
    reach = np.where(model.following(BETA), 0.8, 0.3 * np.minimum(a, 1))
    return centres + reach * rng.uniform(-1, 1, (CHAINS, len(centres)))


def chains(
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    devices: tuple[str, ...],
    report: Report,
    starts: Array | None = None,
) -> Chains:
    """Sample the posterior by NUTS, with the states kept in order so that their labels cannot switch.

    Draws with the states out of order are left out, which restricts the posterior exactly. The run starts again with a
    steeper order penalty if too many were, and with a higher target acceptance rate if a draw diverged. The chains
    have random `starts`, unless those are given.
    """
    model, blocks = priors.model.posterior, priors.model.observed
    acceptances, order_penalties = list(_ACCEPTANCES), list(_ORDER_PENALTIES)
    if centrings := group_centring.non_centred(priors.model):
        centrings, starts = _piloted(priors, centrings, rng, devices)
        # The spread of a few groups makes a funnel on any scale, in which longer steps nearly always diverge.
        acceptances.pop(0)
    while order_penalties:
        prior = priors.prior._replace(order_penalty=np.array(order_penalties[0]))
        points = _starts(priors, rng) if starts is None else starts
        bursts = _bursts(model, (blocks, prior, centrings), points, acceptances[0], rng, devices)
        found = _in_order(model, prior, bursts, draws, len(acceptances) > 1, report)
        if found is None:
            order_penalties.pop(0)
        elif found.diverging.any() and len(acceptances) > 1:
            acceptances.pop(0)
        else:
            return found
    raise DataError(
        "The priors and the data insist that the tests are more often wrong than right, so the states cannot be kept "
        "in order. Check which result is positive, and that no prior has its two shapes swapped."
    )


def _bursts(
    model: Posterior,
    data: tuple[Blocks, Prior, list[Centring]],
    starts: Array,
    acceptance: float,
    rng: np.random.Generator,
    devices: tuple[str, ...],
) -> Iterator[nuts.Burst]:
    """`nuts.bursts`, with the points and their density on the posterior's own scale."""
    depth = _WARM_UP_DEPTH if data[2] else nuts.DEPTH
    for burst in nuts.bursts(centring.log_density, model, data, starts, acceptance, rng, devices, depth):
        with np.errstate(all="ignore"):
            points, log_jacobian, _ = centring.uncentred(model, burst.points, data[0].shared, data[2])
        yield burst._replace(points=points, log_density=burst.log_density - log_jacobian)


def _piloted(
    priors: Priors, plain: list[Centring], rng: np.random.Generator, devices: tuple[str, ...]
) -> tuple[list[Centring], Array]:
    """The centring of the groups' effects, and each chain's start, from one burst of non-centred warm-up."""
    data = priors.model.observed, priors.prior._replace(order_penalty=np.array(_ORDER_PENALTIES[0])), plain
    burst = next(_bursts(priors.model.posterior, data, _starts(priors, rng), _PILOT_ACCEPTANCE, rng, devices))
    late = burst.points[:, -1 : nuts.BURST // 2 : -50]
    centrings = group_centring.fitted(priors.model, plain, late.reshape(-1, late.shape[-1]))
    starts = burst.points[:, -1].copy()
    for term, placed in zip(centring.terms_of(priors.model.posterior), centrings, strict=True):
        # On the new scale, 0 is the mean given the rest.
        starts[:, term.effects] *= placed.precision.ravel() == 0
    return centrings, starts


def _in_order(
    model: Posterior, prior: Prior, bursts: Iterator[nuts.Burst], draws: int, stop_at_divergence: bool, report: Report
) -> Chains | None:
    """Collect `draws` draws with the states in order for each chain, after the warm-up; None if too few are in order.

    If `stop_at_divergence`, it stops at the first burst after the warm-up that has a divergent draw, and returns
    just that burst.
    """
    warm_up, needed = nuts.WARM_UP // nuts.BURST, -(-draws // nuts.BURST)
    kept: list[list[Chains]] = [[] for _ in range(CHAINS)]
    for done, drawn in enumerate(islice(bursts, warm_up + _BURST_ALLOWANCE * needed), 1):
        report(min(done / (warm_up + needed), 1))
        if done <= warm_up:
            continue
        loglik = drawn.log_density - posterior.log_prior(model, drawn.points, prior)
        burst = Chains(model.values(drawn.points), drawn.diverging, drawn.log_density, loglik)
        right = model.ordering_margin(burst.values, prior) > 0 if model.other_orders else np.ones_like(burst.diverging)
        if stop_at_divergence and burst.diverging.any():
            return burst
        for chain, pieces in enumerate(kept):
            pieces.append(Chains(*(column[chain, right[chain]] for column in burst)))
        if all(sum(len(piece.diverging) for piece in pieces) >= draws for pieces in kept):
            by_chain = [[np.concatenate(column)[:draws] for column in zip(*pieces, strict=True)] for pieces in kept]
            return Chains(*map(np.array, zip(*by_chain, strict=True)))
    return None


def from_the_prior(priors: Priors, rng: np.random.Generator, devices: tuple[str, ...]) -> Array:
    """Draws (draws, unknowns) from the prior, with no constraint on the order of the states.

    NUTS is run on the same rows with weights of 0, so that the sampler need not be compiled again.
    """
    model = priors.model.posterior
    data = weightless(priors.model.observed), priors.prior, group_centring.non_centred(priors.model)
    bursts = _bursts(model, data, _starts(priors, rng), _ACCEPTANCES[1], rng, devices)
    warm_up = nuts.WARM_UP // nuts.BURST
    return np.vstack([chain for burst in islice(bursts, warm_up, 3 * warm_up) for chain in model.values(burst.points)])
