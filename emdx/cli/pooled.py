"""What a command prints with --imputation."""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from emdx.report import grids, imputations, overview, records, text
from emdx.report.blocks import Heading, Paragraph
from emdx.report.descriptions import of_options
from emdx.results.options import Options
from emdx.results.presentation import designs, of_raters
from emdx.results.record import analysis_of

if TYPE_CHECKING:
    from emdx.results.fit import Fit


def warnings_of(fits: Sequence["Fit"], table: pd.DataFrame) -> list[dict[str, str]]:
    """The warnings of the imputations' fits and then those of the pooled table, as records."""
    return imputations.warnings([fit.warnings for fit in fits]) + table.attrs["warnings"]


def show(fits: Sequence["Fit"], table: pd.DataFrame, original: bool, options: dict[str, Any], as_json: bool) -> None:
    """Print the `table` of estimates pooled over the imputations' fits, with its warnings, as text or as JSON.

    `original` says whether the file also held the unimputed data, which were left out.
    """
    analysis, raised = analysis_of(fits[0]), warnings_of(fits, table)
    study, cautions = analysis.study, overview.cautions(raised)
    if as_json:
        result = {"format": 1, "estimates": records.of(table), "imputations": len(fits), "warnings": raised}
        print(json.dumps(result | {"subjects": study.subjects, "dropped": study.dropped}, indent=2, allow_nan=False))
        if raised:
            print(text.render(cautions), file=sys.stderr)
        return
    asked_for = of_options.sentences(Options.of(options), table)
    level, labels = options["level"], analysis.labels
    table, in_brief = of_raters.condensed(analysis, table, Options(level, at=options["at"]), pooled=True)
    blocks = [
        Heading(analysis.description.title),
        Paragraph(imputations.pooling(len(fits), original)),
        *designs.who(analysis),
        *overview.findings(replace(analysis.description, notes=()), table, level, labels, asked_for),
        *(block for name, section in in_brief.items() for block in grids.section(name, section, level, labels)),
    ]
    print(text.render([*blocks, *cautions]))
