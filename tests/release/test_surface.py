import subprocess
import sys

import pytest

from streamfdr.cli import COMMANDS
from tests.release import surface


def test_no_released_name_is_gone():
    assert surface.recorded() - surface.today() == set()


def test_every_new_name_is_recorded():
    """To add a public name, run `python -m tests.release.surface`."""
    assert surface.today() - surface.recorded() == set()


def imported_by(code):
    listing = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    return subprocess.check_output([sys.executable, "-c", listing], text=True).split()


def test_importing_the_package_starts_no_client():
    assert not {"confluent_kafka", "redis", "numba", "faust"} & set(imported_by("import streamfdr"))


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_does_not_import_numba(command):
    modules = imported_by(f"from streamfdr.cli import main; main({[*command, '--help']})")
    assert "Usage:" in modules
    assert "numba" not in modules
