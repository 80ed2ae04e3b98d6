"""How long a command takes, with nothing compiled yet and with everything cached."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.results import Result


def measure(repeats):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "small.csv")
        file.write_text("id,p_value\n" + "".join(f"{i},{i / 100}\n" for i in range(100)))
        for what, arguments in [("`--help`", ["--help"]), ("a small `replay`", ["replay", file])]:
            cold, warm = [], []
            for _ in range(repeats):
                caches = tempfile.mkdtemp(dir=folder)
                cold.append(_seconds(arguments, caches))
                warm.append(_seconds(arguments, caches))
            yield Result(f"{what}, with neither bytecode nor kernels cached", cold, "s")
            yield Result(f"{what}, warm", warm, "s")


def _seconds(arguments, caches):
    environment = os.environ | {"NUMBA_CACHE_DIR": caches, "PYTHONPYCACHEPREFIX": caches}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", "streamfdr", *arguments]
    began = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began
