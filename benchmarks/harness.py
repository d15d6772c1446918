"""What the benchmarks share. Every target is a ratio or an error within one run, never a time."""

import re
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import emdx

warnings.simplefilter("ignore", emdx.FitWarning)


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        above = self.at_least is None or self.value >= self.at_least
        return bool(above and (self.at_most is None or self.value <= self.at_most))

    def __str__(self) -> str:
        limits = [
            f"{sign} {limit:g}" for sign, limit in ((">=", self.at_least), ("<=", self.at_most)) if limit is not None
        ]
        verdict = f"  (target {' and '.join(limits)}: {'met' if self.met else 'MISSED'})" if limits else ""
        return f"{self.name}: {self.value:.3g}{verdict}  {self.detail}".rstrip()


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least of some times, and the last result. With more than one repeat, that is a warm time."""
    best, result = float("inf"), None
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def command_time(command: Sequence[Any], repeats: int = 3, **options: Any) -> float:
    return timed(lambda: subprocess.run(command, check=True, capture_output=True, **options), repeats)[0]


def command_cost(command: Sequence[Any], repeats: int = 3, **options: Any) -> tuple[float, float]:
    """The least seconds, and the peak megabytes. A small parent starts it, since a child inherits its parent's peak."""
    measuring = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    runs = [
        subprocess.run(
            [sys.executable, "-c", measuring, *command], check=True, capture_output=True, **options
        ).stdout.split()
        for _ in range(repeats)
    ]
    return min(float(seconds) for seconds, _ in runs), megabytes(max(int(peak) for _, peak in runs))


def megabytes(peak: int) -> float:
    """From the unit in which `getrusage` gives it."""
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def own_peak() -> float:
    """This process's megabytes. On Linux, `getrusage` would give its parent's if those were more."""
    if (status := Path("/proc/self/status")).exists():
        return megabytes(int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]))
    return megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def ratio(name: str, top: float, bottom: float, **target: Any) -> Figure:
    return Figure(name, top / bottom, detail=f"{top:.3g} s / {bottom:.3g} s", **target)


def show(figures: Iterable[Figure]) -> list[Figure]:
    shown = []
    for figure in figures:
        print(figure, flush=True)
        shown.append(figure)
    return shown
