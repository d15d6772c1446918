"""A Bayesian fit in words."""

from typing import NamedTuple

import pandas as pd

from emdx.report.descriptions.of_latent import Specification, assumptions
from emdx.report.overview import Description


class Sampler(NamedTuple):
    """`direct` draws come from a conjugate posterior, with no chain."""

    chains: int
    draws: int
    warm_up: int
    direct: bool
    diverged: int


def description(
    specification: Specification,
    family: str,
    operators: bool,
    unknowns: pd.DataFrame,
    sampler: Sampler,
    identified: bool,
    dic: float,
) -> Description:
    how = (
        f"{sampler.chains * sampler.draws:,} direct draws from the conjugate posterior"
        if sampler.direct
        else f"{sampler.chains} chains of the No-U-Turn sampler (NumPyro), each of {sampler.draws:,} draws after "
        f"{sampler.warm_up:,} of warm-up"
    )
    informed = unknowns[
        ((unknowns.prior_a != 1) | (unknowns.prior_b != 1)) & ~unknowns.parameter.str.startswith("table:")
    ]
    priors = "".join(
        f"Beta({row.prior_a:.4g}, {row.prior_b:.4g}) for {row.parameter}; " for row in informed.itertuples()
    )
    paired = any(len(block) == 2 for block in specification.structure[0].blocks)
    further = [f"A dependent pair follows the {family} family."] * paired
    further += ["Each operator records results wrongly at random, less than half the time."] * operators
    reliance = (
        "This model is not identified: no amount of such data could determine it, so the estimates rest on the priors. "
        "The overlap below is how much of each posterior is still its prior; above about 0.35, the data say little."
    )
    return Description(
        title="Test accuracy from priors and data (Bayesian)",
        model=f"Bayesian, {family if paired else 'dependent' if specification.structure[0].blocks else 'independent'}"
        + ", operators" * operators,
        method=f"Estimates are posterior medians of a two-state latent class model, from {how}. "
        f"Priors were {priors}{'otherwise ' * bool(priors)}flat.",
        assumptions=(*assumptions(specification, {}), *further),
        notes=(
            f"Posterior medians and standard deviations, from {how}; {sampler.diverged:,} diverged. DIC {dic:.1f}.",
            *[reliance] * (not identified),
        ),
    )
