"""`state export -` and `state import -`."""

import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner

from streamfdr.cli import main
from streamfdr.errors import StreamfdrError
from streamfdr.operations.state.export import STANDARD_STREAM, Export, Manifest, write_export
from tests.operations.site import tests
from tests.servers import Redis


def test_state_moves_to_another_redis_through_a_pipe(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site.send(tests(0, 10))
    site.work()
    piped = CliRunner().invoke(main, ["state", "export", "-", "-c", str(site.config())])
    export = piped.stdout_bytes
    assert "exported at offset 10" in piped.stderr
    assert not (tmp_path / "-").exists()
    site.run("state", "export", "./-")
    assert (tmp_path / "-").read_bytes() == export

    # The old workers go on after the export, and only it can stand for the first records.
    site.send(tests(10, 20))
    site.work()
    site.trim(site.input, before=10)
    with Redis() as site.redis:
        assert "cut short" in site.run("state", "import", "-", input=export[:-1], status=2)
        assert "give -i" in site.run("state", "import", "-", input=b"", status=2)
        assert "(past_retention)" in site.run("check", status=1)
        command = [sys.executable, "-m", "streamfdr", "state", "import", "-", "-c", site.config()]
        done = subprocess.run(command, input=export, capture_output=True)
        assert b"imported at offset 10" in done.stdout, done.stderr
        site.send(tests(20, 30))
        site.work()
        site.run("audit", "--from", "-", input=export)
    assert [answer["offset"] for answer in site.answers()] == list(range(30))


def test_a_terminal_is_refused(monkeypatch):
    ours, theirs = pty.openpty()
    with open(theirs, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        patch.setattr(sys, "stdin", terminal)
        with pytest.raises(StreamfdrError, match="leave -t out"):
            write_export(STANDARD_STREAM, Manifest("p", "in"), [])
        with pytest.raises(StreamfdrError, match="is a terminal"):
            Export(STANDARD_STREAM)
    os.close(ours)
