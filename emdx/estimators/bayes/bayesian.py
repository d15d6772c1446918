"""The analysis behind `fit_bayes`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from emdx.core.arrays import MISSING, Array, Margin
from emdx.data.table import Table
from emdx.errors import FitWarning
from emdx.estimators import effect_groups
from emdx.estimators.bayes import cautions, predictive
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.bayes.monitors import Monitor, Names, as_stated, from_stated, monitors
from emdx.estimators.bayes.priors import Priors
from emdx.estimators.bayes.sample import sampled
from emdx.estimators.latent.continuous.beyond_limits import within_limits
from emdx.estimators.latent.model_checks.goodness_of_fit import labelled
from emdx.estimators.subjects import Subjects
from emdx.inference.estimate import Estimate
from emdx.models import posterior
from emdx.models.parameterisation import NORMAL
from emdx.models.patterns import Patterns
from emdx.results.analysis import Analysis, Trait, with_truth
from emdx.results.capabilities import GroupEffects

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood


@dataclass(frozen=True, eq=False, kw_only=True)
class Bayesian(Analysis):
    """The analysis behind every fit of `fit_bayes`.

    Attributes:
        estimate: The draws that the estimates use, which are those of the chains in the highest mode.
        priors: The model and its priors.
        chains: Every chain's draws, as (chains, draws, unknowns).
        diverging: Which of them diverged, as (chains, draws).
        unknowns: The table of diagnostics, with a row for each named parameter.
        block_priors: Draws of each test's accuracy from the prior, if the tests of a block were given priors.
        seed: The seed of the sampler, with which the weakened priors are sampled too.
        implied_priors: By name, the Beta shapes of each prior that a restriction has moved.
        is_typical: Whether every group's random effects have been set to 0.
        sampler: The choice of sampler, which the weakened priors get too. A fit stored without one used NUTS.
    """

    estimate: Draws
    priors: Priors
    chains: Array
    diverging: Array
    unknowns: pd.DataFrame
    block_priors: list[Array] | None = None
    seed: int = 0
    implied_priors: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_typical: bool = False
    sampler: str = "nuts"

    @property
    def traits(self) -> tuple[Trait, ...]:
        applies = {
            Trait.BAYESIAN_WITHOUT_FORMULA: self.priors.model.design is None,
            Trait.BAYESIAN: True,
            Trait.CONTINUOUS: self.distribution_checks is not None,
            Trait.BAYESIAN_WITH_REPEATS: self.study.readings is not None,
        }
        return tuple(trait for trait in applies if applies[trait])

    @cached_property
    def sensitivities(self) -> dict[str, pd.DataFrame]:
        """The tables of `prior_sensitivity` so far, each of which took several fits."""
        return {}

    def monitored(self, all_chains: bool) -> list[Monitor]:
        """The named parameters. Their draws are (chains, draws) if `all_chains`, or else those of the estimates."""
        values = self.chains if all_chains else self.estimate.values
        return monitors(self.priors, values, self.block_priors, self.implied_priors)

    def accuracy_priors(self) -> dict[str, Array]:
        """The shapes of each prior that was given for a test's accuracy and is not flat, by its key."""
        of_tests = ("sensitivity:", "specificity:", "classification:")
        return {
            key: shapes for key, shapes in self.priors.given.items() if key.startswith(of_tests) and (shapes != 1).any()
        }

    def group_effects(self) -> list[GroupEffects]:
        """The draws of the groups' random effects, for each term such as (1 | herd) in each equation.

        The parameterisation is non-centred: an effect is its standard deviation (the "spread") times a standard normal
        unknown.
        """
        model, effects = self.priors.model, []
        unknowns, names = model.posterior.unknowns, Names(model)
        for place, unknown in enumerate(unknowns):
            if unknown.noun == "spread":
                first = unknowns.index(unknown._replace(noun="effect", distribution=NORMAL, group=0, scale=None), place)
                labels = model.groupings[unknown.column].labels
                draws = self.chains[..., place, None] * self.chains[..., first : first + len(labels)]
                name = names.of_unknowns[place].replace("spread", "effect", 1)
                effects.append(GroupEffects(name, names.groups(unknown), labels, draws))
        return effects

    def spreads_of_prevalence(self) -> dict[str, Array]:
        """The draws of the standard deviation of each term such as (1 | herd) in the prevalence, by its columns."""
        model, names = self.priors.model, Names(self.priors.model)
        component, draws = next(model.posterior.split(self.estimate.values))
        unknowns = enumerate(component.parameterisation.listed())
        return {names.groups(unknown): draws[:, place] for place, unknown in unknowns if unknown.noun == "spread"}

    def pointwise_loglik(self) -> Array:
        """The pointwise log-likelihood, as (chains, draws, subjects), with continuous tests in the user's units."""
        subjects, counts = self.priors.model.subjects, self.study.row_counts
        logs = logsumexp(self.estimate.log_states(subjects, self.chains.reshape(-1, self.chains.shape[-1])), axis=1)
        rows = np.arange(len(subjects.rows)).repeat(1 if counts is None else counts.astype(int))
        return logs.reshape(*self.chains.shape[:2], -1)[..., subjects.rows[rows]] + self.study.log_jacobians()[rows]

    def weakened(self) -> Iterator[tuple[str, Estimate | None, Sequence[FitWarning]]]:
        """Sample again under each of `Priors.weakened`, and yield its label, its draws and the sampler's warnings.

        The draws are None if those priors are improper.
        """
        for label, priors in self.priors.weakened():
            if priors.improper_keys():
                yield label, None, ()
                continue
            sample = sampled(priors, self.chains.shape[1], self.seed, self.control, self.sampler)
            yield label, sample.estimate, list(cautions.of_sampling(sample))

    def cross_classified(self) -> pd.DataFrame:
        """The number of subjects with each observed pattern of results, truth and population."""
        study = self.study
        patterns = Patterns(study.results, study.status, study.group).where(study.counts > 0)
        counts = pd.DataFrame({f"{study.noun}s": study.counts[study.counts > 0].astype(int)})
        return pd.concat([labelled(study, patterns), counts], axis=1)

    def members(self, margin: Margin) -> Array:
        """Each row's number of subjects if it is in the margin's group, which may be a herd, and otherwise 0."""
        if margin.group is None:
            return super().members(margin)
        model = self.priors.model
        _, column, code = model.groups[margin.group]
        inside = (model.subjects.columns[column] == code)[model.subjects.rows] & (model.subjects.rows != MISSING)
        return self.study.row_weights * inside

    def risks(self, table: Table | None) -> Array:
        """Each row's posterior probability of each state, for a table of new data or else for the fitted data."""
        model = self.priors.model
        study, subjects = (model.study, model.subjects) if table is None else model.read(table)
        risks = with_truth(study, self.estimate.risks(subjects)[subjects.rows])
        risks = np.where((subjects.rows == MISSING)[:, None], np.nan, risks)
        if table is None or self.distribution_checks is None:
            return risks
        return within_limits(risks, self.estimate.inspection(), study)

    def outcome(self) -> tuple[Any, ...]:
        """What the likelihood is a likelihood of. With selection=, that includes who was verified."""
        selection = ["selection"] if "selection" in self.priors.model.formulas else []
        return *super().outcome(), *selection

    def log_likelihood(self) -> "LogLikelihood":
        """The log-likelihood as a JAX function of the unknowns `as_stated`, with their posterior mean and names."""
        from emdx.engine.log_likelihood import LogLikelihood, in_double, on_jax

        model = self.priors.model

        def function(params: Any) -> Any:
            standardised = posterior.loglik(model.posterior, from_stated(model, params), on_jax(model.observed))
            return standardised + model.study.log_jacobian

        mean = as_stated(model, self.estimate.values.mean(axis=0))
        return LogLikelihood(in_double(function), mean, tuple(Names(model).of_unknowns))

    def predictive_check(self, seed: int) -> tuple[pd.DataFrame, float]:
        return predictive.predictive_check(self.estimate, seed)

    def residual_correlations(self) -> pd.DataFrame:
        return predictive.residual_correlations(self.estimate)

    def covariates(self) -> dict[str, Any]:
        return {covariate.name: covariate for covariate in self.priors.model.design.outcome_reader.covariates}

    @property
    def columns_with_effects(self) -> list[Any]:
        return list(
            dict.fromkeys(name for grouping in self.priors.model.effect_groupings.values() for name in grouping.names)
        )

    @property
    def formulas_with_effects(self) -> list[str]:
        return [name for name, columns in self.priors.model.effects.items() if columns]

    def at(self, table: Table) -> Estimate:
        """The posterior of the tables at the covariates in the table's one row.

        If the table names groups with random effects, the tables are those within these groups. They are averaged over
        any other groups, weighted by their numbers of subjects.
        """
        model = self.priors.model
        if self.is_typical:
            effect_groups.refuse_named_groups(self.columns_with_effects, table)
        row = model.design.at(table)
        groups = Subjects({}, np.ones(1), np.zeros(1))
        if model.groupings:
            groups = model.subjects.seen().as_individuals().only(model.groupings)
            inside = np.ones(len(groups), dtype=bool)
            for column, grouping in model.effect_groupings.items():
                inside &= effect_groups.named_groups(grouping, table)[groups.columns[column]]
            effect_groups.require_some(inside)
            groups = groups.chosen(inside)
        columns = {name: row.column(name).repeat(len(groups), axis=-1) for name in row.blocks.rows}
        return replace(self.estimate, at=replace(groups, columns=columns | groups.columns))

    def typical(self) -> Analysis:
        """The same analysis for a typical group: every group's random effect is set to 0 in each draw."""
        model, catalogue = self.priors.model, self.catalogue
        if not model.effect_groupings:
            return super().typical()
        # A population keeps its rows, unless it is itself the group that is now typical.
        grouping = self.study.grouping
        kept = grouping is not None and not set(grouping.names) & set(self.columns_with_effects)
        catalogue = replace(
            catalogue,
            groups=catalogue.groups[: self.study.groups] if kept else (),
            grids=() if catalogue.groups_alone else catalogue.grids,
        )
        is_effect = np.array([unknown.noun == "effect" for unknown in model.posterior.unknowns])
        return replace(
            self,
            is_typical=True,
            catalogue=catalogue,
            estimate=replace(self.estimate, values=np.where(is_effect, 0, self.estimate.values)),
        )

    def coefficient_draws(self) -> tuple[pd.DataFrame, Array]:
        """A table of each coefficient's equation and term, and its draws as (coefficients, draws).

        The standard deviation of each term such as (1 | herd) has a row, "sd(herd)", at the end of its equation.
        """
        model, values = self.priors.model, self.estimate.values
        names, parts = Names(model), list(model.posterior.split(values))
        theta = np.hstack([component.parameterisation.theta(draws, model.shared) for component, draws in parts])
        rows = []
        for equation in names.equations:
            terms = equation.terms_and_matrix(theta.shape[1])[0]
            rows += [(equation.name, *term) for term in zip(terms, equation.values(theta), strict=True)]
        units: dict[tuple[int, ...], float] = {
            (test,): abs(coding.units.scale) for test, coding in self.study.continuous_tests.items()
        }
        rows += [
            (
                names.equation(unknown, component.part),
                f"sd({names.groups(unknown)})",
                draws[:, place] * units.get(unknown.tests, 1),
            )
            for component, draws in parts
            for place, unknown in enumerate(component.parameterisation.listed())
            if unknown.noun == "spread"
        ]
        order = {name: place for place, name in enumerate(dict.fromkeys(name for name, _, _ in rows))}
        rows.sort(key=lambda row: order[row[0]])
        return pd.DataFrame([row[:2] for row in rows], columns=["equation", "term"]), np.array([row[2] for row in rows])
