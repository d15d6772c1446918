"""A methods paragraph for a paper, and its references."""

from collections.abc import Sequence

from emdx.data.study import Study
from emdx.report.descriptions import of_data
from emdx.report.overview import Description, interval_methods

REFERENCES = {
    "Alonzo and Pepe, 2005": "Alonzo TA, Pepe MS (2005). Assessing accuracy of a continuous screening test in the "
    "presence of verification bias. Journal of the Royal Statistical Society C 54:173-190.",
    "Begg and Greenes, 1983": "Begg CB, Greenes RA (1983). Assessment of diagnostic tests when disease "
    "verification is subject to selection bias. Biometrics 39:207-215.",
    "Dempster et al., 1977": "Dempster AP, Laird NM, Rubin DB (1977). Maximum likelihood from incomplete data via "
    "the EM algorithm. Journal of the Royal Statistical Society B 39:1-38.",
    "Hui and Walter, 1980": "Hui SL, Walter SD (1980). Estimating the error rates of diagnostic tests. Biometrics "
    "36:167-171.",
    "Korn and Graubard, 1998": "Korn EL, Graubard BI (1998). Confidence intervals for proportions with small "
    "expected number of positive counts estimated from survey data. Survey Methodology 24:193-201.",
    "Kosinski and Barnhart, 2003": "Kosinski AS, Barnhart HX (2003). Accounting for nonignorable verification "
    "bias in assessment of diagnostic tests. Biometrics 59:163-171.",
    "Louis, 1982": "Louis TA (1982). Finding the observed information matrix when using the EM algorithm. Journal "
    "of the Royal Statistical Society B 44:226-233.",
    "Meng and Rubin, 1991": "Meng XL, Rubin DB (1991). Using EM to obtain asymptotic variance-covariance "
    "matrices: the SEM algorithm. Journal of the American Statistical Association 86:899-909.",
    "Qu et al., 1996": "Qu Y, Tan M, Kutner MH (1996). Random effects models in latent class analysis for "
    "evaluating accuracy of diagnostic tests. Biometrics 52:797-810.",
    "Rogan and Gladen, 1978": "Rogan WJ, Gladen B (1978). Estimating prevalence from the results of a screening "
    "test. American Journal of Epidemiology 107:71-76.",
    "Vehtari et al., 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16:667-718.",
    "Zhou, 1993": "Zhou XH (1993). Maximum likelihood estimators of sensitivity and specificity corrected for "
    "verification bias. Communications in Statistics, Theory and Methods 22:3177-3198.",
    "Zhou, 1998": "Zhou XH (1998). Comparing accuracies of two screening tests in the presence of verification "
    "bias. Journal of the Royal Statistical Society C 47:135-147.",
}
"""Each full reference, under its citation. A paragraph lists those whose citation occurs in its text."""


def paragraph(
    description: Description, study: Study, intervals: Sequence[str], level: float, options: Sequence[str], version: str
) -> tuple[str, list[str]]:
    """The methods paragraph, and the full references of the works that it cites.

    `intervals` names the interval methods that were used. `options` are sentences on what the estimates are for.
    """
    ways = interval_methods(intervals)
    text = " ".join(
        [
            *of_data.sentences(study),
            description.method,
            *options,
            *([f"{100 * level:g}% intervals were computed by {ways}."] if ways else []),
            "The analysis assumes the following.",
            *description.assumptions,
            f"It was run in emdx {version}.",
        ]
    )
    return text, [reference for citation, reference in REFERENCES.items() if citation in text]
