"""Awkward records, keys, headers and sizes, through the real broker."""

import base64
import json
from pathlib import Path

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.system import streams, wire
from tests.system.verifier import Verdict, saffron, verify

CASES = Path(__file__).parent.parent / "engine" / "cases.jsonl"
LARGEST = 900_000  # of an answer or a dead letter, with its key and headers


def produce(policy, records):
    """Each record is a value, a key and headers."""
    producer = Producer(policy.kafka.config() | {"message.max.bytes": 2 << 20})
    for value, key, headers in records:
        producer.produce(policy.input, value, key, headers=headers)
        assert producer.flush(60) == 0
    assert len(policy.kafka.read(policy.input)) == len(records)


def facts(letter):
    ours = [pair for pair in letter.headers() if pair[0].startswith("streamfdr.")]
    return {name.removeprefix("streamfdr."): value.decode() for name, value in ours}


def value_of(case):
    if "value_base64" in case:
        return base64.b64decode(case["value_base64"])
    return None if case["value"] is None else case["value"].encode()


def test_each_awkward_record_has_its_listed_outcome(deployment, kafka):
    cases = list(map(json.loads, CASES.read_text().splitlines()))
    policy = deployment.policy()
    worker = deployment.start()
    kafka.produce(policy.input, map(value_of, cases))
    policy.wait_decided()

    def listed(outcome):
        return [(offset, case) for offset, case in enumerate(cases) if case["outcome"] == outcome]

    answers = list(map(json.loads, policy.answers()))
    good = [(offset, case["p_value"]) for offset, case in listed("decision")]
    assert [(answer["offset"], answer["p_value"]) for answer in answers] == good
    alone = saffron([p for _, p in good])
    assert [answer["threshold"] for answer in answers] == pytest.approx(alone, rel=1e-9)

    letters = kafka.read(policy.dead_letter)
    for letter, (offset, case) in zip(letters, listed("dead_letter"), strict=True):
        found = facts(letter)
        assert letter.value() == value_of(case)
        assert found.pop("message")
        where = {"epoch": "1", "topic": policy.input, "partition": "0", "offset": str(offset)}
        assert found == {"policy": "checkout", "reason": case["reason"], **where}

    counts = {
        "streamfdr_dead_letters_total": len(letters),
        "streamfdr_duplicates_total": len(listed("duplicate")),
    }
    worker.wait_until(lambda: {n: worker.total(n) for n in counts} == counts, "it counted them")


def test_keys_and_headers_are_kept(deployment, kafka):
    policy = deployment.policy(copy_headers=["*"])
    worker = deployment.start()
    headers = [
        ("trace", b"\x00\xff"),
        ("größe", b""),
        ("none", None),
        ("trace", b"again"),
        ("", b"x"),
    ]
    envelopes = [(None, None), (b"", None), (b"\xff\x00key", headers), (None, headers[:1])]
    good, bad = b'{"p_value":0.5}', b"no"
    produce(policy, [(value, *envelope) for value in (good, bad) for envelope in envelopes])
    # Java's client, too, reads a name that is not UTF-8 with the replacement character.
    for value in (good, bad):
        wire.produce(kafka, policy.input, value, [(b"a", b"1"), (b"caf\xe9", b"2"), (b"z", b"3")])
    envelopes.append((None, [("a", b"1"), ("\ufffd", b"2"), ("z", b"3")]))
    policy.wait_decided()

    assert [(m.key(), m.headers()) for m in kafka.read(policy.output)] == envelopes
    letters = kafka.read(policy.dead_letter)
    assert [(m.key(), m.headers()[: -len(facts(m))] or None) for m in letters] == envelopes
    assert worker.stop() == 0


def test_records_near_the_size_limits_stall_no_partition(deployment, kafka):
    least = {"max.message.bytes": LARGEST + 1_000}  # that a worker accepts
    policy = deployment.policy(
        input=kafka.create_topic(config={"max.message.bytes": 2 << 20}),
        output=kafka.create_topic(config=least),
        dead_letter=kafka.create_topic(config=least),
        passthrough=["note"],
        copy_headers=["*"],
    )

    def event(field="unused", size=0):
        return json.dumps({"p_value": 0.7, field: "x" * size}).encode()

    def padded(size):
        return event(size=size - len(event()))

    decided = [
        (padded(1 << 20), None, None),
        (event("note", LARGEST - 1_100), None, None),
        (event(), b"k" * (LARGEST - 1_100), None),
        (event(), None, [("h", b"v" * (LARGEST - 1_100))]),
        (event(), None, [("h", b"v")] * 50_000),
        *[(event("note", 10_000), None, None)] * 100,  # together they pass the topic's limit
    ]
    cut_short = [
        (padded((1 << 20) + 1), None, None),
        (event("note", LARGEST), None, None),
        (event(), b"k" * LARGEST, None),
        (event(), None, [("h", b"v" * LARGEST)]),
    ]
    produce(policy, cut_short + decided)
    worker = deployment.start()
    policy.wait_decided()

    answers = kafka.read(policy.output)
    thresholds = [json.loads(answer.value())["threshold"] for answer in answers]
    assert thresholds == pytest.approx(saffron([0.7] * len(decided)), rel=1e-9)
    assert [(m.key(), m.headers()) for m in answers] == [record[1:] for record in decided]
    letters = list(map(facts, kafka.read(policy.dead_letter)))
    assert [(x["reason"], "truncated" in x) for x in letters] == [("over_limit", True)] * 4
    assert "message.bytes" not in worker.output
    assert "too large" not in worker.output


def test_a_partition_that_the_broker_refuses_is_held_alone_and_released(deployment, kafka):
    policy = deployment.policy(partitions=2, output=kafka.create_topic(), passthrough=["note"])
    worker = deployment.start()
    worker.wait_logged("Started.")

    def set_limit(size):
        limit = ConfigEntry("max.message.bytes", size, incremental_operation=AlterConfigOpType.SET)
        topic = ConfigResource("topic", policy.output, incremental_configs=[limit])
        kafka.admin.incremental_alter_configs([topic])[topic].result(60)
        deployment.wait_until(
            lambda: kafka.admin.describe_configs([topic])[topic].result()[limit.name].value == size,
            "the broker to take the new limit",
        )

    set_limit("100000")
    worker.wait_until(lambda: len(worker.metric("streamfdr_wealth")) == 2, "it had both partitions")
    worker.pause()  # so that both partitions meet in one transaction
    large = {"id": "large", "p_value": 0.001, "note": "x" * 200_000}
    kafka.produce(policy.input, [json.dumps(large).encode()], partition=1)
    streams.send(policy, 50)
    worker.resume()
    assert "streamfdr check" in worker.wait_held("refused", [1])
    streams.send(policy, 50)
    policy.wait_decided([0])
    assert verify(policy) == Verdict(right=100, lost=101)
    assert [worker.get(probe)[0] for probe in ("/healthz", "/readyz")] == [200, 200]

    set_limit("1000000")
    policy.wait_decided()
    assert verify(policy) == Verdict(right=201)
    worker.wait_until(lambda: not worker.held(), "the hold ended")
    assert {entry["partition"] for entry in worker.logged("Partition held")} == {1}
