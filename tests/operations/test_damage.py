"""A byte that changes on the broker's disk is detected, and its record is not skipped."""

import json

import pytest
from confluent_kafka import Producer

from tests.servers import wait_until
from tests.servers.kafka import QUIET


@pytest.fixture(params=["none", "gzip"])
def flip(request, site):
    """Send four batches of one test. Each call flips a bit near the end of the second."""
    producer = Producer(site.kafka.config() | {"compression.type": request.param}, logger=QUIET)
    segment, ends = site.kafka.folder / "data" / f"{site.input}-0" / f"{0:020}.log", []
    for number in range(4):
        producer.produce(site.input, json.dumps({"id": f"{number}" * 200, "p_value": 0.9000001}))
        assert producer.flush(60) == 0
        ends.append(segment.stat().st_size)

    def flip():
        with segment.open("r+b") as file:
            file.seek(place := ends[1] - len(b"9000001}\0"))  # uncompressed, the 9 becomes an 8
            [byte] = file.read(1)
            file.seek(place)
            file.write(bytes([byte ^ 1]))

    return flip


def wait_held(worker):
    wait_until(lambda: [s.held for s in worker.stats().values()] == ["unreadable"], "the hold")


def offsets(site):
    return [(answer["epoch"], answer["offset"]) for answer in site.answers()]


def test_a_partition_is_held_at_a_damaged_record_until_it_is_repaired(site, flip):
    flip()
    with site.working() as worker:
        wait_held(worker)
        assert site.seals()[0].offset == 1
        assert "from offset 1 are damaged" in site.run("check", status=1)
        flip()
        site.catch_up()
        wait_until(lambda: worker.stats()[0].held is None, "the hold to end")
    assert offsets(site) == [(1, 0), (1, 1), (1, 2), (1, 3)]
    assert {answer["p_value"] for answer in site.answers()} == {0.9000001}


def test_a_new_epoch_can_begin_past_the_damage(site, flip):
    flip()
    with site.working() as worker:
        wait_held(worker)
    site.policy["epoch"] = 2
    site.run("state", "rebuild", "--partition", 0, "--offset", 2)
    site.work()
    assert offsets(site) == [(1, 0), (2, 2), (2, 3)]


def test_damage_to_what_was_decided_stops_a_replay_and_an_audit(site, flip):
    site.work()
    flip()
    assert "from offset 1 are damaged" in site.run("audit", status=2)
    site.lose_state()
    with site.working() as worker:
        wait_held(worker)
