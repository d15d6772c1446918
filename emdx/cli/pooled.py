"""What a command prints with --imputation."""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from emdx.phrases import counted
from emdx.report import overview, records, text
from emdx.results.record import analysis_of

if TYPE_CHECKING:
    from emdx.results.fit import Fit


def warnings_of(fits: Sequence["Fit"], table: pd.DataFrame) -> list[dict[str, str]]:
    """Each kind of warning once, in the words of the first imputation that raised it."""
    by_code: dict[str, list[str]] = {}
    for warning in (warning for fit in fits for warning in fit.warnings):
        by_code.setdefault(warning.code, []).append(warning.message)
    raised = [
        {"code": code, "message": f"In {len(messages)} of {len(fits)} imputations: {messages[0]}"}
        for code, messages in by_code.items()
    ]
    return raised + table.attrs["warnings"]


def show(fits: Sequence["Fit"], table: pd.DataFrame, original: bool, options: dict[str, Any], as_json: bool) -> None:
    analysis, raised = analysis_of(fits[0]), warnings_of(fits, table)
    study, cautions = analysis.study, overview.cautions(raised)
    if as_json:
        result = {"format": 1, "estimates": records.of(table), "imputations": len(fits), "warnings": raised}
        print(json.dumps(result | {"subjects": study.subjects, "dropped": study.dropped}, indent=2, allow_nan=False))
        if raised:
            print(text.render(cautions), file=sys.stderr)
        return
    pooling = (
        f"Pooled over {counted(len(fits), 'imputation')} by Rubin's rules. The counts below are those of the first."
        + " Imputation 0 has blanks, so it was taken for the original data and left out." * original
    )
    blocks = [
        overview.Heading(analysis.description.title),
        overview.Paragraph(pooling),
        *overview.who(study, analysis.standard),
        *overview.findings(replace(analysis.description, notes=()), table, options["level"], options["prevalence"]),
    ]
    print(text.render([*blocks, *cautions]))
