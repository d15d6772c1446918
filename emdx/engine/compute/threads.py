"""NumPy and XLA keep a pass on one core, and release the interpreter while it runs. Threads use the other cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any


@cache
def _linear_algebra() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _cores() -> int | None:
    """Those that this process may use, which on a shared machine are fewer than it has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Meanwhile BLAS keeps to one thread, since its own would only wait for the cores that these have."""
    with _linear_algebra().limit(limits=1):
        pool = ThreadPoolExecutor(_cores())
        try:
            return list(pool.map(function, items))
        finally:
            # On Ctrl-C, what has not started never does.
            pool.shutdown(cancel_futures=True)
