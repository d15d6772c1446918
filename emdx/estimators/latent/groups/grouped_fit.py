"""The fit of a model with a random effect of groups: its search, its warnings, and its analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from emdx.control import Control
from emdx.core.arrays import Array, Margin, chunks
from emdx.core.phrases import listing
from emdx.data.formulas.group_effects import without_effects
from emdx.data.groups import Grouping
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.engine import quadrature
from emdx.engine.compute.backends import CPU, NUMPY, Chosen
from emdx.engine.compute.blocks import Blocks
from emdx.engine.model import floored
from emdx.errors import FitWarning, issue, withheld
from emdx.estimators import effect_groups
from emdx.estimators.latent.conclusion import conclude
from emdx.estimators.latent.groups.grouped_data import CODE
from emdx.estimators.latent.groups.grouped_estimate import GroupedEstimate
from emdx.estimators.latent.groups.grouped_problem import GroupedProblem, require_supported
from emdx.estimators.latent.identifiability import is_identified
from emdx.estimators.latent.latent_analysis import Latent
from emdx.estimators.latent.regression_search import regression_problem, with_covariates
from emdx.estimators.latent.search import Report
from emdx.estimators.latent.specification import Specification
from emdx.inference.coefficients import limits_of_probability
from emdx.inference.estimate import Estimate
from emdx.inference.request import Inference, Request
from emdx.models.group_prevalence import tilted
from emdx.models.grouped_model import LARGEST_SD
from emdx.models.pools import SIZE, Pools
from emdx.report.descriptions import of_groups
from emdx.report.overview import Description
from emdx.results.analysis import Analysis
from emdx.results.fit import Fit

Subclass = TypeVar("Subclass")


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouped(Latent):
    """The analysis of a latent model with (1 | herd) in its prevalence, by maximum likelihood."""

    estimate: GroupedEstimate

    @property
    def grouping(self) -> Grouping:
        return self.estimate.problem.data.grouping

    @property
    def columns_with_effects(self) -> list[Any]:
        return list(self.grouping.names)

    @property
    def formulas_with_effects(self) -> list[str]:
        return ["prevalence"]

    def with_effects_described(self, description: Description) -> Description:
        rule = quadrature.QuadratureRule(self.estimate.problem.model.group_nodes)
        return of_groups.by_maximum_likelihood(description, self.grouping.names, len(self.grouping.labels), rule)

    def intraclass_correlation(self, request: Request) -> Inference:
        """Its estimate, standard error and default interval."""
        estimate = replace(self.estimate, typical=True)
        return limits_of_probability(estimate, estimate.problem.model.correlation_place, request)

    def linear_coefficients(self) -> Any:
        # The typical group's likelihood has no parameter but the model's own.
        return super().linear_coefficients()._replace(estimate=replace(self.estimate, typical=True))

    def members(self, margin: Margin) -> Array:
        if margin.group is None or margin.group < self.populations:
            return super().members(margin)
        return self.study.row_weights * (self.estimate.problem.data.codes == margin.group - self.populations)

    def typical(self) -> Analysis:
        return replace(self.by_population(), estimate=replace(self.estimate, typical=True))

    def at(self, table: Table) -> Estimate:
        """The tables at the row's covariates, averaged over the subjects' groups, or over those that it names."""
        if self.estimate.typical:
            effect_groups.refuse_named_groups(self.columns_with_effects, table)
        within = effect_groups.named_groups(self.grouping, table)
        effect_groups.require_some(within)
        return replace(self.estimate, at=self._design.at(table), within=within)

    def _likelihood_blocks(self) -> Blocks:
        return self.estimate.problem.data.distinct

    @cached_property
    def _posteriors(self) -> tuple[Array, Array]:
        """The odds ratio at each group's quadrature nodes, and its posterior probability, each as (nodes, groups)."""
        model, blocks = self.estimate.problem.model, self.estimate.problem.data.whole
        theta, by_block = floored(model, self.estimate.theta[0]), []
        for index, weights in enumerate(blocks.weights):
            block = blocks.block(index)
            groups = model.group_likelihood(theta, block, weights)[0]
            _, effects, probabilities = quadrature.integrated(groups, quadrature.adapted(groups), model.group_nodes)
            count = len(np.unique(block[CODE][weights > 0]))
            by_block.append([groups.odds_ratios(effects)[:, :count], probabilities[:, :count]])
        odds, probabilities = np.concatenate(by_block, axis=-1)
        return odds, probabilities

    def _risks_at(self, theta: Array, table: Table | None) -> Array:
        """Each row's risks given its group's effect, averaged over the posterior of that effect."""
        (odds, probabilities), at_zero = self._posteriors, super()._risks_at(theta, table)
        study, codes = self.study, self.estimate.problem.data.codes
        if table is not None:
            study = self._problem.specification.recode(table)
            codes = self.grouping.encode(table, study.row_counts)
        pools = self._pools(theta, table, study)
        risks = np.full_like(at_zero, np.nan)
        for part in chunks(len(codes), len(odds)):
            rows = part.start + np.flatnonzero(codes[part] >= 0)
            ratios = pools.taken(rows).link(odds[:, codes[rows]]).odds_ratio if pools else odds[:, codes[rows]]
            by_node = np.array(tilted(at_zero[rows].T, ratios))
            risks[rows] = (by_node * probabilities[:, codes[rows]]).sum(axis=1).T
        return risks / risks.sum(axis=1, keepdims=True)

    def _pools(self, theta: Array, table: Table | None, study: Study) -> Pools | None:
        """The rows of the `table`, or of the fitted data, as pools at effects of 0; None if they are individuals."""
        rows = self._problem.rows if table is None else self._new_rows(table, study)
        model = self.estimate.problem.model
        block = {name: rows.column(name) for name in rows.blocks.rows.keys() & {"prevalence", SIZE}}
        return model.prevalence.of_rows(theta[0, model.slices[0]], block)[1]


def grouped_fit(
    table: Table,
    specification: Specification,
    formulas: Mapping[str, Any],
    control: Control,
    variance: str,
    report: Report,
) -> Fit:
    """The fit of a model whose formula for prevalence has a term such as (1 | herd)."""
    fixed, terms = without_effects("prevalence", formulas["prevalence"])
    require_supported(specification, formulas, terms, variance, control)
    specification = replace(specification, backend=NUMPY)
    without_groups = regression_problem(table, specification, {"prevalence": fixed}, False, control)
    optimum = with_covariates(GroupedProblem.beside(without_groups, table, terms[0]), report, identified=True)
    assert isinstance(optimum.problem, GroupedProblem)
    problem, settled = _with_nodes_counted(optimum.problem, optimum.theta[0])
    with withheld():
        fit = conclude(optimum._replace(problem=problem), "information", formulas, Chosen((CPU,)))
    assert isinstance(fit._analysis, Latent)
    analysis = _as(Grouped, fit._analysis, estimate=_as(GroupedEstimate, fit._analysis.estimate))
    partitions = {"group": analysis.study.grouping} if analysis.study.grouping else {}
    labels = tuple(label for label, _, _ in effect_groups.labelled(partitions | {CODE: analysis.grouping}))
    analysis = replace(
        analysis,
        catalogue=replace(analysis.catalogue, groups=labels),
        description=analysis.with_effects_described(of_groups.with_note(analysis.description)),
    )
    fit = replace(fit, _analysis=analysis, warnings=(*fit.warnings, *_cautions(analysis.estimate, settled)))
    issue(fit.warnings)
    return fit


def _as(subclass: type[Subclass], instance: Any, **changes: Any) -> Subclass:
    """A dataclass's fields in an instance of its `subclass`."""
    return subclass(**{field.name: getattr(instance, field.name) for field in fields(instance)} | changes)


def _with_nodes_counted(problem: GroupedProblem, theta: Array) -> tuple[GroupedProblem, bool]:
    """The problem with the most nodes that any group needed at `theta`; and whether those were enough."""
    model, blocks = problem.model, problem.data.distinct
    with np.errstate(all="ignore"):
        by_block = (model.imputed(floored(model, theta), blocks.block(i), w) for i, w in enumerate(blocks.weights))
        nodes, settled = zip(*((len(each.integral.probabilities), each.settled) for each in by_block), strict=True)
    return replace(problem, model=replace(model, group_nodes=max(nodes))), all(settled)


def _cautions(estimate: GroupedEstimate, settled: bool) -> Iterator[FitWarning]:
    """Yield the warnings of too few groups, and of a spread too great to integrate."""
    grouping, sd = estimate.problem.data.grouping, float(estimate.problem.model.sd(estimate.theta[0]))
    yield from effect_groups.few_groups(
        grouping,
        "The spread is likely to be too small, and a typical group is hardly determined. To describe just these "
        f"groups, name {listing(grouping.names)} in population= instead.",
    )
    if not settled or sd > 0.9 * LARGEST_SD:
        yield FitWarning(
            "quadrature",
            f"The groups differ so much (a standard deviation of {sd:.3g} on the logit scale) that their effects "
            "cannot be integrated out accurately. That happens when groups are all but wholly diseased or wholly "
            "healthy. Give the spread a prior, in fit_bayes (emdx bayes).",
        )
    if _rests_on_no_spread(estimate):
        yield FitWarning(
            "weakly_identified",
            f"Only the differences between the groups of {listing(grouping.names)} identify this model, and the data "
            "hardly show any. Do not rely on the estimates or their standard errors. Add a test, give a test's "
            "accuracy (known=), or state priors with fit_bayes (emdx bayes).",
        )


def _rests_on_no_spread(estimate: GroupedEstimate) -> bool:
    """Whether nothing but the groups identifies the model, and their variance is within two standard errors of 0."""
    model = estimate.problem.model
    if estimate.covariance is None or model.prevalence.terms >= estimate.problem.study.groups:
        return False
    place = model.correlation_place
    clear = estimate.theta[0, place] > 2 * np.linalg.norm(estimate.covariance.factor[0, place])
    return not (clear or is_identified(estimate.specification))
