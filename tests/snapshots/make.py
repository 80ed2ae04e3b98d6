"""Record what this release stores, for every later release to open.

    python -m tests.snapshots.make NAME [RULE...]

Run it when a stored format changes, under a new name. For new rules, name only them;
the word `arms` in their place records what `evidence: arms` stores, `lags` a long lag,
`bundles` bundled tests in open batches, `carried` epochs that began with `carry_from`, `shares`
`relay` with shares and open batches, `upgraded` the last release's experiments as this one goes on
with them, and `avro` answers in Avro.
Never remake or edit an old snapshot.
"""

import contextlib
import json
import logging
import random
import sys
import tempfile
import zipfile
from pathlib import Path

import streamfdr
from streamfdr.adapters.embedded.broker import Broker, Entry
from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.embedded.transport import EmbeddedTransport
from streamfdr.adapters.redis import RedisStore
from streamfdr.codec.avro import answer_schema
from streamfdr.config.load import from_mapping
from streamfdr.operations.state.export import Export, Manifest, write_export
from streamfdr.procedures import catalog, modes
from streamfdr.recovery.ports import Committed, StateKey
from streamfdr.worker.loop import Worker
from tests.engine.driving import answers, bundle
from tests.evidence.events import arms, random_events
from tests.formats import producing
from tests.servers import Redis

SAVED, SEALED = 400, 450  # the state is behind the seal, so a recovery has to match the digest
LABELS = ("team", "batch")  # fields of an event that `look` does not take
KEY = StateKey("a policy", 0, "cluster", "group", 1)


class StoppedClock:
    def monotonic(self):
        return 0.0

    time = monotonic


def events():
    """Something for every kind of rule. What a rule does not take becomes a dead letter."""
    draw, stream = random.Random(0), []
    for i in range(420):
        p = draw.random() ** (12 if i % 3 == 0 else 1)
        test = {
            "id": i,
            "team": "b" if i % 5 == 0 else "a",
            "p_value": p,
            "e_value": 1 / (p + 1e-9),
        }
        test |= {"batch": f"b{i // 25}", "lag": i % 3, "weight": 0.5 + i % 2}
        stream.append(test | {"features": [p + draw.random(), draw.random()]})
        if i % 25 == 24:
            stream += [{"type": "close_batch", "batch": test["batch"], "team": t} for t in "ab"]
        if i % 10 == 0:
            stream.append({"type": "start", "id": f"s{i}", "team": "a"})
        if i % 10 == 5 and i > 50 and i % 40 != 5:
            kind = "cancel" if i % 30 == 5 else "result"
            stream.append({"type": kind, "id": f"s{i - 45}", "team": "a", "p_value": p})
        if i % 50 == 49:
            stream.append(stream[-len(stream) // 8])  # a repeat
    return stream


def policy_for(name):
    mode = catalog.entry(name).mode
    policy = {"input": "in", "output": "out", "procedure": name, "family": {"field": "team"}}
    policy |= {"forget_after": "1h", "dedup_window": 200}
    timeouts = {"expire_after": mode.has_starts, "max_wait": mode.has_batches}
    return policy | {setting: "150s" for setting, applies in timeouts.items() if applies}


class Rig:
    """A worker's surroundings. Record i has the timestamp i seconds."""

    def __init__(self, policy):
        self.policy = from_mapping({"policies": {KEY.policy: policy}}).policies[KEY.policy]
        self.broker, self.store = Broker(), EmbeddedStore()
        for topic in ("in", "out", "in.dead"):
            self.broker.create_topic(topic)
        self.offsets = self.broker.groups["group"].offsets

    def feed(self, stream):
        [log] = self.broker.topics["in"]
        for event in stream:
            log.append(Entry(json.dumps(event).encode(), b"k", None, 1000 * len(log.entries)))

    def run(self):
        """A new worker, until it has caught up. Returns its answers."""
        [output], clock = self.broker.topics["out"], StoppedClock()
        start, end = output.bounds().high, self.broker.topics["in"][0].bounds().high
        log = EmbeddedTransport(self.broker, self.policy, "group", clock)
        worker = Worker(self.policy, log, self.store, clock, cluster=KEY.cluster, group=KEY.group)
        for _ in range(10):
            worker.poll_once()
        assert (worker.stats()[0].held, worker.stats()[0].committed) == (None, end)
        worker.close()
        return [json.loads(value) for value in output.read(start)[0].records.values]


def go_on(rule, tests):
    """The thresholds that a library rule gives, through whichever calls it takes."""
    procedure = catalog.build(rule.name, rule.alpha, rule.params)
    values = [test[procedure.value_field] for test in tests]
    if not procedure.mode.one_at_a_time:
        return rule.test_batch(values).threshold.tolist()
    features = [test["features"] for test in tests] if "features" in procedure.reads else None
    return rule.test_many(values, features=features).threshold.tolist()


def files(names):
    stream = events()
    tests = [event for event in stream if "type" not in event]
    yield "events.json", json.dumps(stream)
    for name in names:
        rule = streamfdr.procedure(name)
        if catalog.entry(name).mode is not modes.DEADLINE:  # which takes its whole stream at once
            go_on(rule, tests[:300])
        if name.endswith("-async"):
            rule.start("open")
        yield f"library/{name}.saved", rule.save()
        yield f"library/{name}.json", json.dumps(go_on(rule, tests[300:]))
        if "features" in catalog.build(name).reads:
            yield f"models/{name}.model", json.dumps(model := rule.model())
            frozen = streamfdr.procedure(name, model=model)
            yield f"models/{name}.json", json.dumps(go_on(frozen, tests[300:]))
        if catalog.entry(name).mode.runs_in_worker:
            yield from _worker_files(name, policy_for(name), stream)


def look_at(rule, stream):
    """A library rule's answers to the sound looks among some events."""
    found = []
    for event in stream:
        if "type" not in event:
            with contextlib.suppress(streamfdr.StreamfdrError):
                found.append(list(rule.look(**{k: event[k] for k in event if k not in LABELS})))
    return found


def files_with_arms():
    stream = random_events(random.Random(0), 600)
    for n in range(0, len(stream), 3):  # plain tests, for the batch rule
        stream[n] = stream[n] | {"type": "test", "id": f"t{n}", "batch": n // 90}
    yield "events.json", json.dumps(stream)
    for name in ("relay", "steady-async", "batch-bh"):
        yield from _worker_files(name, policy_for(name) | {"evidence": "arms"}, stream)
    for name, side in (("relay", "both"), ("steady-async", "high")):
        rule = streamfdr.procedure(name, evidence="arms", side=side)
        look_at(rule, stream[:SAVED])
        yield f"looks/{name}.saved", rule.save()
        yield f"looks/{name}.json", json.dumps(look_at(rule, stream[SAVED:]))


def files_with_lags():
    """A long lag. It is shortened before the save, and again for a refusal that the state has."""
    lags = [0] * 5 + list(range(1, 10_200))
    stream = [{"p_value": 1e-12 if i % 1000 == 2 else 0.7, "lag": x} for i, x in enumerate(lags)]
    for missing in (50, 10_099):
        stream[missing]["p_value"] = "NA"
    stream += [{"p_value": 1e-12, "lag": 0}] * 5
    yield "events.json", json.dumps(stream)
    policy = {"input": "in", "output": "out", "procedure": "saffron-lag"}
    yield from _worker_files("saffron-lag", policy, stream, 10_100, 10_150)


def files_with_bundles():
    """Bundles of three tests, of which some wait in a batch at the save."""
    stream = [
        event if "type" in event else bundle([event, *({**event, "id": f"{x}{n}"} for x in "ab")])
        for n, event in enumerate(events())
    ]
    yield "events.json", json.dumps(stream)
    yield from _worker_files("batch-bh", policy_for("batch-bh"), stream)


def files_carried():
    """Epochs that carried their wealth, or that still have tests of the last one open."""
    stream = events()
    yield "events.json", json.dumps(stream)
    renamed = {"fields": {"p_value": "p", "old_names": {"p": "p_value"}}}
    for name, change in (
        ("saffron-async", {"alpha": 0.1}),
        ("batch-bh", {"alpha": 0.1}),
        ("steady-async", renamed),
    ):
        policy = policy_for(name) | change | {"epoch": 2, "carry_from": 1}
        yield from _worker_files(name, policy, stream, before=policy_for(name))


def files_with_shares():
    """A listed family and an unlisted one. The saved rule has tests open, batched and in a lag."""
    stream = events()
    yield "events.json", json.dumps(stream)
    policy = policy_for("relay") | {"shares": {"a": 0.6, "*": 0.4}}
    del policy["forget_after"]
    yield from _worker_files("relay", policy, stream)
    rule, tests = streamfdr.procedure("relay"), [x for x in stream if "type" not in x]
    for number, test in enumerate(tests[:300]):
        rule.test(test["p_value"], **{name: test[name] for name in ("weight", "lag", "batch")})
        if number % 25 == 24 and number < 250:
            rule.close_batch(test["batch"])
    rule.start("ended")
    rule.cancel("ended")
    rule.start("open", batch="b11")
    yield "open/relay.saved", rule.save()
    yield "open/relay.json", json.dumps(wind_up(rule, tests[300:]))


def wind_up(rule, tests):
    """The thresholds before and after each thing that `files_with_shares` left open has ended."""
    thresholds = go_on(rule, tests[:30])
    rule.close_batch("b10")
    thresholds += [*go_on(rule, tests[30:60]), rule.result("open", 0.0).threshold]
    rule.close_batch("b11")
    return thresholds + go_on(rule, tests[60:])


def files_upgraded():
    """From 0.2.0's state and seal, in the same epoch, and in a new one that carries to `relay`."""
    release = zipfile.Path(Path(__file__).with_name("arms-0.2.0.zip"))
    stream = json.loads((release / "events.json").read_text())
    old = json.loads((release / "worker/steady-async.json").read_text())
    yield "events.json", json.dumps(stream)
    named = old["policy"]
    moved = named | {"procedure": "relay", "epoch": 2, "carry_from": 1}
    for name, policy, before in (("steady-async", named, None), ("relay", moved, named)):
        earlier = exported(release, "steady-async"), Committed(*old["seal"])
        yield from _worker_files(name, policy, stream, 500, 530, before, earlier)


def exported(release, name):
    """The fields of the state that a snapshot has."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "export")).write_bytes(
            (release / f"worker/{name}.export").read_bytes()
        )
        with Export(path) as export:
            return export.fields(0)


def files_in_avro():
    """The answers to experiments, as they are written in Avro and as they are in JSON."""
    stream = random_events(random.Random(0), 150)
    stream.append(bundle([arms(5000, 500, wins, id=f"t{wins}") for wins in (510, 700)]))
    stream = [event | {"at": 1_700_000_000 + n} for n, event in enumerate(stream)]
    settings = {"procedure": "relay", "evidence": "arms", "fields": {"time": "at"}}
    written = producing.decide(stream, output_format="avro", **settings).outputs.values
    yield "avro/schema.json", answer_schema.TEXT
    yield "avro/settings.json", json.dumps(settings)
    yield "avro/written.json", json.dumps([bytes(value).hex() for value in written])
    yield "avro/answers.json", json.dumps(answers(producing.decide(stream, **settings)))


def _worker_files(name, policy, stream, saved=SAVED, sealed=SEALED, before=None, earlier=None):
    """`before` is the policy of an epoch that ends just before the save.

    `earlier` is the state and the committed offset that an earlier release left.
    """
    rig = Rig(before or policy)
    rig.feed(stream[: saved - 2])
    if earlier:
        rig.store.replace(KEY, None, earlier[0].items())
        rig.offsets["in", 0] = earlier[1]
    if before:
        rig.run()
        rig.policy = Rig(policy).policy
    rig.feed(stream[saved - 2 : saved])
    rig.run()
    state = rig.store.load(KEY._replace(epoch=rig.policy.epoch))
    with tempfile.TemporaryDirectory() as folder:
        write_export(path := Path(folder, "export"), Manifest(KEY.policy, "in"), [state])
        yield f"worker/{name}.export", path.read_bytes()
    if name == "saffron":
        yield "redis.json", json.dumps(_as_redis_holds(state))
    rig.feed(stream[saved:sealed])
    rig.run()
    seal = rig.offsets["in", 0]
    rig.feed(stream[sealed:])
    explanation = {"policy": policy, "seal": seal, "answers": rig.run()}
    yield f"worker/{name}.json", json.dumps(explanation)


def _as_redis_holds(state):
    """With a patch that is yet to be folded in. Bytes are written as Latin-1."""
    with Redis() as redis:
        store, client = RedisStore(redis.url), redis.client()
        store._fold_patch = lambda keys: None
        store.replace(KEY, None, (state | {b"gone": b"", b"partition": b"old"}).items())
        changes = [(b"gone", None), *((name, state[name]) for name in (b"partition", b"header"))]
        store.update(KEY, state[b"header"], changes)
        commands = []
        for key in sorted(client.keys()):
            if client.type(key) == b"set":
                commands.append([b"SADD", key, *client.smembers(key)])
            else:
                commands += [
                    [b"HSET", key, *field] for field in sorted(client.hgetall(key).items())
                ]
    return [[word.decode("latin-1") for word in command] for command in commands]


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # each rule warns of the fields that are meant for others
    names = sys.argv[2:] or catalog.names()
    kinds = {"arms": files_with_arms, "lags": files_with_lags, "bundles": files_with_bundles}
    kinds |= {"carried": files_carried, "shares": files_with_shares, "upgraded": files_upgraded}
    kinds["avro"] = files_in_avro
    special = kinds.get(names[0])
    made = list(special() if special else files(names))
    with zipfile.ZipFile(
        Path(__file__).with_name(f"{sys.argv[1]}.zip"), "x", zipfile.ZIP_LZMA
    ) as z:
        for name, content in made:
            z.writestr(name, content)
