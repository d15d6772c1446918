"""Each kind of table in a reader's words: its title, how to read it, and the names of its columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

LEFT_OUT = ""
"""In place of a column's name: a summary or a report does not show it, though a workbook does."""


class Words(NamedTuple):
    """A table's `title`, a sentence on `reading` it, and its `columns` by key. Other columns are the user's own.

    The columns in `decimals` are shown with so many, in place of three.
    """

    title: str
    reading: str
    columns: Mapping[str, str]
    decimals: Mapping[str, int] = {}


AGAINST_THE_REFERENCE = "A category is set against its column's first category, which is the reference."
_LIMITS = {"lower": "Lower {level} limit", "upper": "Upper {level} limit"}
_ESTIMATES = {
    "measure": "Measure",
    "test": "Test",
    "group": "Group",
    "state": "True state",
    "result": "Result",
    "cutoff": "Positive if",
    "estimate": "Estimate",
    "std_error": "Std. error",
    **_LIMITS,
    "interval": "Method of interval",
    "verified_only": "Verified only",
    "fraction_missing": "From imputing",
    "df": "Degrees of freedom",
    "failed": "Bootstrap samples with no estimate",
}
_POSTERIOR = {"estimate": "Median", "std_error": "SD"}
_COMPARISONS = _ESTIMATES | {
    "statistic": "z",
    "p_value": "p",
    "p_adjusted": "Holm p",
    "probability": "P(greater)",
}
_TEST = {"statistic": "Chi-squared", "df": "Degrees of freedom", "p_value": "p"}
_DIC = {"dic": "DIC", "effective_params": "Effective parameters"}
_COMPARING = (
    "Each row sets the first test against the second. The data show a difference where the interval leaves out 0, or "
    "for a ratio 1."
)
_MIXING = (
    "An R-hat of up to 1.01 and 400 or more effective draws show that the sampler has converged. Overlap is the part "
    "of a posterior that is still its prior: near 1, the data changed nothing."
)
_DIAGNOSTICS = {
    "parameter": "Parameter",
    **dict.fromkeys(("prior_a", "prior_b", "prior_sd"), LEFT_OUT),
    "r_hat": "R-hat",
    "ess": "Effective draws",
    "overlap": "Overlap",
}
_CUTOFF = {
    "test": "Test",
    "threshold": "Cut-off",
    **_LIMITS,
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "corrected_sensitivity": LEFT_OUT,
    "corrected_specificity": LEFT_OUT,
    "failed": "Bootstrap samples with no cut-off",
}
_CORRECTED = {
    "corrected_sensitivity": "Sensitivity, corrected for optimism",
    "corrected_specificity": "Specificity, corrected for optimism",
}
_RANKING = "These have the {} for sensitivity and specificity, so chance is least likely to explain their place."

TABLES = {
    "estimates": Words("Estimates", "", _ESTIMATES),
    "typical": Words("A typical group", "", _ESTIMATES),
    "methods": Words("Methods", "", {"sentence": "How these tables were made"}),
    "warnings": Words("Warnings", "", {"code": "Warning", "message": "Message"}),
    "comparisons": Words("Comparisons", _COMPARING, _COMPARISONS),
    "group_comparisons": Words("Comparison of groups", _COMPARING.replace("test", "group"), _COMPARISONS),
    "typical_comparisons": Words("Comparisons in a typical group", _COMPARING, _COMPARISONS),
    "combined_parallel": Words("Tests in parallel", "A subject counts as positive if any test is.", _ESTIMATES),
    "combined_series": Words("Tests in series", "A subject counts as positive only if every test is.", _ESTIMATES),
    "combined": Words("At least {} positive", "A subject counts as positive if that many tests are.", _ESTIMATES),
    "homogeneity": Words("Are all the tests equal?", "A small p says that some of the tests differ.", _TEST),
    "bounds": Words(
        "Bounds",
        "Whatever the true states of the unverified, this sample's estimate lies between these bounds. They are not "
        "confidence limits.",
        _ESTIMATES | {"lower": "Lower bound", "upper": "Upper bound"},
    ),
    "bias": Words(
        "Verification bias",
        "The bias is what the verified alone would give, less the corrected estimate.",
        _ESTIMATES | {"corrected": "Corrected", "bias": "Bias"},
    ),
    "sensitivity_analysis": Words(
        "Sensitivity analysis",
        "Each ratio is how many times as likely the diseased were to be verified as the healthy, after that result. "
        "Ratios of 1 are missing at random.",
        _ESTIMATES | {"k0": "Ratio after a negative", "k1": "Ratio after a positive", "possible": "Possible"},
    ),
    "best_rule": Words(
        "Best rule",
        "Calling these patterns positive, and the rest negative, gives the least expected loss.",
        {"share": "Proportion of subjects", "risk": "Risk of disease", "positive": "Call positive"},
    ),
    "coefficients": Words(
        "Coefficients",
        "A slope is the change for one unit of its term, on that model's scale: the logit, the probit beside a "
        f"subject's random effect, or a continuous test's mean. {AGAINST_THE_REFERENCE}",
        {"equation": "Model of", "term": "Term", "estimate": "Estimate", "std_error": "Std. error", **_LIMITS},
    ),
    "odds_ratios": Words(
        "Odds ratios",
        "Each multiplies the odds of true disease, for one unit of its term with the other terms held fixed. "
        + AGAINST_THE_REFERENCE,
        {"term": "Term", "odds_ratio": "Odds ratio", **_LIMITS},
    ),
    "apparent_prevalence": Words(
        "Apparent prevalence", "This is the proportion who tested positive, with no correction.", _ESTIMATES
    ),
    "heterogeneity": Words(
        "Heterogeneity",
        "Both are 0 if the groups do not differ. The intraclass correlation is the part of the variance, on the logit "
        "scale, that lies between groups.",
        _ESTIMATES | {"group": "Groups of"},
    ),
    "grey_zone": Words(
        "Grey zone",
        "At each threshold, that value alone gives this risk of disease. Between the two, the test neither rules the "
        "disease in nor rules it out.",
        {"test": "Test", "risk": "Risk", "threshold": "Threshold", **_LIMITS, "share": "Proportion in the zone"},
    ),
    "cutoff": Words(
        "Cut-off",
        "A cut-off does better on the data that chose it than on new data. Report the accuracy that is corrected for "
        "that optimism.",
        _CUTOFF | _CORRECTED,
    ),
    "cutoff_without_optimism": Words("Cut-off", "Values at or beyond the cut-off count as positive.", _CUTOFF),
    "curve": Words(
        "ROC curve",
        "Each row is the accuracy if values at or beyond that threshold count as positive. The interval is that of "
        "the sensitivity.",
        {
            "test": "Test",
            "threshold": "Threshold",
            "false_positive_rate": LEFT_OUT,
            "sensitivity": "Sensitivity",
            "specificity": "Specificity",
            **_LIMITS,
            "specificity_lower": LEFT_OUT,
            "specificity_upper": LEFT_OUT,
        },
    ),
    "partial_auc": Words(
        "Partial AUC",
        "This is the area up to the given false-positive rate, and cannot exceed that rate.",
        _ESTIMATES,
    ),
    "goodness_of_fit": Words(
        "Goodness of fit",
        "A small p, such as one under 0.05, says that the model does not reproduce the counts. If there is a "
        "bootstrap p, trust that one.",
        {
            "g2": "Likelihood-ratio chi-squared (G²)",
            "pearson": "Pearson's chi-squared",
            "df": "Degrees of freedom",
            "p_value": "p for G²",
            "pearson_p_value": "p for Pearson's",
            "bootstrap_p_value": "Bootstrap p for G²",
            "failed": "Bootstrap samples with no fit",
        },
    ),
    "posterior_predictive_check": Words(
        "Goodness of fit",
        "A posterior predictive p near 0 says that the model does not reproduce the counts. Of two models, the one "
        "with the lower DIC is preferred.",
        _DIC | {"p_value": "Posterior predictive p"},
    ),
    "distribution_check": Words(
        "Goodness of fit",
        "A small p says that the values do not have the assumed distribution within the states. A gain in BIC above 0 "
        "says that separate states fit the values better than that one distribution does.",
        {
            "test": "Test",
            **_TEST,
            "over_one_normal": "Gain in BIC over one normal",
            "over_one_lognormal": "Gain in BIC over one log-normal",
            **_DIC,
        },
    ),
    "residual_correlations": Words(
        "Residual correlations",
        "The model expects some correlation between tests, since they detect the same state. A z above 2 or 3 says "
        "that the pair is more dependent than that.",
        {
            "first": "Test",
            "second": "With",
            "observed": "Observed",
            "expected": "Expected",
            "residual": "Residual",
            "z": "z",
        },
    ),
    "patterns": Words(
        "Patterns of results",
        "The model fits where the observed count is near the expected one: a residual within 2 of 0, or a count "
        "within its interval.",
        {
            "group": "Group",
            "observed": "Observed",
            "expected": "Expected",
            "residual": "Residual",
            "lower": "Lower 95% limit",
            "upper": "Upper 95% limit",
        },
    ),
    "cross-classified_results": Words(
        "Cross-classified results",
        "These are the numbers with each pattern of results.",
        {"group": "Group", "subjects": "Subjects", "pools": "Pools"},
    ),
    "predictions": Words(
        "Predictions", "Each row is a row of the data, in order, with its probability of each true state.", {}
    ),
    "diagnostics": Words("Convergence", _MIXING, _DIAGNOSTICS),
    "priors_and_posteriors": Words(
        "Priors and posteriors", "Where a posterior is much like its prior, the estimate rests on that prior.", {}
    ),
    "prior_sensitivity": Words(
        "Sensitivity to the priors",
        "The shift is how far the median moves under other priors, in posterior standard deviations. An estimate that "
        "moves far rests on the prior that was changed.",
        _ESTIMATES | {"priors": "Priors", "shift": "Shift"},
    ),
    "spread_of_the_tests": Words(
        "Spread of the tests", "Each row is the distribution of one figure over the tests or raters.", {}
    ),
    "surely_the_best": Words("The best tests", _RANKING.format("highest lower limits"), _ESTIMATES),
    "surely_the_worst": Words("The worst tests", _RANKING.format("lowest upper limits"), _ESTIMATES),
    "heterogeneity_of_studies": Words(
        "Heterogeneity",
        "The standard deviations are 0 if the studies do not differ. A negative correlation is what different "
        "thresholds would give. Any interval for a new study is for its true accuracy, and so is wider than the "
        "summary's.",
        _ESTIMATES,
    ),
    "new_study": Words("A new study", "Each interval is for the true accuracy in one more such study.", _ESTIMATES),
    "coefficients_of_studies": Words(
        "Coefficients",
        f"A slope is the change in that measure's logit, for one unit of its term. {AGAINST_THE_REFERENCE}",
        {"equation": "Model of", "term": "Term", "estimate": "Estimate", "std_error": "Std. error", **_LIMITS},
    ),
    "likelihood_ratio_tests": Words(
        "Likelihood-ratio tests",
        "A small p says that the term moves that measure. The first p allows for the number of studies, and the second "
        "is the textbook one.",
        {"term": "Term", "equation": "Measure", **_TEST, "df": "df", "chi_squared_p_value": "Plain p"},
    ),
    "expected_results": Words(
        "Results per 1,000 people",
        "These are the numbers at the summary point. Unless a prevalence was given, it is the median of the studies'.",
        {"test": "Test", "prevalence": "Prevalence", "outcome": "Result", "estimate": "People", **_LIMITS},
        dict.fromkeys(("estimate", "lower", "upper"), 0),
    ),
    "studies": Words(
        "Studies",
        "A shrunken estimate is drawn toward the summary, the more so in a small study. A weight is the study's "
        "percentage of the summary.",
        {"study": "Study", "test": "Test"}
        | dict.fromkeys(("tp", "fp", "fn", "tn", "unverified_positive", "unverified_negative"), LEFT_OUT)
        | {"sensitivity": "Sensitivity", "sensitivity_lower": LEFT_OUT, "sensitivity_upper": LEFT_OUT}
        | {"shrunken_sensitivity": "Shrunken sens.", "sensitivity_weight": "Weight in sens."}
        | {"specificity": "Specificity", "specificity_lower": LEFT_OUT, "specificity_upper": LEFT_OUT}
        | {"shrunken_specificity": "Shrunken spec.", "specificity_weight": "Weight in spec."},
        {"sensitivity_weight": 1, "specificity_weight": 1},
    ),
    "influence": Words(
        "Influence of each study",
        "Each row is the summary point without that study, at the means of any covariates. Cook's distance is how far "
        "that moved it, in squared standard errors. Look again at a study whose distance is over 1, or far above the "
        "rest.",
        {"study": "Left out", "test": "Test", "cooks_distance": "Cook's distance"}
        | {"sensitivity": "Sensitivity", "specificity": "Specificity"},
    ),
    "funnel_asymmetry": Words(
        "Funnel-plot asymmetry",
        "This is Deeks's test. A small p says that small studies differ from large ones, which publication bias is one "
        "cause of. With under 10 studies, or much heterogeneity, it has little power.",
        {"test": "Test", "studies": "Studies", "intercept": "Intercept", "slope": "Slope", "std_error": "Std. error"}
        | {"statistic": "t", "p_value": "p"},
    ),
    "hsroc": Words(
        "HSROC parameters",
        "This is the same model, as Rutter and Gatsonis write it. Lambda is the accuracy, theta the threshold, and "
        "beta the curve's asymmetry. The variances are those of a study's accuracy and of its threshold.",
        {"test": "Test", "term": "Parameter", "estimate": "Estimate", "std_error": "Std. error"},
    ),
    "areas": Words(
        "Area under the summary curve",
        "The observed range is that of the studies' false-positive rates. The area over the whole range rests on the "
        "model where there are no studies, so treat it with caution.",
        {"test": "Test", "range": "Range", "lowest_rate": "From", "highest_rate": "To", "estimate": "Area", **_LIMITS}
        | {"mean_sensitivity": "Mean sensitivity"},
    ),
    "revman": Words(
        "For RevMan",
        "Type these into RevMan's bivariate model, to draw its summary ROC plot.",
        {"test": "Test", "term": "Parameter", "estimate": "Value"},
        {"estimate": 6},
    ),
    "evaluation": Words(
        "Precision",
        "Coverage is how often the interval held the true value, and width is its mean width.",
        {
            "test": "Test",
            "n": "Subjects",
            "truth": "True value",
            "bias": "Bias",
            "rmse": "RMSE",
            "coverage": "Coverage",
            "width": "Width",
            "failed": "No fit",
        },
    ),
    "power": Words(
        "Power",
        "Power is the proportion of simulated studies that rejected the null hypothesis.",
        {"n": "Subjects", "power": "Power", "std_error": "Monte Carlo error", "failed": "No fit"},
    ),
    "sample_size": Words("Sample size", "", {}),
    "allocation": Words(
        "Whom to verify",
        "These proportions give the least variance.",
        {"results": "Results", "verify": "Proportion to verify", "gain": LEFT_OUT},
    ),
}
"""By a table's key in the JSON, but for those that `words_for` tells apart by their columns."""
IN_WORKBOOKS = {
    **_CORRECTED,
    "prior_a": "Prior's first shape",
    "prior_b": "Prior's second shape",
    "prior_sd": "Prior's standard deviation",
    "false_positive_rate": "False-positive rate",
    "tp": "True positives",
    "fp": "False positives",
    "fn": "False negatives",
    "tn": "True negatives",
    "unverified_positive": "Unverified positives",
    "unverified_negative": "Unverified negatives",
    "sensitivity_lower": "Lower {level} limit of sensitivity",
    "sensitivity_upper": "Upper {level} limit of sensitivity",
    "specificity_lower": "Lower {level} limit of specificity",
    "specificity_upper": "Upper {level} limit of specificity",
}
"""The names of the columns that are `LEFT_OUT` elsewhere."""


def words_for(name: str, table: pd.DataFrame) -> Words:
    """The words for the table that has this key in the JSON."""
    if name == "goodness_of_fit" and "g2" not in table:
        name = "distribution_check" if "test" in table else "posterior_predictive_check"
    if name == "heterogeneity" and "icc" not in set(table.measure):
        name = "heterogeneity_of_studies"
    if name == "coefficients" and set(table.equation) == {"sensitivity", "specificity"}:
        name = "coefficients_of_studies"
    if name == "cutoff" and not has_optimism(table):
        name = "cutoff_without_optimism"
    if (least := name.removeprefix("combined_")).isdecimal():
        return TABLES["combined"]._replace(title=TABLES["combined"].title.format(least))
    words = TABLES[name]
    if "interval" in table and "measure" in words.columns and (table.interval == "posterior").any():
        return words._replace(columns={**words.columns, **_POSTERIOR})
    return words


def has_optimism(cutoffs: pd.DataFrame) -> bool:
    """Whether any cut-off's accuracy was corrected for optimism, as a posterior's never is."""
    return not all(cutoffs[key.removeprefix("corrected_")].equals(cutoffs[key]) for key in _CORRECTED)


def header(words: Words, column: Any, level: float) -> str:
    """The name of a column. One that is the user's own, such as a test or a covariate, keeps its name."""
    if column not in words.columns:
        return str(column)
    return (words.columns[column] or IN_WORKBOOKS[column]).format(level=f"{100 * level:g}%")
