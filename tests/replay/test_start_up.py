"""A small replay starts at once only while it imports little. `benchmarks/startup.py` times it."""

import os
import subprocess
import sys

import pytest

SLOW_TO_IMPORT = {
    *("numba", "scipy", "matplotlib", "pandas", "yaml", "rich.console", "asyncio"),
    *("confluent_kafka", "redis", "prometheus_client", "streamfdr.worker"),
}
PROGRAM = """
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from streamfdr.cli import main
main()
"""


@pytest.mark.parametrize("flags", [[], ["--procedure", "saffron"]], ids=str)
def test_a_small_replay_compiles_nothing_and_imports_only_what_it_needs(tmp_path, flags):
    file, cache = tmp_path / "small.csv", tmp_path / "cache"
    file.write_text("id,p_value\n" + "".join(f"{n},{n * 37 % 200 / 201}\n" for n in range(200)))
    command = [sys.executable, "-c", PROGRAM, "replay", file, *flags]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    *answers, modules = subprocess.check_output(command, env=settings, text=True).splitlines()
    assert len(answers) == 200
    assert SLOW_TO_IMPORT & set(modules.split()) == set()
    assert not cache.exists()
