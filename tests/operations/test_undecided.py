"""Deciding a backlog that a wrong field mapping sent to the dead-letter topic."""

import json

from streamfdr.operations.state import undecided
from tests.engine.driving import answers, partition, records
from tests.formats.producing import TEST, avro
from tests.operations.site import tests
from tests.servers.registry_stub import RegistryStub
from tests.worker.version_1 import earlier_release

REMEDY = "state", "rebuild", "--offset", "undecided"


def renamed(events):
    return [{"id": event["id"], "pval": event["p_value"]} for event in events]


def decided(site):
    answers = (answer for answer in site.answers() if answer["type"] == "decision")
    return sorted((answer["partition"], answer["offset"], answer["id"]) for answer in answers)


def test_a_backlog_is_decided_as_if_the_mapping_had_been_right(make_site, monkeypatch, caplog):
    monkeypatch.setattr(undecided, "WINDOW", 15)
    site = make_site(partitions=2, family="key", fields={"p_value": "pval"})
    large = tests(20, 21, padding="x" * 950_000)  # its dead letter is truncated
    site.send([*tests(0, 20), *large, b"junk", b"junk"], 0, key=lambda _: "a")
    site.send(tests(21, 40), 1, key=lambda _: "b")
    assert "40 records of the sample would be rejected as missing_value" in site.run("check")
    site.work()
    logged = [x for x in caplog.records if x.getMessage().startswith("Dead letter")]
    assert sorted((x.partition, x.reason) for x in logged) == [
        (0, "malformed"),
        (0, "missing_value"),
        (1, "missing_value"),
    ]
    assert any("offset 0 (missing_value). The event has no `pval`" in x.message for x in logged)

    del site.policy["fields"]
    assert "--offset undecided" in site.run("check", status=1)  # the hold's advice
    site.policy["epoch"] = 2
    assert "at least 40 dead letters that this config can test" in site.run("check")
    assert "21 dead letters will be read again" in site.run(*REMEDY)
    site.work()
    assert [id for *_, id in decided(site)] == [f"t{i}" for i in range(40)]
    answers = site.kafka.read(site.output)
    assert all(x.key().decode() == "ab"[json.loads(x.value())["partition"]] for x in answers)
    site.run("audit")

    assert "epoch: 3" in site.run(*REMEDY, status=2)
    site.policy["epoch"] = 3
    assert site.run(*REMEDY).count("no dead letter that this config can read") == 2
    assert [site.seals()[index].first for index in (0, 1)] == [23, 19]


def test_it_goes_back_through_epochs_but_not_past_a_decision_that_was_not_written(make_site):
    site = make_site(emit="discoveries")
    site.send([*tests(0, 1), *renamed(tests(1, 2)), *tests(2, 3), *renamed(tests(3, 6))])
    site.work()
    site.policy |= {"epoch": 2, "fields": {"p_value": "also_wrong"}}
    site.send(renamed(tests(6, 9)))
    site.work()
    site.policy |= {"epoch": 3, "fields": {"p_value": "pval"}}
    output = site.run(*REMEDY)
    assert "epoch 3 begins at offset 3. 6 dead letters will be read again" in output
    assert "At least 1 stay undecided" in output


def test_it_refuses_where_the_results_chose_the_dead_letters_or_the_settings_are_lost(make_site):
    site = make_site(fields={"time": "a name so long that the seal keeps only its hash" * 2})
    site.send([*tests(0, 3), *tests(3, 5, p_value="<0.001")])
    site.work()
    site.policy |= {"epoch": 2, "accept_bounds": True, "fields": {}}
    assert "2 records were rejected for their values" in site.run(*REMEDY, status=2)
    site.lose_state()
    assert "its settings are unknown" in site.run(*REMEDY, status=2)
    assert site.seals()[0].epoch == 1


def test_the_seal_gives_the_settings_and_the_input_the_state_if_redis_is_lost(make_site):
    site = make_site(partitions=2)
    site.send([*tests(0, 3), *renamed(tests(3, 6))], 0)
    site.send([*tests(6, 9), *renamed(tests(8, 11))], 1)
    site.work()
    site.lose_state(markers=True)
    site.policy |= {"epoch": 2, "fields": {"p_value": "pval"}}
    assert 'Offset 3 is about test "t8"' in site.run(*REMEDY, status=2)
    assert "begins at offset 3. 3 dead letters" in site.run(*REMEDY, "--partition", 0)
    site.trim(site.input, partition=1, before=1)
    assert "neither loaded nor recomputed" in site.run(*REMEDY, status=2)
    site.work()
    assert [id for *_, id in decided(site)] == [f"t{i}" for i in range(9)]


def test_it_refuses_to_repeat_a_decided_test_or_to_carry_closed_batches(make_site):
    site = make_site(procedure="batch-bh")
    site.send([{"id": "a", "p_value": 0.5, "batch": 1}, {"type": "close_batch", "batch": 1}])
    site.send([{"id": "a", "pval": 0.5, "batch": 2}, {"type": "close_batch", "batch": 2}])
    site.work()
    site.policy |= {"epoch": 2, "fields": {"p_value": "pval"}}
    assert 'Offset 2 is about test "a"' in site.run(*REMEDY, status=2)
    site.policy["carry_from"] = 1
    assert "they would stay closed" in site.run(*REMEDY, status=2)


def test_bundles_are_read_again_unless_some_of_their_tests_were_decided(site):
    site.send(
        [
            {"type": "tests", "id": ["a", "b"], "p_value": [0.5, None], "pval": [0.5, 0.5]},
            {"type": "tests", "id": ["c", "d"], "pval": [0.5, 0.5]},
        ]
    )
    site.work()
    site.policy |= {"epoch": 2, "fields": {"p_value": "pval"}}
    assert "at least 1 dead letter that" in site.run("check")
    assert "epoch 2 begins at offset 1" in site.run(*REMEDY)
    site.work()
    assert [answer["id"] for answer in site.answers()] == [["a"], ["c", "d"]]


def test_avro_that_was_read_as_json_is_decided(site, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site.send([avro(TEST, test) for test in tests(0, 5)])
    site.work()
    with RegistryStub() as registry:
        registry.add(TEST)
        site.settings["schema_registry"] = {"url": registry.url}
        site.policy |= {"epoch": 2, "format": "avro"}
        output = site.run("check")
        assert "None of a sample of 5 records" in output
        assert "at least 5 dead letters that this config can test" in output
        site.run(*REMEDY)
        site.work()
    assert decided(site) == [(0, i, f"t{i}") for i in range(5)]


def test_a_backlog_about_earlier_tests_needs_them_carried(make_site):
    """The producer renames a field while `b` is open, and repeats `a` afterwards."""
    site = make_site(procedure="saffron-async")
    site.send([{"type": "start", "id": id} for id in "ab"])
    site.send([{"type": "result", "id": "a", "p_value": 0.5}, {"type": "start", "id": "c"}])
    site.send([{"type": "result", "id": id, "pval": 0.5} for id in "cba"])
    site.work(save=False)
    site.policy |= {"epoch": 2, "carry_from": "none", "fields": {"p_value": "pval"}}
    assert 'Offset 5 is about test "b"' in site.run(*REMEDY, status=2)

    site.policy["carry_from"] = 1
    assert "epoch 2 begins at offset 3" in site.run(*REMEDY)
    site.work()
    answers = site.answers()
    given = [(x["id"], x["threshold"]) for x in answers if x["type"] == "threshold"]
    assert sorted((x["id"], x["threshold"]) for x in answers if x["type"] == "decision") == given
    assert [id for id, _ in given] == ["a", "b", "c"]
    site.run("audit")


def test_a_lag_rules_backlog_is_decided_by_hand_as_if_the_settings_had_been_right(make_site):
    site = make_site(procedure="saffron-lag")
    values = [0.5, 0.5, "<0.1", "NA", "<0.1", "<0.1"]
    events = [{"id": n, "p_value": p, "lag": max(0, min(n - 1, 3))} for n, p in enumerate(values)]
    site.send(events)
    site.work()
    site.policy |= {"epoch": 2, "carry_from": 1, "accept_bounds": True}
    assert "pass --partition 0 --offset 2" in site.run(*REMEDY, status=2)
    assert "already part of" in site.run("state", "rebuild", "--offset", 1, status=2)
    assert "3 dead letters will be read again" in site.run("state", "rebuild", "--offset", 2)
    site.work()
    expected = answers(partition("saffron-lag", accept_bounds=True).step(records(events)))
    found = [(x["id"], x["threshold"]) for x in site.answers()]
    assert found == [(x["id"], x["threshold"]) for x in expected]
    assert len(found) == 5
    assert "No discovery" in site.run("explain", 1, "--epoch", 1)
    story = site.run("explain", 2, "--epoch", 1)
    assert story.index("A dead letter") < story.index("No discovery")
    site.run("audit")


def test_bundles_that_an_earlier_release_rejected_are_found_though_it_crashed(make_site):
    site = make_site(skip={"when": {"id": "b"}})
    site.send([{"type": "tests", "id": ["a", "b"], "p_value": [0.5, 0.5]}])
    with earlier_release():
        site.work(save=False)
    site.policy["epoch"] = 2
    assert "epoch 2 begins at offset 0" in site.run(*REMEDY)
    site.work()
    assert [answer["id"] for answer in site.answers()] == [["a"]]
    assert "Passed over by `skip`" in site.run("explain", "b")


def test_it_sees_a_test_that_is_still_open_in_an_earlier_epoch(make_site):
    site = make_site(procedure="saffron-async")
    site.send([{"type": "start", "id": "a"}])
    site.work()
    site.policy |= {"epoch": 2, "carry_from": 1, "alpha": 0.1}
    site.send([*tests(0, 1), {"type": "result", "id": "a", "pval": 0.5}])
    site.work()
    site.policy |= {"epoch": 3, "carry_from": "none", "fields": {"p_value": "pval"}}
    assert 'is about test "a"' in site.run(*REMEDY, status=2)
    site.lose_state()
    assert "End epoch 2 and begin epoch 3" in site.run("check")
