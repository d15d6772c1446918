"""NumPy and XLA keep a pass on one core, and release the interpreter while it runs. Threads use the other cores."""

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any


@cache
def _linear_algebra(with_scipy: bool) -> Any:
    """A controller of the BLAS libraries' thread pools. SciPy has its own, which is found only once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[Any]:
    """A context in which BLAS keeps to one thread. Its idle threads spin, and so slow any other work."""
    return _linear_algebra("scipy.linalg" in sys.modules).limit(limits=1)


def _cores() -> int | None:
    """The number of cores that this process may use, which on a shared machine is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, in order, computed in a pool with a thread for each core.

    Meanwhile BLAS keeps to one thread, since its own threads would only wait for the cores that the pool has.
    """
    if len(items := list(items)) <= 1:
        return [function(item) for item in items]
    with serial_blas():
        pool = ThreadPoolExecutor(_cores())
        try:
            return list(pool.map(function, items))
        finally:
            # On Ctrl-C, what has not started never does.
            pool.shutdown(cancel_futures=True)
