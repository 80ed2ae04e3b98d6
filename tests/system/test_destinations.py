"""The output and dead-letter topics are deleted or recreated under a running worker."""

import json

from tests.servers import wait_until


def delete(kafka, topic):
    kafka.admin.delete_topics([topic])[topic].result(60)
    wait_until(lambda: topic not in kafka.admin.list_topics(timeout=10).topics, "its deletion")


def test_a_missing_topic_is_named_and_a_recreated_one_needs_no_restart(deployment, kafka):
    policy = deployment.policy(partitions=2)

    def send(name, to):
        kafka.produce(policy.input, [json.dumps({"id": name, "p_value": 0.5})], partition=to)

    # No transaction can time out, so the worker has to notice each change by itself.
    worker = deployment.start(properties={"transaction.timeout.ms": 600_000})
    kafka.produce(policy.input, [b"junk"])
    send("before", to=1)
    policy.wait_decided()

    delete(kafka, policy.dead_letter)
    kafka.produce(policy.input, [b"more junk"])
    assert f"{policy.dead_letter!r} does not exist" in worker.wait_held("refused", [0])
    send("meanwhile", to=1)
    deployment.wait_until(lambda: len(policy.answers()) == 2, "the healthy partition to be decided")
    assert [json.loads(answer)["id"] for answer in policy.answers()] == ["before", "meanwhile"]

    kafka.create_topic(name=policy.dead_letter)
    delete(kafka, policy.output)
    kafka.create_topic(1, name=policy.output)
    send("after", to=1)
    policy.wait_decided()
    assert [json.loads(answer)["id"] for answer in policy.answers()] == ["after"]
    assert [message.value() for message in kafka.read(policy.dead_letter)] == [b"more junk"]
