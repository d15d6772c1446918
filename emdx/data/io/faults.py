"""Cells of a workbook that look empty to its reader, though they are not."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from emdx.data import remedies
from emdx.data.spelling import Label, key_of
from emdx.errors import DataError


class Fault(NamedTuple):
    """A workbook cell that holds an error, such as #N/A, or a formula with no stored result.

    `row` and `column` count from 0. `error` is the error's text, or None for such a formula.
    """

    row: int
    column: int
    error: str | None

    @property
    def address(self) -> str:
        """The cell's address as a spreadsheet shows it, such as B7."""
        letters, left = "", self.column + 1
        while left:
            left, letter = divmod(left - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row + 1}"


def refuse_faults(name: Any, faults: Sequence[Fault], blanks: Collection[Label]) -> None:
    """Refuse a column with a faulty cell, unless its error is among the `blanks` that the user declared.

    Taken as empty, such a cell would turn a verified subject into an unverified one.
    """
    allowed = {error for error in {fault.error for fault in faults} if error and key_of(error) in blanks}
    if not (faults := [fault for fault in faults if fault.error not in allowed]):
        return
    first = faults[0]
    alike = sum(fault.error == first.error for fault in faults)
    where = f"cell {first.address}" + (f" and {alike - 1:,} more" if alike > 1 else "")
    if first.error is None:
        raise DataError(
            f"Column {name!r} has a formula with no stored result in {where}. Open the workbook in Excel or "
            "LibreOffice, recalculate it, and save it."
        )
    raise DataError(
        f"Column {name!r} has the error {first.error} in {where}. Correct it, or if it stands for an empty cell pass "
        f"{remedies.as_missing(name, [first.error])}."
    )
