"""Files whose columns have types: Parquet, Stata and SPSS."""

import io
import struct
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from emdx.data.io.arrow import to_series
from emdx.data.table import Table, check_columns
from emdx.errors import DataError
from emdx.source import File


@contextmanager
def _reading(file: File, kind: str, *errors: type[Exception]) -> Iterator[None]:
    expected: tuple[type[Exception], ...] = (ValueError, OSError, struct.error, *errors)
    try:
        yield
    except DataError:
        raise
    except expected as error:
        raise DataError(f"Cannot read {file.name} as {kind}: {' '.join(str(error).split())} Export it again.") from None


def _table(names: list[Any], rows: int, fetch: Any, file: File) -> Table:
    check_columns(len(names), file.name)
    return Table(names, rows, fetch, range(1, rows + 1), decimal=file.decimal)


def read_parquet(source: Path | io.BytesIO, file: File) -> Table:
    """A column is read only when it is asked for. In a folder, names such as site=north/ make columns too."""
    import pyarrow as pa
    from pyarrow import dataset

    with _reading(file, "Parquet", pa.ArrowException):
        if isinstance(source, Path):
            found = dataset.dataset(source, format="parquet", partitioning="hive" if source.is_dir() else None)
            # By default the first file's schema would be forced on the rest.
            schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
            if len({frozenset(schema.names) for schema in schemas[1:]}) > 1:
                raise DataError(f"The files in {file.name} have different columns. Give them all the same ones.")
            found = found.replace_schema(pa.unify_schemas(schemas, promote_options="permissive"))
        else:
            found = dataset.ParquetFileFormat().make_fragment(pa.BufferReader(source.getvalue()))
        names, rows = (found.schema if isinstance(source, Path) else found.physical_schema).names, found.count_rows()

    def fetch(position: int) -> pd.Series:
        with _reading(file, "Parquet", pa.ArrowException):
            return to_series(
                found.to_table(columns={"wanted": dataset.field(names[position])}).column(0),
                pa.field(names[position], pa.null()),
            )

    return _table(names, rows, fetch, file)


def read_stata(source: io.BytesIO, file: File) -> Table:
    def read(**options: Any) -> pd.DataFrame:
        with _reading(file, "Stata", KeyError, IndexError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_stata(io.BytesIO(source.getvalue()), **options)

    codes = read(convert_categoricals=False)

    def fetch(position: int) -> pd.Series:
        own, shown = codes.iloc[:, position], read(columns=[codes.columns[position]]).iloc[:, 0].astype(object)
        pairs = pd.DataFrame({"code": own, "label": shown}).dropna().drop_duplicates()
        return _labelled(
            own,
            {code: label for code, label in pairs.itertuples(index=False) if isinstance(label, str) and label != code},
        )

    return _table(list(codes.columns), len(codes), fetch, file)


def read_spss(source: io.BytesIO, file: File) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"{file.name} is an SPSS file, which needs pyreadstat. Run: pip install pyreadstat") from None
    with (
        tempfile.TemporaryDirectory() as folder,
        _reading(file, "SPSS", pyreadstat.ReadstatError, pyreadstat.PyreadstatError),
    ):
        Path(folder, "data.sav").write_bytes(source.getvalue())
        # Declared missing values come back empty.
        codes, about = pyreadstat.read_sav(str(Path(folder, "data.sav")), encoding=file.encoding)
    names = list(codes.columns)
    return _table(
        names, len(codes), lambda i: _labelled(codes[names[i]], about.variable_value_labels.get(names[i], {})), file
    )


def _labelled(codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Values by their labels. If all have one they are categories, in the order of their codes."""
    present = sorted(codes.dropna().unique())
    if not any(code in labels for code in present):
        return codes
    shown = codes.astype(object).map(lambda code: labels.get(code, code))
    if all(code in labels for code in present):
        return shown.astype(pd.CategoricalDtype(list(dict.fromkeys(labels[code] for code in present))))
    return shown
