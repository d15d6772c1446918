"""Run simulated studies, and hold what they show against the promise."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from zlib import crc32

import numpy as np
import pandas as pd
from harness import Figure
from threadpoolctl import threadpool_limits

import emdx

LEAST_COVERAGE, MOST_COVERAGE, MOST_SIZE = 0.93, 0.97, 0.07
EXCUSES = {"few_cases", "sparse", "thinly_read"}
_NOISE = 2


@dataclass(frozen=True)
class Study:
    """`run(rng)` gives a row for each `measure`: the `rate` at which it is covered or rejected, over `studies`.

    Its other columns are `width`, and the shares that were `blank`, `refused` and `warned` of too few subjects. A study
    is `plentiful` if twenty errors of each kind are expected, and `thin` if some state has under ten verified, or
    read by a rater.
    """

    family: str
    name: str
    run: Callable[[np.random.Generator], pd.DataFrame]
    test: bool = False
    plentiful: bool = False
    thin: bool = False


def one_by_one(analyse: Callable[[np.random.Generator], pd.DataFrame], truth: Mapping | None, studies: int, rng):
    """`analyse` gives a table by `measure`, with `lower` and `upper`; or for a test, with no `truth`, a `p_value`."""
    tables = []
    for _ in range(studies):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", emdx.FitWarning)
            try:
                table = analyse(rng)
            except (emdx.NotIdentifiedError, emdx.DataError):
                continue
        tables.append(table.assign(warned=any(getattr(each.message, "code", None) in EXCUSES for each in raised)))
    found = pd.concat(tables)
    if truth is None:
        found = found.assign(rate=found.p_value < 0.05, blank=found.p_value.isna(), width=np.nan)
    else:
        true, width = found.measure.map(truth), found.upper - found.lower
        found = found.assign(rate=(found.lower <= true) & (true <= found.upper), blank=width.isna(), width=width)
    by_measure = found.groupby("measure", sort=False)
    shares = by_measure[["rate", "blank", "warned"]].mean().assign(width=by_measure.width.median())
    return shares.assign(studies=len(tables), refused=1 - len(tables) / studies).reset_index()


def _run(study: Study) -> pd.DataFrame:
    with threadpool_limits(1):
        found = study.run(np.random.default_rng(crc32(f"{study.family} {study.name}".encode())))
    traits = {name: getattr(study, name) for name in ("family", "name", "test", "plentiful", "thin")}
    return found.assign(**traits)


def measured(studies: Sequence[Study]) -> pd.DataFrame:
    parts = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for part in pool.map(_run, studies):
            rates = ", ".join(f"{row.measure} {row.rate:.3f} ({row.width:.2g})" for row in part.itertuples())
            shares = ", ".join(f"{name} {part[name].max():.3f}" for name in ("blank", "refused", "warned"))
            print(f"{part.family[0]}, {part.name[0]}: {rates}; {shares}", flush=True)
            parts.append(part)
    found = pd.concat(parts, ignore_index=True)
    return found.assign(excused=found.thin & (found.warned > 0.9), noise=_NOISE * np.sqrt(0.05 * 0.95 / found.studies))


def judged(found: pd.DataFrame) -> Iterator[Figure]:
    """Each family's worst row, given the benefit of two Monte Carlo errors."""
    for (family, test), rows in found[~found.excused].groupby(["family", "test"], sort=False):
        if test:
            yield _worst(f"{family}: largest size", rows, 1, MOST_SIZE)
            continue
        yield _worst(f"{family}: least coverage", rows, -1, LEAST_COVERAGE)
        if rows.plentiful.any():
            yield _worst(f"{family}: most coverage with plenty of errors", rows[rows.plentiful], 1, MOST_COVERAGE)


def _worst(name: str, rows: pd.DataFrame, side: int, limit: float) -> Figure:
    row = rows.loc[(side * rows.rate - rows.noise).idxmax()]
    target = {"at_most" if side > 0 else "at_least": round(limit + side * row.noise, 3)}
    return Figure(name, row.rate, detail=f"{row.measure}, {row['name']}", **target)
