"""`two_by_two`: the four or six numbers of a published table."""

from typing import Any

from emdx.core.arguments import is_number
from emdx.errors import DataError
from emdx.estimators.verification.fit_verification import fit_verification
from emdx.results.fit import Fit
from emdx.results.provenance import recorded


@recorded
def two_by_two(
    *,
    tp: int,
    fp: int,
    fn: int,
    tn: int,
    unverified_positive: int = 0,
    unverified_negative: int = 0,
    ratio: Any = None,
    partial: bool = False,
) -> Fit:
    """The fit of a published table: true and false positives and negatives, and any who were never verified.

    The test is named "test". `ratio` and `partial` are those of `fit_verification`.

    >>> import emdx
    >>> fit = emdx.two_by_two(tp=231, fp=32, fn=27, tn=54, unverified_positive=166, unverified_negative=140)
    >>> fit.bias("sensitivity")[["verified_only", "corrected"]].round(3)
       verified_only  corrected
    0          0.895      0.836
    """
    cells = {
        "tp": (1, 1, tp),
        "fp": (1, 0, fp),
        "fn": (0, 1, fn),
        "tn": (0, 0, tn),
        "unverified_positive": (1, None, unverified_positive),
        "unverified_negative": (0, None, unverified_negative),
    }
    for name, (*_, count) in cells.items():
        if not is_number(count) or count < 0 or count != int(count):
            raise DataError(f"{name} must be a number of subjects, whole and not negative, unlike {count!r}.")
    if not tp + fp + fn + tn:
        raise DataError("tp, fp, fn and tn are all 0, so nobody was verified. Give the counts of the verified.")
    data = dict(zip(("test", "disease", "n"), zip(*cells.values(), strict=True), strict=True))
    return fit_verification(data, "test", truth="disease", count="n", ratio=ratio, partial=partial)
