"""One run of the sampler, and how well it went."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from emdx.control import Control
from emdx.core.arrays import Array, chunks
from emdx.core.progress import progress
from emdx.engine import mcmc_diagnostics
from emdx.engine.compute.backends import CPU, NUMPY, Chosen, choose
from emdx.engine.compute.threads import in_threads
from emdx.engine.quadrature import QuadratureRule
from emdx.estimators.bayes import by_independence, group_integral, sampler
from emdx.estimators.bayes.bayes_model import BayesModel
from emdx.estimators.bayes.by_independence import Attempt
from emdx.estimators.bayes.draws import Draws, by_draw
from emdx.estimators.bayes.monitors import Monitor, Names, monitors, restricted_priors
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sampler import Chains, Report
from emdx.models import posterior

SAMPLERS = ("auto", "nuts")
_MOST_NODES = 164
_ROUGH = 0.1
"""The most that doubling the nodes may change the log-likelihood, as a standard deviation over the trial draws."""
_TRIAL_DRAWS = 20
_MOST_COMPARED = 8000


@dataclass(frozen=True, eq=False)
class Sample:
    """The draws of one run of the sampler, with their MCMC diagnostics.

    Attributes:
        priors: The model and its priors.
        chains: Every chain's draws.
        seed: The seed of the run.
        devices: The devices that were chosen for it.
        direct: Whether the draws are independent ones from a conjugate posterior.
        rough: Whether doubling the quadrature nodes still changed the log-likelihood, at the most nodes allowed.
        block_priors: Draws of each test's accuracy from the prior, if the tests of a block were given priors.
        implied_priors: By name, the Beta shapes of each prior that the correlation family's restriction has moved.
        attempt: What came of the independence sampler, if it was tried.
        quadrature: The rule by which the groups' effects were integrated out while the rest was sampled, if they were.
        unsettled: Whether even the finest such rule was too coarse.
    """

    priors: Priors
    chains: Chains
    seed: int
    devices: Chosen
    direct: bool = False
    rough: bool = False
    block_priors: list[Array] | None = None
    implied_priors: dict[str, tuple[float, float]] = field(default_factory=dict)
    attempt: Attempt | None = None
    quadrature: QuadratureRule | None = None
    unsettled: bool = False

    @property
    def by_independence(self) -> bool:
        """Whether the draws are those of the independence sampler."""
        return self.attempt is not None and self.attempt.chains is not None

    @cached_property
    def monitors(self) -> list[Monitor]:
        return monitors(self.priors, self.chains.values, self.block_priors, self.implied_priors)

    @cached_property
    def shown(self) -> Array:
        """The draws of the monitored parameters, as (chains, draws, monitors)."""
        return np.stack([monitor.draws for monitor in self.monitors], axis=-1)

    @cached_property
    def modes(self) -> Array:
        """For each chain, a label of the posterior mode that it is in."""
        return np.zeros(len(self.shown), dtype=int) if self.direct else mcmc_diagnostics.modes(self.shown)

    @cached_property
    def kept(self) -> Array:
        """A mask of the chains to use: those in the same mode as the chain with the highest mean log density."""
        return self.modes == self.modes[self.chains.log_density.mean(axis=1).argmax()]

    @cached_property
    def deserted(self) -> Array | None:
        """The monitored parameters in a mode where chains started, but which all left in their warm-up; or None."""
        if self.attempt is None or self.attempt.in_modes is None:
            return None
        starts = self.priors.model.posterior.values(self.attempt.in_modes)
        starts = np.column_stack([monitor.draws for monitor in monitors(self.priors, starts, self.block_priors, {})])
        outside = ((starts < self.shown.min(axis=(0, 1))) | (starts > self.shown.max(axis=(0, 1)))).any(axis=1)
        # The chains took turns at the two sides of the valley.
        return next((starts[side::2].mean(axis=0) for side in (0, 1) if outside[side::2].all()), None)

    @property
    def one_mode(self) -> bool:
        """Whether nothing shows that the posterior has a mode which the estimates leave out."""
        return bool(self.kept.all()) and self.deserted is None

    @cached_property
    def estimate(self) -> Draws:
        """The kept chains' draws, pooled.

        With no formula, each also has the populations' proportions, drawn from a Dirichlet with their sizes as shapes.
        """
        model, points = self.priors.model, self.chains.values
        values = (points if self.kept.all() else points[self.kept]).reshape(-1, points.shape[-1])
        sizes = model.study.group_sizes
        proportions = None if model.design else np.random.default_rng([self.seed, 1]).dirichlet(sizes, len(values))
        return Draws(model, values, proportions)

    @cached_property
    def of_monitors(self) -> pd.DataFrame:
        """The R-hat and effective sample size of each monitored parameter, over all the chains."""
        return _r_hat_and_ess([monitor.name for monitor in self.monitors], self.shown)

    @cached_property
    def of_all(self) -> pd.DataFrame:
        """The table `of_monitors`, followed by a row for each group's random effect that was part of the chains."""
        model = self.priors.model
        places = [i for i, unknown in enumerate(model.posterior.unknowns) if unknown.noun == "effect"]
        if self.quadrature or not places:
            return self.of_monitors
        names = Names(model).of_unknowns
        of_effects = _r_hat_and_ess([names[place] for place in places], self.chains.values[..., places])
        return pd.concat([self.of_monitors, of_effects], ignore_index=True)

    def kept_draws(self, monitor: Monitor) -> Array:
        """A monitor's draws from the kept chains, as one vector, thinned if they are very many."""
        draws = monitor.draws[self.kept].ravel()
        return draws[:: max(1, len(draws) // _MOST_COMPARED)]


def _r_hat_and_ess(names: list[str], draws: Array) -> pd.DataFrame:
    """A table of each parameter's R-hat and bulk effective sample size, from draws (chains, draws, parameters)."""
    parts = in_threads(
        lambda part: mcmc_diagnostics.r_hat_and_size(draws[..., part]), chunks(len(names), draws[..., 0].size, 2**16)
    )
    r_hat, size = np.hstack(parts)
    return pd.DataFrame({"parameter": names, "r_hat": r_hat, "ess": np.nan_to_num(size).round().astype(int)})


def logliks(model: BayesModel, values: Array) -> Array:
    """The observed-data log-likelihood at each of the draws `values`, with continuous tests standardised."""
    return by_draw(model, lambda some: posterior.loglik(model.posterior, some, model.observed), values, model.work)


def sampled(priors: Priors, draws: int, seed: int, control: Control, choice: str) -> Sample:
    """Sample the posterior, with `draws` in each chain. A conjugate one is drawn from directly.

    If the `choice` of sampler is "auto", the independence sampler is tried where it suits the model and `control` asks
    for nothing of JAX. NUTS takes over unless its diagnostics are clean.
    """
    if priors.model.integrable and not priors.model.quadrature:
        return _with_effects_integrated(priors, draws, seed, control, choice)
    rng, on_numpy = np.random.default_rng(seed), choose(control) == NUMPY
    devices = Chosen((CPU,)) if on_numpy else _jax_devices(control)
    if (shapes := sampler.conjugate_shapes(priors)) is not None:
        return Sample(priors, sampler.directly(shapes, draws, rng), seed, devices, direct=True)
    with progress("Sampling", control.progress) as report:
        attempt = None
        if choice == "auto" and on_numpy and by_independence.suits(priors.model):
            # On a stream of its own, so that NUTS gives the same draws whether it was chosen or fallen back on.
            attempt = by_independence.attempt(priors, draws, np.random.default_rng([seed, 2]))
        if attempt is not None and attempt.chains is not None:
            sample = Sample(priors, attempt.chains, seed, devices, attempt=attempt)
        else:
            sample = _by_nuts(priors, draws, seed, control, rng, report, attempt)
        return _with_implied_priors(sample, control, rng)


def _with_effects_integrated(priors: Priors, draws: int, seed: int, control: Control, choice: str) -> Sample:
    """Sample all but the groups' effects from their marginal posterior, and then draw the effects given each draw.

    It samples again with a finer quadrature for as long as the draws show that one is needed.
    """
    model = group_integral.at_first(priors, seed)
    while True:
        sample = sampled(replace(priors, model=model), draws, seed, control, choice)
        model = sample.priors.model
        finer, settled = group_integral.refined(model, sample.chains.values)
        if finer is None:
            break
        model = finer
    with progress("Drawing the groups' effects", control.progress):
        chains = group_integral.with_effects(model, sample.chains, seed)
    if (attempt := sample.attempt) is not None and attempt.in_modes is not None:
        attempt = attempt._replace(in_modes=group_integral.widened(model, attempt.in_modes))
    whole = replace(priors, model=replace(priors.model, nodes=model.nodes))
    return replace(
        sample, priors=whole, chains=chains, attempt=attempt, quadrature=model.quadrature, unsettled=not settled
    )


def _jax_devices(control: Control) -> Chosen:
    from emdx.engine.compute.devices import for_table

    return for_table(control.devices)


def _by_nuts(
    priors: Priors,
    draws: int,
    seed: int,
    control: Control,
    rng: np.random.Generator,
    report: Report,
    attempt: Attempt | None,
) -> Sample:
    """The sample by NUTS, which starts in any modes that the `attempt` of the independence sampler found.

    With a subject's random effect, it samples again on twice the quadrature nodes for as long as that would move the
    posterior, up to `_MOST_NODES`.
    """
    from emdx.estimators.bayes import by_nuts

    devices, starts = _jax_devices(control), None if attempt is None else attempt.in_modes
    while True:
        chains = by_nuts.chains(priors, draws, rng, devices.names, report, starts)
        finer = replace(priors.model, nodes=2 * priors.model.nodes)
        rough = _is_rough(priors.model, finer, chains.values)
        if not rough or finer.nodes > _MOST_NODES:
            return Sample(priors, chains, seed, devices, rough=rough, attempt=attempt)
        priors = replace(priors, model=finer)


def _with_implied_priors(sample: Sample, control: Control, rng: np.random.Generator) -> Sample:
    """The sample with the marginal priors that result where the given priors interact, found by sampling the prior.

    They interact among the tests of a block, and in the correlation family.
    """
    priors = sample.priors
    has_exponents, restricted = priors.prior.exponent.any(), priors.model.family == "correlation"
    if not (has_exponents or restricted):
        return sample
    if (values := by_independence.from_the_prior(priors, rng) if sample.by_independence else None) is None:
        from emdx.estimators.bayes import by_nuts

        values = by_nuts.from_the_prior(priors, rng, _jax_devices(control).names)
    return replace(
        sample,
        block_priors=priors.model.posterior.classification(values) if has_exponents else None,
        implied_priors=restricted_priors(priors, values) if restricted else {},
    )


def _is_rough(model: BayesModel, finer: BayesModel, points: Array) -> bool:
    """Whether the quadrature is too coarse: the `finer` model shifts the log-likelihood unevenly over some draws.

    A shift that is the same for every draw would leave the posterior as it is, so its standard deviation is judged.
    """
    if not model.specification.has_effect:
        return False
    values = points.reshape(-1, points.shape[-1])
    trial_draws = values[:: len(values) // _TRIAL_DRAWS]
    return bool((logliks(finer, trial_draws) - logliks(model, trial_draws)).std() > _ROUGH)
