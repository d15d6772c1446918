"""Which library does the arithmetic. NumPy needs no importing or compiling, and JAX reaches other devices."""

from importlib.util import find_spec
from typing import Any, NamedTuple

from emdx.control import Control
from emdx.core import peers
from emdx.errors import DataError, FitWarning

NUMPY, JAX = "numpy", "jax"
CPU = "cpu:0"
MANY_ROWS = 100_000
"""With fewer, NumPy is done long before JAX has compiled anything."""


class Chosen(NamedTuple):
    """The names of the devices to use, with a warning if they are not the ones that were asked for."""

    names: tuple[str, ...]
    cautions: tuple[FitWarning, ...] = ()


def choose(control: Control, rows: int | None = None) -> str:
    """The backend for a fit, "numpy" or "jax".

    "auto" is JAX for other devices, for rows in a job of several processes, and for `MANY_ROWS` if there is an
    accelerator. `rows` is the number of rows of a fit that works through them, as one with covariates does, and None
    for a table.
    """
    elsewhere = control.devices not in (None, "cpu") or (rows is not None and peers.count() > 1)
    if control.backend == NUMPY and elsewhere:
        raise DataError("NumPy runs on this process's CPU alone. For devices= or a job, leave Control(backend=) out.")
    if control.backend != "auto":
        return control.backend
    worth_moving = control.devices is None and (rows or 0) >= MANY_ROWS
    return JAX if elsewhere or (worth_moving and _has_accelerator()) else NUMPY


def require_jax(control: Control, purpose: str) -> None:
    if control.backend == NUMPY:
        raise DataError(f"{purpose} needs JAX's derivatives. Leave Control(backend=) out.")


def _has_accelerator() -> bool:
    """Whether JAX's default backend is other than the CPU.

    JAX is asked only if one of its plugins is installed, since importing it takes longer than most fits.
    """
    if not any(map(find_spec, ("jax_plugins", "libtpu"))):
        return False
    import jax

    return jax.default_backend() != "cpu"


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"
