"""Reads the files that a learner's parameters name. Their content becomes part of the policy."""

from pathlib import Path

from streamfdr.errors import ConfigError

MAX_BYTES = 4 * 2**20  # twice the largest model


def read(path: Path, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:  # the latter: a NUL in the name
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"{what} cannot be read: {cause}. Check its path.") from None
    if len(content) > MAX_BYTES:
        raise ConfigError(f"{what} is over the limit of {MAX_BYTES >> 20} MiB. Use a smaller file.")
    return content.removeprefix(b"\xef\xbb\xbf")  # some editors add a byte order mark
