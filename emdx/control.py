"""Settings for iterative fits."""

from dataclasses import dataclass

from emdx.arguments import proportion, whole_number
from emdx.errors import DataError


@dataclass(frozen=True)
class Control:
    """How an iterative fit is run. The defaults suit nearly every study.

    Args:
        tolerance: EM stops when a step moves no parameter by more than this.
        max_iterations: The most steps from each start, EM's and Newton's together.
        starts: The number of starting points; by default 10, or 64 with a random effect.
        seed: Seeds the random starts.
        accelerate: Use Anderson acceleration, guarded so that the likelihood never falls.
        progress: Show a progress bar after two seconds, in a terminal or notebook.

    >>> Control(starts=50, seed=1).starts
    50
    """

    tolerance: float = 1e-10
    max_iterations: int = 10_000
    starts: int | None = None
    seed: int = 0
    accelerate: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        proportion("tolerance", self.tolerance)
        whole_number("max_iterations", self.max_iterations, 1, 10**9)
        whole_number("seed", self.seed, 0)
        if self.starts is not None:
            whole_number("starts", self.starts, 1, 10_000)


def checked(control: Control | None) -> Control:
    if control is not None and not isinstance(control, Control):
        raise DataError(f"control must be an emdx.Control, such as Control(starts=50), not {control!r}.")
    return control or Control()
