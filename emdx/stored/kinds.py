"""Where each kind of stored object lives today. Pickles hold only the name, so a class can move freely.

A field may be added if it has a default.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

_BY_MODULE = {
    "core.arrays": "Margin",
    "control": "Control",
    "data.cohort": "Reader",
    "data.formulas.covariates": "Covariate",
    "data.coding.cuts": "Cut",
    "data.exclusions": "Exclusion Needed",
    "data.formulas.columns": "FormulaColumns",
    "data.formulas.design": "DesignMatrix",
    "data.groups": "Grouping",
    "data.coding.labels": "Coding",
    "data.coding.continuous": "ContinuousTest",
    "data.coding.scores": "Graded Score Tied",
    "data.meta_tables": "MetaTables",
    "estimators.meta.meta_analysis": "Meta MetaCatalogue",
    "estimators.meta.meta_design": "MetaDesign",
    "estimators.meta.meta_estimate": "MetaEstimate",
    "estimators.meta.meta_fit": "MetaFit",
    "estimators.meta.search": "Maximum",
    "models.meta.bivariate": "BivariateModel",
    "data.field.pooling": "Pooling",
    "models.parts.pooled": "PoolPrevalence PoolRegression PooledPopulations",
    "data.study": "Study",
    "data.surveyed": "Surveyed",
    "data.table": "Layout",
    "engine.compute.blocks": "Blocks",
    "engine.sem": "Sem",
    "engine.space": "Space",
    "estimators.bayes.bayes_model": "BayesModel",
    "estimators.bayes.bayesian": "Bayesian",
    "estimators.bayes.priors": "Priors",
    "estimators.subjects": "Subjects",
    "estimators.bayes.draws": "Draws",
    "estimators.fit_em": "EmFit",
    "estimators.latent.arguments.dependence": "Dependence",
    "estimators.latent.arguments.controls": "Controls",
    "estimators.latent.arguments.validation": "Validation",
    "models.parts.in_states": "InStates",
    "models.parts.tree": "Tree",
    "estimators.latent.groups.grouped_data": "GroupedData",
    "estimators.latent.groups.grouped_estimate": "GroupedEstimate",
    "estimators.latent.groups.grouped_fit": "Grouped",
    "estimators.latent.groups.grouped_problem": "GroupedProblem",
    "models.grouped_model": "GroupedModel",
    "models.parts.group_spread": "GroupSpread",
    "estimators.latent.latent_data": "RowData SparseData TableData",
    "estimators.latent.latent_estimate": "LatentEstimate",
    "estimators.latent.raters.shrinkage": "Shrinkage",
    "estimators.latent.problem": "LatentProblem",
    "estimators.latent.tabulation": "ParameterCovariance",
    "estimators.latent.latent_analysis": "Latent",
    "models.parts.correlated": "CorrelatedNormals",
    "models.parts.continuous": "Normal",
    "models.parts.titres": "Titre",
    "core.units": "CensoredTail Units",
    "estimators.latent.regression.regression_design": "RegressionDesign",
    "estimators.latent.specification": "Specification",
    "estimators.roc.score_estimate": "TabledScores WeightedScores",
    "estimators.roc.scored": "Scored",
    "estimators.rows": "Rows",
    "estimators.verification.adjusted": "Adjusted Method Solution",
    "estimators.verification.adjusted_design": "AdjustedDesign",
    "estimators.verification.adjusted_estimate": "AdjustedEstimate",
    "estimators.verification.closed_form_fit": "Verification",
    "inference.catalogue": "Catalogue Test",
    "inference.closed_form": "ClosedForm",
    "inference.sampling.clustered": "ClusterSampling",
    "inference.sampling.independent": "Sampling",
    "inference.sampling.survey": "SurveySampling",
    "inference.score_catalogue": "ScoreCatalogue",
    "models.adjustment": "Adjustment Logit PassTotals",
    "models.averaging": "Averages",
    "models.latent_model": "LatentModel",
    "models.parts.accuracy_regression": "AccuracyRegression",
    "models.parts.independent": "IndependentTests",
    "models.parts.prevalence": "Prevalence",
    "models.parts.prevalence_regression": "PrevalenceRegression",
    "models.parts.probit_regression": "ProbitRegression",
    "models.parts.random_effect": "Loadings RandomEffect",
    "models.parts.saturated_block": "SaturatedBlock",
    "models.parts.selection": "Selection",
    "models.parts.population_sizes": "PopulationSizes",
    "models.patterns": "Patterns",
    "report.overview": "Description",
    "results.bayes_fit": "BayesFit",
    "results.fit": "Fit RocFit",
    "stored.former_bayes": "Role",
}
HOMES = {name: f"emdx.{module}" for module, names in _BY_MODULE.items() for name in names.split()}
"""The module of each class that can be stored, by the class's name, which is called its kind."""

RENAMED = {
    "Account": "Description",
    "model_spec": "FormulaColumns",
    "account": "description",
    "pointing": "determinate",
    "runaway": "separating",
    "Shares": "PopulationSizes",
    "shares": "proportions",
    "Measurement": "ContinuousTest",
    "found": "totals",
    "rivals": "local_maxima",
    "Beliefs": "Priors",
    "beliefs": "priors",
    "root": "covariance_factor",
    "LatentEvidence": "TableEstimate",
    "RowsEvidence": "RowsEstimate",
    "RegressionEvidence": "RegressionEstimate",
    "CrowdEvidence": "CrowdEstimate",
    "AdjustedEvidence": "AdjustedEstimate",
    "evidence": "estimate",
    "Design": "DesignMatrix",
    "Summary": "PassTotals",
    "BayesianRegression": "Bayesian",
    "MeasuredBayesian": "Bayesian",
    "MeasuredBayesianRegression": "Bayesian",
    "checks": "distribution_checks",
    "Measured": "Latent",
    "Repeated": "Latent",
    "Crowd": "Latent",
    "MeasuredRegression": "LatentRegression",
}
"""Kinds and fields that older pickles know by another name. An old name must not be used again."""
REMOVED = frozenset({"interval"})
"""Fields that older pickles hold, and that now follow from the others."""


def under_current_names(fields: Mapping[str, Any]) -> dict[str, Any]:
    """An object's stored fields, with those that were `RENAMED` or `REMOVED` brought up to date."""
    return {RENAMED.get(name, name): value for name, value in fields.items() if name not in REMOVED}


def class_of(name: str) -> type:
    """The class that is stored under this name, or was under an older one. Its module is imported if need be."""
    name = RENAMED.get(name, name)
    return getattr(import_module(HOMES[name]), name)


def bayesian_fields(former: dict[str, Any]) -> dict[str, Any]:
    """The fields of today's `Bayesian`, from the `former` ones of a fit stored before format 3.

    `former_bayes` is imported by name, like every stored class, since it needs the layers above this one.
    """
    return import_module("emdx.stored.former_bayes").migrated(former)


def retired_builders() -> dict[str, Any]:
    """The builders of `retired.py`, by kind. It is imported by name, since it needs the layers above this one."""
    return import_module("emdx.stored.retired").BUILDERS
