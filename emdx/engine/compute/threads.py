"""NumPy and XLA keep a pass on one core, and release the interpreter while it runs. Threads use the other cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        return list(pool.map(function, items))
    finally:
        # On Ctrl-C, what has not started never does.
        pool.shutdown(cancel_futures=True)
