"""Every feature that needs no server, through the library, frames, and each kind of file."""

import subprocess
import sys
import tempfile
from collections import deque
from functools import partial
from pathlib import Path

import polars as pl
from online_fdr.p_values.investing.saffron.saffron import Saffron
from statsmodels.stats.multitest import multipletests

import streamfdr
from benchmarks import files, scaling
from benchmarks.scaling import Case, cpu_of
from benchmarks.tables import KINDS, table
from tests.release.earlier import LAST_RELEASE, ROOT, source_of

MILLION = 1_000_000
BH, BARE = "statsmodels' BH", "the bare file loop"

# Programs that print the CPU seconds of their work, under the release in their folder.
DECIDE_LOOKS = """
import sys, time, pandas, streamfdr
frame = pandas.read_pickle(sys.argv[1])
streamfdr.decide(frame[:20_000], evidence="arms")
began = time.process_time()
streamfdr.decide(frame, evidence="arms")
print(time.process_time() - began)
"""
SINGLE_TESTS = """
import sys, time, numpy, streamfdr
rule, ps = streamfdr.procedure(sys.argv[1]), numpy.random.default_rng(0).random(int(sys.argv[2]))
rule.test_many(numpy.full(100_000, 0.5))  # so that it is compiled
began = time.process_time()
for p in ps.tolist():
    rule.test(p)
print(time.process_time() - began)
"""
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False, float_format="%.10g"),
    "jsonl": lambda frame, path: pl.from_pandas(frame).write_ndjson(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "pickle": lambda frame, path: frame.to_pickle(path),
}


def saved(folder, kind, count, form="csv"):
    if not (path := folder / f"{kind}-{count}.{form}").exists():
        WRITERS[form](table(kind, count), path)
    return path


def flags(kind):
    return [word for name, value in KINDS[kind][1].items() for word in (f"--{name}", value)]


def seconds(run):
    if run.status:
        raise RuntimeError(run.stderr)
    return run.seconds


def printed(checkout, program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return float(subprocess.check_output(command, cwd=checkout))


def bh(count):
    return cpu_of(multipletests, table("with ids", count)["p_value"].to_numpy(), method="fdr_bh")


def library_cases(earlier):
    def p_values(count):
        return table("with ids", count)["p_value"].to_numpy()

    def many(count):
        return cpu_of(streamfdr.procedure().test_many, p_values(count))

    def each(make, count):
        """In streams of a thousand, since online-fdr slows down as its stream grows."""
        streams = p_values(count).reshape(-1, 1000).tolist()
        return cpu_of(lambda: [deque(map(make(), stream), 0) for stream in streams])

    yield Case("`test_many`", many, BH, bh, MILLION)
    yield Case(
        "`test`",
        partial(each, lambda: streamfdr.procedure().test),
        "online-fdr's SAFFRON",
        partial(each, lambda: Saffron(0.05, 0.025, 0.5).test_one),
        100_000,
    )
    now, then = (
        partial(printed, checkout, SINGLE_TESTS, rule)
        for checkout, rule in ((ROOT, "relay"), (earlier, "saffron"))
    )
    yield Case("a compiled `test`", now, LAST_RELEASE, then, 200_000, at_most=1 / 3)


def frame_cases(folder, earlier):
    def decide(kind, convert, count):
        return cpu_of(streamfdr.decide, convert(table(kind, count)), **KINDS[kind][1])

    for name, convert in (("pandas", lambda frame: frame), ("polars", pl.from_pandas)):
        ours = partial(decide, "with ids", convert)
        yield Case(f"`decide`, {name}, with ids", ours, BH, bh, MILLION, at_most=7)
    for kind in ("200 families with weights", "batches", "starts and results"):
        yield Case(f"`decide`, {kind}", partial(decide, kind, pl.from_pandas), BH, bh, MILLION)

    def looks(checkout, count):
        return printed(checkout, DECIDE_LOOKS, saved(folder, "looks", count, "pickle"))

    now, then = partial(looks, ROOT), partial(looks, earlier)
    yield Case("`decide`, looks", now, LAST_RELEASE, then, MILLION, at_most=1 / 4)


def file_cases(folder):
    def bare(count):
        return seconds(files.python(files.BARE, saved(folder, "with ids", count)))

    def replay(kind, form, output, count):
        how = ["--report", folder / "page.html"] if output == "a report" else []
        how += ["--format", "summary" if how else output]
        return seconds(files.replay(saved(folder, kind, count, form), *how, *flags(kind)))

    for kind, form, output, large, at_most in (
        ("with ids", "csv", "csv", MILLION, 2),
        ("with ids", "csv", "jsonl", MILLION, None),
        ("with ids", "csv", "a report", MILLION, None),
        ("with ids", "jsonl", "jsonl", MILLION, None),
        ("with ids", "parquet", "csv", MILLION, None),
        ("with ids", "xlsx", "csv", 100_000, None),
        ("batches", "csv", "csv", 200_000, None),
        ("starts and results", "csv", "csv", 200_000, None),
        ("looks", "csv", "csv", 200_000, None),
        ("looks", "csv", "a report", 200_000, None),
    ):
        ours = partial(replay, kind, form, output)
        yield Case(f"`replay`, {kind}, {form} to {output}", ours, BARE, bare, large, at_most)


def measure(repeats):
    with tempfile.TemporaryDirectory() as scratch, source_of(LAST_RELEASE) as earlier:
        folder = Path(scratch)
        cases = [*library_cases(earlier), *frame_cases(folder, earlier), *file_cases(folder)]
        yield from scaling.measure(cases, repeats)
