"""Settings for iterative fits."""

from dataclasses import dataclass
from typing import Any

from emdx.core.arguments import as_list, one_of, proportion, whole_number
from emdx.errors import DataError


@dataclass(frozen=True)
class Control:
    """How an iterative fit is run. The defaults suit nearly every study.

    Args:
        tolerance: EM stops when a step moves no parameter by more than this.
        max_iterations: The most steps from each start, EM's and Newton's together.
        starts: The number of starting points; by default 10, or 64 with a random effect. With over two states, the
            default doubles until the best maximum has been reached often enough.
        seed: Seeds the random starts.
        accelerate: Use Anderson acceleration, guarded so that the likelihood never falls.
        devices: Where the fit runs: a number of devices, "cpu", "gpu", "all" or a list of JAX devices. Rows with
            covariates, or chains, are shared among them. By default the CPU, or from 100,000 such rows every GPU.
        progress: Show a progress bar after two seconds, in a terminal or notebook.
        backend: "numpy" or "jax". They give the same fit. By default NumPy, unless the rows go to other devices.

    >>> Control(starts=50, seed=1).starts
    50
    """

    tolerance: float = 1e-10
    max_iterations: int = 10_000
    starts: int | None = None
    seed: int = 0
    accelerate: bool = True
    devices: Any = None
    progress: bool = True
    backend: str = "auto"

    def __post_init__(self) -> None:
        one_of("backend", self.backend, ("auto", "numpy", "jax"))
        proportion("tolerance", self.tolerance)
        whole_number("max_iterations", self.max_iterations, 1, 10**9)
        whole_number("seed", self.seed, 0)
        if self.starts is not None:
            whole_number("starts", self.starts, 1, 10_000)
        if isinstance(self.devices, list | tuple) or hasattr(self.devices, "platform"):
            # By name, so that a fit can be pickled.
            names = (f"{d.platform}:{d.id}" if hasattr(d, "platform") else str(d) for d in as_list(self.devices))
            object.__setattr__(self, "devices", tuple(dict.fromkeys(names)))
        elif self.devices is not None and not isinstance(self.devices, str):
            object.__setattr__(self, "devices", whole_number("devices", self.devices, 1))


def checked(control: Control | None) -> Control:
    if control is not None and not isinstance(control, Control):
        raise DataError(f"control must be an emdx.Control, such as Control(starts=50), not {control!r}.")
    return control or Control()
