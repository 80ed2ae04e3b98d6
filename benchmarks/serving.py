"""`serve` and `decisions` on a real broker: loading, listing and asking, against a bare reader."""

import http.client
import json
import os
import sqlite3
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager
from urllib.parse import urlsplit

import psutil

from benchmarks.bench import ROOT
from benchmarks.results import Result, ratios
from benchmarks.streams import STREAMS, records
from streamfdr.codec.records import Records
from streamfdr.config.load import from_mapping
from streamfdr.engine.partition import Partition
from streamfdr.operations.results.database import Tables
from streamfdr.pipeline.pipeline import Pipeline
from tests.serve.running import command

FEW, MANY = 10_000, 1_000_000
REQUESTS = 50
BUNDLE = STEP = 1000
POLICY = {"input": "in", "output": "out"}


def measure(bench, repeats):
    topics = {count: bench.load(_answers(count)) for count in (FEW, MANY // 10, MANY)}
    found = defaultdict(list)
    for repeat in range(repeats):
        bare = ["benchmarks.rivals.reader", bench.kafka.brokers, topics[MANY]]
        found["bare"].append(_run(*bare)[0])
        config = _config(bench, topics[MANY])
        cpu, wall = _run("streamfdr", "decisions", "-c", config, "--format", "csv")
        found["csv"].append(cpu)
        found["csv wall"].append(wall)
        with _loaded(bench, topics[MANY // 10], MANY // 10, bench.kafka.folder / "tenth.db") as up:
            found["tenth"].append(up[1])
        with ExitStack() as stack:
            clients = {}
            for count in (FEW, MANY):
                topic = topics[count]
                loaded = _loaded(bench, topic, count, bench.kafka.folder / f"{topic}-{repeat}.db")
                clients[count], cpu, growth = stack.enter_context(loaded)
            found["load"].append(cpu)
            found["growth"].append(growth)
            for what, seconds in _requests(clients).items():
                found[what].append(seconds)

    against = "against a bare reader's CPU"
    yield Result(f"`serve` loading, {against}", ratios(found["load"], found["bare"]), at_most=5)
    yield Result("ten times the input", ratios(found["load"], found["tenth"]), at_most=12)
    yield Result("its memory at the end, against halfway", found["growth"], at_most=1.1)
    csv = ratios(found["csv"], found["bare"])
    yield Result(f"`decisions --format csv`, {against}", csv, at_most=8)
    for what in ("one test", "one page", "one page of discoveries"):
        few, many = found[what, FEW], found[what, MANY]
        yield Result(f"{what} among {MANY:,}, against {FEW:,}", ratios(many, few), at_most=2)
        yield Result(f"{what}, against `decisions`", ratios(many, found["csv wall"]), at_most=0.01)
        yield Result(f"{what} among {MANY:,}", [1000 * x for x in many], "ms")
    for name in ("bare", "load", "csv"):
        yield Result(f"CPU per answer: {name}", [1e6 * x / MANY for x in found[name]], "µs")
    for stream in ("looks", "bundles"):
        yield from _other_answers(bench, stream, repeats, found["bare"])


def _other_answers(bench, stream, repeats, bare_on_singles):
    """A bare reader decodes a bundle in one call, so it is also compared on single answers."""
    topic, bare, load, floor = bench.load(_answers(MANY, stream)), [], [], []
    for repeat in range(repeats):
        bare.append(_run("benchmarks.rivals.reader", bench.kafka.brokers, topic)[0])
        with _loaded(bench, topic, MANY, db := bench.kafka.folder / f"{topic}-{repeat}.db") as up:
            load.append(up[1])
            floor.append(_inserting(db, db.with_suffix(".db.copy")))
    name = f"`serve` loading {stream}, against a bare reader's CPU"
    yield Result(name, ratios(load, bare), at_most=5)
    yield Result(f"`serve` loading {stream}, against inserting its rows", ratios(load, floor))
    yield Result("inserting those rows, against a bare reader's CPU", ratios(floor, bare))
    if stream == "bundles":
        yield Result(f"{name} on single answers", ratios(load, bare_on_singles))
    yield Result(f"CPU per answer: {stream}", [1e6 * x / MANY for x in load], "µs")


def _inserting(db, copy):
    """The CPU seconds that a bare `executemany` takes to put the same rows in the same tables."""
    seconds = 0
    with closing(sqlite3.connect(db)) as source, Tables(copy, "bench") as tables:
        for table in ("answers", "tests", "later_answers"):
            found = source.execute(f"SELECT * FROM {table}_1")
            insert = f"INSERT INTO {table}# VALUES ({','.join('?' * len(found.description))})"
            while rows := found.fetchmany(10_000):
                began = time.process_time()
                with tables.writing():
                    tables.run_many(insert, rows)
                seconds += time.process_time() - began
    return seconds


def _answers(count, stream="plain"):
    """One answer for each event. `bundles` are plain tests, `BUNDLE` to a record."""
    name = "plain" if stream == "bundles" else stream
    policy = from_mapping({"policies": {"bench": POLICY | STREAMS[name].policy}}).policies["bench"]
    pipeline, values = Pipeline(Partition(policy, 0, 1)), [x for x, _ in records(name, count)]
    if stream == "bundles":
        values = [_bundle(values[at : at + BUNDLE]) for at in range(0, count, BUNDLE)]
    for start in range(0, len(values), STEP):
        step = values[start : start + STEP]
        nothing = [None] * len(step)
        some = Records(range(start, start + len(step)), step, nothing, nothing, [0] * len(step))
        yield from ((value, None) for value in pipeline.process(some).outputs.values)


def _bundle(values):
    tests = list(map(json.loads, values))
    columns = {name: [test[name] for test in tests] for name in ("id", "p_value")}
    return json.dumps({"type": "tests"} | columns).encode()


def _config(bench, topic):
    settings = {"kafka": bench.kafka.config(), "policies": {"bench": POLICY | {"output": topic}}}
    (path := bench.kafka.folder / f"{topic}.yaml").write_text(json.dumps(settings))
    return path


def _run(*module):
    """CPU and wall seconds, with start-up."""
    began = time.monotonic()
    child = subprocess.Popen([sys.executable, "-m", *module], stdout=subprocess.DEVNULL, cwd=ROOT)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, module
    return usage.ru_utime + usage.ru_stime, time.monotonic() - began


@contextmanager
def _loaded(bench, topic, count, db):
    """A client of a server that has read the topic, its CPU seconds, and how its memory grew."""
    words = "serve", "-c", _config(bench, topic), "--db", db
    with command(db.with_suffix(".log"), *words) as (process, client):
        running, peaks = psutil.Process(process.pid), [1, 1]
        while (answers := client.get()["policies"][0]["answers"]) < count:
            half = answers > count / 2
            peaks[half] = max(peaks[half], running.memory_info().rss)
            time.sleep(0.5)
        yield client, sum(running.cpu_times()[:2]), peaks[1] / peaks[0]
    for path in db.parent.glob(f"{db.name}*"):
        path.unlink()


def _requests(clients):
    """The median seconds for each kind of request. The servers take turns."""
    times = defaultdict(list)
    for turn in range(REQUESTS):
        for count, client in clients.items():
            after = f"{count // 2 + turn * (count // 2 // REQUESTS)}_0"
            id = client.get("/bench/tests", limit=1, after=after)["tests"][0]["id"]
            paths = {
                "one test": f"/{id}",
                "one page": f"?after={after}",
                "one page of discoveries": f"?after={after}&status=discovery",
            }
            for what, path in paths.items():
                connection = http.client.HTTPConnection(urlsplit(client.url).netloc)
                began = time.perf_counter()
                connection.request("GET", f"/api/policies/bench/tests{path}")
                response = connection.getresponse()
                assert response.read() and response.status == 200
                times[what, count].append(time.perf_counter() - began)
                connection.close()
    return {key: sorted(some)[len(some) // 2] for key, some in times.items()}
