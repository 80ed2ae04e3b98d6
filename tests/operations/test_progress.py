"""Long commands show a bar on a terminal, and leave their output as it is."""

import os
import pty
import re
import subprocess
import sys

import pytest

from streamfdr import progress
from tests.operations.site import tests


def on_terminal(*arguments, folder):
    """What a command printed, and what it showed on a terminal that was its standard error."""
    command = [sys.executable, "-m", "streamfdr", *map(str, arguments)]
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with (
        open(folder / "printed", "wb") as printed,
        subprocess.Popen(command, stdout=printed, stderr=theirs, env=environment) as child,
    ):
        os.close(theirs)
        shown = b""
        with open(ours, "rb", 0) as terminal, pytest.raises(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert child.returncode == 0, shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "The cursor is still hidden."
    return (folder / "printed").read_text(), re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())


def test_both_readings_of_a_file_have_a_bar(tmp_path):
    (tmp_path / "f").write_text("id,p_value\na,0.5\nb,0.25\n")
    printed, shown = on_terminal("replay", tmp_path / "f", "--format", "csv", folder=tmp_path)
    assert re.search(r"Reading\W+100%.*Deciding\W+100%.*2 rows", shown, re.DOTALL)
    assert [line[0] for line in printed.splitlines()] == ["i", "a", "b"]


def test_the_operators_commands_have_bars_only_on_a_terminal(site, tmp_path):
    site.send(tests(0, 10))
    site.work()
    for label, *command in (
        (f"Reading {site.input}, partition 0", "audit"),
        ("Listing", "decisions"),
        ("Exporting", "state", "export", tmp_path / "export"),
    ):
        printed, shown = on_terminal(*command, "-c", site.config(), folder=tmp_path)
        assert re.search(rf"{label}\W+[1-9][0-9]+%", shown), shown
        assert printed == site.run(*map(str, command))


def test_a_library_shows_nothing(capsys):
    assert list(progress.tracked("abc", "Reading", 3)) == ["a", "b", "c"]
    assert capsys.readouterr() == ("", "")
