"""Outputs and state depend on the records and the policy alone, for every kind of rule."""

import random

import msgspec
import pytest

from streamfdr.config.settings import FamilyField, Fields, Limits
from tests.engine.driving import Driver, policy, records, summed

TEAM = FamilyField("team")
POLICIES = {
    "plain": policy("saffron"),
    "small-window": policy("addis", dedup_window=7, family=TEAM, passthrough=("owner",)),
    "window-of-segments": policy("lord++", dedup_window=1100, family="key"),
    "no-window": policy("saffron", dedup_window=0),
    "forgetting": policy("saffron", family="key", forget_after=60),
    "horizon": policy("lond", params={"horizon": 150}, family=TEAM),
    "e-values": policy("e-lond"),
    "async": policy("addis-async", dedup_window=50, passthrough=("owner",)),
    "expiry": policy("saffron-async", family=TEAM, expire_after=150, forget_after=70),
    "event-time": policy("lord-async", fields=Fields(time="at"), expire_after=100),
    "lag": policy("saffron-lag", family="key"),
    "minibatch": policy("saffron-minibatch", family=TEAM, max_wait=200, forget_after=80),
    "batch": policy("batch-bh", dedup_window=5, passthrough=("owner",)),
    "batch-waits": policy("batch-prds", family="key", max_wait=150, forget_after=90),
    "batch-horizon": policy("batch-storey-bh", params={"horizon": 3}, family=TEAM),
    "offline": policy("bh", family=TEAM),
    "deadline": policy("toad", family=TEAM),
    "weights": policy("weighted-saffron", family=TEAM),
    "features": policy("contextual", family=TEAM),
}
every_policy = pytest.mark.parametrize("chosen", POLICIES.values(), ids=POLICIES)


def stream(rng, procedure, count):
    """Mostly sound events of every type that the rule takes, with repeats and rubbish in spells."""
    events, keys, timestamps, started = [], [], [], []
    batched = "batch" in procedure
    batch_length = rng.choice([20, 700])
    for n in range(count):
        team = min(int(rng.expovariate(0.9)), 6)
        p = rng.random() ** rng.choice([1, 1, 12])
        event = {"id": rng.choice([n, f"t{n}"]), "team": team, "p_value": p, "e_value": 0.5 / p}
        event |= {"weight": rng.uniform(0.5, 2), "features": [rng.random(), team], "owner": [n]}
        event |= {"lag": rng.choice([0, 0, 1, 2]), "deadline": n + 20}
        if batched and rng.random() < 0.97:
            event["batch"] = n // batch_length + rng.randrange(2)
        if n > 10:
            event["at"] = (3 * n - rng.randrange(30)) / 1000
        roll = rng.random()
        if procedure.endswith("async") and roll < 0.45:
            event["type"] = "start"
            started.append({"id": event["id"], "team": team})
        elif started and roll < 0.85:
            event |= started.pop(-rng.randint(1, min(len(started), 30)))
            event["type"] = rng.choice(["result", "result", "cancel"])
        elif batched and roll < 1.5 / batch_length:
            event |= {"type": "close_batch", "batch": n // batch_length - rng.randrange(2)}
        if n % 400 > 300 and rng.random() < 0.2:
            earlier = rng.choice(
                [x for x in events[-rng.choice([9, 1500]) :] if isinstance(x, dict)]
            )
            rubbish = [
                b"{",
                None,
                {"type": "tick"},
                event | {"id": None},
                event | {"p_value": "0.1"},
            ]
            rubbish += [event | {"features": [1.0]}, event | {"features": None}]
            event = rng.choice([earlier, earlier, earlier | {"p_value": 0.5}, *rubbish])
        events.append(event)
        keys.append(bytes([125 + event.get("team", 0)]) if isinstance(event, dict) else None)
        timestamps.append(3 * n - rng.randrange(30) if n > 10 else -1)
    headers = [
        rng.choice([None, [("traceparent", b"\xff%d" % n), ("tracestate", None)]])
        for n in range(count)
    ]
    return records(events, keys=keys, headers=headers, timestamps=timestamps)


def cuts(rng, chunk):
    start = 0
    while start < len(chunk):
        size = rng.choice([1, 1, 1, 2, 5, 30, 100, 300])
        yield chunk[start : start + size]
        start += size


def apply(saved, changes):
    for name, data in changes:
        if data is None:
            del saved[name]
        else:
            saved[name] = data


@every_policy
@pytest.mark.parametrize("seed", range(3))
def test_any_chunking_with_saves_and_loads_gives_the_same_bits(chosen, seed):
    rng = random.Random(seed)
    chunk = stream(rng, chosen.rules.procedure, [2600, 900, 900][seed])
    shards = 3 if chosen.rules.procedure in ("saffron", "addis", "addis-async") else 1
    whole = Driver(chosen, 0, shards)
    expected = [whole.step(chunk)]

    cut = Driver(chosen, 0, shards)
    saved, got = dict(cut.fields()), []
    for part in cuts(rng, chunk):
        if rng.random() < 0.2:  # neither may change anything
            cut.explain(part)
            cut.gauges(2)
        got.append(cut.step(part))
        if rng.random() < 0.5:
            apply(saved, cut.changes())
            if rng.random() < 0.5:
                shuffled = rng.sample(list(saved.items()), len(saved))
                assert saved == dict(cut.fields())
                cut = Driver.restore(chosen, 0, shards, shuffled)
    apply(saved, cut.changes())

    assert saved == dict(whole.fields())
    for look in (lambda x: (x.digest, x.open_count, x.time, x.next_due()), lambda x: x.gauges(3)):
        assert look(cut) == look(whole)
    result = summed([*expected, whole.finish()])
    assert summed([*got, cut.finish()]) == result
    assert len(result["answers"]) > 30 and result["dead_letters"]
    apply(saved, cut.changes())
    assert saved == dict(whole.fields())
    assert whole.open_count == 0


@every_policy
def test_emit_and_passthrough_change_no_decision_and_no_digest(chosen):
    chunk = stream(random.Random(4), chosen.rules.procedure, 500)
    replace = msgspec.structs.replace
    plain = Driver(replace(chosen, passthrough=()), 0, 1)
    other = Driver(replace(chosen, emit="discoveries", passthrough=("team",)), 0, 1)
    full, few = (summed([each.step(chunk), each.finish()]) for each in (plain, other))

    assert plain.digest == other.digest
    kept = [(msgspec.json.decode(value), *rest) for value, *rest in few.pop("answers")]
    assert all(answer.pop("data").keys() == {"team"} for answer, *_ in kept)
    every = [(msgspec.json.decode(value), *rest) for value, *rest in full.pop("answers")]
    assert kept == [each for each in every if each[0].get("discovery")]
    assert few == full and len(kept) == full["discoveries"] > 0


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("small-window", {"families": 3}),
        ("forgetting", {"families": 3}),
        ("expiry", {"open_tests": 4}),
        ("minibatch", {"batched_tests": 12}),
        ("batch-waits", {"batched_tests": 12}),
    ],
)
def test_a_limit_stops_before_its_record_and_changes_no_decision(name, limit):
    chosen = POLICIES[name]
    chunk = stream(random.Random(5), chosen.rules.procedure, 600)
    tight = Driver(msgspec.structs.replace(chosen, limits=Limits(**limit)), 0, 1)
    first = tight.step(chunk)
    assert f"limits.{next(iter(limit))}" in first.stop.message

    free = Driver(chosen, 0, 1)
    before = free.step(chunk[: first.stop.offset])
    assert summed([first]) == summed([before])
    rest = chunk[first.stop.offset :]
    assert tight.step(rest).stop == first.stop
    assert dict(tight.fields()) == dict(free.fields())

    raised = Driver.restore(chosen, 0, 1, tight.fields())
    assert summed([raised.step(rest)]) == summed([free.step(rest)])
