"""What `check` says that a config would do, against what a worker then does."""

from collections import Counter

from confluent_kafka import Producer

from streamfdr.operations.check import sample_reader
from tests.operations.site import tests
from tests.servers import Redis


def lines(output, status):
    return "\n".join(line for line in output.splitlines() if line.startswith(status))


def dead_reasons(site):
    letters = site.kafka.read(site.dead)
    return Counter(dict(letter.headers())["streamfdr.reason"].decode() for letter in letters)


def test_the_plan_counts_what_a_new_epoch_cancels_and_rejects(make_site):
    site = make_site(partitions=2, procedure="saffron-async")
    for partition in (0, 1):
        site.send([{"type": "start", "id": f"{partition}-{i}"} for i in range(3)], partition)
    site.work()
    site.send([{"type": "result", "id": "0-1", "p_value": 0.5}, b"junk"])
    output = site.run("check")
    assert "Continue epoch 1 on 2 partitions, with 2 offsets to read and 6 open tests." in output
    assert "1 of a sample of 8 records would be dead letters" in output
    assert "cannot be undone" not in output

    site.policy |= {"alpha": 0.1, "epoch": 22}
    output = site.run("check", status=1)
    assert "Hold 2 partitions." in lines(output, "plan")
    refusal = site.run("state", "rebuild", "--offset", "latest", status=2)
    for words in ("6 open tests", "`carry_from: 1`", "`carry_from: none`"):
        assert words in lines(output, "failed")
        assert words in refusal

    site.policy["carry_from"] = "none"
    output, seals = site.run("check"), site.seals()
    assert "End epoch 1 and begin epoch 22 on 2 partitions" in lines(output, "plan")
    assert "alpha was 0.05 and is now 0.1" in lines(output, "plan")
    assert "An epoch cannot be undone" in lines(output, "plan")
    for warning in (
        "`epoch` jumps from 1 to 22",
        "would cancel 6 open tests",
        "1 record of the sample would be rejected as malformed. The first is at offset 4 of",
        "1 record of the sample would be rejected as unknown_id",
    ):
        assert warning in lines(output, "warning")
    assert "later look" not in output
    assert [(seal.epoch, seal.offset) for seal in seals.values()] == [(1, 3), (1, 3)]
    assert not dead_reasons(site)

    site.work()
    assert Counter(answer["type"] for answer in site.answers()) == {"threshold": 6, "cancelled": 6}
    assert dead_reasons(site) == {"malformed": 1, "unknown_id": 1}


def test_it_names_the_setting_with_which_a_sealed_state_goes_on(make_site):
    site = make_site(procedure="steady", params={"tau": 0.5})
    site.send(tests(0, 3))
    site.work()
    site.policy["params"] = {"tau": 1}
    failures = lines(site.run("check", status=1), "failed")
    assert "To go on as before, set `params: {tau: 0.5}`." in failures


def test_it_warns_that_looks_would_start_tests_again(make_site):
    site = make_site(procedure="steady-async", evidence="arms")
    site.send([{"type": "start", "id": "a"}])
    site.work()
    site.policy |= {"epoch": 2, "carry_from": "none"}
    assert "a later look at one would start it again" in lines(site.run("check"), "warning")
    site.lose_state()
    assert "its 1 open test would get no answer" in lines(site.run("check"), "warning")


def test_it_finds_a_key_on_two_partitions_and_an_id_that_repeats(make_site, monkeypatch):
    monkeypatch.setattr(sample_reader, "OFFSETS", 60)  # ten in a range
    site = make_site(partitions=2, family="key")
    site.send(tests(0, 1), 0, key=lambda _: "early")  # in the state, and not in the sample
    site.send(tests(1, 20), 0, key=lambda _: "late")
    site.work()
    site.send(tests(20, 21), 1, key=lambda _: "early")
    site.send(tests(21, 22), 1, key=lambda _: "late")
    site.send([*tests(22, 23), *tests(22, 23, p_value=0.01)], 1, key=lambda _: "alone")
    warnings = lines(site.run("check"), "warning")
    assert '2 keys on more than one partition, such as "early" on 0 and 1' in warnings
    assert "1 record of the sample would be rejected as conflicting_id" in warnings
    assert "shard" not in warnings


def test_the_sample_is_bounded_and_waits_for_no_transaction(site, monkeypatch):
    site.send(tests(0, 100, padding="x" * 1000))
    producer = Producer(site.kafka.config() | {"transactional.id": site.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(site.input, b"junk")
    producer.flush(60)
    monkeypatch.setattr(sample_reader, "BYTES", 30_000)  # a third for each range
    assert "None of a sample of 10 records" in site.run("check")
    producer.abort_transaction(60)
    monkeypatch.setattr(sample_reader, "SECONDS", 0)
    assert "cut short. It reached its limit of 0 seconds" in lines(site.run("check"), "warning")


def test_strict_fails_on_warnings_alone(site, monkeypatch):
    unclean = {"unclean.leader.election.enable": "true"}
    site.policy["output"] = output = site.kafka.create_topic(config=unclean)
    warnings = lines(site.run("check", "--strict", status=1), "warning")
    assert f"only one replica of {site.input!r}, {output!r}, {site.dead!r}" in warnings
    assert f"Unclean leader election is on for {output!r}, as" in warnings
    assert "no room to grow" in warnings

    monkeypatch.setattr("streamfdr.adapters.kafka.setup.fewest_replicas", lambda *_: 3)
    with Redis(options=["--appendonly", "yes"]) as site.redis:
        site.policy |= {"output": site.output, "shards": 2}
        assert "no room" not in site.run("check", "--strict")
        site.policy["shards"] = 1
        assert "no room to grow" in lines(site.run("check", "--strict"), "plan")


def test_the_plan_says_what_carries_and_the_sample_meets_the_carried_tests(make_site):
    site = make_site(procedure="saffron-async")
    site.send([{"type": "start", "id": i} for i in range(3)])
    site.work(save=False)
    site.send([{"type": "result", "id": 1, "p_value": 0.5}])
    base = site.policy | {"epoch": 2, "carry_from": 1}
    for change, line in [
        ({"dedup_window": 50}, "Carry the wealth, 3 open tests and the remembered ids."),
        ({"alpha": 0.1}, "Carry 3 open tests and the remembered ids, but not the wealth"),
    ]:
        site.policy = base | change
        output = site.run("check")
        assert line in lines(output, "plan")
        assert "None of a sample of 4 records" in output
        assert "cancel" not in output
    site.policy = base | {"procedure": "saffron"}
    output = site.run("check", status=1)
    assert "cannot finish saffron-async's open tests" in lines(output, "failed")
    assert "Hold 1 partition." in output
    assert site.seals()[0].epoch == 1
