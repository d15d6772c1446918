"""Tests that share a random effect of the subject: their accuracy averaged over it, and the loadings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.core.arrays import Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor, namespace
from emdx.models.parameterisations.base import HALF_NORMAL, Parameterisation, Unknown
from emdx.models.parameterisations.chances import Accuracies
from emdx.models.parts.base import Guess
from emdx.models.parts.random_effect import RandomEffect


@dataclass(frozen=True)
class Effect(Parameterisation):
    """The unknowns of a `RandomEffect`: each test's P(result | state) averaged over the effect, then the loadings."""

    part: RandomEffect
    states: tuple[int, ...]

    @cached_property
    def _averaged(self) -> Accuracies:
        return Accuracies(self.part.margins, self.states)

    def listed(self) -> list[Unknown]:
        only = self.states[0] if len(self.states) == 1 else None
        loadings = [
            Unknown(
                "loading", HALF_NORMAL, loading.tests, only if loading.state is None else self.states[loading.state]
            )
            for loading in self.part.loadings.parameters()
        ]
        return self._averaged.listed() + loadings

    def theta(self, values: Tensor, block: Block) -> Tensor:
        size = self._averaged.size
        return namespace(values).concatenate([self._averaged.theta(values[..., :size], block), values[..., size:]], -1)

    def start(self, guess: Guess) -> Array:
        return np.pad(self._averaged.start(guess), (0, self.part.loadings.count))

    def margins(self, values: Tensor) -> Tensor:
        return self._averaged.margins(values[..., : self._averaged.size])
