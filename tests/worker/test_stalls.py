"""A partition that is not being decided never looks like an idle one."""

import pytest

from streamfdr.errors import Unavailable
from streamfdr.recovery.ports import CommitFailed, PollResult
from streamfdr.worker.metrics import METRICS, ScrapeTime
from tests.worker.rig import Rig, fail


def reading(rig, worker, name):
    [metric] = [each for each in METRICS if each.name == f"streamfdr_{name}"]
    return metric.read(worker.stats()[0], ScrapeTime(rig.clock.monotonic(), rig.clock.time()))


def test_an_idle_partition_is_not_stalled():
    rig = Rig()
    worker = rig.start()
    for _ in range(100):
        rig.run(1)
        assert reading(rig, worker, "stalled_seconds") <= 21
        assert reading(rig, worker, "consumer_lag") == 0


@pytest.mark.parametrize(("answers", "lag"), [(True, 7), (False, None)])
def test_fetches_that_fail_in_silence_show(answers, lag, caplog):
    rig = Rig()
    worker = rig.start()
    transport = rig.transports[worker]
    faults = {"poll": lambda _: PollResult({}, None), "last_seen_end": lambda _: 0}
    vars(transport).update(faults if answers else faults | {"ends": lambda _: {}})
    rig.send_tests(7)
    rig.run(60)
    assert reading(rig, worker, "stalled_seconds") >= 60
    assert reading(rig, worker, "consumer_lag") == lag
    assert caplog.text.count("leader does not answer") == (not answers)

    del transport.poll
    rig.run(1)
    assert reading(rig, worker, "stalled_seconds") < 1
    assert reading(rig, worker, "consumer_lag") == 0


def test_recovering_after_each_failed_commit_is_no_progress():
    rig = Rig()
    worker = rig.start()
    fail(rig.transports[worker], "commit", CommitFailed("outage", "No reply"), times=10**6)
    rig.send_tests(7)
    rig.run(60)
    assert reading(rig, worker, "stalled_seconds") >= 60


def test_a_worker_that_lost_its_partitions_is_out_of_its_group_until_it_rejoins():
    rig = Rig(partitions=2)
    worker = rig.start()
    rig.start()
    assert worker.joined  # though a partition was revoked
    worker.lost(list(worker.assignment))
    assert not worker.joined
    worker.assigned([])
    assert worker.joined


@pytest.mark.parametrize("session_timeout", [10, 45, 120])
def test_a_member_with_no_partitions_is_out_of_its_group_in_a_long_outage(session_timeout):
    rig = Rig()
    rig.start()
    idle = rig.start(session_timeout=session_timeout)
    assert not idle.assignment
    fail(rig.transports[idle], "topic", Unavailable("Kafka is down."), times=10**6)
    rig.run(session_timeout - 5)
    assert idle.joined
    rig.run(10)
    assert not idle.joined
    del rig.transports[idle].topic
    rig.run(3)
    assert idle.joined
