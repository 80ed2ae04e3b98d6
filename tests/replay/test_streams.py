"""What the shell can do to `replay`: signals, closed pipes, and outputs in the wrong place."""

import os
import signal
import subprocess

import pytest

from streamfdr.text import SAMPLE_BYTES
from tests.replay.running import run, screen, started

DATA = screen(100)
RULE = "--procedure", "saffron"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "f.csv").write_text(DATA)
    return tmp_path / "f.csv"


def ended(*arguments, **streams):
    with started("replay", *arguments, *RULE, **streams) as child:
        said = child.communicate()[1].decode()
    assert "Traceback" not in said
    return child.returncode, said


def test_the_input_is_not_overwritten_under_another_name(path):
    os.link(path, link := path.with_name("link"))
    assert "would destroy" in run("replay", path, "--report", link).stderr
    with path.open() as file:
        assert "would destroy" in ended("-", "--report", path, stdin=file)[1]
    with path.open("a") as file:
        assert "goes to the input" in ended(path, "--format", "csv", stdout=file)[1]
    assert path.read_text() == DATA


def test_an_unwritable_report_is_refused_before_the_work(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    result = run("replay", path, "--report", path.with_name("page.html"))
    assert result.exit_code == 2
    assert result.stdout == ""
    assert "no permission" in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("form", ["summary", "jsonl"])
def test_a_full_disk_is_named(path, form):
    with open("/dev/full", "w") as full:
        status, said = ended(path, "--format", form, stdout=full)
    assert status == 2
    assert "cut short: No space" in said


def test_the_report_is_written_though_the_pipe_closes(path):
    page = path.with_name("page.html")
    with started("replay", path, *RULE, "--report", page) as child:
        child.stdout.close()
    assert child.returncode == 0
    assert page.read_text().rstrip()[-7:] == "</html>"


def test_all_answers_are_printed_even_if_standard_error_closes(path):
    path.write_text(DATA.replace("t7,", "t,7,"))
    with started("replay", path, *RULE) as child:
        child.stderr.close()
        assert len(child.stdout.readlines()) == 99
    assert child.returncode == 1


def test_an_interrupted_replay_exits_with_2():
    with started("replay", "-", *RULE, stdin=subprocess.PIPE) as child:
        child.stdin.write(screen(5000).encode().ljust(SAMPLE_BYTES, b"\n"))
        child.stdin.flush()
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        said = child.communicate()[1]
    assert child.returncode == 2
    assert b"Interrupted" in said
