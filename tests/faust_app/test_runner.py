"""The part of the agent that needs no Faust, on an embedded store."""

import json

import pytest

from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.kafka.output_tail import OutputTail
from streamfdr.config.load import from_mapping
from streamfdr.faust_app.runner import PolicyRunner
from streamfdr.recovery.ports import Bounds, StateKey, Topic
from tests.engine.driving import records

ROWS = [(i, b'{"id": %d, "p_value": 0.5}' % i, None, None, 0) for i in range(3)]


class Cluster:
    """Stands in for `Admin`. The runner is handed every record, so it reads none itself."""

    clients = None

    def __init__(self, ends):
        self.ends, self.store, self.answers = ends, EmbeddedStore(), []

    def committed(self, group, topic):
        return {}

    def topic(self, name):
        return Topic("id", len(self.ends))

    def bounds(self, topic, partition):
        return Bounds(0, self.ends[partition])

    def stable_end(self, topic, partition):
        return 0

    def write(self, index, result):
        self.answers += map(json.loads, result.outputs.values)

    def runner(self, write=None, **settings):
        given = {"input": "in", "output": "out", "procedure": "saffron", **settings}
        policy = from_mapping({"policies": {"p": given}}).policies["p"]
        key = StateKey("p", 0, "cluster", "app", policy.epoch)
        runner = PolicyRunner(policy, self, self.store, key, 3600, write or self.write, None)
        runner.assign(range(len(self.ends)))
        return runner


def test_state_is_not_saved_past_a_write_that_failed_in_an_unforeseen_way():
    def fail(index, result):
        raise RuntimeError("the producer has stopped")

    cluster = Cluster([3])
    runner = cluster.runner(fail)
    with pytest.raises(RuntimeError):
        runner.poll_once({0: ROWS})
    runner.assign(())  # as Faust does on its way down

    cluster.runner().poll_once({0: ROWS})
    assert [answer["id"] for answer in cluster.answers] == [0, 1, 2]


def test_answers_in_the_output_hold_a_partition_that_has_no_offset_and_no_state(monkeypatch):
    cluster = Cluster([3])
    cluster.runner().poll_once({0: ROWS})
    written = records([json.dumps(answer).encode() for answer in cluster.answers])
    monkeypatch.setattr(OutputTail, "_newest", lambda _: [written])
    cluster.store = EmbeddedStore()
    (held := cluster.runner()).poll_once({0: ROWS})
    assert (held.stats()[0].held, len(cluster.answers)) == ("no_seal", 3)


def test_start_latest_skips_nothing_on_a_partition_that_waited_for_a_new_epoch():
    cluster = Cluster([0])
    cluster.runner(start="latest").poll_once({})
    cluster.ends.append(3)
    (held := cluster.runner(start="latest")).poll_once({1: ROWS})
    assert held.stats()[1].held == "beyond_shards"

    cluster.runner(start="latest", epoch=2).poll_once({1: ROWS})
    assert [answer["id"] for answer in cluster.answers] == [0, 1, 2]


def test_an_open_test_holds_a_new_epoch_until_the_config_says_to_cancel_it():
    cluster, rule = Cluster([1]), {"procedure": "saffron-async"}
    old = cluster.runner(**rule)
    old.poll_once({0: [(0, b'{"type": "start", "id": "a"}', None, None, 0)]})
    old.assign(())
    (silent := cluster.runner(**rule, epoch=2)).poll_once({})
    assert silent.stats()[0].held == "open_tests"
    assert [answer["type"] for answer in cluster.answers] == ["threshold"]

    cluster.runner(**rule, epoch=2, carry_from="none").poll_once({})
    assert [answer["type"] for answer in cluster.answers] == ["threshold", "cancelled"]


@pytest.mark.parametrize(("change", "epoch"), [({}, 2), ({"alpha": 0.1}, 1)])
def test_an_open_test_is_carried_into_a_new_epoch(change, epoch):
    cluster, rule = Cluster([2]), {"procedure": "saffron-async"}
    old = cluster.runner(**rule)
    old.poll_once({0: [(0, b'{"type": "start", "id": "a"}', None, None, 0)]})
    old.assign(())
    refused = cluster.runner(epoch=2, carry_from=1)
    refused.poll_once({})
    assert refused.stats()[0].held == "cannot_carry"

    result = b'{"type": "result", "id": "a", "p_value": 0}'
    cluster.runner(**rule | change, epoch=2, carry_from=1).poll_once(
        {0: [(1, result, None, None, 0)]}
    )
    started, decided = cluster.answers
    assert (decided["epoch"], decided["discovery"]) == (epoch, True)
    assert decided["threshold"] == started["threshold"]
