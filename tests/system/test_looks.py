"""Looks on real servers: sent from a table, through `kill -9` and a lost Redis."""

import json

from tests.evidence.tables import FIELDS, table
from tests.system.deployment import QUICK


def test_looks_through_crashes_equal_replay(deployment, redis, tmp_path):
    file = table(tmp_path)
    policy = deployment.policy(procedure="steady-async", evidence="arms", fields=FIELDS)
    records = policy.stage(file)
    third = len(records) // 3

    worker = deployment.start(properties=QUICK)
    policy.feed(records[:third])
    policy.wait_decided()
    worker.wait_saved()
    policy.feed(records[third : third + 200])
    worker.kill()  # at whatever point it has reached

    worker = deployment.start(properties=QUICK)
    policy.feed(records[third + 200 : 2 * third])
    policy.wait_decided()
    assert worker.logged("Partition recovered.")[0]["replayed"] <= 200
    worker.kill()
    redis.client().flushall()

    worker = deployment.start(properties=QUICK)
    policy.feed(records[2 * third :])
    policy.wait_decided()
    assert worker.logged("Partition recovered.")[0]["replayed"] == 2 * third

    answers = policy.answers()
    assert answers == policy.replay(file)
    answers = list(map(json.loads, answers))
    assert {answer["type"] for answer in answers} == {"threshold", "progress", "decision"}
    assert f"{len(answers):,} answers and dead letters match" in policy.command("audit").stdout
