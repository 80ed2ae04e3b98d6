"""Metrics count committed work only, and are removed with their partition."""

import pytest

import streamfdr
from streamfdr.engine.stream_warnings import CHECKS
from streamfdr.recovery.ports import CommitFailed
from streamfdr.worker.metrics import METRICS, ScrapeTime
from tests.worker.rig import fail, policy


def readings(rig, worker, index=0):
    now = ScrapeTime(rig.clock.monotonic(), rig.clock.time())
    stats = worker.stats()[index]
    return {metric.name.removeprefix("streamfdr_"): metric.read(stats, now) for metric in METRICS}


def send_a_mixture(rig):
    rig.send_tests(6)
    rig.send({"id": 1, "p_value": 0.7}, b"{")


def counts(found):
    letters = {reason: n for reason, n in found["dead_letters_total"].items() if n}
    names = ("tests_total", "discoveries_total", "duplicates_total")
    return *(found[name] for name in names), letters, sum(found["p_values"].counts)


def test_aborted_work_is_not_counted_and_its_wealth_is_never_shown(rig):
    worker = rig.start()
    before = readings(rig, worker)
    fail(rig.transports[worker], "commit", CommitFailed("outage", "No"), times=None)
    send_a_mixture(rig)
    for _ in range(30):
        rig.run(0.25)
        found = readings(rig, worker)
        assert counts(found) == (0, 0, 0, {}, 0)
        assert found["wealth"] == before["wealth"]
    assert found["consumer_lag"] == 8

    del rig.transports[worker].commit
    rig.run()
    found = readings(rig, worker)
    assert counts(found) == (6, 2, 1, {"malformed": 1}, 6)
    assert found["wealth"] == rig.answers()[-1]["wealth"]
    assert found["consumer_lag"] == 0
    assert sum(found["commit_seconds"].counts) == 1


def test_replayed_work_is_not_counted_again(rig):
    rig.crashed()
    found = readings(rig, rig.start())
    assert counts(found) == (0, 0, 0, {}, 0)
    assert found["wealth"] == rig.answers()[-1]["wealth"]


def test_the_next_threshold_is_the_one_that_the_next_test_gets(rig):
    rig.send_tests(5)
    predicted = readings(rig, rig.start())["next_threshold"]
    rig.send_tests(1)
    rig.run()
    assert rig.answers()[-1]["threshold"] == predicted


def test_a_revoked_partitions_metrics_are_removed(rig):
    rig.add_partition()
    rig.send_tests(5, to=1)
    first, second = rig.start(), rig.start()
    assert list(first.stats()) == [0]
    assert list(second.stats()) == [1]
    rig.stop(second)
    rig.run()
    assert second.stats() == {}
    assert readings(rig, first, 1)["tests_total"] == 0


def test_the_states_lag_and_age_grow_while_redis_is_down(rig):
    worker = rig.start()
    rig.store.down = True
    rig.send_tests(5)
    rig.run(30)
    found = readings(rig, worker)
    assert found["state_lag"] == 5
    assert found["state_age_seconds"] == pytest.approx(30, abs=1)
    rig.store.down = False
    rig.run(30)  # idle all the while
    found = readings(rig, worker)
    assert found["state_lag"] == 0
    assert found["state_age_seconds"] <= 1


def test_a_held_partition_shows_its_reason_and_its_growing_lag(rig):
    rig.crashed()
    worker = rig.start(policy(alpha=0.1))
    rig.send_tests(7)
    rig.run()
    found = readings(rig, worker)
    assert found["partition_held"] == {"settings_changed": 1}
    assert found["consumer_lag"] == 7
    assert found["wealth"] is found["state_age_seconds"] is None


def test_delays_and_the_oldest_open_test_are_timed_from_the_records(rig):
    rig.send(*({"type": "start", "id": i} for i in range(100)))
    rig.clock.now += 100
    found = readings(rig, rig.start(policy("saffron-async")))
    delays = found["decision_delay_seconds"]
    assert sum(delays.counts) == 100
    assert delays.sum == pytest.approx(100 * 100, rel=0.02)
    assert found["open_tests"] == 100
    assert found["open_test_age_seconds"] == 108


def test_suspect_p_values_are_counted_and_are_logged_once_for_each_load(rig, caplog):
    steady = policy("steady", params={"tau": 0.5})
    worker = rig.start(steady)
    rig.send(*[{"p_value": 1}] * 60)
    rig.run()
    expected = dict.fromkeys(CHECKS, 0) | {"many_ones": 2}
    assert readings(rig, worker)["p_value_warnings_total"] == expected
    assert caplog.text.count("Many p-values equal 1") == 1

    rig.kill(worker)
    rig.store.empty()  # so that the next worker meets the same p-values while it recovers
    worker = rig.start(steady)
    assert readings(rig, worker)["p_value_warnings_total"]["many_ones"] == 0
    rig.send(*[{"p_value": 1}] * 30)
    rig.run()
    assert readings(rig, worker)["p_value_warnings_total"]["many_ones"] == 1
    assert caplog.text.count("Many p-values equal 1") == 2


def test_the_bound_on_false_discoveries_covers_the_epoch_across_a_restart(rig):
    ps, rule = [0.0, 0.9] * 100, streamfdr.procedure("tandem")
    spent = rule.test_many(ps).threshold[1::2].sum() / 0.5
    rig.send(*({"p_value": p} for p in ps))
    rig.stop(rig.start(policy("tandem")))
    found = readings(rig, rig.start(policy("tandem")))
    assert found["epoch_discoveries"] == 100
    assert found["epoch_spent"] == pytest.approx(spent)
    assert 15 < found["false_discovery_bound"] == rule.false_discovery_bound < 100


@pytest.mark.parametrize(
    "unproved",
    [policy("saffron-async"), policy("tandem", family="key"), policy("tandem", forget_after=1000)],
)
def test_the_bound_is_absent_where_it_is_not_proved(rig, unproved):
    found = readings(rig, rig.start(unproved))
    assert found["wealth"] is not None
    assert found["false_discovery_bound"] is None
    assert found["epoch_spent"] is None
