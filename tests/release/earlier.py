"""The source of an earlier commit, to run beside this checkout's."""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
LAST_RELEASE = "113a9d1"


@contextmanager
def source_of(commit, paths=("streamfdr",)):
    """A temporary folder that holds the commit's `streamfdr` package, or these paths."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder
