"""`audit` on topics that were tampered with."""

import itertools
import json
import threading
from unittest.mock import Mock

import pytest

from streamfdr.operations import audit
from streamfdr.operations.output import matching
from tests.operations.site import tests
from tests.servers import wait_until


def findings(output):
    kinds = ("forged", "missing", "doubled", "changed", "split")
    return sorted(
        tuple(line.split(None, 1)) for line in output.splitlines() if line.startswith(kinds)
    )


def test_audit_reports_forged_missing_and_doubled_records(make_site):
    site = make_site(outputs=2)
    site.send([*tests(0, 20), b"junk", *tests(0, 2)])
    site.work()
    assert "21 answers and dead letters match" in site.run("audit")

    answers = site.answers()
    site.policy["output"] = copy = site.kafka.create_topic()
    answers[1]["discovery"] = True
    answers[3]["id"] = "\x1b[2J[red]"
    del answers[7]
    answers += [
        answers[9],
        answers[0] | {"id": "new", "offset": 400},
        answers[0] | {"id": "later", "epoch": 9},
        answers[0] | {"id": "elsewhere", "partition": 5},
        answers[0] | {"offset": 10**30},
        {"policy": site.name, "id": "bare", "discovery": True},
        answers[0] | {"policy": "another"},
        b"\xff not ours",
    ]
    site.send(answers, topic=copy)
    [letter] = site.kafka.read(site.dead)
    site.send([letter.value()], topic=site.dead, headers=letter.headers())

    output = site.run("audit", status=1)
    assert "The audit failed" in output
    assert "\x1b" not in output
    expected = [
        ("doubled", "dead letter for offset 20"),
        ("doubled", 'test "t10" at offset 10'),
        ("forged", "discovery true instead of false"),
        ("forged", r'id "\u001b[2J[red]" instead of "t3"'),
        ("forged", 'test "new" at offset 400'),
        ("forged", "names epoch 9"),
        ("forged", "names partition 5"),
        ("forged", "offset 23 names the policy"),
        ("forged", "offset 24 names the policy"),
        ("missing", 'test "t7" at offset 7'),
    ]
    found = findings(output)
    assert len(found) == len(expected), output
    for kind, words in expected:
        assert any(kind == one and words in text for one, text in found), (words, output)


def test_a_running_group_passes(make_site):
    site = make_site(partitions=2, outputs=3, procedure="batch-bh", family="key")
    stopping = threading.Event()

    def feed():
        for number in itertools.count():
            closing = {"type": "close_batch", "batch": number - 5}
            events = [*tests(3 * number, 3 * number + 3, batch=number), closing]
            site.send(events, -1, key=lambda _, number=number: f"k{number % 5}")
            if stopping.wait(0.01):
                return

    def audit_again():
        reports.add(site.run("audit"))
        return len(reports) > 3

    reports = set()
    with site.working():
        site.catch_up()
        feeder = threading.Thread(target=feed)
        feeder.start()
        try:
            wait_until(audit_again, "audits to pass at four places in the moving stream")
        finally:
            stopping.set()
            feeder.join()


def test_audit_reports_a_key_on_two_partitions(make_site):
    site = make_site(partitions=2, family="key", emit="discoveries")
    site.send(tests(0, 8), 0, key=lambda test: "both" if test["id"] == "t1" else "left")
    site.send(tests(9, 10), 1, key=lambda _: "both")
    site.work()
    [(kind, text)] = findings(site.run("audit", status=1))
    assert kind == "split"
    assert '"both" is on partitions 0 and 1' in text
    site.run("audit", "--partition", 0)


def test_audit_says_why_a_partition_cannot_be_recomputed(site, tmp_path):
    site.send(tests(0, 10))
    assert "has no seal" in site.run("audit", status=2)
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    site.send(tests(10, 20))
    site.work()

    site.trim(site.output, before=4)
    assert "Retention may have deleted 4 more" in site.run("audit")
    site.trim(site.input, before=6)
    assert "deleted its input from offset 0 to 5" in site.run("audit", status=2)
    assert "10 answers and dead letters match" in site.run("audit", "--from", export)

    site.policy["alpha"] = 0.1
    assert "alpha was 0.05" in site.run("audit", status=2)


def test_a_checksum_mismatch_is_reported_by_audit_check_and_explain(site):
    site.send(tests(0, 10))
    site.work()
    seal = json.loads(site.seals()[0].encode())
    site.move_offset(10, json.dumps(seal | {"digest": 1}))
    assert [kind for kind, _ in findings(site.run("audit", status=1))] == ["changed"]
    assert "(log_changed)" in site.run("check", status=1)
    assert "could be wrong" in site.run("explain", "t1", status=2)
    site.move_offset(10, json.dumps(seal | {"rules_version": 99}))
    assert "version 99 of the rules" in site.run("audit", status=2)


@pytest.mark.parametrize("emit", ["all", "discoveries"])
def test_sound_topics_pass_on_checksums_with_the_summary_that_matching_gives(
    make_site, monkeypatch, emit
):
    site = make_site(emit=emit)
    bundle = {"type": "tests", "id": ["a", "b", "c"], "p_value": [1e-9, "bad", 0.5]}
    for epoch in (1, 2):
        site.policy["epoch"] = epoch
        site.work()
        site.send([*tests(0, 30), {"id": "x"}, bundle, {"type": "retract", "id": "a"}])
        site.work()
    with monkeypatch.context() as patch:
        patch.setattr(audit, "OutputIndex", None)
        quick = site.run("audit")
    monkeypatch.setattr(audit.Audit, "_pass_on_checksums", Mock(side_effect=audit.Doubt))
    assert quick == site.run("audit")
    assert "of earlier epochs were not checked" in quick


@pytest.mark.parametrize("emit", ["all", "discoveries"])
def test_a_difference_is_sought_in_its_own_block_with_the_findings_of_a_whole_search(
    make_site, monkeypatch, emit
):
    site = make_site(partitions=2, emit=emit)
    for partition in (0, 1):
        events = [{"id": n, "p_value": 0.5 if n % 3 else 1e-12} for n in range(900)]
        events[100:100] = [{"type": "start", "id": "slow"}, b"junk"]
        events.append({"type": "result", "id": "slow", "p_value": 1e-12})
        site.send(events, partition)
    site.work()
    values = [record.value() for record in site.kafka.read(site.output)]
    own = [x for x in values if b'"partition":0' in x and b'"discovery":true' in x]
    values[values.index(own[100])] = own[100].replace(b'"discovery":true', b'"discovery":false')
    values.remove(own[150])
    site.policy["output"] = copy = site.kafka.create_topic()
    site.send([*values, own[200]], topic=copy)
    site.trim(copy, before=20)

    with monkeypatch.context() as patch:
        patch.setattr(matching, "differences", compared := Mock(wraps=matching.differences))
        local = site.run("audit", status=1)
    assert 0 < compared.call_count < 100
    assert [kind for kind, _ in findings(local)] == ["doubled", "forged", "missing"]
    assert "Retention may have deleted 20 more" in local
    monkeypatch.setattr(audit.Audit, "_pass_on_checksums", Mock(side_effect=audit.Doubt))
    assert local == site.run("audit", status=1)


def test_retention_does_not_excuse_a_gap_in_answers_that_are_out_of_order(make_site):
    site = make_site()
    site.send(tests(0, 100))
    site.work()
    values = [record.value() for record in site.kafka.read(site.output)]
    site.policy["output"] = copy = site.kafka.create_topic()
    site.send([values[0], *values[50:], *values[1:20], *values[21:50]], topic=copy)
    site.trim(copy, before=1)
    output = site.run("audit", status=1)
    assert [kind for kind, _ in findings(output)] == ["missing"]
    assert '"t20"' in output
