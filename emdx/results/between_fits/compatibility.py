"""Whether separate fits belong together: as independent samples, or as imputations of one model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from emdx.core.phrases import listing, quoted
from emdx.data.coding.continuous import ContinuousTest
from emdx.data.coding.labels import Coding
from emdx.data.study import Study
from emdx.errors import DataError, FitWarning
from emdx.results.analysis import Analysis
from emdx.results.capabilities import WithChains

_JOINT_FIT = (
    "Stack the two samples with a column such as 'sample', and fit them once. Then population='sample' gives each "
    "one's prevalence, and with prevalence='C(sample)', coefficients() compares them."
)
_FEWEST_RUNS = 10
"""Two sorted samples of the same size can have the same column by design, but not if it changes value this often."""


def check_independent(first: Analysis, second: Analysis) -> list[FitWarning]:
    """Refuse two fits that surely share some of their data, and give a warning for each sign that they may."""
    ours, theirs = first.estimate.validation_panels(), second.estimate.validation_panels()
    shared = [panel for panel in ours if panel in theirs]
    # Separate studies may well both find 100 right of 100, so that alone only warns.
    if shared and (ours == theirs or any(right < tested for *_, right, tested in shared)):
        raise DataError(
            f"Both fits use the same validation of {quoted(dict.fromkeys(name for name, *_ in shared))}, "
            f"{_counts(shared)}, so their errors are not independent and the comparison would be wrong. {_JOINT_FIT}"
        )
    controls = first.study.controls, second.study.controls
    if controls[0] and controls[1] and not ours and _same_controls(controls[0], controls[1]):
        raise DataError(f"Both fits have the same controls, so their errors are not independent. {_JOINT_FIT}")
    return [*_equal_panels(ours, theirs), *_equal_priors(first, second), *_equal_rows(first.study, second.study)]


def _same_controls(first: Study, second: Study) -> bool:
    """Whether they have the same table of results; or the same values of a continuous test, in any order."""
    theirs = [second.distinct(test) for test in second.numbers]
    return _same_table(first, second) or any(
        np.array_equal(first.distinct(test), other) for test in first.numbers for other in theirs
    )


def _counts(panels: list[tuple[Any, ...]]) -> str:
    return listing(f"{right:,} of {tested:,}" for *_, right, tested in panels)


def _equal_panels(ours: list[tuple[Any, ...]], theirs: list[tuple[Any, ...]]) -> Iterator[FitWarning]:
    """Yield a warning if both fits have a validation panel with the same state and counts, whatever its test.

    A panel is (test's name, state, number right, number tested).
    """
    if equal := [panel for panel in ours if any(panel[1:] == other[1:] for other in theirs)]:
        yield FitWarning(
            "shared_validation",
            f"Both fits have a validation of {_counts(equal)}, which this comparison takes as separate studies. If it "
            f"is one study of one test, the intervals and p-values are wrong. {_JOINT_FIT}",
        )


def _equal_priors(first: Analysis, second: Analysis) -> Iterator[FitWarning]:
    """Yield a warning if two Bayesian fits were given the same informative prior for a test's accuracy."""
    if not (isinstance(first, WithChains) and isinstance(second, WithChains)):
        return
    ours, theirs = first.accuracy_priors(), second.accuracy_priors()
    if equal := [key for key in ours if key in theirs and np.array_equal(ours[key], theirs[key])]:
        yield FitWarning(
            "shared_prior",
            f"Both fits have the same prior for {quoted(equal, most=4)}, and this comparison draws each fit's value on "
            f"its own. If the test is as accurate in both samples, that misstates the uncertainty. {_JOINT_FIT}",
        )


def _equal_rows(first: Study, second: Study) -> Iterator[FitWarning]:
    """Yield a warning if the two studies seem to be of the same subjects."""
    if first.subjects == second.subjects and (_same_table(first, second) or _same_rows(first, second)):
        yield FitWarning(
            "same_subjects",
            "The two fits seem to be to the same subjects, and this comparison takes them as independent samples. To "
            "compare two tests of the same subjects, put both in one fit and use its compare().",
        )


def _same_table(first: Study, second: Study) -> bool:
    """Whether the same tests gave the same counts of each pattern, in whatever order the rows were."""
    if first.names != second.names or first.by_row or not first.tests:
        return False
    ours, theirs = (
        np.column_stack([study.results, study.status, study.counts])[study.counts > 0] for study in (first, second)
    )
    return len(ours) > 2 and np.array_equal(ours, theirs)


def _same_rows(first: Study, second: Study) -> bool:
    """Whether the studies seem to have the same rows in the same order.

    If both have counts, and these vary, the counts must be equal. Otherwise some column must be equal in both, and
    change value at least `_FEWEST_RUNS` times.
    """
    if first.row_counts is not None and second.row_counts is not None and np.ptp(first.row_counts) > 0:
        return np.array_equal(first.row_counts, second.row_counts)
    ours, theirs = _columns(first), _columns(second)
    return any(
        np.array_equal(ours[name], theirs[name]) and np.count_nonzero(np.diff(ours[name])) >= _FEWEST_RUNS
        for name in ours.keys() & theirs.keys()
    )


def _columns(study: Study) -> dict[Any, Any]:
    """Each row's truth, and its results of the first few tests."""
    columns = {name: study.results[study.rows, test] for test, name in enumerate(study.names[:10])}
    return columns | ({study.truth.name: study.status[study.rows]} if study.truth else {})


def definition(analysis: Analysis) -> dict[str, Any]:
    """All that two imputations' fits must agree on, each under its name in a message.

    A lone test and the truth may have other names, since imputations are often stored side by side.
    """
    study = analysis.study
    tests = sorted(study.tests, key=lambda coding: str(coding.name))
    names = sorted(str(test.name) for test in analysis.catalogue.tests)
    return {
        "model": analysis.description.model,
        "tests or scores": names if len(names) > 1 else None,
        "levels, cut-offs, directions or limits": [_how_read(coding) for coding in tests],
        "truth": study.truth and _how_read(study.truth),
        **study.sampling_design.signature(),
    }


def unlike_imputations(analyses: Sequence[Analysis]) -> list[FitWarning]:
    """A warning if the fits differ in ways that one model's imputations seldom do."""
    first, *others = (analysis.study for analysis in analyses)
    signs = {
        "number of subjects": lambda study: study.subjects,
        "column for the truth": lambda study: study.truth and study.truth.name,
        "column for the test": lambda study: sorted(map(str, study.names)),
        "total of the survey weights": lambda study: study.survey and f"{study.survey.scale:.9g}",
    }
    if differing := [name for name, of in signs.items() if any(of(other) != of(first) for other in others)]:
        message = (
            f"These fits differ in their {listing(differing)}. Rubin's rules hold only for imputations of one study, "
            "and do not combine separate studies or analyses. Check that each fit is to one imputed copy."
        )
        return [FitWarning("unlike_imputations", message)]
    return []


def _how_read(coding: Coding) -> tuple[Any, ...]:
    """A column's coding as the user stated it, in a form that can be compared between fits.

    Labels that were inferred are left out, since they depend on the data and may differ.
    """
    if isinstance(coding, ContinuousTest):
        return coding.family, coding.low, coding.declared, coding.units.dilution
    return (coding.labels, coding.codes) if coding.stated else ()
