"""The analysis behind `fit_bayes`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from emdx.arrays import Array
from emdx.data.table import Table
from emdx.engine.log_likelihood import LogLikelihood, in_double, on_jax
from emdx.estimators.bayes.draws import Draws, predictive_check
from emdx.estimators.bayes.prior_shapes import reversed_in
from emdx.models import posterior
from emdx.results.analysis import Analysis, by_row
from emdx.results.capabilities import AtCovariates, Checkable, Regressed, Smoothable


@dataclass(frozen=True, eq=False, kw_only=True)
class Bayesian(Analysis):
    """`stated` is (chains, draws, unknowns). `unknowns` has a row for each, with its prior and diagnostics."""

    kind = "a Bayesian fit"
    instead: ClassVar[Mapping[type, str]] = {
        AtCovariates: "Use population= for groups.",
        Regressed: "Its unknowns are in diagnostics().",
        Smoothable: "Its own priors already smooth predict().",
        Checkable: "Its checks are goodness_of_fit() and patterns(), which repeat the study from the posterior.",
    }

    evidence: Draws
    stated: Array
    diverging: Array
    unknowns: pd.DataFrame

    def risks(self, table: Table | None) -> Array:
        study = self.evidence.study if table is None else self.evidence.study.recode(table)
        return by_row(study, self.evidence.risks(study))

    def log_likelihood(self) -> LogLikelihood:
        draws, model = self.evidence, self.evidence.model
        blocks, flipped = draws.observed(), reversed_in(model)

        def function(params: jax.Array) -> jax.Array:
            return posterior.loglik(model, model.drawn(jnp.where(flipped, 1 - params, params)), on_jax(blocks))

        with jax.enable_x64(True):
            stated = np.array(model.stated(jnp.asarray(draws.values.mean(axis=0))))
        return LogLikelihood(in_double(function), np.where(flipped, 1 - stated, stated), tuple(self.unknowns.parameter))

    def chains(self) -> tuple[pd.DataFrame, Array]:
        return self.unknowns, self.stated

    def predictive_check(self, seed: int) -> tuple[pd.DataFrame, float]:
        return predictive_check(self.evidence, seed)
