"""Read a delimited text file, keeping every cell as the text that it is."""

import csv
import io
import os
import sys
from pathlib import Path

import pandas as pd

from emdx.data.table import Table
from emdx.errors import DataError


def read_file(path: str | os.PathLike[str]) -> Table:
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
        text = content.decode("utf-8-sig")
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise DataError(f"{str(path)!r} is not UTF-8 text. Save it as CSV UTF-8.") from None
    records = [(line, row) for line, row in enumerate(csv.reader(io.StringIO(text, newline="")), 1) if row]
    if not records:
        raise DataError(f"{str(path)!r} is empty. It needs a header and at least one row.")
    (_, names), *body = records
    for line, row in body:
        if len(row) != len(names):
            raise DataError(f"Row {line} of the file has {len(row)} cells, and the header {len(names)}. Mend the row.")
    return Table(
        names, len(body), lambda i: pd.Series([row[i] for _, row in body]), [line for line, _ in body], untyped=True
    )
