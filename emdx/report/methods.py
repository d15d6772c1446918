"""A methods paragraph for a paper, and its references."""

from collections.abc import Sequence

from emdx.data.study import Study
from emdx.report import bibliography
from emdx.report.descriptions import of_data
from emdx.report.overview import Description


def paragraph(description: Description, study: Study, sentences: Sequence[str], version: str) -> tuple[str, list[str]]:
    """The methods paragraph, and the full references of the works that it cites.

    `sentences` say what the estimates are for, and how their intervals were computed.
    """
    text = " ".join(
        [
            *(description.data or of_data.sentences(study)),
            description.method,
            *sentences,
            "The analysis assumes the following.",
            *description.assumptions,
            f"It was run in emdx {version}.",
        ]
    )
    return text, bibliography.cited_in(text)
