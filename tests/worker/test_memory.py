"""A worker and `replay` near their memory limit."""

import pytest
from click.testing import CliRunner

from streamfdr.cli import main
from streamfdr.config.settings import FamilyField
from streamfdr.pipeline.memory_guard import MemoryUse
from streamfdr.replay import run
from tests.worker.rig import held, policy

BY_TEAM = policy(family=FamilyField("team"))


class Memory:
    percent = 50

    def __call__(self):
        return MemoryUse(self.percent * 2**20, 100 * 2**20, "the test")


def send(rig, teams, to=0):
    rig.send(*({"p_value": 0.001, "team": f"team-{team}"} for team in teams), to=to)


def test_only_the_partition_that_grows_is_held_and_no_decision_changes(rig, caplog):
    rig.add_partition()
    memory = Memory()
    worker = rig.start(BY_TEAM, memory=memory)
    for _ in range(2):
        send(rig, [0], to=1)
        rig.run(1)
    memory.percent = 85
    send(rig, range(3000))
    send(rig, [0] * 3000, to=1)
    rig.run(2)
    for _ in range(60):  # no retry lets it grow further
        rig.run(0.25)
        assert held(worker) == {0: "low_memory"}
    assert rig.seal().offset == 1000
    assert rig.saved() == 1000
    assert len(rig.answers(1)) == 3002
    assert "1,000 families and 0 open tests, and the process has used over 80%" in caplog.text

    memory.percent = 50
    rig.run(15)
    assert held(worker) == {}
    assert rig.answers() == rig.uninterrupted(BY_TEAM, shards=2)


def test_a_lag_that_keeps_growing_is_held(rig, caplog):
    memory = Memory()
    memory.percent = 85
    worker = rig.start(policy("saffron-lag"), memory=memory)
    rig.send(*({"p_value": 0.5, "lag": lag} for lag in range(3000)))
    rig.run(1)
    assert held(worker) == {0: "low_memory"}
    assert "1,000 tests inside their lags" in caplog.text


def test_closer_to_the_limit_any_partition_is_held(rig):
    memory = Memory()
    worker = rig.start(memory=memory)
    memory.percent = 95
    rig.send_tests(5)
    rig.run(1)
    assert held(worker) == {0: "low_memory"}
    assert rig.answers() == []


def test_state_that_does_not_fit_is_not_loaded_and_not_lost(rig, caplog):
    send(rig, range(3000))
    rig.stop(rig.start(BY_TEAM))
    memory = Memory()
    memory.percent = 95
    worker = rig.start(BY_TEAM, memory=memory)
    assert held(worker) == {0: "low_memory"}
    assert "state is being loaded" in caplog.text
    assert rig.saved() == 3000


@pytest.fixture
def replay(tmp_path):
    path = tmp_path / "tests.csv"
    path.write_text("p_value,team\n" + "".join(f"0.5,t{i}\n" for i in range(3000)))
    words = ["replay", str(path), "--procedure", "saffron", "--family", "field:team"]
    return lambda: CliRunner().invoke(main, words)


def test_replay_stops_with_the_line_and_the_remedy(replay, monkeypatch):
    monkeypatch.setattr(Memory, "percent", 85)
    monkeypatch.setattr(run, "ProcessMemory", Memory)
    done = replay()
    assert done.exit_code == 2
    assert "Stopped at line 1002. The partition has 1,000 families" in done.stderr
    assert "100 MiB of memory that the test allows. Give it more" in done.stderr


def test_a_failed_allocation_ends_a_command_with_a_message(replay, monkeypatch):
    monkeypatch.setattr(run, "ProcessMemory", lambda: bytes(2**60))
    done = replay()
    assert done.exit_code == 2
    assert "ran out of memory" in done.stderr
