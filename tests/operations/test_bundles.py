"""The operator's commands, on bundles that a real worker has decided."""

import json

from tests.engine.driving import bundle, unbundled
from tests.operations.site import tests
from tests.operations.test_audit import findings
from tests.operations.test_decisions import listed


def test_audit_explain_decisions_and_rebuild_see_each_test(site):
    bad = [{"id": "bad", "p_value": 7}, {"id": "t8", "p_value": 0.5}]
    uneven = {"type": "tests", "id": ["lost", "other"], "p_value": [0.1]}
    site.send([*tests(0, 2), bundle([*tests(2, 10), *tests(8, 9), *bad]), uneven])
    site.work()
    assert "12 answers and dead letters match" in site.run("audit")
    answers = site.answers()
    assert listed(site) == list(unbundled(answers))

    decision, duplicate, letter = site.run("explain", "t8").split("\n\n")
    assert "It came in a bundle, at index 6." in decision
    assert f"That gives test 9 a threshold of {answers[2]['threshold'][6]:.6g}." in decision
    assert "A duplicate" in duplicate
    assert "conflicting_id" in letter
    assert "`p_value` is 7" in site.run("explain", "bad")
    assert "`id` is a list of 2" in site.run("explain", "lost")

    seals = site.seals()
    site.lose_offsets()
    site.lose_state()
    site.run("state", "rebuild")
    assert site.seals() == seals
    site.send([bundle(tests(10, 12))])
    assert "Not decided yet" in site.run("explain", "t11")

    site.policy["output"] = copy = site.kafka.create_topic()
    answers[2]["discovery"][1] = True
    short = {name: x[:-1] if isinstance(x, list) else x for name, x in answers[2].items()}
    site.send([*answers[:2], short, answers[2] | {"id": ["one"]}], topic=copy)
    letter = site.kafka.read(site.dead)[0]
    headers = dict(letter.headers()) | {"streamfdr.tests": b'{"invalid_value":[0]}'}
    site.send([letter.value()], topic=site.dead, headers=headers)
    expected = [
        ("forged", "dead letter for offset 2"),
        ("forged", 'test "t3" at index 1 of offset 2'),
        ("forged", "offset 3 names the policy"),
        ("missing", 'test "t9" at index 7 of offset 2'),
    ]
    found = findings(site.run("audit", status=1))
    assert [kind for kind, _ in found] == [kind for kind, _ in expected], found
    assert all(words in text for (_, words), (_, text) in zip(expected, found, strict=True)), found


def test_an_audit_from_an_export_takes_a_bundle_that_was_partly_answered(make_site, tmp_path):
    site = make_site(procedure="batch-bh")
    sent = bundle([*tests(0, 3, batch="a"), *tests(3, 6, batch="b"), {"id": "bad"}])
    site.send([sent, {"type": "close_batch", "batch": "a"}])
    site.work()
    site.run("state", "export", export := tmp_path / "export")
    site.send([bundle(tests(6, 8, batch="b")) | {"close_batch": True}])
    site.work()
    assert [(x["offset"], x["index"]) for x in site.answers()] == [
        (0, [0, 1, 2]),
        (0, [3, 4, 5]),
        (2, [0, 1]),
    ]
    assert "5 answers and dead letters match" in site.run("audit", "--from", export)
    assert json.loads(site.kafka.read(site.dead)[0].value())["id"] == ["bad"]
    for id in ("t4", "t7"):
        joined, decided = site.run("explain", id).split("\n\n")
        assert "It joined a batch" in joined
        assert "The batch 'b' closed" in decided
