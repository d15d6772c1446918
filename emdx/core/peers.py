"""Agreement between the processes of a `jax.distributed` job. With one process, all of this does nothing."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from emdx.errors import DataError, EmdxError

Value = TypeVar("Value")


def count() -> int:
    """The number of processes in the job, which is 1 outside a distributed job."""
    # A job has imported JAX already, so nobody else need pay for it.
    jax = sys.modules.get("jax")
    return jax.process_count() if jax is not None and jax.distributed.is_initialized() else 1


def gather(value: Value) -> list[Value]:
    """Every process's value, in one order for all. An error that one of them met is raised in all."""
    if count() == 1:
        return [value]
    values = _exchange(value)
    for process, of_process in enumerate(values):
        if isinstance(of_process, EmdxError):
            error = type(of_process)(f"In process {process}: {of_process}")
            error.shared = True  # type: ignore[attr-defined]
            raise error
    return values


def first(value: Value) -> Value:
    """The value from process 0, in every process, so that rounding on unlike machines cannot make them diverge."""
    return gather(value)[0]


def total(value: Any) -> Any:
    """The sum of the value over all the processes."""
    start, *others = gather(value)
    return sum(others, start)


def _exchange(value: Any) -> list[Any]:
    """Every process's value, by an all-gather of their pickles. An error among the values is returned, not raised."""
    from jax.experimental.multihost_utils import process_allgather

    payload = np.frombuffer(pickle.dumps(value), dtype=np.uint8)
    longest = int(process_allgather(np.int32(len(payload).bit_length())).max())
    # Padded to a power of two, so that few shapes are compiled. Unpickling ignores the rest.
    padded = process_allgather(np.pad(payload, (0, 2 ** max(longest, 12) - len(payload))))
    return [pickle.loads(row.tobytes()) for row in padded]


@contextmanager
def together() -> Iterator[None]:
    """Read data so that bad input in one process stops them all, instead of leaving the rest waiting."""
    try:
        yield
    except EmdxError as error:
        if count() > 1 and not getattr(error, "shared", False):
            _exchange(error)
        raise
    gather(None)


def require_one(what: str) -> None:
    """Raise a DataError if the job has several processes. `what` names the feature that needs a single one."""
    if count() > 1:
        raise DataError(f"{what} needs all the rows in one process, and this job has {count()}. Do without it.")
