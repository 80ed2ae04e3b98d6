"""The guards that keep the cluster from changing the machine, tried on folders of our own."""

import pytest

from tests.cluster import machine


@pytest.fixture(autouse=True)
def stand_in(tmp_path, monkeypatch):
    (tmp_path / "sys" / "vm").mkdir(parents=True)
    (tmp_path / "sys" / "vm" / "overcommit_memory").write_text("0")
    monkeypatch.setattr(machine, "SYSCTLS", tmp_path / "sys")
    monkeypatch.setattr(machine, "WATCHED", [str(tmp_path)])
    monkeypatch.setattr(machine, "_run", lambda *command: pytest.fail(f"It ran {command}."))


def test_nothing_is_mounted_in_the_machines_own_namespaces(tmp_path):
    for outer in machine.namespaces(), []:
        with pytest.raises(RuntimeError, match="its own namespaces"):
            machine.furnish(tmp_path, outer)


def test_no_kubelet_starts_where_it_could_set_a_sysctl():
    with pytest.raises(RuntimeError, match="must not start"):
        machine.require_read_only_sysctls()


def test_a_changed_setting_and_a_file_left_behind_are_noticed(tmp_path):
    before = machine.survey()
    (setting := tmp_path / "sys" / "vm" / "overcommit_memory").write_text("1")
    (left := tmp_path / "cni").mkdir()
    assert {str(setting), str(left)} <= set(machine.changes_since(before))
