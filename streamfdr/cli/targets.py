"""The files that a command writes, and its standard output."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from streamfdr.errors import ConfigError
from streamfdr.replay.output import redirect_to_null


@contextmanager
def report_write_errors() -> Iterator[None]:
    """Make a failed write exit with 2. Python would exit with 1, which means that we finished."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.filename:  # an error from writing to a stream has no file name
            raise
        redirect_to_null(sys.stdout)
        raise ConfigError(f"The output is cut short: {error.strerror}.") from None


def check(target: str | None, *others: str | TextIO | None) -> None:
    """Refuse, before any work is done, a path that is unwritable or is one of `others`."""
    if target is None:
        return
    path = Path(target)
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise ConfigError(f"Cannot write {target}. Name a file in a folder that exists.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ConfigError(f"Cannot write {target}: no permission. Name another file.")
    if any(is_same_file(target, other) for other in others):
        raise ConfigError(
            f"Writing {target} would destroy the input, or another output. Name another file."
        )


def is_same_file(*files: str | TextIO | None) -> bool:
    """Return whether both are one regular file. A terminal or /dev/null may be used twice."""
    one, other = map(_identity, files)
    return one is not None and one == other


def _identity(file: str | TextIO | None) -> object:
    if file is None:
        return None
    try:
        status = os.stat(file if isinstance(file, str) else file.fileno())
    except OSError:
        return os.path.realpath(file) if isinstance(file, str) else None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def save(target: str, text: str) -> None:
    try:
        Path(target).write_text(text, encoding="utf-8")
    except OSError as error:
        raise ConfigError(f"Cannot write {target}: {error.strerror}.") from None
