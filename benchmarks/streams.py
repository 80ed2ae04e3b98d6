"""The streams that the benchmarks feed, each with the policy that it is meant for."""

import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FAMILIES = 100_000
DAYS = 28  # for which an experiment runs


def plain(n, p):
    return {"id": f"test-{n}", "p_value": p}


def overlapping(n, p):
    """Make starts and results such that a thousand tests are open at a time."""
    if n % 2 == 0:
        return {"id": f"test-{n}", "type": "start"}
    if n < 2000:
        return {"type": "tick"}
    return {"id": f"test-{n - 2001}", "type": "result", "p_value": p}


def batched(n, p):
    if n % 101 == 100:
        return {"type": "close_batch", "batch": f"b{n // 101}"}
    return plain(n, p) | {"batch": f"b{n // 101}"}


def featured(n, p):
    return plain(n, p) | {"features": [round(n * k * 0.618034 % 1, 4) for k in range(1, 11)]}


def looking(n, p):
    """Each day one experiment launches, and 28 get a look. A tenth have an effect."""
    day, age = divmod(n, DAYS)
    test, units = day - age, 1000 * (age + 1)
    noise = round((p - 0.5) * units**0.5)
    successes = units // 10 + (units // 100 if test % 10 == 0 else 0) + noise
    return {
        "id": f"test-{test}",
        "planned": 2000 * DAYS,
        "share": 0.5,
        "control": {"n": units, "successes": units // 10},
        "treatment": {"n": units, "successes": successes},
    }


def changed(n, p):
    """Debezium's inserts into a table, without Connect's envelope."""
    source = {"connector": "postgresql", "db": "lab", "table": "tests", "lsn": 24023128 + n}
    return {"before": None, "after": plain(n, p), "source": source, "op": "c", "ts_ms": n}


def changed_or_skipped(n, p):
    """Of every ten changes, one is a delete, one has no result yet, and one is of the snapshot."""
    others = {
        3: {"before": plain(n, p), "after": None, "op": "d"},
        6: {"after": plain(n, None)},
        9: {"op": "r"},
    }
    return changed(n, p) | others.get(n % 10, {})


def wrapped(event):
    return lambda n, p: {"schema": {"type": "struct", "name": "Envelope"}, "payload": event(n, p)}


def team(n):
    return f"team-{n * 7919 % FAMILIES}"


class Stream(NamedTuple):
    event: Callable
    policy: dict  # as in a config
    key: Callable = lambda _: "team-10000"


DEBEZIUM = {"fields": {"id": "after.id", "p_value": "after.p_value"}}
DEBEZIUM_SKIP = DEBEZIUM | {"skip": {"without": "after.p_value", "when": {"op": "r"}}}
# Each stream with `skip`, and the one without it that it is compared with.
WITHOUT_SKIP = {
    "skip": "plain",
    "debezium-skip": "debezium",
    "debezium-skip-30%": "debezium",
    "connect-skip": "connect",
}

STREAMS = {
    "plain": Stream(plain, {}),
    "malformed-1%": Stream(lambda n, p: plain(n, p) if n % 100 else '{"id": "cut', {}),
    "invalid-1%": Stream(lambda n, p: plain(n, p if n % 100 else "oops"), {}),
    "repeats-1%": Stream(lambda n, p: plain(n - (n % 100 == 99), 0.5 if n % 100 > 97 else p), {}),
    "families-by-key": Stream(plain, {"family": "key"}, team),
    "families-by-field": Stream(
        lambda n, p: plain(n, p) | {"team": team(n)}, {"family": {"field": "team"}}
    ),
    "families-forgotten": Stream(plain, {"family": "key", "forget_after": "30d"}, team),
    "nested": Stream(
        lambda n, p: {"experiment": n, "metric": "clicks", "stats": {"pval": p}},
        {"fields": {"p_value": "stats.pval", "id": ["experiment", "metric"]}},
    ),
    "wide": Stream(lambda n, p: plain(n, p) | {"meta": {"note": "x" * 200, "tags": ["a"]}}, {}),
    "strings": Stream(lambda n, p: plain(n, str(p)), {}),
    "skip": Stream(plain, {"skip": {"without": "p_value", "when": {"op": "r"}}}),
    "debezium": Stream(changed, DEBEZIUM),
    "debezium-skip": Stream(changed, DEBEZIUM_SKIP),
    "debezium-skip-30%": Stream(changed_or_skipped, DEBEZIUM_SKIP),
    "connect": Stream(wrapped(changed), DEBEZIUM),
    "connect-skip": Stream(wrapped(changed), DEBEZIUM_SKIP),
    "async": Stream(overlapping, {"procedure": "addis-async", "expire_after": "30d"}),
    "looks": Stream(looking, {"evidence": "arms"}),
    "starts": Stream(overlapping, {"expire_after": "30d"}),
    "batched": Stream(batched, {}),
    "minibatch": Stream(batched, {"procedure": "saffron-minibatch"}),
    "batch": Stream(batched, {"procedure": "batch-bh", "max_wait": "30d"}),
    "contextual": Stream(featured, {"procedure": "contextual"}),
}


def records(name, count):
    """Return (value, key) pairs. A tenth of the tests have a real effect."""
    stream, random = STREAMS[name], np.random.default_rng(1)
    ps = random.random(count) ** np.where(random.random(count) < 0.1, 12, 1)
    for n, p in enumerate(ps.tolist()):
        event = stream.event(n, p)
        yield (
            (event if isinstance(event, str) else json.dumps(event)).encode(),
            stream.key(n).encode(),
        )
