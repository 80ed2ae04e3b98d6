"""A worker joins a group only if its config could run there, and holds no other policy back."""

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.group import Group
from tests.system import streams
from tests.system.verifier import Verdict, verify


def members(policy):
    return Group(Admin(policy.kafka.config()), policy.group, policy.input).members()


def probes(worker):
    return [worker.get(probe)[0] for probe in ("/healthz", "/readyz")]


def wait_ready(worker):
    worker.wait_until(lambda: probes(worker) == [200, 200], "it was ready")


def test_a_bad_config_stops_a_roll_unless_the_old_workers_have_it_too(deployment):
    edited, other = deployment.policy("edited"), deployment.policy("other")
    old = deployment.start()
    edited.wait_decided()
    other.wait_decided()

    edited.settings["alpha"] = 0.1
    other.settings["epoch"] = 2
    new = deployment.start()
    assert "alpha" in new.wait_policy_held("settings_changed", "edited")
    assert "'edited'" in new.wait_policy_held("other_policy", "other")
    assert new.get("/readyz") == (503, "the policy edited is held here (settings_changed)\n")
    assert (members(edited), members(other), new.held()) == (1, 1, set())
    assert not old.logged("Partition given up.")

    assert old.stop() == 0  # now every worker has the hold
    newer = deployment.start()
    for worker in (new, newer):
        wait_ready(worker)
        assert worker.held(policy="edited", reason="settings_changed") == {0}
    assert (members(edited), members(other)) == (0, 2)

    edited.settings["alpha"] = 0.05
    wait_ready(deployment.start())
    streams.send(edited, 10)
    edited.wait_decided()
    assert verify(edited) == Verdict(right=10)


def test_a_missing_topic_holds_only_its_own_policy(deployment, kafka):
    name = f"{deployment.settings['group']}-late"
    late, other = deployment.policy("late", input=name), deployment.policy("other")
    worker = deployment.start()
    assert f"no topic {name!r}" in worker.wait_policy_held("no_topic", "late")
    streams.send(other, 10)
    other.wait_decided()
    wait_ready(worker)

    kafka.create_topic(name=name)
    streams.send(late, 10)
    late.wait_decided()
    assert verify(late) == verify(other) == Verdict(right=10)
    assert worker.metric("streamfdr_policy_held", by="reason") == {}

    late.settings["output"] = "misspelt"
    new = deployment.start()
    new.wait_policy_held("no_topic", "late")
    other.deployment.wait_until(lambda: "late is held" in new.get("/readyz")[1], "its objection")
    assert new.stop() == 0

    kafka.admin.delete_topics([name])[name].result(60)
    worker.wait_until(
        lambda: (
            worker.metric("streamfdr_policy_held", by="policy", reason="no_topic") == {"late": 1}
        ),
        "it showed the deleted input",
    )
