"""Measurements, whose parameters range over the real line and so are their own unknowns."""

from dataclasses import dataclass

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, flattened, split_last
from emdx.models.parameterisations.base import NORMAL, Parameterisation, Unknown
from emdx.models.parameterisations.chances import in_states
from emdx.models.parts.base import Guess
from emdx.models.parts.measurement import Normals, leaning


@dataclass(frozen=True)
class Moments(Parameterisation):
    """Standardised, so that one weak prior suits any units."""

    part: Normals
    states: tuple[int, ...]

    @property
    def means(self) -> int:
        """They come first."""
        return len(self.states) * len(self.part.tests)

    def listed(self) -> list[Unknown]:
        return [
            Unknown(
                "mean" if place < self.means else "log_sd" if parameter.spread else "coupling",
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
        return flattened(leaning(split_last(values[..., : self.means], len(self.states), -1)), 2)
