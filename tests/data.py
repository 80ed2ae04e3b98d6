"""Public data sets, which are not ours to ship. Tests that need one skip where it is absent."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("STREAMFDR_TEST_DATA", ROOT.parent / "shared" / "data"))


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not here; set STREAMFDR_TEST_DATA to the folder that has it")
    return DATA / name
