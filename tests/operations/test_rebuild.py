"""`state rebuild` must find the very seal that was lost, or refuse."""

import json
import threading

import pytest
from confluent_kafka import Producer, murmur2
from msgspec.structs import replace

from streamfdr.adapters.redis import state_name
from tests.operations.site import tests


def by_id(event):
    return event["id"] if isinstance(event, dict) else "junk"


def crash_after(site, saved, unsaved, **where):
    """Leave Redis after `saved`, and the seals, which are returned, after `unsaved`."""
    site.send(saved, **where)
    site.work()
    site.send(unsaved, **where)
    site.work(save=False)
    return site.seals()


def test_a_renamed_group_resumes_after_the_last_answer(make_site):
    site = make_site(partitions=2, outputs=3)
    neighbour = make_site(output=site.output)
    neighbour.send(tests(0, 90))
    neighbour.work()
    lost = crash_after(
        site, tests(0, 30), [*tests(20, 40), b"junk", *tests(40, 60)], partition=-1, key=by_id
    )
    site.send(tests(60, 80), partition=-1, key=by_id)
    assert "has a valid seal already" in site.run("state", "rebuild")
    assert site.seals() == lost

    with site.working():
        site.catch_up()
        lost = site.seals()
        assert "1 running worker" in site.run("state", "rebuild", status=2)
        site.group = "renamed"
        assert f"'ops.{site.name}' has 1 running" in site.run("state", "rebuild", status=2)
    assert "(no_seal)" in site.run("check", status=1)
    site.run("state", "rebuild")
    assert site.seals() == lost
    site.send(tests(80, 90), partition=-1, key=by_id)
    site.work()
    assert sorted(a["id"] for a in site.answers()) == sorted(t["id"] for t in tests(0, 90))


def close(batch):
    return {"type": "close_batch", "batch": batch}


def start(id):
    return {"type": "start", "id": id}


def result(id, p_value):
    return {"type": "result", "id": id, "p_value": p_value}


@pytest.mark.parametrize(
    ("policy", "saved", "unsaved", "silent", "unread"),
    [
        ({}, tests(0, 5), [*tests(5, 9), b"junk"], tests(0, 2), tests(9, 12)),
        ({"emit": "discoveries"}, tests(0, 5), tests(5, 9), tests(9, 12), tests(12, 20)),
        (
            {"procedure": "batch-bh"},
            [*tests(0, 4, batch="a"), *tests(4, 8, batch="b"), close("b")],
            [*tests(8, 12, batch="c"), close("a")],
            tests(12, 14, batch="c"),
            [close("c")],
        ),
        (
            {"procedure": "saffron-async"},
            [start("a"), start("b"), start("c"), result("b", 1e-9)],
            [start("d"), {"type": "cancel", "id": "c"}, result("a", 0.7)],
            [start("d")],
            [result("d", 0.2)],
        ),
    ],
    ids=["duplicates", "discoveries", "batches", "async"],
)
def test_the_rebuilt_offset_is_that_of_the_next_record_that_produces_output(
    make_site, policy, saved, unsaved, silent, unread
):
    site = make_site(**policy)
    lost = crash_after(site, saved, unsaved + silent)[0]
    site.send(unread)
    site.move_offset(1)
    site.run("state", "rebuild")
    assert site.seals()[0] == lost
    site.work()
    site.run("audit")


def test_it_waits_for_a_neighbours_transaction_and_skips_aborted_answers(site):
    site.send(tests(0, 5))
    site.work()
    neighbour = Producer(site.kafka.config() | {"transactional.id": site.name})
    neighbour.init_transactions(30)
    neighbour.begin_transaction()
    neighbour.produce(site.output, json.dumps(site.answers()[0] | {"offset": 12}))
    neighbour.flush(30)
    site.send(tests(5, 10))
    site.work(save=False, readable=False)  # committed, but hidden behind the open transaction
    site.send(tests(10, 15))
    lost = site.seals()
    site.lose_offsets()
    (timer := threading.Timer(1.5, neighbour.abort_transaction, [30])).start()
    site.run("state", "rebuild")
    timer.join()
    assert site.seals() == lost


def test_the_rebuilt_offset_follows_the_tick_that_expired_a_test(make_site):
    site = make_site(procedure="saffron-async", expire_after="1m", fields={"time": "at"})
    at = ["2020-01-01T00:00:00Z", "2020-01-01T00:00:30Z", "2020-01-01T00:01:10Z"]
    saved = [start("a") | {"at": at[0]}, start("b") | {"at": at[1]}]
    lost = crash_after(site, saved, [{"type": "tick", "at": time} for time in at[1:]])
    assert [answer["type"] for answer in site.answers()] == ["threshold", "threshold", "expired"]
    site.lose_offsets()
    site.run("state", "rebuild")
    assert site.seals() == lost
    assert "Expired" in site.run("explain", "a")


def test_rebuild_works_with_redis_and_the_offsets_both_lost(make_site):
    site = make_site(start="latest")
    site.send(tests(0, 7))
    site.work()
    site.send(tests(7, 30))
    site.work()
    lost = site.seals()
    site.lose_offsets()
    site.lose_state(markers=True)
    assert "the output shows" in site.run("state", "rebuild", "--offset", 3, status=2)

    site.policy["alpha"] = 0.1
    assert "does not match" in site.run("state", "rebuild", status=2)
    del site.policy["alpha"]
    site.run("state", "rebuild")
    assert site.seals() == lost

    site.lose_offsets()
    site.lose_state()
    site.trim(site.input, before=12)
    assert "oldest left is 12" in site.run("state", "rebuild", status=2)
    site.trim(site.output, before=5)
    assert "where its epoch began" in site.run("state", "rebuild", status=2)
    assert site.seals() == {}


def test_rebuild_recovers_from_a_stale_seal_damaged_state_and_a_cluster_move(site):
    site.send(tests(0, 10))
    site.work()
    stale = site.seals()[0]
    site.send(tests(10, 20))
    site.work()
    lost, [key] = site.seals(), site.saved()

    site.move_offset(stale.offset, stale.encode())
    site.run("state", "rebuild")
    assert site.seals() == lost

    site.lose_offsets()
    site.redis.client().hset(state_name(key), "partition", "damaged")
    assert "from offset 0" in site.run("state", "rebuild")
    assert site.seals() == lost

    site.lose_offsets()
    site.store.replace(key._replace(cluster="old"), None, site.store.load(key).items())
    site.store.delete(key)
    site.policy |= {"epoch": 2, "alpha": 0.1}  # the worker begins it from the old epoch's seal
    assert "from offset 20" in site.run("state", "rebuild")
    assert site.seals() == lost


def test_a_copy_on_another_cluster_must_give_the_same_digest(site):
    site.send(tests(0, 10))
    site.work()
    lost, [key] = site.seals()[0], site.saved()
    site.store.replace(key._replace(cluster="old"), None, site.store.load(key).items())
    site.store.delete(key)
    site.recreate(site.input)
    site.send(tests(0, 15))
    site.run("state", "rebuild")
    assert site.seals()[0] == replace(lost, topic_id=site.admin.topic(site.input).id)

    site.store.delete(key)
    site.recreate(site.input)
    site.send(tests(1, 15))
    assert "does not match" in site.run("state", "rebuild", status=2)


def test_rebuild_refuses_only_if_retention_may_have_deleted_the_last_answers(make_site):
    site = make_site(outputs=2)
    homes = {murmur2(key, 2): key for key in (b"a", b"b", b"c", b"d", b"e")}
    lost = crash_after(site, tests(0, 10), tests(10, 20), key=lambda t: homes[int(t["id"][1:]) % 2])
    site.send(tests(20, 24), key=lambda _: homes[0])
    site.lose_offsets()
    site.trim(site.output, 0, before=9)
    site.run("state", "rebuild")
    assert site.seals() == lost

    # Now the last answers are gone, while earlier ones are left in the other partition.
    site.work(save=False)
    site.lose_offsets()
    site.trim(site.output, 0)
    assert "cannot be known" in site.run("state", "rebuild", status=2)
    assert site.seals() == {}

    site.recreate(site.output)
    assert "has never held any" in site.run("state", "rebuild", status=2)


def test_nothing_is_written_if_one_partition_cannot_be_rebuilt(make_site):
    site = make_site(partitions=2)
    crash_after(site, tests(0, 10), tests(10, 30), partition=-1, key=by_id)
    headers = [site.store.header(key) for key in site.saved()]
    last = [answer for answer in site.answers() if answer["partition"] == 1][-1]
    site.send([last | {"offset": 500}], topic=site.output)
    site.lose_offsets()
    assert "Partition 1: The output does not match" in site.run("state", "rebuild", status=2)
    assert site.seals() == {}
    assert [site.store.header(key) for key in site.saved()] == headers
    site.run("state", "rebuild", "--partition", 0)
    assert list(site.seals()) == [0]
    assert "no partition 2" in site.run("state", "rebuild", "--partition", 2, status=2)


def test_an_epoch_begins_on_a_recreated_topic(site):
    site.send([*tests(0, 10), b"junk"])
    site.work()
    assert "epoch: 2" in site.run("state", "rebuild", "--offset", "latest", status=2)
    site.recreate(site.input, 2)
    site.send([*tests(0, 10), b"junk"])
    assert "(log_changed)" in site.run("check", status=1)
    assert "--offset earliest" in site.run("state", "rebuild", status=2)
    assert "Redis shows" in site.run("state", "rebuild", "--offset", "earliest", status=2)
    assert "Redis shows" in site.run("state", "rebuild", "--offset", 0, "--partition", 1, status=2)

    site.policy["epoch"] = 2
    assert "from 0 to 0" in site.run("state", "rebuild", "--offset", 3, status=2)
    assert site.seals() == {}
    site.run("state", "rebuild", "--offset", 3, "--partition", 0)
    assert "Partition 0: has a valid seal" in site.run("state", "rebuild", "--offset", "earliest")
    assert {i: (s.first, s.shards) for i, s in site.seals().items()} == {0: (3, 2), 1: (0, 2)}
    site.work()
    assert [a["offset"] for a in site.answers() if a["epoch"] == 2] == list(range(3, 10))
    site.run("audit")
