"""Put a fit's summary, plots and methods together as a report."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from emdx.core.arguments import one_of
from emdx.core.arrays import MISSING
from emdx.core.version import __version__
from emdx.core.vocabulary import Labels
from emdx.data.long.long_results import MANY_TESTS
from emdx.errors import DataError, FitWarning
from emdx.inference.defaults.default_method import MANY_ROWS
from emdx.report import grids, html, methods, of_intervals, overview, plots, records, saving
from emdx.report.blocks import Picture
from emdx.report.descriptions import of_options
from emdx.report.numbers import IN_UNITS
from emdx.report.versions import versions
from emdx.results import model_checks, tables
from emdx.results.analysis import Analysis
from emdx.results.capabilities import Regressed, has
from emdx.results.options import Options
from emdx.results.presentation import designs, of_raters, opening, pictures, typical_group
from emdx.results.record import Record

_WITH_OWN_INTERVALS = ("typical", "heterogeneity", "comparisons", "typical_comparisons", "group_comparisons")
"""The further tables of measures whose intervals may follow other rules than those of the estimates."""
_FURTHER = {
    "comparisons": {"measure", "p_value"},
    "group_comparisons": {"measure", "p_value"},
    "cutoff": {"threshold", "corrected_sensitivity"},
    "coefficients": {"equation", "term"},
    "bounds": {"measure", "lower", "upper"},
    "goodness_of_fit": {"p_value"},
    "residual_correlations": {"first", "second"},
}
"""The tables that a user may add to a report or a workbook, with some columns that tell each from the others."""
_CHANGED_BY_AT = ("forest", "predictive", "roc", "profile", "caterpillar", "raters", "prior_sensitivity")


def write_report(
    fit: Record, path: Any, measures: Any, given: Mapping[str, Any], extras: Mapping[str, pd.DataFrame]
) -> Path:
    """Write the page of `report_page`, and return its path."""
    saving.check_target(path, fit._source)
    page = report_page(fit, measures, given, extras)
    return saving.write(path, page.encode("utf-8", errors="backslashreplace"), fit._source)


def further_tables(tables: Any) -> Mapping[str, pd.DataFrame]:
    """The argument `tables=`, checked."""
    if tables is None:
        return {}
    if not (isinstance(tables, Mapping) and all(isinstance(table, pd.DataFrame) for table in tables.values())):
        raise DataError("tables must map names to a fit's own tables, as in {'comparisons': fit.compare('a', 'b')}.")
    for name, table in tables.items():
        one_of("The name of a further table", name, _FURTHER)
        if not _FURTHER[name] <= set(table.columns):
            raise DataError(f"The table under {name!r} lacks that table's columns. Pass it as the fit gave it.")
    return tables


def report_page(fit: Record, measures: Any, given: Mapping[str, Any], extras: Mapping[str, pd.DataFrame]) -> str:
    """A fit's report, as one HTML page.

    `given` holds the options of `Fit.estimates`. `extras` are further tables to show, by the names of their sections.
    """
    analysis, options = fit._analysis, Options.of(given)
    table = tables.with_verified_only(analysis, measures, options)
    of_shapes = {"goodness_of_fit": model_checks.goodness_of_fit(analysis)} if analysis.study.numbers else {}
    brief, in_brief = of_raters.condensed(analysis, table, options)
    extras = {**in_brief, **fit._derived(options), **of_shapes, **fit._reported(options), **extras}
    raised = records.warnings(fit.warnings) + records.warnings_kept_with([table, *extras.values()])
    level, labels = options.level, analysis.labels
    further = [block for name, section in extras.items() for block in grids.section(name, section, level, labels)]
    of_typical = typical_group.estimates(analysis, measures, options, table)
    asked_for = of_options.sentences(options, table)
    beside = extras if of_typical is None else {"typical": of_typical, **extras}
    paragraph, references = methods_text(analysis, table, options, beside)
    defaults = {"measures": None, "losses": [1, 1]}
    asked = {
        name: v
        for name, v in {"measures": measures, **given}.items()
        if not _is_default(v, defaults.get(name, getattr(Options, name, None)))
    }
    asked |= {"standard": table.attrs["standard"]} if "standard" in asked else {}
    arguments = [f"{name}={value!r}" for name, value in asked.items()]
    calls = [f"fit = {fit._call}", f"fit.estimates({', '.join(arguments)})"]
    if of_typical is not None:
        calls.insert(1, f"fit.estimates({', '.join([*arguments, 'typical=True'])})")
        paragraph += f" {of_options.TYPICAL_AND_POOLED}"
    leading = typical_group.leading(analysis, of_typical, options.level)
    return html.page(
        [
            (plots.on_axes(picture.draw, None, picture.height, managed=False), picture.caption)
            for picture in (
                *_of_typical(of_typical, level, labels),
                *(fit._pictures(options) or _suitable(fit, measures, options)),
            )
        ],
        title=analysis.description.title,
        answer=opening.paragraph(analysis, {"estimates": table, **beside}, options, measures is None, raised),
        cautions=overview.cautions(raised),
        data=designs.who(analysis),
        results=overview.findings(analysis.description, brief, level, labels, asked_for, leading),
        further=further,
        methods=paragraph,
        references=references,
        call="\n".join(calls),
        versions=versions(),
    )


def methods_text(
    analysis: Analysis, estimates: pd.DataFrame, options: Options, further: Mapping[str, pd.DataFrame]
) -> tuple[str, list[str]]:
    """The methods paragraph for these estimates and the `further` tables, by name; and the works that it cites."""
    sentences = [*of_options.sentences(options, estimates), *of_intervals.in_full(estimates, options.level)]
    for name, table in further.items():
        if "intervals" in table.attrs or name in _WITH_OWN_INTERVALS:
            subject = "typical group" if name == "typical" else name.replace("_", " ")
            sentences += of_intervals.in_full(table, options.level, f" for the {subject}")
        if "criterion" in table.attrs:
            sentences.append(
                of_options.of_cutoff(table.attrs["criterion"], bool(analysis.draws), table.attrs.get("widened"))
            )
    return methods.paragraph(analysis.description, analysis.study, list(dict.fromkeys(sentences)), __version__)


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (isinstance(value, str | int | float | list) and value == default)


def _of_typical(estimates: pd.DataFrame | None, level: float, labels: Labels) -> Iterator[Picture]:
    """Yield the forest plot of a typical group's estimates, if there are any and they are not at given covariates."""
    if estimates is None or estimates.columns[0] != "measure":
        return
    if len(shown := estimates[~estimates.measure.isin(IN_UNITS)]):
        picture = pictures.forest_of(shown, level, labels)
        yield picture._replace(caption=f"{picture.caption} {of_options.TYPICAL}")


def _suitable(fit: Record, measures: Any, options: Options) -> Iterator[Picture]:
    """Yield the report's plots: each kind that this fit can give and that suits its data."""
    plain = Options(options.level, cutoff=options.cutoff, typical=options.typical)
    fit = replace(fit, _analysis=plain.scope(fit._analysis))
    for test in fit._analysis.catalogue.continuous_tests:
        yield _for_everyone(pictures.histogram_of(fit._analysis, test, plain), options)
    for name, kind in pictures.KINDS.items():
        if not _suits(name, fit):
            continue
        try:
            with warnings.catch_warnings():
                # Each plot repeats what the table has already warned of.
                warnings.simplefilter("ignore", FitWarning)
                picture = (
                    kind(fit, measures, options) if name == "forest" and options.at is None else kind(fit, None, plain)
                )
        except DataError:
            continue
        yield _for_everyone(picture, options) if name in _CHANGED_BY_AT else picture


def _for_everyone(picture: Picture, options: Options) -> Picture:
    """The picture of all the subjects, whose caption says so if the tables are at given covariates."""
    if options.at is None:
        return picture
    return picture._replace(caption=f"{picture.caption} This is for all the subjects, and not at the given covariates.")


def _suits(kind: str, fit: Record) -> bool:
    """Whether this kind of plot tells a reader of the fit something, if the fit can give it at all."""
    analysis, study = fit._analysis, fit._analysis.study
    match kind:
        case "histogram":
            # Each continuous test has had its own.
            return False
        case "forest" | "raters":
            return (kind == "raters") == (len(study.tests) > MANY_TESTS)
        case "flow":
            return bool((analysis.standard[study.counts > 0] != MISSING).any())
        case "predictive":
            return analysis.apparent is None
        case "sensitivity":
            return study.verified < study.subjects
        case "residuals":
            # With fewer tests and no truth, the model reproduces every pair or cannot test it.
            return len(study.tests) > 3 or study.truth is not None or bool(analysis.draws)
        case "convergence":
            return not fit.converged
        case "profile":
            return bool(fit.warnings) and (not study.numbers or _quick_to_profile(analysis))
    return True


def _quick_to_profile(analysis: Analysis) -> bool:
    """Whether whole profile curves are cheap enough to draw in every report of a fit with continuous tests."""
    estimate = analysis.estimate
    return estimate.profiled_by_default and estimate.rows_per_pass <= MANY_ROWS and not has(analysis, Regressed)
