"""Where a posterior's draws came from, in words."""

from typing import NamedTuple

import numpy as np


class Direct(NamedTuple):
    """Independent draws from a conjugate posterior."""


class Independence(NamedTuple):
    """The independence sampler's settings, and the diagnostics that only it has."""

    adaptations: int
    warm_up: int
    thinning: int
    least_tail_ess: int
    pareto_shape: float


class Nuts(NamedTuple):
    """NUTS, which may have been `fallen_back` on, and then started `in_modes` that the independence sampler found."""

    warm_up: int
    fallen_back: bool
    in_modes: bool


Sampler = Direct | Independence | Nuts


class SamplingRecord(NamedTuple):
    """How the MCMC went, for a Bayesian fit's description.

    `kept` chains are in the best mode, and `draws` are per chain. `r_hat` is the largest R-hat, and `least_ess` the
    smallest bulk effective sample size.
    """

    chains: int
    kept: int
    draws: int
    sampler: Sampler
    diverged: int
    r_hat: float
    least_ess: int
    dic: float
    effective_params: float
    seed: int


def shown_r_hat(r_hat: float) -> str:
    """R-hat as text, rounded up to three decimals so that one just over a limit does not look equal to it."""
    return f"{np.ceil(1000 * r_hat) / 1000:.3f}"


def _source(record: SamplingRecord) -> str:
    """A phrase for where the draws came from."""
    sampler = record.sampler
    if isinstance(sampler, Direct):
        return f"{record.chains * record.draws:,} direct draws from the conjugate posterior (seed {record.seed})"
    chains = f"{record.kept} of {record.chains}" if record.kept < record.chains else record.chains
    name = (
        "the No-U-Turn sampler (NumPyro, "
        if isinstance(sampler, Nuts)
        else "an independence Metropolis-Hastings sampler ("
    )
    length = f"each of {record.draws:,} draws after {sampler.warm_up:,} of warm-up"
    return f"{chains} chains of {name}seed {record.seed}), {length}"


def _why_nuts(sampler: Nuts) -> str:
    """The sentence, after a space, on why NUTS ran in place of the independence sampler; "" if that was not tried."""
    if sampler.in_modes:
        return " The chains started in the separate modes that an independence sampler had found."
    return " It took over from an independence sampler that failed its checks." if sampler.fallen_back else ""


def in_brief(record: SamplingRecord) -> str:
    """The phrase to end a sentence of the summary, and any reason for the choice of sampler."""
    if isinstance(record.sampler, Nuts):
        return f"{_source(record)}; {record.diverged:,} diverged.{_why_nuts(record.sampler)}"
    return f"{_source(record)}."


def in_full(record: SamplingRecord) -> str:
    """The same phrase to end a sentence of the methods text, and further sentences on the sampler's diagnostics."""
    sampler = record.sampler
    if isinstance(sampler, Direct):
        return f"{_source(record)}."
    r_hat = f"R-hat (Vehtari et al., 2021) was at most {shown_r_hat(record.r_hat)}"
    if record.kept < record.chains:
        r_hat = f"The other chains were in another mode, and were discarded. Over all {record.chains} chains, {r_hat}"
    if isinstance(sampler, Independence):
        weights = "the importance weights were too even to have a Pareto tail"
        if np.isfinite(sampler.pareto_shape):
            shape = np.ceil(100 * sampler.pareto_shape) / 100
            weights = f"the Pareto shape of the importance weights at most {shape:.2f}"
        return (
            f"{_source(record)}. The chains (Tierney, 1994) kept one step in {sampler.thinning}. Their proposals were "
            f"{sampler.adaptations} mixtures of t densities, each adapted on its own by tempered importance sampling "
            f"(Cappé et al., 2008). {r_hat}, the effective sample size at least {record.least_ess:,} in the bulk and "
            f"{sampler.least_tail_ess:,} in the tails, and {weights} (Vehtari et al., 2024)."
        )
    return (
        f"{_source(record)}.{_why_nuts(sampler)} {r_hat}, the effective sample size at least {record.least_ess:,}, and "
        f"{record.diverged:,} diverged."
    )
