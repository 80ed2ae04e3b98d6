"""A worker's transactions and metrics count tests, however few records hold them."""

import pytest

from streamfdr.config.settings import Limits
from streamfdr.recovery.ports import CommitFailed
from streamfdr.worker import loop
from tests.worker.rig import Rig, fail, held, policy


def send_bundles(rig, count, to=0):
    rig.send(*[{"type": "tests", "p_value": [0.5] * 3999 + [7]}] * count, to=to)


def test_a_poll_with_too_many_tests_is_committed_in_parts(monkeypatch):
    monkeypatch.setattr(loop, "TRANSACTION_LOAD", 8000)
    rig, sizes = Rig(partitions=2), []
    worker = rig.start()

    def note_size(transaction, _):
        sizes.append(sum(len(result.values) for result in transaction.results.values()))

    fail(rig.transports[worker], "commit", None, when=note_size)
    send_bundles(rig, 5)
    send_bundles(rig, 2, to=1)
    worker.poll_once()
    assert sizes == [7998, 7998, 7998, 3999]
    assert (rig.seal(0).offset, rig.seal(1).offset) == (5, 2)
    assert rig.answers() == rig.uninterrupted(shards=2)
    stats = worker.stats()[0]
    assert (stats.tests, stats.dead_letters["invalid_value"]) == (5 * 3999, 5)


@pytest.mark.parametrize("after", [False, True])
def test_the_rest_of_a_poll_waits_for_recovery_if_a_part_fails(monkeypatch, after):
    monkeypatch.setattr(loop, "TRANSACTION_LOAD", 1000)
    rig = Rig()
    worker = rig.start()

    def is_second(transaction, _):
        return transaction.offsets[0].offset == 2

    failed = fail(rig.transports[worker], "commit", CommitFailed("outage", ""), is_second, 1, after)
    send_bundles(rig, 4)
    rig.run()
    assert failed
    assert rig.answers() == rig.uninterrupted()
    assert len(rig.read("dead")) == 4


def test_a_bundle_over_a_limit_holds_its_partition_until_the_limit_is_raised():
    def limited(tests):
        return policy("batch-bh", limits=Limits(batched_tests=tests))

    rig = Rig()
    rig.send({"type": "tests", "p_value": [0.1, 0.2, 0.3], "batch": 1, "close_batch": True})
    worker = rig.start(limited(2))
    assert (held(worker), rig.seal().offset, rig.seal().open) == ({0: "over_limit"}, 0, 0)
    rig.stop(worker)
    rig.start(limited(3))
    assert [answer["index"] for answer in rig.answers()] == [[0, 1, 2]]
