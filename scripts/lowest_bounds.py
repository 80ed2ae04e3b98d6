#!/usr/bin/env python3
"""Check that the lower bounds in pyproject.toml are right.

Installs each direct dependency at its lowest allowed version into a temporary environment, then
imports every module, runs the demo, replays a compressed file and decides a frame there. Use the
oldest supported Python: old releases of the dependencies have no wheels for newer ones.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
USER_EXTRAS = ("tables", "plot", "faust", "avro", "protobuf", "serve")
# Compressed and not UTF-8, so that reading it uses xopen and charset-normalizer.
# It is a zstd frame of one raw block, since only xopen's dependencies bring a reader for that.
_TEXT = "id,p_value\ncafé,0.001\ncrème,0.7\n".encode("cp1252")
_BLOCK = (len(_TEXT) << 3 | 1).to_bytes(3, "little") + _TEXT
SAMPLE = b"\x28\xb5\x2f\xfd\x20" + bytes([len(_TEXT)]) + _BLOCK
IMPORT_EVERY_MODULE = """
import importlib, pkgutil, streamfdr
for module in pkgutil.walk_packages(streamfdr.__path__, "streamfdr."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
"""
DECIDE_A_FRAME = """
import pyarrow, streamfdr
frame = pyarrow.table({"id": ["a", "b"], "p_value": [1e-6, float("nan")]})
assert streamfdr.decide(frame)["outcome"].to_pylist() == ["decision", "dead_letter"]
"""


def lowest_requirements() -> list[str]:
    """Return the project's requirements, each pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra in USER_EXTRAS:
        requirements += project["optional-dependencies"][extra]
    for requirement in requirements:
        if ">=" not in requirement and "==" not in requirement:
            sys.exit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    return [requirement.replace(">=", "==") for requirement in requirements]


def main() -> None:
    requirements = lowest_requirements()
    steps = {
        f"Installing {' '.join(requirements)}": [
            *("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"),
            str(ROOT),
            *requirements,
        ],
        "Importing every module": ["-c", IMPORT_EVERY_MODULE],
        "Running the demo": ["-m", "streamfdr", "demo"],
        "Replaying a file": ["-m", "streamfdr", "replay", "sample.csv.zst"],
        "Deciding a frame": ["-c", DECIDE_A_FRAME],
    }
    with tempfile.TemporaryDirectory(prefix="streamfdr-lowest-") as folder:
        venv.create(folder, with_pip=True)
        Path(folder, "sample.csv.zst").write_bytes(SAMPLE)
        for title, arguments in steps.items():
            print(title, flush=True)
            # Run outside the checkout, so that the installed copy is the one imported.
            if subprocess.run([f"{folder}/bin/python", *arguments], cwd=folder).returncode:
                sys.exit(f"This step failed at the lowest bounds: {title}")
    print("Every step passed at the lowest bounds.")


if __name__ == "__main__":
    main()
