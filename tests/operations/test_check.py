"""`check`, and that the grants which it prints are just those that a worker needs."""

import shlex
from itertools import pairwise
from typing import get_args

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from streamfdr.cli.check_words import SENTENCES
from streamfdr.errors import Unavailable
from streamfdr.operations.check.findings import Kind
from streamfdr.recovery.answered import NEWEST
from tests.operations.site import tests
from tests.servers import Redis, RedisCluster, wait_until


def test_created_topics_pass_and_faults_are_named(make_site):
    site = make_site(create=False, procedure="saffron-async", expire_after="1d")
    assert site.run("check", status=1).count("has no topic") == 3
    output = site.run("check", "--create-topics", "--partitions", 3)
    assert "3 partitions can be decided" in output
    assert "no persistence" in output
    assert "Created" not in site.run("check", "--create-topics")
    assert site.seals() == {}
    assert site.saved() == []

    site.policy["output"] = site.kafka.create_topic(config={"cleanup.policy": "compact"})
    assert "is compacted" in site.run("check", status=1)
    site.policy = {"input": site.input, "output": site.output, "procedure": "bh"}
    assert "a worker cannot run it" in site.run("check", status=1)
    site.policy["colour"] = "red"
    site.run("check", status=2)


def test_check_names_the_hold_that_a_new_config_would_cause(make_site):
    site = make_site(family={"field": "id"})
    site.send(tests(0, 3))
    site.work()
    site.send(tests(3, 4))
    config = site.policy
    for change, reason in [
        ({"alpha": 0.1}, "settings_changed"),
        ({"limits": {"families": 3}}, "over_limit"),
    ]:
        site.policy = config | change
        assert f"Partition 0 is held ({reason})" in site.run("check", status=1)
    site.policy = config | {"alpha": 0.1, "epoch": 2}
    site.run("check")
    assert site.seals()[0].epoch == 1


def test_it_warns_when_a_stream_that_has_run_looks_new(site):
    site.send(tests(0, 3))
    assert "new stream" not in site.run("check")
    site.work()
    assert "new stream" not in site.run("check")
    site.lose_offsets()
    site.lose_state(markers=True)
    assert "(no_seal)" in site.run("check", status=1)
    site.send([{"policy": "another"}] * NEWEST, topic=site.output)  # which hide its answers
    assert "would answer its tests again" in site.run("check")

    site.run("state", "rebuild")
    assert "new stream" not in site.run("check")
    site.send(tests(3, 5))
    site.work()
    assert [answer["offset"] for answer in site.answers()] == list(range(5))


@pytest.mark.parametrize(
    ("options", "warnings"),
    [
        (["--appendonly", "yes"], []),
        (["--save", "60 1", "--maxmemory-policy", "allkeys-lru"], ["allkeys-lru"]),
        (["--rename-command", "CONFIG", ""], ["refuses CONFIG"]),
    ],
)
def test_redis_warnings(site, options, warnings):
    with Redis(password="hunter2", options=options) as site.redis:
        output = site.run("check")
        found = [line for line in output.splitlines() if line.startswith("warning  redis")]
        assert len(found) == len(warnings)
        assert all(map(str.__contains__, found, warnings))
        site.redis.password = "hunter3"
        output += site.run("check", status=1)
    assert "password is wrong" in output
    assert "hunter" not in output


def test_a_redis_cluster_is_checked(site):
    with RedisCluster() as site.redis:
        assert "no persistence" in site.run("check")


def bindings(line):
    words = shlex.split(line.removeprefix("# "))
    pairs = list(pairwise(words))
    kinds = {
        "--topic": ResourceType.TOPIC,
        "--group": ResourceType.GROUP,
        "--transactional-id": ResourceType.TRANSACTIONAL_ID,
    }
    [(kind, name)] = [(kinds[flag], value) for flag, value in pairs if flag in kinds]
    pattern = ResourcePatternType[dict(pairs).get("--resource-pattern-type", "literal").upper()]
    for right in (value for flag, value in pairs if flag == "--operation"):
        operation = AclOperation[right.replace("Configs", "_configs").upper()]
        yield (
            right,
            AclBinding(
                kind, name, pattern, "User:limited", "*", operation, AclPermissionType.ALLOW
            ),
        )


def test_a_worker_runs_on_the_printed_grants_and_a_missing_one_is_named(site, caplog):
    admin = site.kafka.admin
    site.properties = site.kafka.secure_config("limited")
    lines = site.run("check", "--acls").splitlines()
    worker = [one for line in lines if line.startswith("kafka-acls") for one in bindings(line)]
    operator = [one for line in lines if line.startswith("# kafka-acls") for one in bindings(line)]
    [reading] = [one for one in worker if (one[0], one[1].name) == ("Read", site.output)]
    worker.remove(reading)  # it can do without, and an operator has the same grant

    def allow(grants):
        for _, binding in worker + operator:
            wanted = any(binding is other for _, other in grants)
            which = AclBindingFilter(*binding._to_tuple())
            [done] = (
                admin.create_acls([binding]) if wanted else admin.delete_acls([which])
            ).values()
            done.result()
            wait_until(lambda w=which, n=wanted: len(admin.describe_acls(w).result()) == n, "ACLs")

    # Each right is once the only one that its resource lacks.
    configs = [one for one in worker if one[0] == "DescribeConfigs"]
    others = [one for one in worker if one[0] != "DescribeConfigs"]
    for granted, lacking in ((configs, others), (others, configs)):
        allow(granted)
        output = site.run("check", status=1)
        failed = [line for line in output.splitlines() if line.startswith("failed")]
        for line, (right, binding) in zip(failed, lacking, strict=True):
            assert f"lacks {right} on" in line
            assert repr(binding.name) in line
        assert site.kafka.password not in output
        with pytest.raises(Unavailable, match="check --acls"):
            site.work()

    allow([one for one in worker if one[1].restype != ResourceType.GROUP])
    with pytest.raises(Unavailable, match=r"access to the consumer group .* --acls"):
        site.work()
    assert "check --acls" in site.run("state", "rebuild", status=2)

    allow(worker)
    assert "may not read" in site.run("check")
    site.send([{"policy": "another"}], topic=site.output)
    site.send([*tests(0, 10), b"junk"])
    site.work()
    assert "without a look for earlier answers" in caplog.text
    assert len(site.answers()) == 10
    assert len(site.kafka.read(site.dead)) == 1
    assert "check --acls" in site.run("audit", status=2)
    allow(worker + operator)
    assert "may not read" not in site.run("check")
    site.run("audit")
    site.lose_offsets()
    site.run("state", "rebuild")


@pytest.mark.parametrize(
    ("flags", "kept", "said"),
    [
        ((), 400 * 86_400_000, "for 400d"),
        (("--retention", "36h"), 36 * 3_600_000, "for 1d12h"),
        (("--retention", "forever"), -1, "for ever"),
    ],
)
def test_created_topics_keep_their_records(make_site, flags, kept, said):
    site = make_site(create=False, procedure="saffron-async", expire_after="2d")
    output = site.run("check", "--create-topics", *flags)
    for topic in (site.input, site.output, site.dead):
        assert site.admin.topic_config(topic)["retention.ms"] == str(kept)
    assert output.count(f"keeps records {said}.") == 3
    assert ("`expire_after` is 2d" in output) == ("36h" in flags)


def test_a_retention_that_cannot_apply_is_refused(site):
    assert "Add --create-topics" in site.run("check", "--retention", "1d", status=2)
    for wrong in ("400", "0d", "-1", "", "999999999999999w"):
        assert "such as 400d" in site.run(
            "check", "--create-topics", "--retention", wrong, status=2
        )


def test_each_kind_of_finding_has_one_sentence():
    worded = [kind for kinds in SENTENCES.values() for kind in kinds]
    assert sorted(worded) == sorted(get_args(Kind))
