"""Whether the default intervals and tests keep their promise, in every family of fits.

`python -m calibration AUC Clusters` runs the settings whose family or name holds one of those words. A whole run also
rewrites the table and the plot of docs/methods/trust.md. `python -m calibration --help` lists the other options.
"""

import secrets
from collections.abc import Iterator

import pandas as pd
from harness import Figure

from calibration import record
from calibration.judging import Study, judged, measured
from calibration.page import write_page
from calibration.studies import STUDIES


def chosen(words: tuple[str, ...]) -> list[Study]:
    return [study for study in STUDIES if not words or any(word in f"{study.family}, {study.name}" for word in words)]


def new_seed() -> int:
    seed = secrets.randbelow(10**9)
    print(f"Seed {seed}. To repeat this run, pass --seed {seed}.", flush=True)
    return seed


def figures(*words: str, seed: int | None = None) -> Iterator[Figure]:
    """Run the settings that these words choose. With none it starts a new record, and runs them all."""
    seed = new_seed() if seed is None else seed
    if words:
        return judged(pd.concat(measured(chosen(words), seed), ignore_index=True))
    record.RECORD.unlink(missing_ok=True)
    return _recorded(STUDIES, seed)


def resumed(*words: str) -> Iterator[Figure]:
    """Go on with the recorded run: with all the settings that it lacks, or with those that these words choose."""
    seed, finished = record.to_resume()
    return _recorded([study for study in chosen(words) if (study.family, study.name) not in finished], seed)


def _recorded(studies: list[Study], seed: int) -> Iterator[Figure]:
    code = record.fingerprint()
    for rows in measured(studies, seed):
        record.append(rows, seed, code)
    found = record.read()
    write_page(found)
    yield from judged(found)
    yield Figure("Settings not yet run", len(STUDIES) - len(found.groupby(["family", "name"])), at_most=0)
