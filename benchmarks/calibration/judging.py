"""Run simulated studies, and hold what they show against the promise.

Every run draws new seeds. A setting that comes near a limit is run again on new seeds, with `CONFIRMING` studies,
and is judged on those alone. Nothing is forgiven for Monte Carlo error.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from zlib import crc32

import numpy as np
import pandas as pd
from harness import Figure
from threadpoolctl import threadpool_limits

import emdx

LEAST_COVERAGE, MOST_COVERAGE, MOST_SIZE = 0.93, 0.97, 0.07
NEAR = 0.005
"""A setting that is within this of a limit, or past it, is run again."""
CONFIRMING = 1000
NEARLY_ALL = 0.95
MOST_WIDER = 0.15
_STUDIES_A_TASK = 10


@dataclass(frozen=True)
class Study:
    """One setting, from which `analyse(rng)` simulates a study and returns a table with a row for each `measure`.

    Attributes:
        truth: Each measure's true value, if the table has `lower` and `upper`; or None for a test, with a `p_value`.
        studies: How many to simulate at first.
        plentiful: Twenty errors of each kind are expected, so coverage must not be too high either.
        warning: The code of a warning that says that its intervals cannot be trusted.
        remedy: The name of the setting, in the same family, that does what that warning offers.
    """

    family: str
    name: str
    analyse: Callable[[np.random.Generator], pd.DataFrame]
    truth: Mapping[str, float] | None
    studies: int = 500
    plentiful: bool = False
    warning: str | None = None
    remedy: str | None = None


def simulated(study: Study, count: int, seed: Sequence[int]) -> pd.DataFrame:
    """A row for each measure of each study that is not refused. A blank interval counts as a miss.

    `hit` is whether the interval holds the truth, or the test rejects. If the table has a `plain_width`, `wider` is by
    what fraction the interval exceeds that. If it has `wald_lower` and `wald_upper`, `wald` is whether those hold it.
    """
    rng, tables, start = np.random.default_rng(seed), [], time.process_time()
    with threadpool_limits(1):
        for _ in range(count):
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", emdx.FitWarning)
                try:
                    table = study.analyse(rng)
                except (emdx.NotIdentifiedError, emdx.DataError):
                    continue
            codes = {getattr(warning.message, "code", None) for warning in raised}
            tables.append(table.assign(warned=study.warning in codes, stalled="profile_failed" in codes))
    if not tables:
        return pd.DataFrame()
    found = pd.concat(tables, ignore_index=True)
    if study.truth is None:
        found = found.assign(hit=found.p_value < 0.05, blank=found.p_value.isna(), width=np.nan, above=np.nan)
    else:
        true = found.measure.map(study.truth)
        found = found.assign(hit=(found.lower <= true) & (true <= found.upper), above=found.lower > true)
        if "wald_lower" in found:
            found["wald"] = (found.wald_lower <= true) & (true <= found.wald_upper)
        found = found.assign(blank=found.lower.isna() | found.upper.isna(), width=found.upper - found.lower)
    found = found.assign(plain_width=found.get("plain_width", np.nan), seconds=(time.process_time() - start) / count)
    columns = ["measure", "hit", "wald", "above", "blank", "warned", "stalled", "width", "plain_width", "seconds"]
    return found.reindex(columns=columns)


def _rows(pool: Executor, study: Study, count: int, seed: Sequence[int]) -> pd.DataFrame:
    """A row for each measure of a setting, from `count` simulated studies."""
    of_setting = crc32(f"{study.family} {study.name}".encode())
    tasks = [
        pool.submit(simulated, study, min(_STUDIES_A_TASK, count - start), [*seed, of_setting, start])
        for start in range(0, count, _STUDIES_A_TASK)
    ]
    by_measure = pd.concat([task.result() for task in tasks]).groupby("measure", sort=False)
    rows = (
        by_measure[["hit", "wald", "above", "blank", "warned", "stalled", "seconds"]]
        .mean()
        .rename(columns={"hit": "rate"})
    )
    widths = by_measure[["width", "plain_width"]].median()
    return rows.reset_index().assign(
        width=widths.width.to_numpy(),
        wider=(widths.width / widths.plain_width - 1).to_numpy(),
        studies=count,
        refused=1 - by_measure.size().max() / count,
        test=study.truth is None,
        **{name: getattr(study, name) for name in ("family", "name", "plentiful", "remedy")},
    )


def _is_near_a_limit(rows: pd.DataFrame) -> bool:
    if rows.test.all():
        return bool((rows.rate > MOST_SIZE - NEAR).any())
    too_high = rows.plentiful & (rows.rate > MOST_COVERAGE - NEAR)
    return bool(((rows.rate < LEAST_COVERAGE + NEAR) | too_high).any())


def _shown(rows: pd.DataFrame) -> pd.DataFrame:
    rates = ", ".join(
        f"{row.measure} {row.rate:.3f} ({row.width:.2g}{f', {row.wider:+.0%}' if pd.notna(row.wider) else ''})"
        + (f" Wald {row.wald:.3f}" if pd.notna(row.wald) else "")
        for row in rows.itertuples()
    )
    others = "".join(
        f"; {name} {most:.3f}" for name in ("blank", "refused", "warned", "stalled") if (most := rows[name].max())
    )
    first = rows.iloc[0]
    print(f"{first.family}, {first['name']} [{first.studies} of {first.seconds:.2f} s]: {rates}{others}", flush=True)
    return rows


def measured(
    studies: Sequence[Study], seed: int, share: float = 1.0, confirm: bool = True, prepare: Callable | None = None
) -> Iterator[pd.DataFrame]:
    """Yield each setting's rows, one for each measure. `share` multiplies the first number of studies.

    Each worker calls `prepare` first.
    """
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=prepare) as pool:
        for study in studies:
            rows = _shown(_rows(pool, study, max(round(share * study.studies), 1), [seed, 0]))
            if confirm and _is_near_a_limit(rows):
                rows = _shown(_rows(pool, study, CONFIRMING, [seed, 1]))
            yield rows


def with_verdicts(found: pd.DataFrame) -> pd.DataFrame:
    """The rows, with whether each `misses` a limit, and whether it is `excused`.

    A setting is excused if nearly all of its fits warned, and the remedy that they offer covers.
    """
    too_high = found.plentiful & (found.rate > MOST_COVERAGE)
    of_intervals = (found.rate < LEAST_COVERAGE) | too_high | (found.wider.abs() > MOST_WIDER)
    misses = np.where(found.test, found.rate > MOST_SIZE, of_intervals)
    least = found[~found.test].groupby(["family", "name"]).rate.min()
    of_remedy = np.array([least.get((row.family, row.remedy), np.nan) for row in found.itertuples()])
    excused = misses & (found.warned >= NEARLY_ALL) & (of_remedy >= LEAST_COVERAGE)
    return found.assign(misses=misses, excused=excused, of_remedy=of_remedy)


def judged(found: pd.DataFrame) -> Iterator[Figure]:
    """Each family's worst row against each limit."""
    found = with_verdicts(found)
    for (family, test), rows in found[~found.excused].groupby(["family", "test"], sort=False):
        if test:
            yield _worst(f"{family}: largest size", rows, rows.rate, at_most=MOST_SIZE)
            continue
        yield _worst(f"{family}: least coverage", rows, rows.rate, at_least=LEAST_COVERAGE)
        if rows.plentiful.any():
            name = f"{family}: most coverage with plenty of errors"
            yield _worst(name, rows, rows.rate.where(rows.plentiful), at_most=MOST_COVERAGE)
        if rows.wider.notna().any():
            yield _worst(f"{family}: largest change in median width", rows, rows.wider.abs(), at_most=MOST_WIDER)


def _worst(name: str, rows: pd.DataFrame, values: pd.Series, **limit: float) -> Figure:
    row = values.idxmax() if "at_most" in limit else values.idxmin()
    return Figure(name, values[row], detail=f"{rows.measure[row]}, {rows['name'][row]}", **limit)
