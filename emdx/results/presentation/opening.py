"""Which of a fit's results its report opens with."""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd

from emdx.core.phrases import listing
from emdx.report import answer
from emdx.report.descriptions import of_options
from emdx.report.numbers import IN_UNITS
from emdx.results.analysis import Analysis
from emdx.results.options import Options

_PREDICTIVE = ("ppv", "npv")


def paragraph(
    analysis: Analysis,
    tables: Mapping[str, pd.DataFrame],
    options: Options,
    by_default: bool,
    warnings: Sequence[Mapping[str, str]],
) -> str:
    """The results in a few sentences.

    `tables` are the report's, by name, with the "estimates" and any "typical" group's among them. If the measures were
    chosen `by_default`, only the main ones are given.
    """
    writer = answer.Writer(analysis.labels, options.level, "credible interval" if analysis.draws else "CI")
    main_rows = partial(_main_rows, analysis, options, by_default)
    shown = main_rows(tables["estimates"])
    if analysis.description.data and len(analysis.catalogue.tests) == 1:
        # Published tables do not name a lone test.
        shown = shown.assign(test=None)
    sentences = [*answer.reservation(warnings), *(analysis.description.data[:1] or [answer.subjects(analysis.study)])]
    if analysis.study.sampling_design.weighted:
        sentences.append("The estimates are weighted by the survey's design.")
    sentences += of_options.for_results(options, shown)
    opening = ""
    if "apparent_prevalence" in tables and options.prevalence is None:
        sentences += writer.estimates(tables["apparent_prevalence"][:1])
        opening = "corrected for the test's errors" + ("" if options.standard is None else " and standardised")
    if "typical" in tables:
        columns = analysis.columns_with_effects
        typical = main_rows(tables["typical"], predictive=False)
        sentences += writer.estimates(typical, f"in a typical group (by {listing(columns)})")
        opening = "pooled over the groups in the data"
    if "spread_of_the_tests" in tables:
        sentences += [
            *writer.estimates(shown[shown.test.isna()], opening),
            *answer.among_raters(shown, analysis.labels),
        ]
    else:
        sentences += [*writer.estimates(shown, opening), *writer.uncorrected(shown)]
    if "typical_comparisons" in tables:
        sentences += writer.comparisons(tables["typical_comparisons"], "in a typical group")
    elif "comparisons" in tables:
        sentences += writer.comparisons(tables["comparisons"])
    further = {
        "group_comparisons": writer.between_groups,
        "cutoff": writer.cutoffs,
        "odds_ratios": writer.odds_ratios,
        "heterogeneity": writer.heterogeneity,
        "goodness_of_fit": answer.goodness_of_fit,
    }
    sentences += [sentence for name, write in further.items() if name in tables for sentence in write(tables[name])]
    return " ".join([*sentences, *analysis.description.provisos])


def _main_rows(
    analysis: Analysis, options: Options, by_default: bool, table: pd.DataFrame, predictive: bool = True
) -> pd.DataFrame:
    """The rows that answer the study's question; or those that were asked for, if they were not chosen `by_default`.

    For a true prevalence, that is the prevalence. Predictive values are given for a lone test of two states, and where
    they are all that is determined.
    """
    if options.prevalence is not None:
        # That prevalence was given, and is no result.
        table = table[table.measure != "prevalence"]
    if not by_default:
        return table
    if analysis.apparent is not None and options.prevalence is None:
        return table[table.measure == "prevalence"]
    rest = table[~table.measure.isin((*IN_UNITS, *_PREDICTIVE))]
    alone = predictive and table.test.nunique() == 1 and analysis.study.states == 2
    return table[~table.measure.isin(IN_UNITS)] if alone or rest.estimate.isna().all() else rest
