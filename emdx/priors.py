"""Beta priors from what an expert can say. Each function gives the shapes that `fit_bayes(priors=)` takes.

>>> a, b = from_moments(0.8, 0.1)
>>> round(a), round(b)
(12, 3)
"""

from collections.abc import Callable, Mapping

from emdx.core.arguments import is_number, proportion
from emdx.errors import DataError

__all__ = ["from_mode", "from_moments", "from_quantiles", "from_range"]


def from_moments(mean: float, sd: float) -> tuple[float, float]:
    """The prior with this mean and standard deviation.

    >>> from_moments(0.5, 0.25)
    (1.5, 1.5)
    """
    mean = proportion("mean", mean)
    most = (mean * (1 - mean)) ** 0.5
    if not is_number(sd) or not 0 < sd < most:
        raise DataError(
            f"A probability with mean {mean:g} has a standard deviation between 0 and {most:.4g}, not {sd!r}."
        )
    size = mean * (1 - mean) / sd**2 - 1
    return mean * size, (1 - mean) * size


def from_range(low: float, high: float, *, confidence: float = 0.95) -> tuple[float, float]:
    """Centred on the range, and by Chebyshev's inequality at least this sure to be in it; in fact far surer.

    >>> [round(shape) for shape in from_range(0, 0.25)]
    [17, 122]
    """
    if not (is_number(low) and is_number(high) and 0 <= low < high <= 1):
        raise DataError(f"A range needs 0 <= low < high <= 1, not {low!r} and {high!r}.")
    return from_moments((low + high) / 2, (1 - proportion("confidence", confidence)) ** 0.5 * (high - low) / 2)


def from_quantiles(
    low: float | Mapping[float, float], high: float | None = None, *, confidence: float = 0.95
) -> tuple[float, float]:
    """The prior with this equal-tailed interval; or with any two quantiles, given as `{0.1: 0.6, 0.5: 0.8}`.

    >>> [round(shape, 2) for shape in from_quantiles(0.025, 0.975)]
    [1.0, 1.0]
    """
    from scipy.special import betainc, btdtrib

    tail = (1 - proportion("confidence", confidence)) / 2
    points = sorted(low.items()) if isinstance(low, Mapping) and high is None else [(tail, low), (1 - tail, high)]
    if len(points) != 2:
        raise DataError(f"A Beta prior is fixed by exactly two quantiles, not {len(points)}.")
    (p, x), (q, y) = ((proportion("A quantile's probability", p), proportion("A quantile", x)) for p, x in points)
    if x >= y:
        raise DataError(
            f"The {p:g} quantile must be below the {q:g} quantile, but they are {x:g} and {y:g}. Swap them."
        )
    a = _root(
        lambda a: betainc(a, btdtrib(a, p, x), y) - q,
        "These quantiles are too close, or too far apart, for a Beta prior.",
    )
    return a, float(btdtrib(a, p, x))


def from_mode(
    mode: float, *, above: float | None = None, below: float | None = None, confidence: float = 0.95
) -> tuple[float, float]:
    """Most likely `mode`, and this sure to be `above` one value, or else `below` one.

    >>> [round(shape, 2) for shape in from_mode(0.9, above=0.7)]
    [15.03, 2.56]
    """
    from scipy.special import betainc

    if (above is None) == (below is None):
        raise DataError("from_mode needs either above= or below=, as in from_mode(0.9, above=0.7).")
    side, limit = ("below", proportion("below", below)) if above is None else ("above", proportion("above", above))
    if not is_number(mode) or not 0 <= mode <= 1 or (mode <= limit if side == "above" else mode >= limit):
        raise DataError(f"The likeliest value must be from 0 to 1, and itself {side} {limit:g}. Got {mode!r}.")
    tail = proportion("confidence", confidence) if side == "below" else 1 - proportion("confidence", confidence)
    flat = limit if side == "below" else 1 - limit
    size = _root(
        lambda size: (betainc(1 + mode * size, 1 + (1 - mode) * size, limit) - tail) * (1 if side == "below" else -1),
        f"Knowing nothing is already {flat:.0%} sure of being {side} {limit:g}. State a higher confidence or a "
        "nearer limit.",
    )
    return 1 + mode * size, 1 + (1 - mode) * size


def _root(rising: Callable[[float], float], refusal: str) -> float:
    from scipy.optimize import brentq

    least = next((10.0**power for power in range(7, -5, -1) if rising(10.0**power) < 0), None)
    if least is None or not rising(10 * least) >= 0:
        raise DataError(refusal)
    return brentq(rising, least, 10 * least, xtol=1e-12)
