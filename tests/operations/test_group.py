"""The operator's commands read only offsets that no open transaction can change."""

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from streamfdr.adapters.kafka import group
from streamfdr.adapters.kafka.admin import Admin
from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import Committed


def test_an_open_transaction_is_waited_for_and_then_named(make_site, monkeypatch):
    site = make_site(partitions=2)
    site.move_offset(1, "first")
    site.move_offset(2, "other", partition=1)
    name = f"{site.group}.{site.name}"
    seen = group.Group(Admin(site.kafka.config(), timeout=3), name, site.input)

    member = Consumer(site.kafka.config() | {"group.id": name})
    producer = Producer(site.kafka.config() | {"transactional.id": name})
    producer.init_transactions(60)
    producer.begin_transaction()
    moved = [TopicPartition(site.input, 0, 5, "second")]
    producer.send_offsets_to_transaction(moved, member.consumer_group_metadata(), 60)

    assert seen.stable_offsets([1]) == {1: (2, "other")}
    with monkeypatch.context() as patch, pytest.raises(Unavailable, match="is still open"):
        patch.setattr(group, "_RETRY_SECONDS", 1)
        seen.stable_offsets()
    producer.commit_transaction(60)
    assert seen.stable_offsets() == {0: (5, "second"), 1: (2, "other")}


def test_offsets_cannot_be_set_while_a_worker_runs(site):
    seen = group.Group(site.admin, f"{site.group}.{site.name}", site.input)
    assert seen.members() == 0
    with site.working():
        site.catch_up()
        assert seen.may_commit()
        with pytest.raises(Unavailable, match="must have no members"):
            seen.commit({0: Committed(7, "by hand")})
        assert seen.members() == 1
    assert site.seals()[0].offset == 0
