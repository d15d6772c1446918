"""Comparisons of tests given to the same subjects."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list, one_of, refuse_unused
from emdx.core.arrays import Margin
from emdx.core.phrases import quoted
from emdx.core.progress import silenced
from emdx.data.spelling import key_of
from emdx.errors import DataError
from emdx.inference import hypotheses
from emdx.inference.catalogue import Test
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity, contrast
from emdx.inference.request import Request
from emdx.inference.textbook.binomial import plain_counts
from emdx.results.analysis import Analysis, Trait
from emdx.results.options import Options
from emdx.results.tables import inferred, settings, stacked

SCALES = {"difference": "-", "ratio": "/"}
COMPARING = "Comparing a continuous test with another kind of test"


def matched(first: Sequence[Quantity], second: Sequence[Quantity], scale: str) -> list[Quantity]:
    """The difference or ratio of each quantity in `first` and its match in `second`, skipping any with no match.

    Two quantities match if they have the same measure, group, state and result.
    """
    one_of("scale", scale, SCALES)
    others = {quantity.key._replace(test=None): quantity for quantity in second}
    pairs = [(quantity, others[key]) for quantity in first if (key := quantity.key._replace(test=None)) in others]
    if not pairs:
        raise DataError("The two sides have no measure in common. Give their results the same labels with levels=.")
    labels = [None if a.key.test is None else f"{a.key.test} {SCALES[scale]} {b.key.test}" for a, b in pairs]
    return [contrast(a, b, scale, label) for (a, b), label in zip(pairs, labels, strict=True)]


def compare(
    analysis: Analysis, first: Any, second: Any, pairs: Any, measures: Any, scale: str, options: Options
) -> pd.DataFrame:
    """The table of `Fit.compare`: a row for each setting of `at`, pair of tests, and quantity that both tests have."""
    analysis = options.scope(analysis)
    chosen = _pairs(analysis, first, second, pairs)
    request = options.request(analysis)
    if request.method == "wilson":
        raise DataError("interval='wilson' is for one proportion, not a comparison. Use interval='auto'.")
    exact = request.method == "exact"
    if exact and measures is None:
        measures = ["sensitivity", "specificity"]
    parts = []
    for setting, estimate in settings(analysis, options.at):
        tables: list[tuple[dict[Any, Any], pd.DataFrame]] = []
        for tests in chosen:
            options.catalogue(analysis).require_cutoffs(COMPARING, tests, beside=tests)
            sides = [options.moved(estimate, options.quantities(analysis, measures, [t]), request) for t in tests]
            arguments = sides[0][0], matched(sides[0][1], sides[1][1], scale), request
            with silenced(not analysis.control.progress):
                tables.append(({}, _mcnemar(*arguments, tests) if exact else inferred(*arguments)))
        parts.append(
            (setting, _adjusted(stacked(tables)) if pairs is not None and not analysis.draws else stacked(tables))
        )
    table = stacked(parts)
    table.attrs["scale"] = scale
    return table


def of_groups(analysis: Analysis, groups: Any, measures: Any, scale: str, options: Options) -> pd.DataFrame:
    """The table of `Fit.compare` for two groups of one fit, which share the uncertainty of the tests' accuracy."""
    one_of("scale", scale, SCALES)
    refuse_unused(
        "with groups=", at=options.at is not None, prevalence=options.prevalence, standard=options.standard is not None
    )
    analysis = options.scope(analysis)
    first, second = _two_groups(analysis, groups)
    request = options.request(analysis)
    if request.method in ("wilson", "exact"):
        raise DataError(f"interval={request.method!r} cannot compare two groups. Use interval='auto'.")
    quantities = options.quantities(analysis, "prevalence" if measures is None else measures)
    by_key = {quantity.key: quantity for quantity in quantities}
    if alike := {key.measure for key in by_key} - {key.measure for key in by_key if key.group == first}:
        raise DataError(f"This model takes {quoted(sorted(alike))} to be the same in every group. Leave that out.")
    label = f"{first} {SCALES[scale]} {second}"
    contrasts = [
        contrast(replace(quantity, key=key._replace(group=label)), by_key[key._replace(group=second)], scale, key.test)
        for key, quantity in by_key.items()
        if key.group == first
    ]
    with silenced(not analysis.control.progress):
        table = inferred(analysis.estimate, contrasts, request)
    table.attrs["scale"] = scale
    return table


def _two_groups(analysis: Analysis, groups: Any) -> list[Any]:
    """The labels of the two groups that were named. The command line gives each as text."""
    if not (labels := analysis.catalogue.groups):
        raise DataError("groups= needs a fit with groups. Name their column in population= or strata=.")
    by_key = {key_of(label): label for label in labels}
    named = [key_of(group) for group in as_list(groups)]
    if len(named) != 2 or named[0] == named[1]:
        raise DataError(f"groups= takes two different groups, as in groups={tuple(labels[:2])!r}.")
    if unknown := [group for group in as_list(groups) if key_of(group) not in by_key]:
        raise DataError(f"This fit has no subjects in a group {unknown[0]!r}. Its groups are {quoted(labels)}.")
    return [by_key[key] for key in named]


def _pairs(analysis: Analysis, first: Any, second: Any, pairs: Any) -> list[tuple[Test, Test]]:
    """The pairs of tests to compare, from `first` and `second` or else from `pairs`, each pair once."""
    catalogue = analysis.catalogue
    if pairs is not None and (first is not None or second is not None):
        raise DataError("Give either two tests or pairs=, not both.")
    if isinstance(pairs, str) and pairs == "all":
        return list(combinations(_at_least_two(analysis), 2))
    named = [[first, second]] if pairs is None else [as_list(pair) for pair in as_list(pairs)]
    if not named or any(len(pair) != 2 or None in pair or pair[0] == pair[1] for pair in named):
        raise DataError("Name two different tests, as in compare('a', 'b'), pairs=[('a', 'b'), ...] or pairs='all'.")
    return [(catalogue.find(a), catalogue.find(b)) for a, b in dict.fromkeys(map(tuple, named))]


def _at_least_two(analysis: Analysis) -> list[Test]:
    if len(analysis.catalogue.reported) < 2:
        raise DataError("This fit has one test, so there is none to compare it with. For two fits use emdx.compare.")
    return analysis.catalogue.reported


def _adjusted(table: pd.DataFrame) -> pd.DataFrame:
    """The table with Holm's `p_adjusted`. A family is all the pairs with one measure, group, state and result."""
    families = table.groupby(["measure", "group", "state", "result"], dropna=False, sort=False).p_value
    table["p_adjusted"] = families.transform(lambda family: hypotheses.holm(family.to_numpy()))
    return table


def _mcnemar(
    estimate: Estimate, contrasts: Sequence[Quantity], request: Request, tests: tuple[Test, Test]
) -> pd.DataFrame:
    """The contrasts' rows, with the statistic and p-value of McNemar's exact test.

    That test uses the discordant pairs: the subjects in the measure's state whom just one of the two tests got right.
    """
    if any(quantity.key.measure not in ("sensitivity", "specificity") for quantity in contrasts):
        raise DataError("interval='exact' compares only sensitivity and specificity. For the rest use interval='auto'.")
    first, second = tests
    shape = (contrasts[0].margins[0].shape[0], *first.sizes, *second.sizes)
    margins = [Margin(first.members + second.members, shape, quantity.margins[0].group) for quantity in contrasts]
    counts, results = plain_counts(estimate, margins, "exact"), []
    for quantity, margin in zip(contrasts, margins, strict=True):
        state = 0 if quantity.key.measure == "specificity" else quantity.key.state or 1
        within = counts[margin].reshape(shape)[state]
        both = within[state, state]
        results.append(hypotheses.mcnemar(within[state].sum() - both, within[:, state].sum() - both))
    # McNemar's test has no interval of its own.
    table = inferred(estimate, contrasts, replace(request, method="profile" if estimate.likelihood() else "beta"))
    table[["statistic", "p_value"]] = np.where(table[["estimate"]].isna(), np.nan, results)
    return table


def homogeneity(analysis: Analysis, measures: Any, options: Options) -> pd.DataFrame:
    """The row of `Fit.homogeneity`: a joint Wald test that every test's differences from the first test are 0."""
    if Trait.SHRUNKEN in analysis.traits:
        raise DataError(
            "shrink=True pulls the raters together, so a test that they are all alike would hardly ever reject. The "
            "summary gives their standard deviation. For the test, fit again without it."
        )
    tests = _at_least_two(analysis)
    options.catalogue(analysis).require_cutoffs(COMPARING, tests, beside=tests)
    if measures is None and analysis.study.tests:
        by_area = analysis.catalogue.continuous_tests and options.cutoff is None
        measures = "auc" if by_area else ("sensitivity", "specificity")
    first, *others = (options.quantities(analysis, measures, [test]) for test in tests)
    contrasts = [q for other in others for q in matched(other, first, "difference") if q.key.group is None]
    row = hypotheses.joint_wald(analysis.estimate, contrasts, analysis.study.sampling_design.corrected)
    table = pd.DataFrame([row], columns=["statistic", "df", "p_value"])
    cutoffs = dict.fromkeys(cutoff for quantity in contrasts for cutoff in quantity.cutoffs)
    return table.assign(cutoff=", ".join(cutoffs)) if cutoffs else table
