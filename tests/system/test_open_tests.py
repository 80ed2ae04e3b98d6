"""Open tests, open batches and learnt models survive a crash."""

import json
from datetime import datetime, timedelta

import pytest

from tests.system import streams
from tests.system.deployment import QUICK

pytestmark = pytest.mark.parametrize("source", streams.SOURCES)


def feed_with_a_crash(deployment, policy, records, cut, least_open=0):
    """Kill the worker after `cut` records that it has saved, and one that it may not have."""
    worker = deployment.start(properties=QUICK)
    policy.feed(records[:cut])
    policy.wait_decided()
    worker.wait_saved()
    worker.wait_until(lambda: worker.total("streamfdr_open_tests") >= least_open, "tests were open")
    policy.feed(records[cut : cut + 1])
    policy.wait_decided()
    worker.kill()

    successor = deployment.start(properties=QUICK)
    policy.feed(records[cut + 1 :])
    policy.wait_decided()
    recovered = successor.logged("Partition recovered.")[0]
    assert recovered["offset"] == cut + 1
    assert recovered["replayed"] <= 1, "the rest came from Redis"


def inside_a_batch(records):
    """A cut past the middle with two tests of one batch on either side."""
    events = [json.loads(record.value()) for record in records]
    batches = [event["batch"] if "p_value" in event else None for event in events]
    cuts = range(len(records) // 2, len(records))
    return next(n for n in cuts if batches[n] and batches[n - 2 : n + 2] == [batches[n]] * 4)


def test_overlapping_experiments_survive_a_crash(deployment, source, tmp_path):
    rows, events = streams.rows(streams.table("upworthy", source, tmp_path)), []
    for row in rows:
        started = datetime.fromisoformat(row["started"])
        result = {"id": row["id"], "type": "result", "p_value": float(row["p_value"])}
        events += [(started, {"id": row["id"], "type": "start"}), (started + timedelta(14), result)]
    events.sort(key=lambda timed: timed[0])
    file = tmp_path / "experiments.jsonl"
    file.write_text("".join(json.dumps(event) + "\n" for _, event in events))

    policy = deployment.policy(procedure="addis-async")
    feed_with_a_crash(deployment, policy, policy.stage(file), len(rows), least_open=20)
    answers = policy.answers()
    assert answers == policy.replay(file)
    kinds = [json.loads(answer)["type"] for answer in answers]
    assert kinds.count("threshold") == kinds.count("decision") == len(rows)


@pytest.mark.parametrize(
    ("name", "procedure"), [("upworthy", "batch-bh"), ("asos", "saffron-minibatch")]
)
def test_an_open_batch_survives_a_crash(deployment, source, name, procedure, tmp_path):
    file = streams.table(name, source, tmp_path)
    policy = deployment.policy(procedure=procedure)
    records = policy.stage(file)
    feed_with_a_crash(deployment, policy, records, inside_a_batch(records), least_open=2)
    answers = policy.answers()
    assert answers == policy.replay(file)
    assert len(answers) == len(streams.rows(file))


def test_a_learner_survives_a_crash_and_an_emptied_redis(deployment, redis, source, tmp_path):
    file = streams.table("airway", source, tmp_path)
    policy = deployment.policy(procedure="contextual", fields={"features": ["x_log_count"]})
    records = policy.stage(file)
    third = len(records) // 3
    feed_with_a_crash(deployment, policy, records[: 2 * third], third)

    deployment.workers[-1].kill()  # first, or it would fill Redis again
    redis.client().flushall()
    last = deployment.start()
    policy.feed(records[2 * third :])
    policy.wait_decided()

    assert last.logged("Partition recovered.")[0]["replayed"] == 2 * third
    answers = policy.answers()
    assert answers == policy.replay(file)
    assert len(answers) == len(records)
    assert len({json.loads(answer)["weight"] for answer in answers}) > 100, "it has learnt"
