"""Which library does the arithmetic. NumPy needs no importing or compiling, and JAX reaches other devices."""

from importlib.util import find_spec
from typing import Any

from emdx import peers
from emdx.control import Control
from emdx.errors import DataError

NUMPY, JAX = "numpy", "jax"
CPU = "cpu:0"


def choose(control: Control, by_row: bool) -> str:
    """Only a fit that works `by_row`, as one with covariates does, has enough work for another device."""
    elsewhere = by_row and (peers.count() > 1 or control.devices not in (None, "cpu"))
    if control.backend == NUMPY and elsewhere:
        raise DataError("NumPy runs on this process's CPU alone. For devices= or a job, leave Control(backend=) out.")
    if control.backend != "auto":
        return control.backend
    return JAX if elsewhere or (by_row and control.devices is None and _has_accelerator()) else NUMPY


def require_jax(control: Control, purpose: str) -> None:
    if control.backend == NUMPY:
        raise DataError(f"{purpose} needs JAX's derivatives. Leave Control(backend=) out.")


def _has_accelerator() -> bool:
    """JAX is asked only if one of its plugins is installed, since importing it takes longer than most fits."""
    if not any(map(find_spec, ("jax_plugins", "libtpu"))):
        return False
    import jax

    return jax.default_backend() != "cpu"


def default_device(backend: str) -> str:
    if backend == NUMPY:
        return CPU
    import jax

    return name_of(jax.local_devices()[0])


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"
