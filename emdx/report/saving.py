"""Write files whole or not at all, and never over the input."""

import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from emdx.errors import DataError


def check_target(path: Any, source: Any) -> Path:
    """The path to write, with ~ expanded. It refuses a folder, a path in a missing folder, and the input `source`."""
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        fault = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise DataError(f"Cannot write {str(path)!r}: {fault}. Give a file in an existing folder.")
    if source is not None and target.exists() and _is_input(target, source):
        raise DataError(f"{str(path)!r} is the input, and would be overwritten. Choose another name.")
    return target


def _is_input(target: Path, source: Any) -> bool:
    """Whether `target` is the input file, or is inside an input folder. A `source` of "-" is standard input."""
    with suppress(OSError, ValueError):
        if source == "-":
            return os.path.samestat(os.fstat(sys.stdin.fileno()), target.stat())
        origin = Path(source).expanduser()
        return target.samefile(origin) or origin.resolve() in target.resolve().parents
    return False


def write(path: Any, content: bytes, source: Any) -> Path:
    """Write `content` atomically, by renaming a temporary file over the target, and return the target's path."""
    target = check_target(path, source)
    # Through a link, to the file that it names.
    real = target.resolve()
    if real.exists() and not real.is_file():
        raise DataError(f"Cannot write {str(path)!r}: it is not an ordinary file. Choose another name.")
    partial = real.with_name(f".emdx-{secrets.token_hex(6)}")
    try:
        # A private file's replacement is private from its first byte.
        with open(
            partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if real.exists() else 0o666)
        ) as stream:
            stream.write(content)
            stream.flush()
            _take_permissions(partial, real)
            os.fsync(stream.fileno())
        os.replace(partial, real)
    except OSError as error:
        raise DataError(
            f"Cannot write {str(path)!r}: {error.strerror}. Close it if it is open, or choose another."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
    return target


def _take_permissions(new: Path, old: Path) -> None:
    """Give the `new` file the owner, group and mode of the `old` one, if that exists, as far as is allowed."""
    if old.exists():
        before, mode = old.stat(), stat.S_IMODE(old.stat().st_mode)
        if hasattr(os, "chown"):
            with suppress(OSError):
                os.chown(new, before.st_uid if os.geteuid() == 0 else -1, before.st_gid)
        # What one group was allowed is not handed to another. Some drives have no permissions to set.
        with suppress(OSError):
            new.chmod(mode if new.stat().st_gid == before.st_gid else mode & ~stat.S_IRWXG)
