"""Generated input, and the public files that it stands in for."""

import csv
import itertools
import json
import os
import random
from datetime import UTC, datetime, timedelta
from statistics import NormalDist

from tests.data import data_file
from tests.relay.literal import mixed_events

# On real servers the public files would double the time, so they run only when asked for.
SOURCES = ["generated", "public"] if "STREAMFDR_TEST_DATA" in os.environ else ["generated"]

_NORMAL = NormalDist()
_numbers = itertools.count()


def p_value(rng, effects=0.2):
    return _NORMAL.cdf(-rng.gauss(3.5 if rng.random() < effects else 0, 1))


def events(count):
    """Plain tests, with ids that no other call gives."""
    rng = random.Random(call := next(_numbers))
    tests = ({"id": f"t{call}-{n}", "p_value": p_value(rng)} for n in range(count))
    return [json.dumps(test).encode() for test in tests]


def send(policy, count=200, partitions=None):
    """So many new tests to each partition."""
    for partition in partitions or policy.ends(policy.input):
        policy.kafka.produce(policy.input, events(count), partition=partition)


def table(name, source, folder):
    """The public file of this name, or a generated one with the same columns."""
    if source == "public":
        return data_file(f"{name}.csv")
    rows = list(_TWINS[name](random.Random(name)))
    with (folder / f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return folder / f"{name}.csv"


def every_kind(count, folder):
    """A file that mixes all that `relay` takes. Each event's `key` suits `send --key`."""
    events = []
    for n, event in enumerate(mixed_events(count, count)):
        events.append(event | {"key": event.get("id", f"close {n}")})
        if n % 50 == 49:
            ids, p_values = [f"{n}-{i}" for i in range(4)], [1e-6, 0.5, 1e-5, 0.9]
            extras = {"batch": f"bundle {n}", "close_batch": True} if n % 100 == 99 else {}
            bundle = {"type": "tests", "id": ids, "p_value": p_values, "lag": [0, 0, 500, 0]}
            events.append(bundle | extras | {"key": f"bundle {n}"})
    (file := folder / "every-kind.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in events))
    return file


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _genes(rng):
    for n in range(12_000):
        count = rng.uniform(0, 8)
        yield {"id": f"g{n}", "p_value": p_value(rng, count / 25), "x_log_count": round(count, 5)}


def _headlines(rng):
    started = datetime(2013, 3, 15, tzinfo=UTC)
    for n in range(2_000):
        started += timedelta(seconds=rng.randrange(1, 30_000))
        week, time = started.strftime("%G-W%V"), started.strftime("%Y-%m-%dT%H:%M:%SZ")
        yield {"id": f"h{n}", "p_value": p_value(rng, 0.4), "batch": week, "started": time}


def _metrics(rng):
    for experiment, metric in itertools.product(range(95), range(4)):
        name = f"{experiment:06}"
        yield {"id": f"{name}-m{metric}", "p_value": p_value(rng, 0.3), "batch": name}


_TWINS = {"airway": _genes, "upworthy": _headlines, "asos": _metrics}
