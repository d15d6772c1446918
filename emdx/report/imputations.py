"""What is said of fits pooled over imputations."""

from collections.abc import Iterable, Sequence

from emdx.core.phrases import counted
from emdx.errors import FitWarning


def pooling(imputations: int, original_left_out: bool) -> str:
    """The sentences that say how many imputations were pooled, and whether the original data were left out."""
    said = (
        f"Pooled over {counted(imputations, 'imputation')} by Rubin's rules. The counts below are those of the first."
    )
    if original_left_out:
        said += " Imputation 0 has blanks, so it was taken for the original data and left out."
    return said


def warnings(of_each_fit: Sequence[Iterable[FitWarning]]) -> list[dict[str, str]]:
    """Each kind of warning once, in the words of the first imputation that raised it."""
    by_code: dict[str, list[str]] = {}
    for raised in of_each_fit:
        firsts: dict[str, str] = {}
        for warning in raised:
            firsts.setdefault(warning.code, warning.message)
        for code, message in firsts.items():
            by_code.setdefault(code, []).append(message)
    return [
        {"code": code, "message": f"In {len(messages)} of {len(of_each_fit)} imputations: {messages[0]}"}
        for code, messages in by_code.items()
    ]
