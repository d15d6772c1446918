"""Errors and warnings. Each says what is wrong, where, and what to do next."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_withheld: ContextVar[bool] = ContextVar("withheld", default=False)


class EmdxError(Exception):
    """The base of every error that emdx raises on purpose.

    >>> issubclass(DataError, EmdxError)
    True
    """


class DataError(EmdxError, ValueError):
    """The data or an argument cannot be used as given.

    >>> import emdx
    >>> emdx.fit_verification({"scan": [0, 1], "disease": [0, 1]}, ["scna"], truth="disease")
    Traceback (most recent call last):
    emdx.errors.DataError: There is no column 'scna'. Did you mean 'scan'? The columns are 'scan' and 'disease'.
    """


class NotIdentifiedError(EmdxError):
    """No amount of data of this kind could determine the model.

    >>> import emdx
    >>> emdx.fit_verification({"scan": [0, 1, 1], "disease": [None, 0, 1]}, ["scan"], truth="disease")
    Traceback (most recent call last):
    emdx.errors.NotIdentifiedError: Nobody was verified with scan=0 (1 subject)...
    """


class FitWarning(UserWarning):
    """A reason to read a result with care: a stable `code`, and a `message` in plain words.

    >>> import emdx
    >>> fit = emdx.fit_verification({"scan": [0, 0, 1, 1], "disease": [0, 0, 0, 1]}, ["scan"], truth="disease")
    >>> [warning.code for warning in fit.warnings]
    ['boundary', 'sparse', 'few_cases']
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.message} {where_explained(self.code)} [{self.code}]"


def where_explained(code: str) -> str:
    """The sentence that leads from a warning to its cause and remedy in the manual."""
    return f"See docs/reference/warnings.md#{code} in emdx's manual."


@contextmanager
def withheld() -> Iterator[None]:
    """For a fit that is a step in another, which then issues what still applies."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)


def issue(raised: Iterable[FitWarning]) -> None:
    """Issue each warning against the first line outside this package."""
    if _withheld.get():
        return
    package = Path(__file__).parent
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    for warning in raised:
        warnings.warn(warning, stacklevel=level)
