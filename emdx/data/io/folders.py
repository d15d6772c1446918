"""Find the data files of a partitioned Parquet folder. Only known marker and metadata files are skipped."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from emdx.errors import DataError
from emdx.source import File

_MARKERS = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc|\.DS_Store|\._.*|\.git(keep|ignore)|"
    r"Thumbs\.db|desktop\.ini|.*_\$folder\$"
)
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "Spark streaming"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def data_files(folder: Path, file: File) -> list[Path]:
    """Every file under the folder, in order, but for markers such as _SUCCESS.

    It refuses an empty folder, any part of a managed table such as Delta's, and a name that starts with _ or . unless
    that is a Hive partition such as _site=north.
    """
    for parent in folder.resolve().parents:
        _refuse_managed(parent, file)
    files = list(_walk(folder, file, set()))
    if not files:
        raise DataError(f"{file.name} is a folder with no Parquet files. Name a file, or another folder.")
    for path in files:
        within = path.relative_to(folder)
        if any(part.startswith(("_", ".")) and "=" not in part for part in within.parts):
            raise DataError(
                f"{file.name} holds {within.as_posix()!r}. A name that starts with _ or . often marks an unfinished "
                "or old file. If it holds subjects, rename it; if not, move it out of the folder."
            )
    return files


def _walk(folder: Path, file: File, visited: set[Path]) -> Iterator[Path]:
    """The files under a folder, depth first in sorted order, without markers. A path reached twice is refused."""
    _refuse_managed(folder, file)
    for path in sorted(folder.iterdir()):
        if _MARKERS.fullmatch(path.name):
            continue
        if path.resolve() in visited:
            raise DataError(f"{file.name} reaches {path.name!r} twice, through a link. Remove the link.")
        visited.add(path.resolve())
        yield from _walk(path, file, visited) if path.is_dir() else [path]


def _refuse_managed(folder: Path, file: File) -> None:
    """Refuse the folder of a Delta, Hudi, Iceberg or Spark streaming table.

    Such a table keeps old versions of its files, and only its log says which are current.
    """
    kinds = [kind for log, kind in _LOGS.items() if os.path.isdir(folder / log)]
    if os.path.isdir(folder / "metadata") and any((folder / "metadata").glob("*.metadata.json*")):
        kinds.append("Iceberg")
    if kinds:
        raise DataError(
            f"{file.name} is in the {kinds[0]} format, whose files include rows that were replaced or deleted. Read "
            "it with its own library, then pass that frame or save it as plain Parquet."
        )


def partition_keys(path: Path, folder: Path) -> dict[str, str | None]:
    """The columns that names such as site=north/ give to a file."""
    pairs = (part.partition("=") for part in path.relative_to(folder).parts[:-1])
    return {unquote(name): None if key == _NO_KEY else unquote(key) for name, equals, key in pairs if equals}
