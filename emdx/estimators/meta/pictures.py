"""The numbers behind each kind of plot of a meta-analysis."""

from dataclasses import replace

from emdx.core.arguments import refuse_unused
from emdx.errors import DataError, withheld
from emdx.estimators.meta import by_study, funnel, summary_roc
from emdx.estimators.meta.meta_analysis import Meta
from emdx.estimators.meta.meta_design import EQUATIONS
from emdx.report import meta_plots
from emdx.report.blocks import Picture
from emdx.results import tables
from emdx.results.options import Options

MOST_FOREST_ROWS = 120


def _at_one_setting(analysis: Meta, options: Options) -> tuple[Meta, str]:
    """The analysis at any covariates in `at`, and a sentence for the caption that says where the summary is."""
    setting, there = tables.at_one_setting(analysis, options.at, "This plot takes one value of each covariate in at=.")
    assert isinstance(there, Meta)
    where = ", ".join(f"{name} = {value}" for name, value in setting.items()) or "the covariates' means"
    return there, f" The summary is at {where}." if analysis.design.reader else ""


def forest(analysis: Meta, options: Options) -> Picture:
    """The coupled forest plot."""
    if len(analysis.tables.study) > MOST_FOREST_ROWS:
        raise DataError(f"A forest plot shows up to {MOST_FOREST_ROWS} tables. Use plot('roc'), or studies().")
    analysis, where = _at_one_setting(analysis, options)
    studies = by_study.studies(analysis.estimate, analysis.tables, options.level)
    summary = tables.with_verified_only(analysis, list(EQUATIONS), replace(options, at=None, prevalence=None))
    corrected = by_study.corrected_rows(analysis.estimate)
    if analysis.estimate.model.reference != (1, 1):
        intervals = "Each is corrected for the reference's errors, and has a profile likelihood interval."
    else:
        intervals = "The intervals are exact (Clopper-Pearson)."
        intervals += " A partly verified study is corrected, and has a profile likelihood interval." * bool(
            corrected.any()
        )
    unverified = " U+ and U- are the unverified positives and negatives." * (len(analysis.tables.counts) > 4)
    caption = f"Each study's sensitivity and specificity, and the summary as a diamond. {intervals}{unverified}{where}"
    height = 0.2 + meta_plots.ROW_HEIGHT * meta_plots.forest_rows(studies)
    return Picture(lambda ax: meta_plots.coupled_forest(ax, studies, summary, options.level), caption, height)


def roc(analysis: Meta, options: Options) -> Picture:
    """The summary ROC plot."""
    analysis, where = _at_one_setting(analysis, options)
    estimate, of_studies = analysis.estimate, analysis.tables
    studies, labels = by_study.studies(estimate, of_studies, options.level), of_studies.test_labels
    curves = summary_roc.curve(estimate, labels) if summary_roc.has_a_curve(estimate) else None
    tests = []
    for test, label in enumerate(labels):
        confidence, prediction = summary_roc.regions(estimate, test, options.level, options.interval != "auto")
        curve = None if curves is None else curves[curves.test == label][list(EQUATIONS)].to_numpy().T
        name, own = str(label) if of_studies.tests else None, studies[estimate.tables_of(test)]
        tests.append(meta_plots.OfTest(name, own, estimate.accuracy(test), confidence, prediction, curve))
    sentences = {
        "The studies, with areas in proportion to their weights, and the summary point.": True,
        "Only the studies in the same categories are shown.": sum(len(each.studies) for each in tests) < len(studies),
        "The confidence region is for that point.": tests[0].confidence is not None,
        "The prediction region is for the true accuracy in a new study.": tests[0].prediction is not None,
        "The curve is drawn only over the false-positive rates that were observed.": curves is not None,
        "There is no curve, since that needs a spread in both measures.": curves is None,
        "A study that gives only one of the two measures is not shown.": studies[list(EQUATIONS)].isna().any(axis=None),
    }
    caption = " ".join(sentence for sentence, applies in sentences.items() if applies) + where
    return Picture(lambda ax: meta_plots.summary_roc(ax, tests, options.level), caption, 4.8)


def funnel_plot(analysis: Meta, options: Options) -> Picture:
    """Deeks's funnel plot."""
    refuse_unused("on a funnel plot", at=options.at is not None)
    with withheld():
        points, lines = funnel.points(analysis.tables), funnel.asymmetry(analysis.tables)
    if points.empty:
        raise DataError("A funnel plot needs studies with both diseased and healthy subjects, and there are none.")
    caption = (
        "Deeks's funnel plot, with the largest studies at the top. If the line leans, small studies give other results "
        "than large ones."
    )
    return Picture(lambda ax: meta_plots.funnel(ax, points, lines), caption)


KINDS = {"roc": roc, "forest": forest, "funnel": funnel_plot}
