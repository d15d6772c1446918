"""The record: each setting's latest result, with the seed and the code that gave it.

A whole run takes hours, so each setting is written as it ends, and the run can be resumed.
"""

from hashlib import sha256
from pathlib import Path

import pandas as pd

import emdx

HERE = Path(__file__).parent
RECORD = HERE / "last_run.csv"
_SETTING = ["family", "name"]
_NEVER_RUN = {"app", "cli"}
"""The folders that no simulated study calls."""


def fingerprint() -> str:
    """A hash of the code that decides the results: the library, the settings and the judge."""
    package = Path(emdx.__file__).parent
    library = [path for path in sorted(package.rglob("*.py")) if path.relative_to(package).parts[0] not in _NEVER_RUN]
    sources = [*library, HERE / "studies.py", HERE / "judging.py"]
    return "code " + sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:12]


def read() -> pd.DataFrame:
    return pd.read_csv(RECORD)


def keep(rows: pd.DataFrame, seed: int, code: str) -> None:
    """Write one setting's rows at the end of the record, in place of its earlier ones."""
    rows = rows.assign(seed=seed, code=code)
    if RECORD.exists():
        earlier = read()
        rows = pd.concat([earlier[(earlier[_SETTING] != rows[_SETTING].iloc[0]).any(axis=1)], rows])
    rows.round(6).to_csv(RECORD, index=False)


def of_last_run(found: pd.DataFrame) -> pd.DataFrame:
    """The rows that have the seed and the code of the last one."""
    return found[(found.seed == found.seed.iloc[-1]) & (found.code == found.code.iloc[-1])]


def to_resume() -> tuple[int | None, set[tuple[str, str]]]:
    """The seed of the last run, and the family and name of each setting that it has finished.

    If the code has changed since, there is nothing to resume, and the seed is None.
    """
    if not RECORD.exists() or (last := of_last_run(read())).code.iloc[0] != fingerprint():
        return None, set()
    return int(last.seed.iloc[0]), set(zip(last.family, last.name, strict=True))
