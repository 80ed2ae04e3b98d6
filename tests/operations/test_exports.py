"""The export file, with no server."""

import hashlib
import struct

import pytest

from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.errors import NewerFormat, StateError, StreamfdrError
from streamfdr.operations.state.export import Export, Manifest, write_export
from streamfdr.recovery.epochs import first_seal
from streamfdr.recovery.ports import Topic

MANIFEST = Manifest("p", "in")


@pytest.fixture(scope="module")
def states():
    given = {"input": "in", "output": "out", "procedure": "saffron"}
    policy = from_mapping({"policies": {"p": given}}).policies["p"]

    def state(index):
        seal = first_seal(policy, index, Topic("id", 2), 0, [])
        return dict(Snapshots(Partition(policy, index, 2)).whole(seal))

    return [state(0), state(1)]


def test_format_1_is_as_documented(tmp_path, states):
    body = b'streamfdr-state 1\n{"policy":"p","input":"in"}\n'
    for state in states:
        for name in (b"partition", b"header"):
            body += struct.pack("<II", len(name), len(state[name])) + name + state[name]
    body += bytes(8)
    write_export(path := tmp_path / "export", MANIFEST, states)
    assert path.read_bytes() == body + hashlib.sha256(body).digest()
    assert path.stat().st_mode & 0o077 == 0
    with Export(path) as export:
        assert [export.fields(1), export.fields(0)] == states[::-1]


def test_any_damage_is_refused(tmp_path, states):
    write_export(path := tmp_path / "export", MANIFEST, states)
    data = path.read_bytes()
    flipped = [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in range(0, len(data), 7)]
    for damaged in [*flipped, *(data[:i] for i in range(0, len(data), 7)), data + b"\n"]:
        path.write_bytes(damaged)
        with pytest.raises(StateError):
            Export(path)
    path.write_bytes(data.replace(b"state 1", b"state 2"))
    with pytest.raises(NewerFormat):
        Export(path)
    for unreadable in (tmp_path, tmp_path / "absent"):
        with pytest.raises(StateError, match="Cannot read"):
            Export(unreadable)


def test_a_failed_export_keeps_the_previous_file(tmp_path, states):
    def failing():
        yield states[0]
        raise StateError("Redis went away.")

    (path := tmp_path / "export").write_bytes(b"the last one")
    with pytest.raises(StateError):
        write_export(path, MANIFEST, failing())
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"the last one"
    for unwritable in (tmp_path, tmp_path / "absent" / "export"):
        with pytest.raises(StreamfdrError):
            write_export(unwritable, MANIFEST, states)
