"""The analysis behind a `MetaFit`: what the usual tables, summary and report need of a meta-analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list
from emdx.core.arrays import Array
from emdx.core.phrases import quoted
from emdx.data.meta_tables import MetaTables
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.estimators.meta.meta_design import EQUATIONS, MetaDesign
from emdx.estimators.meta.meta_estimate import MetaEstimate
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.coefficients import Coefficients
from emdx.inference.measures import OF_NO_TEST, Losses
from emdx.inference.quantity import Quantity
from emdx.results.analysis import Analysis, Trait

if TYPE_CHECKING:
    from emdx.data.formulas.covariates import Covariate
    from emdx.estimators.equations import Equation

USUAL = ("sensitivity", "specificity", "lr_positive", "lr_negative", "dor")
NOT_JOINT = "Each study's table is of one test, so a meta-analysis cannot say how the tests go together."


@dataclass(frozen=True)
class MetaCatalogue(Catalogue):
    """The measures of a summary point. Those that depend on the prevalence need it to `have_a_prevalence` given."""

    have_a_prevalence: bool = False

    def at_an_outside_prevalence(self) -> Catalogue:
        return replace(self, have_a_prevalence=True, usual=(*self.usual, "ppv", "npv"))

    def combined(self, names: Any, rule: str | None, k: int | None) -> Test:
        raise DataError(f"{NOT_JOINT} Enter the rule's own tables as another test.")

    def quantities(self, names: Any, losses: Losses, tests: Sequence[Test] | None = None) -> list[Quantity]:
        lacked = {*OF_NO_TEST, "auc", "mean", "sd"}.intersection(as_list(names)) - {"prevalence"}
        if lacked:
            raise DataError(
                f"The summary point of a meta-analysis has no {quoted(sorted(lacked), 'or')}. See heterogeneity() for "
                "the spread and the correlation, and auc() for the area under the summary curve."
            )
        quantities = super().quantities(names, losses, tests)
        if names is None:
            quantities = [quantity for quantity in quantities if quantity.key.measure != "prevalence"]
        moving = dict.fromkeys(quantity.key.measure for quantity in quantities if not quantity.intrinsic)
        if moving and not self.have_a_prevalence:
            raise DataError(
                f"A meta-analysis has no one prevalence, and so no {quoted(moving, 'or')}. Give that of your own "
                "setting, as in prevalence=0.1 (--at-prevalence 0.1)."
            )
        return quantities


@dataclass(frozen=True, eq=False, kw_only=True)
class Meta(Analysis):
    """A meta-analysis of the `tables`, whose linear predictors have this `design`."""

    estimate: MetaEstimate
    tables: MetaTables
    design: MetaDesign

    @property
    def traits(self) -> tuple[Trait, ...]:
        return (Trait.META,) if self.design.reader else (Trait.META_WITHOUT_COVARIATES, Trait.META)

    def risks(self, table: Table | None) -> Array:
        raise DataError(
            "A meta-analysis has no subjects to predict for. For the risk after a result, use "
            "estimates(['ppv', 'npv'], prevalence=0.1) (--measure ppv,npv --at-prevalence 0.1)."
        )

    def outcome(self) -> tuple[Any, ...]:
        """The tables in any order, and whether their prevalences are part of the likelihood."""
        return "meta-analysis", sorted(self.tables.counts.T.tolist()), self.estimate.model.has_prevalences

    def covariates(self) -> "dict[str, Covariate]":
        assert self.design.reader is not None
        return {covariate.name: covariate for covariate in self.design.reader.covariates}

    def at(self, table: Table) -> MetaEstimate:
        points, covariates = self.estimate.points.copy(), self.design.covariates_in(table)
        points[len(points) - len(covariates) :] = covariates
        columns = self.estimate.model.design[len(points) - len(covariates) :]
        indicators = [len(np.unique(column.round(9))) == 2 for column in columns]
        rows = (np.abs(columns - covariates)[indicators] < 1e-9).all(axis=0)
        return replace(self.estimate, points=points, rows=np.asarray(rows))

    def _equations(self) -> "list[Equation]":
        # Imported here, since it needs formulaic.
        from emdx.estimators.equations import Equation, Terms

        terms = Terms.of(self.design.test_columns, *([self.design.matrix] if self.design.matrix else []))
        places = np.arange(2 * len(terms.labels)).reshape(2, -1)
        return [Equation(name, terms, index) for name, index in zip(EQUATIONS, places, strict=True)]

    def coefficients(self) -> pd.DataFrame:
        from emdx.estimators import equations

        maximum = self.estimate.maximum
        return equations.coefficients(self._equations(), maximum.theta[0], maximum.factor[0], maximum.separating)

    def linear_coefficients(self) -> Coefficients:
        from emdx.estimators import equations

        return equations.as_linear(self._equations(), self.estimate)
