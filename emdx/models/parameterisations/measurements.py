"""The parameterisation of continuous tests in a Bayesian fit. Its parameters are unconstrained already."""

from dataclasses import dataclass

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, flattened, split_last
from emdx.models.parameterisations.base import NORMAL, Parameterisation, Unknown
from emdx.models.parameterisations.chances import in_states
from emdx.models.parts.base import Guess
from emdx.models.parts.measurement import Normals, leaning


@dataclass(frozen=True)
class NormalParameters(Parameterisation):
    """The means and covariance of continuous tests that are jointly normal in each state, with normal priors.

    The covariance is in modified Cholesky form: each test has slopes on the earlier tests ("coupling") and a log
    residual standard deviation ("log_sd"). The values are standardised, so one weak prior suits any units.
    """

    part: Normals
    states: tuple[int, ...]

    @property
    def mean_count(self) -> int:
        """The number of means, one for each state and test. They come first among the parameters."""
        return len(self.states) * len(self.part.tests)

    def listed(self) -> list[Unknown]:
        return [
            Unknown(
                "mean" if place < self.mean_count else "log_sd" if parameter.spread else "coupling",
                NORMAL,
                parameter.tests,
                self.states[parameter.state or 0],
            )
            for place, parameter in enumerate(self.part.parameters())
        ]

    def theta(self, values: Tensor, block: Block) -> Tensor:
        return values

    def start(self, guess: Guess) -> Array:
        return self.part.start(in_states(guess, self.states))

    def margins(self, values: Tensor) -> Tensor:
        """Scores by which to order the states, from the means alone. They stand in for P(result | state)."""
        return flattened(leaning(split_last(values[..., : self.mean_count], len(self.states), -1)), 2)
