"""P(verified | state, covariates)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.namespace import Tensor
from emdx.models import logit
from emdx.models.parts.base import Guess
from emdx.models.parts.regression import OutcomeRegression, coefficient_index


@dataclass(frozen=True)
class Selection(OutcomeRegression):
    """A logistic regression of being verified, with an intercept for each true state (Kosinski and Barnhart)."""

    states: int
    terms: int
    key = "selection"
    of_sample = True

    @cached_property
    def index(self) -> Array:
        return coefficient_index(self.states, 1, self.terms, True)

    def start(self, guess: Guess) -> Array:
        return np.zeros(self.space().size)

    def possible(self, block: Block) -> Tensor:
        return logit.one_hot(block["verified"], 2) + (block["verified"] == MISSING)
