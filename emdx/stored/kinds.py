"""Where each kind of stored object lives today. Pickles hold only the name, so a class can move freely.

A field may be added if it has a default.
"""

from importlib import import_module

_BY_MODULE = {
    "arrays": "Margin",
    "control": "Control",
    "data.cohort": "Reader",
    "data.covariates": "Covariate",
    "data.cuts": "Cut",
    "data.exclusions": "Exclusion Needed",
    "data.formulas": "Design",
    "data.groups": "Grouping",
    "data.labels": "Coding",
    "data.scores": "Graded Score",
    "data.study": "Study",
    "engine.blocks": "Blocks",
    "engine.sem": "Sem",
    "engine.space": "Space",
    "fitting.adjusted": "Adjusted Method Solution",
    "fitting.adjusted_design": "AdjustedDesign",
    "fitting.adjusted_evidence": "AdjustedEvidence",
    "fitting.bayes_fit": "BayesFit Bayesian",
    "fitting.closed_form": "ClosedForm",
    "fitting.custom": "EmFit",
    "fitting.draws": "Draws",
    "fitting.fit": "Fit",
    "fitting.latent": "Latent",
    "fitting.likelihood_fit": "LatentEvidence",
    "fitting.regression": "LatentRegression",
    "fitting.regression_design": "RegressionDesign",
    "fitting.regression_evidence": "RegressionEvidence",
    "fitting.roc_fit": "RocFit Scored",
    "fitting.rows": "Rows",
    "fitting.sampling": "Sampling",
    "fitting.scores": "TabledScores WeightedScores",
    "fitting.specification": "Specification",
    "fitting.verification": "Verification",
    "inference.catalogue": "Catalogue Test",
    "inference.score_catalogue": "ScoreCatalogue",
    "models.adjustment": "Adjustment Logit Summary",
    "models.averaging": "Averages",
    "models.latent": "LatentModel",
    "models.parts.base": "Role",
    "models.parts.independent": "IndependentTests",
    "models.parts.prevalence": "Prevalence Shares",
    "models.parts.probit_regression": "ProbitRegression",
    "models.parts.random_effect": "Loadings RandomEffect",
    "models.parts.regression": "AccuracyRegression PrevalenceRegression Selection",
    "models.parts.saturated": "SaturatedBlock",
    "models.patterns": "Patterns",
    "models.posterior": "Posterior",
    "report.overview": "Account",
}
HOMES = {name: f"emdx.{module}" for module, names in _BY_MODULE.items() for name in names.split()}


def class_of(name: str) -> type:
    return getattr(import_module(HOMES[name]), name)
