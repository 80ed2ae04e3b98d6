"""Random policies, and random input for them."""

import json

from streamfdr.adapters.embedded.broker import Entry, Txn
from streamfdr.config.settings import DecisionSettings, FamilyField, Fields, Policy
from streamfdr.procedures import catalog
from tests.engine.driving import bundle
from tests.evidence.events import launch, next_look

TEAM = FamilyField("team")
RULES = (
    {"procedure": "saffron"},
    {"procedure": "steady"},
    {"procedure": "addis", "family": TEAM},
    {"procedure": "saffron", "family": "key", "forget_after": 2_000},
    {"procedure": "saffron-async"},
    {"procedure": "saffron-async", "family": TEAM, "expire_after": 4_000},
    {"procedure": "steady-async", "params": {"tau": 1}, "evidence": "arms"},
    {"procedure": "saffron-async", "evidence": "arms", "family": TEAM, "expire_after": 4_000},
    {"procedure": "batch-bh", "family": "key"},
    {"procedure": "batch-bh", "family": "key", "max_wait": 3_000},
    {"procedure": "saffron-minibatch", "family": "key", "max_wait": 3_000},
    {"procedure": "relay"},
    {"procedure": "relay", "params": {"lag": 1}, "max_wait": 3_000, "expire_after": 4_000},
    {"procedure": "relay", "params": {"lag": 0}, "family": TEAM, "shares": {"a": 0.5, "b": 0.5}},
    {"procedure": "relay", "family": "key", "shares": {"b": 0.5, "*": 0.5}, "max_wait": 2_000},
    {"procedure": "relay", "family": "key", "forget_after": 2_000, "max_wait": 3_000},
    {"procedure": "relay", "params": {"lag": 1}, "evidence": "arms", "expire_after": 4_000},
    {"procedure": "relay", "evidence": "arms", "family": TEAM, "shares": {"a": 0.5, "*": 0.5}},
)
MOST_PARTITIONS = 4
RENAMED = Fields(id=("name",), old_names={"name": "id"})
RENAMED_BACK = Fields(old_names={"id": "name"})
ID_KEYS = b'"id":', b'"name":'
JUNK = (b"{", b"\xff", None, b'{"p_value": 2}', b'{"id": "no value"}', b'{"type": "tick"}')
JUNK += (b'{"type": "tests", "id": [1, 2], "p_value": [0.5]}', b'{"type": "tests", "p_value": []}')


def random_rules(rng):
    chosen = rng.choice(RULES)
    return DecisionSettings(
        alpha=rng.choice([0.05, 0.1, 0.2]),
        dedup_window=rng.choice([0, 3, 20, 100_000]),
        shards=None if chosen.get("family") == "key" else rng.choice([None, None, MOST_PARTITIONS]),
        **chosen,
    )


def random_policy(rng):
    return Policy(
        name="policy",
        input="input",
        output="output",
        dead_letter="dead",
        start=rng.choice(["earliest"] * 5 + ["latest"]),
        emit=rng.choice(["all"] * 4 + ["discoveries"]),
        passthrough=rng.choice([(), ("team",)]),
        ticks=rng.random() < 0.5,
        rules=random_rules(rng),
    )


class Producer:
    """Feeds one partition: mostly valid events, some repeated, some junk, some in transactions."""

    def __init__(self, rng, log, clock):
        self._rng, self._log, self._clock = rng, log, clock
        self._sent = []
        self._started = []
        self._experiments = []
        self._batch = 0
        self._txn = None
        self._share_of_bundles = rng.choice([0, 0.1, 0.5])
        self._share_with_extras = rng.choice([0.1, 0.6, 1])

    def send(self, rules):
        rng = self._rng
        if self._txn is None and rng.random() < 0.25:
            self._txn = Txn()
        for _ in range(rng.choice([1, 1, 2, 4, 12])):
            if rng.random() < 0.07:
                value, key = rng.choice(JUNK), None
            elif rng.random() < self._share_of_bundles:
                value, key = json.dumps(self._bundle(rules)).encode(), rng.choice([b"a", b"b"])
            else:
                event = self._next(rules)
                value, key = json.dumps(event).encode(), event["team"].encode()
            if value and rules.fields.old_names and rng.random() < 0.5:
                value = value.replace(*ID_KEYS)
            headers = [("traceparent", b"%d" % len(self._sent))] if rng.random() < 0.2 else None
            timestamp = int(1000 * self._clock.time()) - rng.randrange(500)
            self._log.append(Entry(value, key, headers, timestamp, self._txn))
        if rng.random() < 0.6:
            self.end_transaction()

    def end_transaction(self):
        if self._txn:
            self._txn.end(commit=self._rng.random() < 0.6)
            self._txn = None

    def _next(self, rules):
        event = self._look() if rules.evidence == "arms" else self._event(rules.procedure)
        if self._sent and self._rng.random() < 0.04:
            event = self._rng.choice(self._sent[-8:]) | {"type": "retract", "note": "wrong data"}
        if rules.procedure == "relay":
            event = self._with_extras(event)
        self._sent.append(event)
        return event

    def _with_extras(self, event):
        """Batches overlap, some are closed already, and some lags come too late."""
        rng = self._rng
        self._batch += rng.random() < 0.2
        batch = self._batch - rng.randrange(4)
        if event.get("type") in (None, "start", "look") and rng.random() < self._share_with_extras:
            if rng.random() < 0.15:
                return event | {"type": "close_batch", "batch": batch - 1}
            extras = {"batch": batch, "lag": rng.randrange(15), "weight": rng.uniform(0.1, 4)}
            return event | {name: x for name, x in extras.items() if rng.random() < 0.5}
        return event

    def _bundle(self, rules):
        """Whatever events come next, as tests. Some are bad, and some repeat or conflict."""
        rng, bad = self._rng, {"p_value": 2, "control": None}
        tests = [self._next(rules) for _ in range(rng.choice([1, 3, 8]))]
        record = bundle([test | bad if rng.random() < 0.1 else test for test in tests])
        return record | {"close_batch": rng.random() < 0.3}

    def _look(self):
        rng = self._rng
        if self._sent and rng.random() < 0.1:
            return rng.choice(self._sent[-8:])
        if not self._experiments or rng.random() < 0.25:
            self._experiments.append(launch(rng, len(self._sent)))
            design = self._experiments[-1]["fixed"]
            if rng.random() < 0.3:
                design["ends"] = self._clock.time() + 2
            if rng.random() < 0.2:
                return design | {"type": "start"}
        event = next_look(rng, rng.choice(self._experiments[-4:]))
        control, treatment = event["control"], event["treatment"]
        if event["id"] % 5 == 0:
            estimate = {"estimate": rng.gauss(0, 3), "standard_error": 1, "n": 2 * control["n"]}
            return event | {"control": None, "treatment": None} | estimate
        if rng.random() < 0.05:  # a ramp
            return event | {"treatment": treatment | {"n": 3 * treatment["n"]}}
        return event

    def _event(self, procedure):
        rng = self._rng
        p_value = rng.random() ** rng.choice([1, 1, 20])
        if self._sent and rng.random() < 0.1:
            return rng.choice(self._sent[-8:]) | rng.choice([{}, {}, {"p_value": p_value}])
        event = {"id": len(self._sent), "team": rng.choice("aaabbc"), "p_value": p_value}
        roll, overlaps = rng.random(), catalog.entry(procedure).mode.has_starts
        if procedure == "relay":  # runs of plain tests take a path of their own
            roll *= 2
        if overlaps and roll < 0.45:
            self._started.append(event)
            return event | {"type": "start"}
        if overlaps and roll < 0.85 and self._started:
            started = self._started.pop(rng.randrange(len(self._started)))
            return started | {"type": rng.choice(["result", "result", "cancel"])}
        if "batch" in procedure:
            self._batch += roll < 0.1
            if roll > 0.8:
                return event | {"type": "close_batch", "batch": self._batch - rng.randrange(2)}
            return event | {"batch": self._batch}
        return event
