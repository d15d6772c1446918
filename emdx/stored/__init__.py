"""The form in which a fit is pickled: a format number and plain data, given to `restore`.

Every pickle names `emdx.stored.restore`, so that function must stay here. Nothing else has to.
"""

from typing import Any

from emdx.errors import DataError

FORMAT = 2
"""Raise it when a stored field is renamed or changes its meaning, so that an older emdx refuses the data."""


def reduced(fit: Any) -> tuple[Any, tuple[int, Any]]:
    """What `__reduce__` returns."""
    from emdx.stored.plain import to_plain

    return restore, (FORMAT, to_plain(fit))


def restore(format: int, data: Any) -> Any:
    """The fit that was pickled as this data."""
    if format > FORMAT:
        raise DataError(f"This fit was stored in format {format}, and this emdx reads up to {FORMAT}. Upgrade emdx.")
    from emdx.stored.plain import from_plain

    return from_plain(data)
