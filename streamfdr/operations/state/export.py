"""Writes and reads the export file. Every later release must be able to read this format.

streamfdr-state 1 \\n                  the format
{"policy": ..., "input": ...} \\n      a `Manifest`, in JSON
for each partition, its fields as Redis has them, with `header` last. Each is
    two little-endian 32-bit lengths, then the name and the value
two lengths of zero
the SHA-256 of all the preceding bytes
"""

import hashlib
import os
import re
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import msgspec

from streamfdr.engine.state.formats import Field
from streamfdr.engine.state.snapshot import HEADER, Header, decode_header
from streamfdr.errors import NewerFormat, StateError, StreamfdrError

FORMAT = 1
STANDARD_STREAM = Path("-")
_FIRST_LINE = re.compile(rb"streamfdr-state (\d{1,9})\n")
_LENGTHS = struct.Struct("<II")
_LONGEST_LINE = 1 << 16
_BLOCK = 1 << 20
_MOST_IN_MEMORY = 64 << 20  # bytes of standard input; more go to a temporary file


class Manifest(msgspec.Struct):
    """The policy and input topic that an export belongs to."""

    policy: str
    input: str


def write_export(path: Path, manifest: Manifest, states: Iterable[dict[bytes, bytes]]) -> None:
    """Write an export atomically, as a file that only its owner can read."""
    if path == STANDARD_STREAM:
        _write_standard_output(manifest, states)
        return
    if path.exists() and not path.is_file():
        raise StreamfdrError(f"{path} is not a regular file. Name a file for the export.")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".streamfdr-") as folder:
            temporary = Path(folder, "export")
            temporary.touch(0o600)
            with temporary.open("wb") as file:
                _write(file, manifest, states)
                os.fsync(file.fileno())
            temporary.replace(path)
    except OSError as error:
        raise StreamfdrError(f"Cannot write {path}: {error.strerror}. Name another.") from None


def _write_standard_output(manifest: Manifest, states: Iterable[dict[bytes, bytes]]) -> None:
    """A failure leaves the output without its checksum, so no reader takes it for an export."""
    if sys.stdout.isatty():
        raise StreamfdrError(
            "An export is binary, and a terminal would change it. Redirect the output, as in "
            "`> backup.state`, and leave -t out of `kubectl exec` or `docker exec`."
        )
    try:
        _write(sys.stdout.buffer, manifest, states)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StreamfdrError(
            f"Cannot write standard output: {error.strerror}. The export is incomplete."
        ) from None


def _write(file: IO[bytes], manifest: Manifest, states: Iterable[dict[bytes, bytes]]) -> None:
    digest = hashlib.sha256()
    for piece in _pieces(manifest, states):
        digest.update(piece)
        file.write(piece)
    file.write(digest.digest())
    file.flush()


def _pieces(manifest: Manifest, states: Iterable[dict[bytes, bytes]]) -> Iterator[bytes]:
    yield b"streamfdr-state %d\n%s\n" % (FORMAT, msgspec.json.encode(manifest))
    for fields in states:
        for name in sorted(fields, key=lambda name: (name == HEADER, name)):
            yield _LENGTHS.pack(len(name), len(fields[name])) + name + fields[name]
    yield _LENGTHS.pack(0, 0)


def _copy_of_standard_input() -> IO[bytes]:
    """An export is verified before it is used, and a pipe can be read only once."""
    if sys.stdin.isatty():
        raise StateError("Standard input is a terminal. Redirect it, as in `< backup.state`.")
    copy = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115
    try:
        shutil.copyfileobj(sys.stdin.buffer, copy)
    except OSError as error:
        raise StateError(
            f"Cannot copy standard input to a temporary file: {error.strerror}. Set TMPDIR to a "
            "folder with room for the export."
        ) from None
    if not copy.tell():
        raise StateError(
            "Standard input is empty. Redirect an export to it, and give -i to `kubectl exec` or "
            "`docker exec`."
        )
    copy.seek(0)
    return copy


class Export:
    """An open export file whose checksum has been verified. It reads one partition at a time."""

    def __init__(self, path: Path) -> None:
        piped = path == STANDARD_STREAM
        self.path = "<stdin>" if piped else str(path)  # for messages
        self.headers: dict[int, Header] = {}
        self._starts: dict[int, int] = {}
        try:
            self._file = _copy_of_standard_input() if piped else path.open("rb")
            try:
                self.manifest = self._open()
            except BaseException:
                self._file.close()
                raise
        except OSError as error:
            raise StateError(
                f"Cannot read the export {path}: {error.strerror or error}. Name a file that "
                "`streamfdr state export` wrote."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def require_policy(self, name: str, topic: str) -> None:
        if (self.manifest.policy, self.manifest.input) != (name, topic):
            raise StateError(
                f"{self.path} is for the policy {self.manifest.policy!r} on the topic "
                f"{self.manifest.input!r}, not for {name!r} on {topic!r}. Use this policy's export."
            )

    def fields(self, index: int) -> dict[bytes, bytes]:
        """One partition's state, as the fields of its Redis hash."""
        self._file.seek(self._starts[index])
        fields: dict[bytes, bytes] = {}
        for name, value in self._fields():
            fields[name] = value
            if name == HEADER:
                break
        return fields

    def _open(self) -> Manifest:
        first = _FIRST_LINE.fullmatch(self._file.readline(_LONGEST_LINE))
        if not first:
            raise StateError(
                f"{self.path} is not an export. Name a file that `streamfdr state export` wrote."
            )
        if int(first[1]) > FORMAT:
            raise NewerFormat(
                f"{self.path} has format {int(first[1])}, and this release reads formats up to "
                f"{FORMAT}. Run the release that wrote it, or a later one."
            )
        self._verify()
        self._file.seek(first.end())
        try:
            manifest = msgspec.json.decode(self._file.readline(_LONGEST_LINE), type=Manifest)
        except ValueError:
            raise self._damaged() from None
        start = self._file.tell()
        for name, value in self._fields():
            if name == HEADER:
                header = decode_header(value)
                self.headers[header.partition], self._starts[header.partition] = header, start
                start = self._file.tell()
        return manifest

    def _verify(self) -> None:
        digest: Any = hashlib.sha256()
        self._size = left = self._file.seek(0, os.SEEK_END) - digest.digest_size
        self._file.seek(0)
        while left > 0 and (block := self._file.read(min(left, _BLOCK))):
            digest.update(block)
            left -= len(block)
        if self._file.read() != digest.digest():
            raise self._damaged()

    def _fields(self) -> Iterator[Field]:
        while (lengths := _LENGTHS.unpack(self._read_exactly(_LENGTHS.size))) != (0, 0):
            yield self._read_exactly(lengths[0]), self._read_exactly(lengths[1])

    def _read_exactly(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise self._damaged()
        return self._file.read(count)

    def _damaged(self) -> StateError:
        return StateError(f"{self.path} is damaged or cut short. Use another copy of it.")
