"""A gold standard applied to some, in words."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from emdx.core.phrases import listing
from emdx.data.coding.scores import Score
from emdx.data.study import Study
from emdx.report.descriptions import of_data
from emdx.report.overview import Description

METHOD_NAMES = {
    "ml": "maximum likelihood",
    "fi": "full imputation",
    "msi": "mean score imputation",
    "ipw": "inverse probability weighting",
    "dr": "doubly robust weighting",
    "naive": "the verified alone",
}
_SOURCES = {"ml": " (Zhou, 1998)", "naive": ""}
"""The citation for each method that does not cite Alonzo and Pepe."""


class DescribedMethod(Protocol):
    """A correction for partial verification: its key in `METHOD_NAMES`, and the arguments that the user gave it.

    `covariates` and `propensity` are formulas, and `probability` is a column of known probabilities of verification.
    """

    @property
    def name(self) -> str: ...
    @property
    def covariates(self) -> Any: ...
    @property
    def propensity(self) -> Any: ...
    @property
    def probability(self) -> Any: ...


def _within(study: Study) -> str:
    return f" within {listing(study.grouping.names)}" if study.grouping else ""


def _name_of(method: str, study: Study) -> str:
    return study.sampling_design.estimation if method == "ml" else METHOD_NAMES[method]


def closed_form(study: Study, ratio: tuple[float, float] | None) -> Description:
    """The `Description` of a closed-form fit against a gold standard.

    `ratio` is P(verified | diseased) / P(verified | healthy) after a negative result and after a positive one, or None
    for missing at random.
    """
    given = listing([*study.names, *(study.grouping.names if study.grouping else ())])
    if study.verified == study.subjects and study.sampling_design.weighted:
        selection = "The data hold only the verified, so the weights must make up for any who were not."
    elif study.verified == study.subjects:
        selection = "Everyone was verified, so nothing needs correcting."
    elif ratio is None:
        selection = (
            f"Who was verified depends on {given} alone, and not otherwise on the true state (missing at random)."
        )
    else:
        selection = (
            f"The probability of being verified, in the diseased over that in the healthy, is taken to be {ratio[0]:g} "
            f"after a negative result and {ratio[1]:g} after a positive one. The data cannot check this."
        )
    done = "against a gold standard" if study.verified == study.subjects else "corrected for partial verification"
    return Description(
        title=f"Test accuracy {done} (closed form)",
        model="closed form" + _within(study) + ("" if ratio is None else f", ratios {ratio[0]:g} and {ratio[1]:g}"),
        method=(
            f"Accuracy was estimated by {study.sampling_design.estimation} in closed form"
            + (
                ", with no correction"
                if study.verified == study.subjects
                else ", correcting for partial verification (Begg and Greenes, 1983; Zhou, 1993)"
            )
            + (f", within strata of {listing(study.grouping.names)}" if study.grouping else "")
            + f". Standard errors are from the delta method{study.sampling_design.variance_clause}."
        ),
        assumptions=(selection, "The gold standard makes no errors."),
        provisos=() if ratio is None else (selection,),
    )


def _selection(method: DescribedMethod, given: str) -> str:
    """The sentences on what the method assumes of who was verified. `given` lists the tests and covariates."""
    at_random = f"Who was verified depends on {given} alone, and not otherwise on the true state (missing at random)."
    if method.name == "naive":
        return "The verified are a random sample. Nothing was corrected."
    if method.probability is not None:
        known = f"Each subject was verified with the probability in {method.probability}, whatever their true state."
        otherwise = f"Or else the model of disease is right, and who was verified depends on {given} alone."
        return known if method.name == "ipw" else f"{known} {otherwise}"
    models = {
        "ml": "The models of disease and of the results are right.",
        "ipw": "The model of verification is right.",
        "dr": "The model of verification is right, or that of disease is.",
    }
    return f"{at_random} {models.get(method.name, 'The model of disease is right.')}"


def _logits(terms: Mapping[str, Sequence[str]]) -> str:
    """A clause that names each logistic model and its terms, or "" if none was fitted."""
    models = (
        f"of {name} (in {listing(columns, most=20) if columns else 'an intercept alone'})"
        for name, columns in terms.items()
    )
    return f", from {'a logistic model' if len(terms) == 1 else 'logistic models'} {listing(models)}" if terms else ""


def _formulas_in_words(method: DescribedMethod) -> list[str]:
    """A note with the formulas that the user gave, if any."""
    formulas = {"The covariates are": method.covariates, "Verification is modelled in": method.propensity}
    sentences = [f"{opening} {formula}." for opening, formula in formulas.items() if formula is not None]
    return [" ".join(sentences)] if sentences else []


def adjusted(
    study: Study,
    method: DescribedMethod,
    terms: Mapping[str, Sequence[str]],
    columns: Sequence[str],
    library: str,
    notes: Sequence[str],
) -> Description:
    """The `Description` of a fit by one of the methods in `METHOD_NAMES`.

    `terms` are those of each logit that was fitted, by its outcome, and `columns` the covariates that they use.
    `library` names the software that fitted the logits.
    """
    name = _name_of(method.name, study)
    formulas = "" if method.covariates is None else f", covariates {method.covariates}"
    if method.propensity is not None:
        formulas += f", propensity {method.propensity}"
    known = "" if method.probability is None else f", probabilities in {method.probability}"
    fitted = f", fitted with {library}" if terms else ""
    source = _SOURCES.get(method.name, " (Alonzo and Pepe, 2005)")
    by = "from" if method.name == "naive" else "by"
    done = "adjusted for covariates" if columns else "corrected for partial verification"
    return Description(
        title="Test accuracy in the verified alone" if method.name == "naive" else f"Test accuracy {done} ({name})",
        model=f"{method.name}{_within(study)}{formulas}{known}",
        method=(
            f"Accuracy was estimated {by} {name}{source}{_logits(terms)}{fitted}. "
            "Standard errors are the sandwich of the stacked estimating equations"
            f"{study.sampling_design.variance_clause}."
        ),
        assumptions=(
            _selection(method, listing(dict.fromkeys([*study.names, *columns]))),
            "The gold standard makes no errors.",
        ),
        notes=(*_formulas_in_words(method), "Standard errors are by the sandwich.", *notes),
        provisos=("These estimates are of the verified alone, with no correction.",) if method.name == "naive" else (),
    )


def complete_scores() -> Description:
    return Description(
        title="ROC analysis (complete data)",
        model="complete data",
        method="The area is the Mann-Whitney statistic, with its sandwich standard error.",
        assumptions=("The gold standard makes no errors.",),
    )


def scores(correction: Description, method: str | None) -> Description:
    """The `Description` of an ROC analysis that corrects for partial verification: `correction` with a new title.

    `correction` describes the fit behind the weights, which is by some `method`, or by the closed form if that is None.
    """
    return replace(correction, title=f"ROC analysis ({'closed form' if method is None else METHOD_NAMES[method]})")


def with_scores(description: Description, codings: Sequence[Score]) -> Description:
    """The description with the scores' names, and how each was ranked, added to it."""
    named = listing(map(of_data.of_score, codings), most=len(codings))
    ranking = f"Subjects were ranked by {named}."
    if any(coding.is_censored for coding in codings):
        ranking += " Censored values were tied at their end of the scale."
    model, notes = description.model, description.notes
    if any(coding.grades or coding.declared or coding.low for coding in codings):
        model += f"; {named}"
    if any(coding.grades or coding.is_censored for coding in codings):
        notes += (ranking,)
    return replace(description, model=model, method=f"{ranking} {description.method}", notes=notes)
