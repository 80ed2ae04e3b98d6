"""The exit status of an interrupted command never says that its checks passed."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys
from streamfdr.cli import main

def cut_short(**_):
    raise {error}

main.get_command(None, sys.argv[1]).callback = cut_short
main()
"""


@pytest.mark.parametrize(
    ("words", "error", "status"),
    [
        ("audit", "KeyboardInterrupt", 2),
        ("simulate", "KeyboardInterrupt", 2),
        ("audit", "BrokenPipeError", 2),
        ("check", "BrokenPipeError", 2),
        ("state list", "BrokenPipeError", 2),
        ("procedures", "BrokenPipeError", 0),
    ],
)
def test_exit_status_after_an_interrupt_or_a_closed_pipe(words, error, status):
    command = [sys.executable, "-c", PROGRAM.format(error=error), *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status
    assert done.stderr.startswith("Error: Interrupted") == (error == "KeyboardInterrupt")
    assert "Traceback" not in done.stderr
