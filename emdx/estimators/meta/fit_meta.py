"""`fit_meta`: a test's accuracy across studies."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from emdx.control import Control
from emdx.core import peers
from emdx.core.arguments import one_of, pair
from emdx.core.arrays import MISSING
from emdx.core.phrases import listing, quoted
from emdx.data import remedies
from emdx.data.meta_tables import MetaTables, read_tables
from emdx.data.study import collapse
from emdx.errors import DataError, FitWarning, NotIdentifiedError, issue
from emdx.estimators import common
from emdx.estimators.meta import search
from emdx.estimators.meta.meta_analysis import USUAL, Meta, MetaCatalogue
from emdx.estimators.meta.meta_design import EQUATIONS, MetaDesign
from emdx.estimators.meta.meta_estimate import MetaEstimate, between_studies
from emdx.estimators.meta.meta_fit import MetaFit
from emdx.inference.catalogue import Test
from emdx.inference.textbook.binomial import clopper_pearson
from emdx.models.meta import cells
from emdx.models.meta.bivariate import ANGLE, LARGEST_SD, SD_A, SD_B, BivariateModel
from emdx.report.descriptions import of_meta
from emdx.results.provenance import recorded

_HELD = {"correlated": [], "independent": [ANGLE], "fixed": [SD_A, SD_B, ANGLE]}
"""The parameters that each structure holds at 0."""
_DF_FOR_A_CORRELATION = 3
_FEW_STUDIES = 5
_IN_ONE_CATEGORY = (
    " That holds at only some values of the covariates, as coefficients() shows. But it carries over to their means, "
    "so do not report the summary point there: give at= (--at) for each category."
)


@recorded
def fit_meta(
    data: Any,
    study: Any = None,
    test: Any = None,
    covariates: str | None = None,
    reference: tuple[float, float] | None = None,
    structure: str = "correlated",
    columns: Mapping[Any, Any] | None = None,
) -> MetaFit:
    """Pool a test's accuracy over studies, by the bivariate binomial model.

    Each study's logit sensitivity and logit specificity are normal, and its counts are binomial given those. No
    continuity correction is needed.

    Args:
        data: A path or `File`, a frame or a dict, with a row for each table. Its counts are in the columns `tp`, `fp`,
            `fn` and `tn`, in any case and order. Any `unverified_positive` and `unverified_negative` are taken to be
            missing at random.
        study: A column of labels. Rows with the same label are of one study, and share its effects. By default each
            row is a study.
        test: A column that says which test each row is of. Each test has its own summary point.
        covariates: A formula that moves both logits, such as "age + C(setting)".
        reference: The `(sensitivity, specificity)` of the reference standard, if it is not perfect.
        structure: How the two logits vary between the studies: "correlated", "independent", or "fixed" for not at all.
        columns: Other names of the counts' columns, such as `{"tp": "true_pos"}`.

    >>> import emdx
    >>> fit = emdx.fit_meta(emdx.datasets.load("ultrasound"))
    >>> fit.estimates(["sensitivity", "specificity"])[["measure", "estimate", "lower", "upper"]].round(2)
           measure  estimate  lower  upper
    0  sensitivity      0.84   0.77   0.89
    1  specificity      0.91   0.88   0.93
    """
    peers.require_one("fit_meta")
    one_of("structure", structure, _HELD)
    accuracy = _checked_reference(reference)
    with _of_tables():
        table, tables, warnings = read_tables(data, study, test, columns)
        rows = collapse(table, (), None, None, 2, [None], None)
        design, design_columns = MetaDesign.of(table, tables, rows, covariates)
    warnings += _against_the_reference(tables, accuracy)
    model = BivariateModel(
        tables.counts, tables.study, design_columns, accuracy, np.arange(2 * len(design_columns) + 3)
    )
    informative = min(len(np.unique(tables.study[tested > 0])) for _, tested in cells.right_and_tested(tables.counts))
    used = _structure_for(structure, informative, int(between_studies(model).sum()))
    maximum = search.maximum_of(search.without(model, _HELD[used]))
    points = np.zeros((len(design_columns), len(tables.test_labels)))
    points[: points.shape[1]] = design.of_tests(np.arange(points.shape[1]))
    estimate = MetaEstimate(maximum, points, informative)
    held = [
        name
        for name, sd in zip(EQUATIONS, (SD_A, SD_B), strict=True)
        if used != "fixed" and not maximum.model.is_free(sd)
    ]
    setting = of_meta.Fitted(
        structure="independent" if held else used,
        held=held,
        reference=None if accuracy == cells.PERFECT else accuracy,
        covariates=covariates,
        reading=design.reader.notes() if design.reader else (),
        nodes=maximum.model.nodes,
    )
    tests = tuple(
        Test(label, (place,), (2,), ("negative", "positive"), 2) for place, label in enumerate(tables.test_labels)
    )
    analysis = Meta(
        study=replace(rows, counts=np.array([tables.counts.sum()])),
        catalogue=MetaCatalogue(tests, 2, usual=USUAL),
        estimate=estimate,
        standard=np.array([MISSING]),
        description=of_meta.description(tables, setting),
        control=Control(),
        tables=tables,
        design=design,
    )
    warnings += [*_of_few_studies(informative, structure, used), *_of_the_maximum(estimate, tables, held)]
    issue(warnings)
    loglik = maximum.loglik + (0 if model.has_prevalences else cells.log_binomial_coefficients(tables.counts))
    parameters = len(model.free) - len(_HELD[used]) + model.has_prevalences * model.studies
    return MetaFit(analysis, loglik, parameters, tuple(warnings), maximum.converged, maximum.steps)


@contextmanager
def _of_tables() -> Iterator[None]:
    """Reword the refusal of a blank, which elsewhere is of a subject who can be dropped."""
    try:
        yield
    except DataError as error:
        if remedies.DROP not in str(error):
            raise
        reworded = str(error).replace(remedies.DROP, "delete those rows").replace("every subject", "every table")
        raise DataError(reworded) from None


def _against_the_reference(tables: MetaTables, reference: tuple[float, float]) -> Iterator[FitWarning]:
    """Refuse, or warn of, a reference that could not have called so few or so many diseased at any prevalence."""
    complete = ~tables.partly_verified
    diseased, subjects = tables.counts[:2, complete].sum(axis=0), tables.counts[:4, complete].sum(axis=0)
    if reference == cells.PERFECT or not complete.any():
        return
    least, most = 1 - reference[1], reference[0]
    possible = f"Such a reference calls between {least:.0%} and {most:.0%} of subjects diseased, at any prevalence"
    if not least < (overall := diseased.sum() / subjects.sum()) < most:
        raise DataError(f"{possible}, but in these tables it called {overall:.0%}. Check the values in reference=.")
    lower, upper = clopper_pearson(diseased, subjects, 0.999)
    if len(studies := np.unique(tables.study[complete][(upper < least) | (lower > most)])):
        yield FitWarning(
            "accuracy_conflict",
            f"{possible}. It was far outside that range in "
            f"{quoted((tables.study_labels[i] for i in studies), most=4)}. Check the values in reference=, and whether "
            "those studies used another reference.",
        )
    else:
        yield from _against_the_reference_by_result(tables, least, most, possible)


def _against_the_reference_by_result(
    tables: MetaTables, least: float, most: float, possible: str
) -> Iterator[FitWarning]:
    """The reference errs independently of the test, so its range holds among those with either result too."""
    for test, label in enumerate(tables.test_labels):
        tp, fn, fp, tn = tables.counts[:4, tables.test == test].sum(axis=1)
        for result, diseased, subjects in (("positive", tp, tp + fp), ("negative", fn, fn + tn)):
            lower, upper = clopper_pearson(diseased, subjects, 0.999)
            if upper < least or lower > most:
                yield FitWarning(
                    "accuracy_conflict",
                    f"{possible}. Among those who tested {result}{f' by {label}' if tables.tests else ''}, it called "
                    f"{diseased / subjects:.0%}. So it is better than reference= says, or errs together with the test. "
                    "The corrected accuracy is then too high, and its intervals too sure. Check the values in "
                    "reference=.",
                )
                return


def _checked_reference(reference: Any) -> tuple[float, float]:
    if reference is None:
        return cells.PERFECT
    accuracy = pair("reference", reference, "its sensitivity and its specificity, as in (0.85, 0.97)")
    if max(accuracy) > 1 or sum(accuracy) <= 1:
        raise DataError(
            "reference must be a sensitivity and a specificity of up to 1 (0.95, not 95), which add up to more than 1. "
            f"Got {reference!r}."
        )
    return accuracy


def _structure_for(asked: str, studies: int, terms: int) -> str:
    """The structure that so many studies can bear, with so many `terms` that vary only between them."""
    if asked != "fixed" and studies <= terms:
        beside = f", beside {terms} coefficients that differ only between studies" if terms > 1 else ""
        raise NotIdentifiedError(
            f"The spread between studies needs at least {terms + 1} of them with diseased subjects, and as many with "
            f"healthy ones{beside}. These tables have {studies}. To take the studies as alike, pass structure='fixed' "
            "(--structure fixed)."
        )
    return "independent" if asked == "correlated" and studies - terms < _DF_FOR_A_CORRELATION else asked


def _of_few_studies(studies: int, asked: str, used: str) -> Iterator[FitWarning]:
    if used != asked:
        yield FitWarning(
            "simplified",
            f"With this model, {studies} studies are too few to estimate the correlation of sensitivity and "
            "specificity. It was held at 0, as with structure='independent'.",
        )
    if used != "fixed" and studies < _FEW_STUDIES:
        yield FitWarning(
            "few_studies",
            f"With only {studies} studies, the spread between them is hardly known, so the intervals are wide. Show "
            "the studies themselves too, with plot('forest').",
        )


def _of_the_maximum(estimate: MetaEstimate, tables: MetaTables, held: list[str]) -> Iterator[FitWarning]:
    """Yield the warnings of a search that failed, of a boundary, and of tests that are worse than chance."""
    maximum, model = estimate.maximum, estimate.model
    *sds, angle = model.full(estimate.theta)[0, SD_A:]
    simpler = "independent" if model.is_free(ANGLE) and max(sds) <= LARGEST_SD else "fixed"
    if not maximum.converged:
        cause = "the spread between studies has no limit" if max(sds) > LARGEST_SD else "the gradient did not vanish"
        yield common.not_converged(f"{cause}. Try structure={simpler!r}")
    elif np.isnan(maximum.factor).any():
        yield common.singular(f"These tables leave some parameter open. Try structure={simpler!r}.")
    if not maximum.settled or max(sds) > LARGEST_SD:
        yield FitWarning(
            "quadrature",
            f"The studies differ so much (a standard deviation of {max(sds):.3g} on the logit scale) that their "
            "effects cannot be integrated out accurately. That happens when most have no error, or nothing but errors. "
            "A summary point then says little, so show the studies themselves, with plot('forest').",
        )
    if maximum.separating.size:
        yield FitWarning(
            "separation",
            "Some sensitivity or specificity is estimated as 0 or 1, as when no study has an error of that kind"
            + ("" if model.reference == cells.PERFECT else ", or the reference's stated errors account for them all")
            + ". Its logit is infinite and has no standard error, so report its one-sided interval."
            + (_IN_ONE_CATEGORY if len(estimate.points) > len(tables.test_labels) and not held else "")
            + (f" The spread of logit {listing(held)} was held at 0, which that interval assumes." if held else ""),
        )
    spreads = zip(EQUATIONS, (SD_A, SD_B), sds, strict=True)
    ends = [
        f"the standard deviation of logit {name} is 0" for name, place, sd in spreads if model.is_free(place) and not sd
    ]
    ends += [f"the correlation is {np.sin(angle):.0f}"] if abs(np.sin(angle)) == 1 else []
    if ends and maximum.converged:
        yield FitWarning(
            "boundary",
            f"The maximum is on a boundary: {listing(ends)}. That is common with few studies, and does not show that "
            "it is truly so. Report the intervals of heterogeneity(). The standard errors hold the boundary fixed, and "
            "the default intervals do not.",
        )
    if worse := [label for test, label in enumerate(tables.test_labels) if estimate.accuracy(test).sum() < 1]:
        yield FitWarning(
            "reversed",
            f"The sensitivity and the specificity{f' of {listing(worse)}' if tables.tests else ''} add up to less than "
            "1, which is worse than chance. Check which column is which count.",
        )
