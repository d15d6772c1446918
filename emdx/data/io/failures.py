"""One message for a file that its library cannot read."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

from emdx.errors import DataError
from emdx.source import File


@contextmanager
def reading(file: File, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's failure to read this `kind` of file into a DataError. `errors` are further types to catch."""
    expected: tuple[type[Exception], ...] = (ValueError, OSError, struct.error, *errors)
    try:
        yield
    except DataError:
        raise
    except expected as error:
        raise DataError(f"Cannot read {file.name} as {kind}: {' '.join(str(error).split())} Export it again.") from None
