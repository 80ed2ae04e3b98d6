"""The envelope around one family's saved state: a version, a checksum, and the book's bytes."""

import struct
import zlib

from streamfdr.errors import NewerFormat, StateError

VERSION = 1
_HEAD = struct.Struct("<BI")


class Envelope:
    def __init__(self, procedure: str) -> None:
        self._procedure = procedure
        self._seed = zlib.crc32(procedure.encode())  # so that another rule's state is refused

    def seal(self, body: bytes) -> bytes:
        return _HEAD.pack(VERSION, zlib.crc32(body, self._seed)) + body

    def unseal(self, data: bytes) -> bytes:
        if len(data) > _HEAD.size:
            version, checksum = _HEAD.unpack_from(data)
            body = bytes(data[_HEAD.size :])
            if version > VERSION:
                raise NewerFormat(
                    f"A family's state has format {version}, and this release reads format "
                    f"{VERSION}. Upgrade streamfdr, or restore a good copy if it is damaged."
                )
            if version == VERSION and checksum == zlib.crc32(body, self._seed):
                return body
        raise self.damaged()

    def damaged(self) -> StateError:
        return StateError(
            f"A family's state is damaged, or was not saved by {self._procedure} with these "
            "parameters. Restore a good copy, or rebuild it from the events."
        )
