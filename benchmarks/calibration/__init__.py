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
    """Run the settings that these words choose. With none it runs them all, and records them."""
    seed = new_seed() if seed is None else seed
    if words:
        return judged(pd.concat(measured(chosen(words), seed), ignore_index=True))
    return _recorded(STUDIES, seed)


def resumed(*words: str) -> Iterator[Figure]:
    """Go on with the last run: with all the settings that it lacks, or with those that these words choose.

    If the code has changed since, a new run starts.
    """
    seed, finished = record.to_resume()
    seed = new_seed() if seed is None else seed
    return _recorded([study for study in chosen(words) if (study.family, study.name) not in finished], seed)


def _recorded(studies: list[Study], seed: int) -> Iterator[Figure]:
    code = record.fingerprint()
    for rows in measured(studies, seed):
        record.keep(rows, seed, code)
    found = record.read()
    write_page(found)
    yield from judged(found)
    finished = record.of_last_run(found).groupby(["family", "name"])
    yield Figure("Settings that this run has not reached", len(STUDIES) - len(finished), at_most=0)
