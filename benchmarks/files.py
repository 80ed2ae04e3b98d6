"""`replay` on large files, and on input past each limit. Linux only. Exits 1 on a miss.

python benchmarks/files.py [speed] [memory] [limits] [tables] [report] [--keep FOLDER]
"""

import argparse
import gzip
import json
import os
import random
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

CAP = 1 << 30  # of address space; numba alone maps about half of this
MIB = 1 << 20
BARE = Path(__file__).parent / "rivals" / "bare_file.py"
ENVIRONMENT = os.environ | {
    "OPENBLAS_NUM_THREADS": "1",  # each thread maps a buffer
    "PYTHONDONTWRITEBYTECODE": "",  # an installed package has its bytecode
}
GOOD = '{"id":"a","p_value":0.5}\n'
TABLES = """
import os, random, sys
import openpyxl, pyarrow as pa, pyarrow.parquet as pq
os.chdir(sys.argv[1])
random.seed(1)
values = [random.random() for _ in range(4096)]
text = pa.DictionaryArray.from_arrays([0] * len(values), ["x" * 180_000])
table = pa.table({"p_value": values, "text": text})
pq.write_table(table, "text.parquet", compression="zstd", store_schema=False)
for far in ("XFD2000", "XFD600", "J999999"):
    book = openpyxl.Workbook()
    for value in ["p_value", *values[:500]]:
        book.active.append([value])
    book.active[far] = "x"
    book.save(f"{far}.xlsx")
"""


class Run(NamedTuple):
    status: int
    seconds: float  # of CPU
    megabytes: float  # peak resident memory
    stderr: str


def replay(*arguments, cap=resource.RLIM_INFINITY):
    return python("-m", "streamfdr", "replay", *arguments, cap=cap)


def python(*arguments, cap=resource.RLIM_INFINITY):
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    ) as child:
        stderr = child.stderr.read()
        _, status, used = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    return Run(child.returncode, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, stderr)


def rows(folder, count):
    """Write a CSV of `count` tests, a tenth of them with an effect, and return its path."""
    path, rng = folder / f"{count}-rows.csv", random.Random(1)
    with path.open("w") as file:
        file.write("id,p_value\n")
        for n in range(count):
            file.write(f"test-{n},{rng.random() ** (12 if rng.random() < 0.1 else 1):.10g}\n")
    return path


def speed(folder):
    """A million CSV rows to JSON lines. Both times include starting the process."""
    replay(rows(folder, 10**5))  # fills numba's cache
    path, ratios = rows(folder, 10**6), []
    for _ in range(5):
        bare, ours = python(BARE, path), replay(path, "--format", "jsonl")
        if bare.status or ours.status:
            sys.exit(bare.stderr + ours.stderr)
        ratios.append(ours.seconds / bare.seconds)
        print(f"A million rows: {ours.seconds:.2f} s, and {bare.seconds:.2f} s in a bare loop")
    ratio = statistics.median(ratios)
    print(f"The median ratio of CPU time is {ratio:.2f}, and the target is at most 1.5.")
    return ratio <= 1.5


def memory(folder):
    replay(rows(folder, 10**5))  # fills numba's cache, since compiling takes memory of its own
    peaks = []
    for count in (10**6, 10**7):
        run = replay(path := rows(folder, count))
        path.unlink()
        if run.status:
            sys.exit(run.stderr)
        print(
            f"{count:>12,} rows: {run.megabytes:.0f} MB, {count / run.seconds:,.0f} rows per second"
        )
        peaks.append(run.megabytes)
    print(f"Memory at ten million rows is {peaks[1] / peaks[0]:.2f} of that at one million.")
    return peaks[1] <= 1.2 * peaks[0]


def limits(folder):
    (good := folder / "good").write_text(GOOD)
    alias_bomb = "a0: &a0 [x, x]\n" + "".join(
        f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)
    )
    contextual = ["--procedure", "contextual"]
    passed = True

    def case(name, text, flags=(), config=False, size=None):
        nonlocal passed
        path = folder / "input"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        if size:
            os.truncate(path, size)  # zeros that take no room on the disk
        replay(good, *flags)  # fills numba's cache
        run = replay(good, "-c", path, cap=CAP) if config else replay(path, *flags, cap=CAP)
        seconds, besides = run.seconds, ""
        if run.status == 1:  # one row was refused, and the run went on to decide the other
            usual = replay(good, *flags, cap=CAP).seconds
            seconds, besides = seconds - usual, f" more than a good row's {usual:.2f} s"
        ok = run.status in (1, 2) and "limit" in run.stderr and "Traceback" not in run.stderr
        passed &= ok and seconds < 1
        outcome = "refused" if ok else "NOT REFUSED"
        print(f"{name:<32} {outcome} in {run.megabytes:3.0f} MB, {seconds:5.2f} s{besides}")

    case("a line of 8 GiB", "id,p_value\n", size=8 << 30)
    case("a line of 8 GiB in gzip", gzip.compress(b"a" * 8 * MIB) * 1024)
    case("a quote open for 20 MB", 'id,p_value\n"' + "a,0.5\n" * 3_500_000)
    case("a config of 8 GiB", "policies:\n", config=True, size=8 << 30)
    case("a config nested 500,000 deep", "a: " + "[" * 500_000, config=True)
    case("a config of 2^60 aliases", alias_bomb, config=True)
    case("JSON nested 500,000 deep", GOOD + '{"x":' + "[" * 500_000 + "]" * 500_000 + "}")
    case("an id of 1 MB", GOOD + json.dumps({"id": "x" * 10**6, "p_value": 0.5}))
    features = json.dumps({"p_value": 0.5, "features": [1] * 300_000})
    case("300,000 features", GOOD + features, contextual)
    policy = {"input": "a", "output": "b", "procedure": "saffron", "passthrough": ["note"]}
    (config := folder / "config").write_text(json.dumps({"policies": {"a": policy}}))
    note = json.dumps({"p_value": 0.5, "note": "x" * 10**6})
    case("an answer of 1 MB", GOOD + note, ["-c", config])
    return passed


def tables(folder):
    """Small files that stand for a great deal. Each must end within 5 s of CPU, under the cap."""
    made = python("-c", TABLES, folder)  # apart, since a child's peak memory starts at ours
    if made.status:
        sys.exit(made.stderr)
    passed = True
    for name, status, *flags in (
        ("text.parquet", 0),
        ("text.parquet", 0, "--format", "csv"),
        ("XFD2000.xlsx", 2),
        ("XFD600.xlsx", 1),
        ("J999999.xlsx", 1),
    ):
        run = replay(folder / name, "--procedure", "saffron", *flags, cap=CAP)
        ok = run.status == status and (status != 2 or "limit" in run.stderr)
        ok &= "Traceback" not in run.stderr
        passed &= ok and run.seconds < 5
        outcome = ("refused" if status == 2 else "finished") if ok else f"FAILED: {run.stderr}"
        label = " ".join([name, *flags])
        print(f"{label:<32} {outcome} in {run.megabytes:3.0f} MB, {run.seconds:5.2f} s")
    return passed


def report(folder):
    page = folder / "report.html"
    run = replay(rows(folder, 10**6), "--report", page)
    if run.status:
        sys.exit(run.stderr)
    size = page.stat().st_size
    print(f"A report of a million rows: {size / 1e6:.2f} MB, made in {run.megabytes:.0f} MB.")
    return size < 3e6


def main():
    parts = {part.__name__: part for part in (speed, limits, tables, memory, report)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--keep", type=Path, help="work in this folder, and leave the report there")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        results = [parts[name](folder) for name in given.parts or parts]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
