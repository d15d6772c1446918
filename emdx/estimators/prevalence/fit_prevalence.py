"""`fit_prevalence`: the latent model of one test, whose accuracy is known or was validated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from emdx.control import Control, checked
from emdx.core.arguments import as_list, is_number, refuse_unused
from emdx.core.arrays import MISSING
from emdx.core.phrases import quoted
from emdx.data.field import totals
from emdx.data.read_study import opened, read_study
from emdx.data.reading import Reading
from emdx.data.study import Study
from emdx.errors import DataError, FitWarning, issue, withheld
from emdx.estimators.latent.arguments.references import read_known
from emdx.estimators.latent.arguments.validation import MEASURES
from emdx.estimators.latent.fit_latent import fit_specified, reading_of
from emdx.estimators.latent.specification import Specification
from emdx.estimators.prevalence.apparent import Accuracy, apparent_estimate, correction
from emdx.report.descriptions import of_prevalence
from emdx.results.fit import Fit
from emdx.results.provenance import recorded
from emdx.survey import Survey


@recorded
def fit_prevalence(
    data: Any,
    test: Any = None,
    *,
    sensitivity: Any = None,
    specificity: Any = None,
    validation: str | None = None,
    count: Any = None,
    pool_size: Any = None,
    tested: Any = None,
    population: Any = None,
    prevalence: str | None = None,
    survey: Survey | None = None,
    cluster: Any = None,
    levels: Mapping[Any, Any] | None = None,
    positive: Mapping[Any, str] | None = None,
    missing: Any = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    control: Control | None = None,
) -> Fit:
    """Estimate how many really have the disease, from how many are positive on one imperfect test.

    It is `fit_latent` with `known=` or `validation=`, and between 0 and 1 that is Rogan and Gladen's estimate. The
    arguments not listed are those of `fit_latent`.

    Args:
        test: The column of results.
        sensitivity: A number, taken as exact; or the counts `(right, tested)` of its validation, such as (103, 122).
        specificity: The same.
        validation: A column with the true state of control samples, which is empty for the study's subjects. They give
            the counts for the sensitivity or the specificity, which must then be left out.
        tested: If each row is a group, the column of how many were tested. `test` is then how many were positive.
        pool_size: If each row is a pool of samples that were tested as one, how many: a number, or a column. The
            prevalence is then that of individuals, and the accuracy that of a pool.
        population: One or more columns, for each of whose groups the prevalence is given too.
        prevalence: A formula for the logit of being diseased, which may hold `(1 | herd)`. The summary then has its
            odds ratios.

    >>> import emdx
    >>> data = {"elisa": [1, 0], "n": [50, 3280]}
    >>> fit = emdx.fit_prevalence(data, "elisa", count="n", sensitivity=(103, 122), specificity=(399, 401))
    >>> fit.estimates("prevalence")[["estimate", "lower", "upper"]].round(3)
       estimate  lower  upper
    0     0.012    0.0   0.02
    """
    control = checked(control)
    formulas = {} if prevalence is None else {"prevalence": prevalence}
    reading = Reading(
        tests=as_list(test),
        controls=validation,
        count=count,
        pool_size=pool_size,
        groups=as_list(population),
        cluster=cluster,
        survey=survey,
        **reading_of(formulas),
        levels=levels,
        positive=positive,
        missing=missing,
        incomplete=incomplete,
        sheet=sheet,
    )
    table, reading = opened(data, reading)
    if len(tests := reading.tests) != 1:
        raise DataError("fit_prevalence takes one test. For several, use fit_latent with known= or validation=.")
    if tested is not None:
        table, reading = totals.by_result(table, reading, tested)
    table, study = read_study(table, reading, 2)
    _require_two_results(study)
    accuracy = _accuracies({"sensitivity": sensitivity, "specificity": specificity}, study.controls)
    exact = [None if given.tested else given.value for given in accuracy.values()]
    known = read_known({tests[0]: exact} if exact != [None, None] else None, tests)
    panels = {name: (given.right, given.tested) for name, given in accuracy.items() if given.tested}
    specification = Specification.of(study, known, None, {tests[0]: panels})
    with withheld():
        fit = fit_specified(table, specification, formulas, control)
    fit = _retold(fit, specification, accuracy["sensitivity"], accuracy["specificity"], prevalence)
    issue(fit.warnings)
    return fit


def _accuracies(given: Mapping[str, Any], controls: Study | None) -> dict[str, Accuracy]:
    """The checked sensitivity and specificity, by those names. Any `controls` give the counts for their states."""
    given = dict(given)
    for state, by_result in enumerate(controls.tally([0])[:2] if controls else ()):
        if by_result.any():
            refuse_unused(
                "with controls of that state in validation=", **{MEASURES[state]: given[MEASURES[state]] is not None}
            )
            given[MEASURES[state]] = by_result[state], by_result.sum()
        elif given[MEASURES[state]] is None:
            raise DataError(
                f"No control is {('healthy', 'diseased')[state]}, so they do not give the {MEASURES[state]}. Add some, "
                f"or pass {MEASURES[state]}= too."
            )
    accuracy = {name: _accuracy(name, value) for name, value in given.items()}
    sensitivity, specificity = accuracy.values()
    if not (sensitivity.tested or specificity.tested) and sensitivity.value + specificity.value <= 1 + 1e-12:
        raise DataError(
            f"A sensitivity of {sensitivity.value:g} and a specificity of {specificity.value:g} add up to 1 or less, "
            "so the test is no better than chance. Check that these are not its error rates."
        )
    return accuracy


def _accuracy(name: str, given: Any) -> Accuracy:
    """The argument sensitivity= or specificity=, a number or the counts (right, tested), as a checked `Accuracy`."""
    if is_number(given) and 0 < given <= 1:
        return Accuracy(float(given))
    counts = as_list(given)
    whole = len(counts) == 2 and all(is_number(number) and number == int(number) for number in counts)
    if not (whole and 0 <= counts[0] <= counts[1] > 0):
        raise DataError(
            f"{name} must be a number above 0 and up to 1 (0.95, not 95), or the counts (right, tested) of its "
            f"validation, as in (103, 122) (--{name} 103/122). Got {given!r}."
        )
    return Accuracy(counts[0] / counts[1], int(counts[1]))


def _require_two_results(study: Study) -> None:
    """Refuse a test with more than two levels, and a study or group in which nobody has a result."""
    test = study.tests[0]
    if test.size > 2:
        raise DataError(
            f"{test.name!r} holds {quoted(test.labels[2:])}, which is neither negative nor positive. Count it as the "
            "validation did, with a nested list in levels=; or if that left it out, name it in missing=."
        )
    if not study.counts @ (study.results[:, 0] != MISSING):
        raise DataError(f"No subject has a result in {test.name!r}. Check the column's name.")
    tested = np.bincount(study.group, study.counts * (study.results[:, 0] != MISSING))
    if study.grouping and (blank := [label for label, n in zip(study.grouping.labels, tested, strict=True) if not n]):
        raise DataError(
            f"Nobody in the group {quoted(blank, 'or')} has a result in {test.name!r}. Delete its rows, or merge it "
            "with another."
        )


def _retold(fit: Fit, specification: Specification, sensitivity: Accuracy, specificity: Accuracy, formula: Any) -> Fit:
    """The latent fit, with the measures, description and warnings of a prevalence study.

    The test is no reference here, so nobody is verified, and it has predictive values like any other.
    """
    analysis, apparent = fit._analysis, apparent_estimate(specification.study)
    corrected = correction(analysis, apparent, sensitivity, specificity)
    estimable = specification.validation is not None and 0 < corrected.groups[0].true < 1
    catalogue = replace(
        analysis.catalogue,
        known=frozenset(),
        partly_known=tuple(specification.matrices.items()),
        usual=analysis.catalogue.usual if estimable else ("prevalence",),
    )
    description = of_prevalence.description(analysis.description, analysis.study, corrected, formula)
    analysis = replace(
        analysis,
        catalogue=catalogue,
        standard=np.full_like(analysis.standard, MISSING),
        description=analysis.with_effects_described(description),
        apparent=apparent,
    )
    ours = list(of_prevalence.cautions(corrected, analysis.study))
    # With nobody diseased, the latent fit's warnings speak of an accuracy that here comes from outside.
    replaced = {"empty_state", *(["boundary"] if any(warning.code == "boundary" for warning in ours) else [])}
    if analysis.study.pooling and any(group.true == 1 for group in corrected.groups):
        # The likelihood of pools is always flat there, and the interval allows for it.
        replaced.add("weakly_identified")
    kept = (
        FitWarning(warning.code, warning.message + (of_prevalence.IF_SEPARATED if warning.code == "separation" else ""))
        for warning in fit.warnings
        if warning.code not in replaced
    )
    return replace(fit, _analysis=analysis, warnings=(*kept, *ours))
