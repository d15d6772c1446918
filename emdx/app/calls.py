"""One analysis as plain data, which is run in a worker and also written out as Python and as a command."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

REPORT, WORKBOOK = "emdx-report.html", "emdx-tables.xlsx"
"""The names under which the results are saved."""


class Step(NamedTuple):
    """A method of the fit, or of the fit's `score` of that name, with its keyword arguments."""

    method: str
    arguments: Mapping[str, Any] = {}
    score: str | None = None


@dataclass(frozen=True)
class Call:
    """The public `function` of emdx and its keyword `arguments`, of which any `data` is an `emdx.File` in memory.

    `options` are those of `Fit.estimates`; or for a `Design`, of `sample_size`. `tables` are the further tables of the
    report, by name.
    """

    function: str
    arguments: Mapping[str, Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, Step] = field(default_factory=dict)


class Downloads(NamedTuple):
    """What an analysis gives: the report's HTML, a workbook, and a zip file of the figures."""

    page: str
    workbook: bytes
    figures: bytes


class Refused(NamedTuple):
    """Why an analysis gave nothing, in the library's words. The model may be `unidentified`."""

    message: str
    unidentified: bool = False
