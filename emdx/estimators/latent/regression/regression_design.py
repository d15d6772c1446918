"""From the formulas of a latent regression to its parts and their columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arrays import MISSING, Array
from emdx.data.coding.labels import describe
from emdx.data.cohort import Reader, design_chunks, read_cohort
from emdx.data.formulas.design import DesignMatrix
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.estimators.cohort_design import CohortDesign
from emdx.estimators.common import check_size
from emdx.estimators.equations import Equation, Terms, coefficient_names, require_independent
from emdx.estimators.latent.arguments.dependence import Factor
from emdx.estimators.latent.latent_data import outcomes
from emdx.estimators.latent.specification import Specification
from emdx.estimators.rows import Pieces, Rows, by_pattern
from emdx.models.latent_model import LatentModel
from emdx.models.parts.accuracy_regression import AccuracyRegression
from emdx.models.parts.base import LinearPredictor, Part
from emdx.models.parts.in_states import within
from emdx.models.parts.population_sizes import PopulationSizes
from emdx.models.parts.prevalence import Prevalence
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.parts.probit_regression import ProbitRegression
from emdx.models.parts.random_effect import Loadings
from emdx.models.parts.selection import Selection


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionDesign(CohortDesign):
    """The design matrices of a latent class regression, from which its model and its columns of data are built.

    Attributes:
        designs: The design matrix of "prevalence", and perhaps those of "accuracy" and "selection".
        specification: The study, and what the arguments say of its tests.
        shared_slopes: Whether the user asked for `slopes="shared"` in the regression of accuracy.
    """

    specification: Specification
    shared_slopes: bool

    @classmethod
    def of(
        cls, table: Table, specification: Specification, formulas: Mapping[str, Any], shared_slopes: bool
    ) -> tuple["RegressionDesign", pd.DataFrame]:
        """The checked design of these `formulas`, and the frame of their covariates. Prevalence defaults to "1"."""
        study = specification.study
        if "selection" in formulas and not (study.truth and study.verified < study.subjects):
            raise DataError("selection= models who was verified, so it needs truth=, with some subjects unverified.")
        if "accuracy" in formulas and not specification.unknown:
            raise DataError("accuracy= would have no effect, since every test's accuracy is known. Leave it out.")
        _check_accuracy(specification, formulas, shared_slopes)
        cohort = read_cohort(table, study, {"prevalence": "1", **formulas}, grouped=["prevalence"])
        reader, designs, tests = cohort.reader, {}, set(map(table.position, study.names))
        for key, formula in cohort.formulas.items():
            if key != "selection" and (named := [name for name in formula.variables if table.position(name) in tests]):
                raise DataError(
                    f"{formula.source} names the test {named[0]!r}, which is an outcome here. For tests that are "
                    "related, use dependence=."
                )
            (designs[key],) = cohort.designs(formula, formula.terms, grouped=key == "prevalence")
        specification = replace(specification, study=cohort.study)
        return cls(
            specification=specification, reader=reader, designs=designs, shared_slopes=shared_slopes
        ), cohort.frame

    def without_selection(self) -> "RegressionDesign":
        """The design of the model in which verification is missing at random."""
        return replace(self, designs={key: design for key, design in self.designs.items() if key != "selection"})

    def model(self, nodes: int) -> LatentModel:
        """The latent model with these formulas, in which any random effect has this many quadrature nodes."""
        specification, states = self.specification, self.specification.study.states
        terms = {key: len(design.names) for key, design in self.designs.items()}
        plain = specification.model(nodes)
        parts = specification.for_rows([PrevalenceRegression(states, terms["prevalence"])])
        if "accuracy" not in terms:
            parts += [part for part in plain.parts if not isinstance(part, Prevalence | PopulationSizes)]
        else:
            for factor in specification.factors:
                parts.append(within(self._of_accuracy(factor, nodes, terms["accuracy"]), factor.states, states))
        if "selection" in terms:
            parts.append(Selection(states, terms["selection"]))
        model = replace(plain, parts=tuple(parts))
        check_size(model.space.dimension)
        return model

    def _of_accuracy(self, factor: Factor, nodes: int, terms: int) -> Part:
        """The part that regresses one factor's results on `terms` covariates: normal, probit or multinomial logit."""
        states, tests = len(factor.states), factor.tests
        if self.specification.is_continuous(factor):
            return self.specification.continuous_part(factor, terms, self.shared_slopes)
        if factor.random:
            return ProbitRegression(Loadings(factor.random, states, tests), nodes, terms, self.shared_slopes)
        return AccuracyRegression(states, self.specification.sizes(tests), terms, self.shared_slopes, tests)

    def columns(self, table: Table, study: Study, frame: pd.DataFrame) -> dict[str, Pieces]:
        """All the columns that the model reads for these rows: the outcomes, and each formula's design matrix.

        With a model of selection there is also "verified", which is 1 or 0, or `MISSING` if the table has no truth.
        """
        columns = outcomes(study)
        if "selection" in self.designs:
            # In new data with no truth column, not having been verified says nothing.
            told = study.has_truth_in(table)
            columns["verified"] = by_pattern(study, np.where(told, study.status != MISSING, MISSING).astype(np.int8))
        return columns | self.design_columns(table, frame)

    @property
    def outcome_reader(self) -> Reader:
        """A reader of only the covariates of prevalence and accuracy, without those that only selection needs."""
        return self.reader.only(
            [*self.designs["prevalence"].variables, *self.designs.get("accuracy", self.designs["prevalence"]).variables]
        )

    def at(self, table: Table) -> Rows:
        """The `Rows` of one hypothetical subject, who has the covariates in `table` and no results or truth."""
        frame = self.outcome_reader.frame(table, None)
        unknown = np.full(1, MISSING, np.int8)
        columns: dict[str, Pieces] = {"status": [unknown], "verified": [unknown], "group": [np.zeros(1, np.int16)]}
        columns["results"] = [np.tile(unknown, (len(self.specification.study.tests), 1))]
        for key, design in self.designs.items():
            columns[key] = (
                [np.zeros((len(design.names), 1))] if key == "selection" else design_chunks(design, frame, table)
            )
        return Rows.loose(columns, 1, self.specification.shared)

    def exactly_standardised(self, columns: Mapping[str, Array]) -> tuple["RegressionDesign", dict[str, Array]]:
        """The design and the rows' `columns`, rescaled so that each term has mean 0 and variance 1 among the subjects.

        Priors on coefficients refer to that scale. Collinear terms are refused first.
        """
        study, designs, exact = self.specification.study, {}, dict(columns)
        self.check(Rows.loose({key: [columns[key]] for key in self.designs}, len(study.rows), {}, study.row_counts))
        for key, design in self.designs.items():
            weights = np.ones(len(study.rows)) if study.row_counts is None else study.row_counts
            mean = columns[key] @ weights / weights.sum()
            deviation = np.sqrt((columns[key] - mean[:, None]) ** 2 @ weights / weights.sum())
            designs[key] = replace(design, centre=design.centre + design.scale * mean, scale=design.scale * deviation)
            exact[key] = (columns[key] - mean[:, None]) / deviation[:, None]
        return replace(self, designs=designs), exact

    def check(self, rows: Rows) -> None:
        """Refuse any formula whose terms are collinear in these rows."""
        for key, design in self.designs.items():
            self._require_independent(rows, key, design)

    @staticmethod
    def _require_independent(rows: Rows, key: str, design: DesignMatrix) -> None:
        require_independent(rows, lambda block, weights: (block[key], weights), Terms.of(design), design.source)

    def equations(self, model: LatentModel) -> list[Equation]:
        """The equations of all the model's parts that have a formula, in the user's words."""
        return [
            self._named(predictor, place.start)
            for part, place in zip(model.parts, model.slices, strict=True)
            for predictor in part.equations()
            if predictor.key in self.designs
        ]

    def coefficient_names(self, model: LatentModel) -> dict[int, str]:
        """Each coefficient's name, by its place among the model's parameters."""
        return coefficient_names(self.equations(model))

    def _named(self, predictor: LinearPredictor, start: int) -> Equation:
        """A linear predictor as an `Equation`, where its part's parameters begin at `start` in the model's."""
        study, terms = self.specification.study, Terms.of(self.designs[predictor.key])
        index = start + predictor.places
        if predictor.intercepts:
            return Equation(predictor.key, terms, index, self._shifts_by_state(start + np.array(predictor.intercepts)))
        if not predictor.tests:
            return Equation(predictor.key + (f", state {predictor.state}" if study.states > 2 else ""), terms, index)
        if predictor.results is None:
            coding = study.continuous_tests[predictor.tests[0]]
            return Equation(f"{coding.modelled} given state {predictor.state}", terms, index, units=coding.units)
        tests = [study.tests[test] for test in predictor.tests]
        labels = [test.labels[level] for test, level in zip(tests, predictor.results, strict=True)]
        outcome = describe((test.name for test in tests), labels)
        return Equation(f"{outcome} given state {predictor.state}", terms, index)

    def _shifts_by_state(self, intercepts: Array) -> tuple[tuple[str, int, int], ...]:
        """The terms of the true state, as `Equation.extra`: each state's intercept less that of state 0."""
        study = self.specification.study
        assert study.truth is not None
        return tuple(
            (f"{study.truth.name}" + (f"[T.{state}]" if study.states > 2 else ""), intercepts[state], intercepts[0])
            for state in range(1, study.states)
        )


def _check_accuracy(specification: Specification, formulas: Mapping[str, Any], shared_slopes: bool) -> None:
    """Refuse a formula for accuracy together with any argument that it cannot be combined with."""
    if "accuracy" not in formulas:
        return
    if specification.extra_parts:
        raise DataError("accuracy= cannot move the parameters of a part from outside the package. Leave it out.")
    if specification.validation:
        raise DataError(
            "validation= gives one accuracy, and accuracy= lets it vary with covariates. Leave one of them out."
        )
    if any(len(factor.blocks) > 1 for factor in specification.factors):
        raise DataError("accuracy= cannot go with pairs that share a test. Make them one block in dependence=.")
    if shared_slopes and specification.by_state:
        raise DataError("slopes='shared' needs the same dependence in every state. Leave slopes= out.")
