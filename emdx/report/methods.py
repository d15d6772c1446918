"""A methods paragraph for a paper, and its references."""

from collections.abc import Sequence

from emdx.data.study import Study
from emdx.report.descriptions import of_data
from emdx.report.overview import Description

REFERENCES = {
    "Alonzo and Pepe, 2005": "Alonzo TA, Pepe MS (2005). Assessing accuracy of a continuous screening test in the "
    "presence of verification bias. Journal of the Royal Statistical Society C 54:173-190.",
    "Begg and Greenes, 1983": "Begg CB, Greenes RA (1983). Assessment of diagnostic tests when disease verification is "
    "subject to selection bias. Biometrics 39:207-215.",
    "Booth and Hobert, 1998": "Booth JG, Hobert JP (1998). Standard errors of prediction in generalized linear mixed "
    "models. Journal of the American Statistical Association 93:262-272.",
    "Cappé et al., 2008": "Cappé O, Douc R, Guillin A, Marin JM, Robert CP (2008). Adaptive importance sampling in "
    "general mixture classes. Statistics and Computing 18:447-459.",
    "Chung et al., 2013": "Chung Y, Rabe-Hesketh S, Dorie V, Gelman A, Liu J (2013). A nondegenerate penalized "
    "likelihood estimator for variance parameters in multilevel models. Psychometrika 78:685-709.",
    "Dempster et al., 1977": "Dempster AP, Laird NM, Rubin DB (1977). Maximum likelihood from incomplete data via the "
    "EM algorithm. Journal of the Royal Statistical Society B 39:1-38.",
    "Fay and Feuer, 1997": "Fay MP, Feuer EJ (1997). Confidence intervals for directly standardized rates: a method "
    "based on the gamma distribution. Statistics in Medicine 16:791-801.",
    "Hanley and Lippman-Hand, 1983": "Hanley JA, Lippman-Hand A (1983). If nothing goes wrong, is everything all "
    "right? JAMA 249:1743-1745.",
    "Hui and Walter, 1980": "Hui SL, Walter SD (1980). Estimating the error rates of diagnostic tests. Biometrics "
    "36:167-171.",
    "Kass and Steffey, 1989": "Kass RE, Steffey D (1989). Approximate Bayesian inference in conditionally independent "
    "hierarchical models (parametric empirical Bayes models). Journal of the American Statistical Association "
    "84:717-726.",
    "Korn and Graubard, 1998": "Korn EL, Graubard BI (1998). Confidence intervals for proportions with small expected "
    "number of positive counts estimated from survey data. Survey Methodology 24:193-201.",
    "Kosinski and Barnhart, 2003": "Kosinski AS, Barnhart HX (2003). Accounting for nonignorable verification bias in "
    "assessment of diagnostic tests. Biometrics 59:163-171.",
    "le Cessie and van Houwelingen, 1992": "le Cessie S, van Houwelingen JC (1992). Ridge estimators in logistic "
    "regression. Journal of the Royal Statistical Society C 41:191-201.",
    "Liu and Pierce, 1994": "Liu Q, Pierce DA (1994). A note on Gauss-Hermite quadrature. Biometrika 81:624-629.",
    "Louis, 1982": "Louis TA (1982). Finding the observed information matrix when using the EM algorithm. Journal of "
    "the Royal Statistical Society B 44:226-233.",
    "Meng and Rubin, 1991": "Meng XL, Rubin DB (1991). Using EM to obtain asymptotic variance-covariance matrices: the "
    "SEM algorithm. Journal of the American Statistical Association 86:899-909.",
    "Minka and Lafferty, 2002": "Minka T, Lafferty J (2002). Expectation-propagation for the generative aspect model. "
    "Proceedings of the 18th Conference on Uncertainty in Artificial Intelligence, 352-359.",
    "Qu et al., 1996": "Qu Y, Tan M, Kutner MH (1996). Random effects models in latent class analysis for evaluating "
    "accuracy of diagnostic tests. Biometrics 52:797-810.",
    "Rao and Scott, 1984": "Rao JNK, Scott AJ (1984). On chi-squared tests for multiway contingency tables with cell "
    "proportions estimated from survey data. Annals of Statistics 12:46-60.",
    "Rogan and Gladen, 1978": "Rogan WJ, Gladen B (1978). Estimating prevalence from the results of a screening test. "
    "American Journal of Epidemiology 107:71-76.",
    "Tierney, 1994": "Tierney L (1994). Markov chains for exploring posterior distributions. Annals of Statistics "
    "22:1701-1728.",
    "Vehtari et al., 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16:667-718.",
    "Vehtari et al., 2024": "Vehtari A, Simpson D, Gelman A, Yao Y, Gabry J (2024). Pareto smoothed importance "
    "sampling. Journal of Machine Learning Research 25(72):1-58.",
    "Zhou, 1993": "Zhou XH (1993). Maximum likelihood estimators of sensitivity and specificity corrected for "
    "verification bias. Communications in Statistics, Theory and Methods 22:3177-3198.",
    "Zhou, 1998": "Zhou XH (1998). Comparing accuracies of two screening tests in the presence of verification bias. "
    "Journal of the Royal Statistical Society C 47:135-147.",
    "Zou and Donner, 2008": "Zou GY, Donner A (2008). Construction of confidence limits about effect measures: a "
    "general approach. Statistics in Medicine 27:1693-1702.",
}
"""Each full reference, under its citation. A paragraph lists those whose citation occurs in its text."""


def paragraph(description: Description, study: Study, sentences: Sequence[str], version: str) -> tuple[str, list[str]]:
    """The methods paragraph, and the full references of the works that it cites.

    `sentences` say what the estimates are for, and how their intervals were computed.
    """
    text = " ".join(
        [
            *of_data.sentences(study),
            description.method,
            *sentences,
            "The analysis assumes the following.",
            *description.assumptions,
            f"It was run in emdx {version}.",
        ]
    )
    return text, [reference for citation, reference in REFERENCES.items() if citation in text]
