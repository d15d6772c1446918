"""Where the data are, and how they are laid out."""

import os
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from emdx.core.arguments import one_of, whole_number
from emdx.errors import DataError


@dataclass(frozen=True)
class File:
    """Pass this as `data` to settle what a file leaves open. A plain path does for most files.

    Args:
        path: A CSV, TSV, Excel, Parquet, Stata or SPSS file, a folder of Parquet files, or "-" for standard input.
        sheet: A workbook's sheet, by name or by position from 0.
        decimal: The decimal mark, "." or ",". The other then separates thousands.
        encoding: A text file's encoding, such as "cp1250".
        footer: How many rows at the end are not subjects, such as a row of totals.
        content: The file's bytes, if they are in memory already. `path` is then only its name, and is never opened.

    >>> File("study.xlsx", sheet="2024", footer=1).footer
    1
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    footer: int = 0
    content: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        whole_number("footer", self.footer, 0)
        if not isinstance(self.content, bytes | None):
            raise DataError(f"content must be bytes, not {type(self.content).__name__}. For text, pass text.encode().")

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else repr(os.fspath(self.path))


@dataclass(frozen=True, eq=False)
class Long:
    """Pass this as `data` for a table with one row for each result, as laboratories and reader studies keep them.

    A fit's `tests` are then values of the test column, or None for all. `levels`, `positive`, `missing` and the like
    may name the result column, for every test. Any other column that is used must be constant within a subject,
    apart from blanks. In `fit_latent` and `fit_bayes`, a test may read a subject more than once.

    Args:
        data: A path or `File`, a frame, or a dict of columns.
        subject: The column that says whose result it is.
        test: The column that names the test, or the rater.
        result: The column of results.

    >>> import emdx
    >>> rows = {"cow": [7, 7, 9, 9], "assay": ["milk", "culture"] * 2, "result": ["pos", "pos", "neg", "neg"]}
    >>> long = emdx.Long(rows, subject="cow", test="assay", result="result")
    >>> emdx.fit_verification(long, "milk", truth="culture").predict()[1].to_dict()
    {7: 1.0, 9: 0.0}
    """

    data: Any
    _: KW_ONLY
    subject: Any
    test: Any
    result: Any
