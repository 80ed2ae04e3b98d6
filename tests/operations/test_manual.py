"""The runbook covers every hold, and its commands are ones that we have."""

import re
import shlex
from pathlib import Path

import click
import pytest

from streamfdr.cli import main
from streamfdr.worker.holds import REASONS

DOCS = Path(__file__).parents[2] / "docs"


def test_every_reason_has_an_entry():
    assert re.findall(r"^## (.*)", (DOCS / "holds.md").read_text(), re.MULTILINE) == list(REASONS)


@pytest.mark.parametrize("page", ["holds.md", "operator-commands.md"])
def test_the_commands_parse(page):
    lines = re.findall(r"^ *streamfdr (.*)", (DOCS / page).read_text(), re.MULTILINE)
    assert lines
    for line in lines:
        command, words = main, shlex.split(line)
        while isinstance(command, click.Group):
            command = command.get_command(None, words.pop(0))
        assert command.make_context("streamfdr", words).params["config"]
