"""Running commands in this process, and making files for them."""

import csv
import io
import json
import random
import signal
import subprocess
import sys

from click.testing import CliRunner

from streamfdr.cli import main


def run(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)


def started(*arguments, **streams):
    """In a process of its own, for what needs real streams or signals."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    return subprocess.Popen(
        [sys.executable, "-m", "streamfdr", *map(str, arguments)],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # `pytest &` ignores it
        **streams,
    )


def replay(data, *flags, procedure="saffron"):
    """Replay text or bytes from standard input."""
    return run(
        "replay", "-", *(["--procedure", procedure] if procedure else []), *flags, stdin=data
    )


def answers(result):
    return [json.loads(line) for line in result.stdout_bytes.splitlines()]


def table(result):
    return list(csv.DictReader(io.StringIO(result.stdout_bytes.decode(), newline="")))


def p_values(count, seed=1):
    """A fifth are effects."""
    rng = random.Random(seed)
    return [rng.random() ** (20 if rng.random() < 0.2 else 1) for _ in range(count)]


def screen(count):
    """A table with three interleaved teams, and batches of 40 rows."""
    rows = (f"t{i},{p!r},team{i % 3},{i // 40:04}\n" for i, p in enumerate(p_values(count)))
    return "id,p_value,team,batch\n" + "".join(rows)


def config(folder, policy, top=""):
    path = folder / "streamfdr.yaml"
    policy = {"input": "hypotheses", "output": "decisions", **policy}
    path.write_text(f"{top}policies:\n  hypotheses: {json.dumps(policy)}\n")
    return path
