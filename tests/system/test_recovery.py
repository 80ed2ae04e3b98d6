"""After an operator's or broker's fault, decisions are right or a hold names the remedy."""

import json

from confluent_kafka import ConsumerGroupTopicPartitions, Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.system import streams
from tests.system.deployment import QUICK
from tests.system.flow import Flow
from tests.system.verifier import Epoch, Verdict, judge, verify


def decide(policy, count=200):
    streams.send(policy, count)
    policy.wait_decided()


def members(policy):
    asked = policy.kafka.admin.describe_consumer_groups([policy.group])
    return asked[policy.group].result(60).members


def first_offsets(policy, epoch):
    answers = [json.loads(answer) for answer in reversed(policy.answers())]
    return {x["partition"]: x["offset"] for x in answers if x["epoch"] == epoch}


def test_records_deleted_past_the_saved_offset_hold_until_state_is_imported(
    deployment, kafka, redis, tmp_path
):
    policy = deployment.policy()
    worker = deployment.start()
    decide(policy)
    worker.wait_saved()
    redis.client().save()
    decide(policy)
    assert worker.stop() == 0
    policy.command("state", "export", export := tmp_path / "export")
    redis.restart()  # it is back at offset 200
    streams.send(policy)
    records = kafka.read(policy.input)
    kafka.delete_records(policy.input, before=300)

    worker = deployment.start()
    assert "streamfdr state import" in worker.wait_held("past_retention")
    assert verify(policy, records=records) == Verdict(right=400, lost=200)
    policy.command("state", "import", export)
    policy.wait_decided()
    assert verify(policy, records=records) == Verdict(right=600)


def test_records_deleted_before_they_were_decided_hold_until_a_new_epoch(deployment, kafka):
    policy = deployment.policy()
    worker = deployment.start()
    decide(policy)
    decided = kafka.read(policy.input)
    assert worker.stop() == 0
    streams.send(policy)
    kafka.delete_records(policy.input, before=250)

    worker = deployment.start()
    message = worker.wait_held("past_retention")
    assert "200 to 249" in message
    assert "Raise `epoch`" in message
    assert worker.stop() == 0
    policy.settings["epoch"] = 2
    deployment.start()
    policy.wait_decided()
    left = decided + kafka.read(policy.input)
    assert verify(policy, {1: Epoch(), 2: Epoch()}, left) == Verdict(right=350)
    assert first_offsets(policy, 2) == {0: 250}


def test_an_input_that_ends_in_an_aborted_transaction_is_recovered(deployment, kafka):
    deployment.settings["save_interval"] = "1h"
    policy = deployment.policy()
    worker = deployment.start(properties=QUICK)
    producer = Producer(kafka.config() | {"transactional.id": policy.input})
    producer.init_transactions(60)
    for end in (producer.commit_transaction, producer.abort_transaction) * 2:
        producer.begin_transaction()
        for event in streams.events(100):
            producer.produce(policy.input, event)
        assert producer.flush(60) == 0
        end(60)
    deployment.wait_until(lambda: policy.ends(policy.input) == {0: 404}, "the last marker")
    policy.wait_decided()
    worker.kill()

    # No record lies at the committed offset, or just before it, to end this replay.
    worker = deployment.start()
    assert worker.wait_logged("Partition recovered.")[0]["replayed"] == 404
    records = kafka.read(policy.input)
    kafka.delete_records(policy.input, before=404)
    assert worker.stop() == 0
    deployment.start()
    decide(policy)
    assert verify(policy, records=records + kafka.read(policy.input)) == Verdict(right=400)


def test_a_redis_pause_beyond_the_poll_interval_loses_nothing(deployment, redis, tmp_path):
    """The worker is told to wait for Redis, and so drops out of its group."""
    policy = deployment.policy(partitions=2)
    worker = deployment.start(
        "--redis",
        f"{redis.url}?socket_timeout=200",
        properties=QUICK | {"max.poll.interval.ms": 4000},
    )
    worker.wait_logged("Started.")
    with Flow(policy, tmp_path / "events.jsonl", rate=500) as flow:
        worker.wait_until(lambda: worker.deciding() == {0, 1}, "it was deciding")
        redis.pause()
        worker.wait_until(lambda: not members(policy), "it had left the group")
        redis.resume()
        flow.wait_sent(flow.sent + 200)
    policy.wait_decided()
    assert worker.logged("Partition given up.")
    assert verify(policy) == Verdict(right=flow.sent - flow.duplicates)


def test_while_redis_is_down_deciding_goes_on_and_recovery_waits(deployment, redis):
    policy = deployment.policy(partitions=2)
    workers = [deployment.start(), deployment.start()]
    deployment.wait_until(
        lambda: [len(w.metric("streamfdr_wealth")) for w in workers] == [1, 1], "an even split"
    )
    redis.pause()
    decide(policy)
    leaving, staying = workers
    staying.wait_until(lambda: staying.total("streamfdr_state_lag") == 200, "it showed the lag")
    assert leaving.stop() == 0
    streams.send(policy)
    assert str(redis.port) in staying.wait_logged("Recovery is waiting.")[0]["message"]
    assert [staying.get(probe)[0] for probe in ("/healthz", "/readyz")] == [200, 200]
    redis.resume()
    policy.wait_decided()
    assert verify(policy) == Verdict(right=800)


def test_offsets_reset_by_hand_hold_until_a_rebuild(deployment, kafka):
    deployment.settings["save_interval"] = "1h"  # so Redis is behind the answers
    policy = deployment.policy(partitions=2)
    worker = deployment.start(properties=QUICK)
    decide(policy)
    worker.kill()
    deployment.wait_until(lambda: not members(policy), "the group to be empty")
    streams.send(policy)
    back_and_forth = [TopicPartition(policy.input, 0, 50), TopicPartition(policy.input, 1, 300)]
    moved = ConsumerGroupTopicPartitions(policy.group, back_and_forth)
    kafka.admin.alter_consumer_group_offsets([moved])[policy.group].result(60)

    worker = deployment.start()
    assert "streamfdr state rebuild" in worker.wait_held("no_seal", [0, 1])
    assert worker.stop() == 0
    assert verify(policy) == Verdict(right=400, lost=400)
    policy.command("state", "rebuild")
    deployment.start()
    policy.wait_decided()
    assert verify(policy) == Verdict(right=800)


def test_alpha_changed_without_an_epoch_holds_until_it_is_set_back(deployment):
    policy = deployment.policy()
    worker = deployment.start()
    decide(policy)
    assert worker.stop() == 0
    streams.send(policy)

    policy.settings["alpha"] = 0.1
    worker = deployment.start()
    message = worker.wait_policy_held("settings_changed")
    assert "alpha" in message
    assert "To go on as before, set `alpha: 0.05`" in message
    worker.wait_until(lambda: worker.total("streamfdr_consumer_lag") == 200, "it showed the lag")
    assert worker.held(reason="settings_changed") == {0}
    assert [worker.get(probe)[0] for probe in ("/healthz", "/readyz")] == [200, 503]
    assert worker.stop() == 0

    policy.settings["alpha"] = 0.05
    deployment.start()
    policy.wait_decided()
    assert verify(policy) == Verdict(right=400)


def test_a_rolling_change_of_epoch_and_its_rollback(deployment, tmp_path):
    policy = deployment.policy(partitions=4)
    everything = {0, 1, 2, 3}

    def roll(old, **settings):
        policy.settings.update(settings)
        new = deployment.start()
        new.wait_until(new.deciding, "it was deciding beside the old worker")
        assert old.stop() == 0
        new.wait_until(lambda: new.deciding() == everything, "it had every partition")
        return new

    first = deployment.start()
    with Flow(policy, tmp_path / "events.jsonl", rate=200) as flow:
        first.wait_until(lambda: first.deciding() == everything, "it was deciding")
        second = roll(first, epoch=2, alpha=0.1)

        policy.settings.update(epoch=1, alpha=0.05)  # the old config as it was
        stale = deployment.start()
        assert "`epoch: 3`" in stale.wait_policy_held("newer_epoch")
        assert stale.get("/readyz")[0] == 503
        assert second.deciding() == everything
        roll(second, epoch=3)
    policy.wait_decided()

    verdict = verify(policy, {1: Epoch(0.05, 4), 2: Epoch(0.1, 4), 3: Epoch(0.05, 4)})
    assert verdict == Verdict(right=verdict.right)
    assert verdict.right >= flow.sent - flow.duplicates  # a new epoch knows no earlier ids
    assert all(first_offsets(policy, epoch).keys() == everything for epoch in (1, 2, 3))


def test_added_partitions_are_held_unless_there_are_spare_shards(deployment, kafka):
    tight = deployment.policy("tight", partitions=2)
    roomy = deployment.policy("roomy", input=tight.input, shards=4)
    keyed = deployment.policy("keyed", input=tight.input, family="key")
    worker = deployment.start()

    def send():
        producer = Producer(kafka.config() | {"enable.idempotence": True})
        for index in tight.ends(tight.input):
            for event in streams.events(100):
                producer.produce(tight.input, event, f"key-{index}", index)
        assert producer.flush(60) == 0

    send()
    for policy in (tight, roomy, keyed):
        policy.wait_decided()
    kafka.admin.create_partitions([NewPartitions(tight.input, 3)])[tight.input].result(60)
    assert "Raise `epoch`" in worker.wait_held("beyond_shards", [2])
    assert "Raise `epoch`" in worker.wait_held("partitions_changed", [0, 1, 2])
    send()
    roomy.wait_decided()
    tight.wait_decided([0, 1])
    assert verify(roomy, {1: Epoch(shards=4)}) == Verdict(right=500)
    assert verify(tight, {1: Epoch(shards=2)}) == Verdict(right=400, lost=100)
    assert verify(keyed, {1: Epoch()}) == Verdict(right=200, lost=300)

    assert worker.stop() == 0
    tight.settings["epoch"] = keyed.settings["epoch"] = 2
    deployment.start()
    send()
    for policy in (tight, keyed):
        policy.wait_decided()
    assert verify(tight, {1: Epoch(shards=2), 2: Epoch(shards=3)}) == Verdict(right=800)
    # With one key in each partition, a partition is a family with a whole procedure.
    assert verify(keyed, {1: Epoch(), 2: Epoch()}) == Verdict(right=800)


def test_a_recreated_topic_holds_until_a_rebuild(deployment, kafka):
    policy = deployment.policy()
    worker = deployment.start()
    decide(policy)
    kafka.admin.delete_topics([policy.input])[policy.input].result(60)
    deployment.wait_until(
        lambda: policy.input not in kafka.admin.list_topics(timeout=60).topics, "it to be gone"
    )
    kafka.create_topic(name=policy.input)
    streams.send(policy, 300)  # past the old offset, where a careless reader would go on

    assert "state rebuild --offset earliest" in worker.wait_held("log_changed")
    assert worker.stop() == 0
    policy.settings["epoch"] = 2
    policy.command("state", "rebuild", "--offset", "earliest")
    deployment.start()
    policy.wait_decided()
    since = kafka.read(policy.output)[200:]
    assert judge(kafka.read(policy.input), since, [], {2: Epoch()}) == Verdict(right=300)
