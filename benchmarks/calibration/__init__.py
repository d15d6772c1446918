"""Whether the default intervals and tests keep their promise, in every family of fits.

`python -m calibration AUC Clusters` runs the families whose names hold those words. A whole run also rewrites the
table and the plot of docs/trust.md.
"""

from collections.abc import Iterator

from harness import Figure

from calibration.judging import judged, measured
from calibration.page import write_page
from calibration.studies import STUDIES


def figures(*words: str) -> Iterator[Figure]:
    chosen = [study for study in STUDIES if not words or any(word in study.family for word in words)]
    found = measured(chosen)
    if not words:
        write_page(found)
    yield from judged(found)
