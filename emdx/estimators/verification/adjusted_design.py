"""From the arguments of a covariate-adjusted fit to its logits and their columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arrays import MISSING, Array
from emdx.data.coding.labels import describe
from emdx.data.coding.scores import Score
from emdx.data.cohort import Cohort, design_chunks, read_cohort, require_verified_categories
from emdx.data.formulas.design import DesignMatrix
from emdx.data.numbers import read_probabilities
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.estimators.cohort_design import CohortDesign
from emdx.estimators.common import check_size
from emdx.estimators.equations import Equation, Terms, require_independent
from emdx.estimators.rows import Pieces, Rows, by_pattern
from emdx.models.adjustment import Adjustment, Logit

MAX_CELLS = 2_048


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustedDesign(CohortDesign):
    """The design of the logistic regressions of disease, verification and test results.

    `patterns` (patterns, tests) lists the results that occur, and `effects` (effects, patterns) holds the indicators of
    the tests' main effects. In `designs`, "x" is the terms of covariates= that name no test, and "xt" its interactions
    with a test; "z" and "zt" are the same for propensity=. `probability` names the column of known verification
    probabilities, if there is one.
    """

    study: Study
    patterns: Array
    effects: Array
    effect_names: tuple[str, ...]
    probability: Any = None

    @classmethod
    def of(
        cls,
        table: Table,
        study: Study,
        covariates: Any,
        propensity: Any,
        probability: Any,
        scores: Sequence[Score],
    ) -> tuple["AdjustedDesign", pd.DataFrame]:
        """The design for these arguments, and the frame of the variables that its formulas use."""
        formulas = {"covariates": "1" if covariates is None else covariates} | (
            {} if propensity is None else {"propensity": propensity}
        )
        cohort = read_cohort(table, study, formulas, grouped=list(formulas), scores=scores)
        designs = dict(zip(("x", "xt"), _learn(cohort, "covariates"), strict=True))
        if propensity is not None:
            designs |= dict(zip(("z", "zt"), _learn(cohort, "propensity"), strict=True))
        patterns = np.unique(study.results[study.counts > 0], axis=0) if study.tests else study.results[:1]
        if study.groups * len(patterns) * study.states > MAX_CELLS:
            raise DataError(
                f"With covariates, groups x result patterns x states may be at most {MAX_CELLS:,}, and here they are "
                f"{study.groups} x {len(patterns):,} x {study.states}. Take fewer tests at a time."
            )
        levels = [(test, level) for test in range(len(study.tests)) for level in np.unique(patterns[:, test])[1:]]
        effects = np.array([patterns[:, test] == level for test, level in levels], dtype=float).reshape(
            -1, len(patterns)
        )
        names = [
            f"{study.names[t]}" + (f"[T.{study.tests[t].labels[level]}]" if study.sizes[t] > 2 else "")
            for t, level in levels
        ]
        design = cls(
            study=cohort.study,
            reader=cohort.reader,
            designs=designs,
            patterns=patterns,
            effects=effects,
            effect_names=tuple(names),
            probability=probability,
        )
        return design, cohort.frame

    def logit(self, name: str) -> Logit:
        """The regression of "disease", "verification" or "results".

        The results depend on "x" alone. The other two take the tests' main effects and the terms of covariates=, except
        that verification takes those of propensity= if it was given.
        """
        designs = ("z", "zt") if name == "verification" and "z" in self.designs else ("x", "xt")
        keys = ("x",) if name == "results" else ("effects", *designs)
        outcomes = {"disease": self.study.states, "verification": 2, "results": len(self.patterns)}[name]
        return Logit(name, outcomes, len(self.terms(keys).labels), keys)

    def terms(self, keys: Sequence[str]) -> Terms:
        """The columns of the designs with these keys, side by side. "effects" stands for the tests' main effects."""
        return Terms.of(*(self.effect_names if key == "effects" else self.designs[key] for key in keys))

    def model(self, method: str, backend: str) -> Adjustment:
        """The model with the regressions that `method` needs. Known probabilities replace that of verification."""
        names = (["disease"] if method in ("ml", "fi", "msi", "dr") else []) + (["results"] if method == "ml" else [])
        if method in ("ipw", "dr") and self.probability is None:
            names.append("verification")
        if method == "ml" and len(self.patterns) < 2:
            raise DataError("Every subject has the same results, so they cannot be modelled. Use method='fi'.")
        logits = tuple(map(self.logit, names))
        check_size(sum(regression.size for regression in logits))
        return Adjustment(method, self.study.states, len(self.patterns), self.study.groups, logits, backend)

    def equations(self, model: Adjustment) -> list[Equation]:
        """An `Equation` for each outcome of each regression, except its first, which is the reference category."""
        equations = []
        for regression, places in model.split(np.arange(model.space.size)).items():
            for outcome, index in enumerate(places, 1):
                name = regression.name + (
                    f", state {outcome}" if regression.name == "disease" and regression.outcomes > 2 else ""
                )
                if regression.name == "results":
                    labels = [
                        test.labels[code] for test, code in zip(self.study.tests, self.patterns[outcome], strict=True)
                    ]
                    name += f", {describe(self.study.names, labels)}"
                equations.append(Equation(name, self.terms(regression.designs), index))
        return equations

    def pattern_codes(self, study: Study) -> Array:
        """The index in `patterns` of each of a study's patterns, or MISSING for results that the fit never saw."""
        codes = {tuple(pattern): code for code, pattern in enumerate(self.patterns.tolist())}
        return np.array([codes.get(tuple(results), MISSING) for results in study.results.tolist()], dtype=np.int16)

    def columns(self, table: Table, study: Study, frame: pd.DataFrame, every_pattern: bool) -> dict[str, Pieces]:
        """The columns of the model's blocks, by key: each row's pattern, status, group and designs.

        `every_pattern` adds "xt_all", which method="ml" needs. Results that the fit never saw are coded as pattern 0.
        """
        codes = {
            "pattern": np.maximum(self.pattern_codes(study), 0),
            "status": study.status,
            "group": study.group.astype(np.int16),
        }
        columns: dict[str, Pieces] = {name: by_pattern(study, values) for name, values in codes.items()}
        columns |= self.design_columns(table, frame)
        return columns | ({"xt_all": self._every_pattern(table, frame)} if every_pattern else {})

    def known_probabilities(self, table: Table) -> dict[str, Pieces]:
        if self.probability is None:
            return {}
        return {"probability": [read_probabilities(table, self.probability, self.study.row_counts)]}

    def _every_pattern(self, table: Table, frame: pd.DataFrame) -> Iterator[Array]:
        """The design "xt" under each pattern of results, as (patterns, columns, rows) in chunks of rows."""
        frames = (self.reader.with_results(frame, self.study, results) for results in self.patterns)
        return map(np.stack, zip(*(design_chunks(self.designs["xt"], frame, table) for frame in frames), strict=True))

    def at(self, table: Table) -> Rows:
        """A table's one row of covariates as `Rows`, with placeholders for its results, group and truth."""
        frame = self.reader.frame(table, None)
        columns: dict[str, Pieces] = {
            "x": design_chunks(self.designs["x"], frame, table),
            "xt_all": self._every_pattern(table, frame),
        }
        columns |= {"xt": [np.zeros((len(self.designs["xt"].names), 1))], "status": [np.full(1, MISSING, np.int8)]}
        return Rows.loose(
            columns | {name: [np.zeros(1, np.int16)] for name in ("pattern", "group")}, 1, {"effects": self.effects}
        )

    def of_the_disease(self) -> "AdjustedDesign":
        """This design without the terms and variables that only propensity= needs."""
        designs = {key: self.designs[key] for key in ("x", "xt")}
        return replace(self, designs=designs, reader=self.reader.only(designs["x"].variables))

    def check(self, model: Adjustment, rows: Rows, frame: pd.DataFrame) -> None:
        """If there is a regression, refuse collinear terms, and a category or group in which nobody was verified."""
        if model.logits:
            require_verified_categories(self.study, frame, [covariate.name for covariate in self.reader.covariates])
        self.require_independent(model, rows)

    def require_independent(self, model: Adjustment, rows: Rows) -> None:
        """Refuse collinear terms in any regression. That of disease is judged on the verified alone."""
        for regression in model.logits:
            self._require_independent(regression, rows)

    def _require_independent(self, regression: Logit, rows: Rows) -> None:
        def columns(block: Any, weights: Array) -> tuple[Array, Array]:
            parts = [block[key][:, block["pattern"]] if key == "effects" else block[key] for key in regression.designs]
            return np.vstack(parts), weights * (block["status"] != MISSING) if regression.name == "disease" else weights

        among = " among the verified" if regression.name == "disease" else ""
        require_independent(rows, columns, self.terms(regression.designs), f"the model of {regression.name}{among}")


def _learn(cohort: Cohort, argument: str) -> list[DesignMatrix]:
    """Two design matrices from an argument's formula: its terms with no test, and its interactions with a test."""
    parsed = cohort.formulas[argument]
    named = [name for name in parsed.variables if name in cohort.reader.tests]
    # The main effects are always in the model, and formulaic must know so to code the interactions without overlap.
    parsed = parsed.including(named)
    plain = [term for term, used in parsed.terms.items() if used.isdisjoint(named)]
    joint = [term for term, used in parsed.terms.items() if len(used) > 1 and not used.isdisjoint(named)]
    return cohort.designs(parsed, plain, joint, grouped=True)
