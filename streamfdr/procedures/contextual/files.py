"""Reads the files that a learner's parameters name. Their content becomes part of the policy."""

from pathlib import Path

from streamfdr.errors import ConfigError
from streamfdr.text import UnreadableFile, read_text

MAX_BYTES = 4 * 2**20  # twice the largest model


def read(path: Path, what: str) -> str:
    try:
        return read_text(path, MAX_BYTES)
    except UnreadableFile as error:
        raise ConfigError(f"{what} cannot be read: {error}. Check its path.") from None
