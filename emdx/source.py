"""A file, and how to read it."""

import os
from dataclasses import KW_ONLY, dataclass

from emdx.arguments import one_of, whole_number


@dataclass(frozen=True)
class File:
    """Pass this as `data` to settle what a file leaves open. A plain path does for most files.

    Args:
        path: A CSV, TSV, Excel, Parquet, Stata or SPSS file, a folder of Parquet files, or "-" for standard input.
        sheet: A workbook's sheet, by name or by position from 0.
        decimal: The decimal mark, "." or ",". The other then separates thousands.
        encoding: A text file's encoding, such as "cp1250".
        footer: How many rows at the end are not subjects, such as a row of totals.

    >>> File("study.xlsx", sheet="2024", footer=1).footer
    1
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    footer: int = 0

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        whole_number("footer", self.footer, 0)

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else repr(os.fspath(self.path))
