"""The CPU time of a short command with no kernel cached, against that of importing numpy."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.results import Result, ratios

ROWS = 200


def measure(repeats):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "small.csv")
        rows = (f"{i},{(i * 37 % ROWS / ROWS) ** 3}\n" for i in range(ROWS))
        file.write_text("id,p_value\n" + "".join(rows))
        replay = f"`replay` of {ROWS} rows with an empty cache"
        for what, arguments, target in [
            ("`--help`", ["--help"], None),
            (replay, ["replay", file], 3),
            (f"{replay}, under `saffron`", ["replay", file, "--procedure", "saffron"], 3),
        ]:
            commands = [["-m", "streamfdr", *arguments], ["-c", "import numpy"]]
            runs = [[_cpu(each, folder) for each in commands] for _ in range(1 + 3 * repeats)]
            found = ratios(*zip(*runs[1:], strict=True))  # the first run writes Python's bytecode
            yield Result(f"{what}, against `import numpy`", found, at_most=target)


def _cpu(arguments, folder):
    """Bytecode is cached, as it is after `pip install`, and compiled kernels are not."""
    environment = os.environ | {
        "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder),
        "PYTHONPYCACHEPREFIX": folder,
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
