"""Which of a fit's results its report opens with."""

from collections.abc import Mapping, Sequence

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
    whole = tables["estimates"]
    shown = _main_rows(analysis, whole) if by_default else whole
    sentences = [*answer.reservation(warnings), answer.subjects(analysis.study)]
    if analysis.study.sampling_design.weighted:
        sentences.append("The estimates are weighted by the survey's design.")
    sentences += of_options.for_results(options, shown)
    if "apparent_prevalence" in tables:
        sentences += writer.estimates(tables["apparent_prevalence"][:1])
    opening = "corrected for the test's errors" if analysis.apparent is not None else ""
    if "typical" in tables:
        columns = analysis.columns_with_effects
        typical = _main_rows(analysis, tables["typical"], predictive=False) if by_default else tables["typical"]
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
    further = {"cutoff": writer.cutoffs, "odds_ratios": writer.odds_ratios, "heterogeneity": writer.heterogeneity}
    sentences += [sentence for name, write in further.items() if name in tables for sentence in write(tables[name])]
    return " ".join([*sentences, *analysis.description.provisos])


def _main_rows(analysis: Analysis, table: pd.DataFrame, predictive: bool = True) -> pd.DataFrame:
    """The rows that answer the study's question.

    For a true prevalence, that is the prevalence. Predictive values are given for a lone test of two states.
    """
    if analysis.apparent is not None:
        return table[table.measure == "prevalence"]
    alone = predictive and table.test.nunique() == 1 and analysis.study.states == 2
    return table[~table.measure.isin(IN_UNITS if alone else (*IN_UNITS, *_PREDICTIVE))]
