"""Files of bundles, and `send --bundle`."""

import json

import pytest

from streamfdr.cli.options import read_settings
from streamfdr.config.settings import Fields
from streamfdr.events import MAX_OUTPUT_BYTES
from streamfdr.files.bundler import Bundler
from streamfdr.files.columns import RequiredColumns
from tests.engine.driving import bundle, policy, unbundled
from tests.replay.running import answers, config, p_values, replay, run, screen, table
from tests.replay.test_send import decided


def lines(*events):
    return "".join(json.dumps(event) + "\n" for event in events)


def some_tests(count, **fields):
    return [{"id": f"t{i}", "p_value": p} | fields for i, p in enumerate(p_values(count))]


def without_places(found):
    return [{k: v for k, v in x.items() if k not in ("offset", "index")} for x in unbundled(found)]


def test_a_file_of_one_bundle_gives_one_record():
    tests = some_tests(50)
    result, singly = replay(lines(bundle(tests))), replay(lines(*tests))
    assert [answer["type"] for answer in answers(result)] == ["decisions"]
    assert without_places(answers(result)) == without_places(answers(singly))
    assert result.stderr == singly.stderr  # the summary, which counts a test as a row


def test_columns_are_respelt_in_a_bundle_as_in_a_line():
    sent = {"type": "tests", "ID": ["a", "b"], "pval": [0.5, 0.25], "at": ["2 Jan 2026"] * 2}
    [answer] = answers(replay(lines(sent), "--field", "time=at"))
    assert (answer["id"], answer["p_value"]) == (["a", "b"], [0.5, 0.25])


def test_a_path_can_lead_through_a_column_of_objects():
    sent = {"type": "tests", "stats": [{"p": 0.5}, {"p": 0.25}]}
    assert answers(replay(lines(sent), "--field", "p_value=stats.p"))[0]["p_value"] == [0.5, 0.25]


def test_csv_has_a_row_for_each_test():
    whole = {"type": "tests", "batch": "b", "close_batch": True}
    first = whole | {"id": ["a", "b", "a", "c"], "p_value": [0.001, 7, 0.001, 0.9]}
    uneven = whole | {"id": ["d"], "p_value": [0.1, 0.2]}
    again, empty = whole | {"id": ["c"], "p_value": [0.9]}, whole | {"id": [], "p_value": []}
    waiting = {"type": "tests", "batch": "later", "id": ["e", "f"], "p_value": [0.1, 0.2]}
    data = lines(first, uneven, again, empty, waiting)
    result = replay(data, "--format", "csv", procedure="batch-bh")
    assert [(row["id"], row["outcome"], row["discovery"]) for row in table(result)] == [
        ("a", "decision", "true"),
        ("b", "dead_letter", ""),
        ("a", "duplicate", ""),
        ("c", "decision", "false"),
        ('["d"]', "dead_letter", ""),
        ("c", "duplicate", ""),
        ("[]", "skipped", ""),
        ("e", "open", ""),
        ("f", "open", ""),
    ]
    assert result.exit_code == 1
    assert "line 1, index 1: invalid_value: `p_value` is 7" in result.stderr
    assert "line 2: invalid_value: `id` is a list of 1" in result.stderr


def test_the_warnings_about_a_file_see_into_its_bundles():
    tests = sorted(some_tests(60), key=lambda test: test["p_value"])
    assert "is sorted by p_value" in replay(lines(bundle(tests))).stderr


def test_the_report_is_that_of_the_same_tests_sent_singly(tmp_path):
    tests = [x | {"at": 1.7e9 + 86_400 * i} for i, x in enumerate(some_tests(40, type="test"))]
    pages = []
    for data in (lines(*tests), lines(bundle(tests[:25]), bundle(tests[25:]))):
        replay(data, "--field", "time=at", "--report", tmp_path / "page.html", procedure="lond")
        pages.append((tmp_path / "page.html").read_text())
    assert pages[0] == pages[1]


def test_a_bundle_has_one_key():
    sent = {"type": "tests", "id": [1, 2], "p_value": [0.5, 0.5], "team": ["a", "a"]}
    flags = "--family", "key", "--key", "team"
    assert answers(replay(lines(sent), *flags))[0]["family"] == ["a", "a"]
    assert "differ in 'team'" in replay(lines(sent | {"team": ["a", "b"]}), *flags).stderr
    assert len(answers(replay(lines(sent), "--partitions", 2))) == 1


@pytest.mark.parametrize(
    ("settings", "partitions", "key", "most_records"),
    [
        ({"procedure": "saffron", "passthrough": ["batch"]}, 1, None, 8),
        ({"procedure": "saffron"}, 4, None, 12),
        ({"procedure": "batch-bh"}, 1, None, 28),
        ({"procedure": "saffron", "family": "key"}, 2, "batch", 16),
    ],
)
def test_send_bundles_what_it_would_have_sent_singly(
    kafka, tmp_path, settings, partitions, key, most_records
):
    topic = kafka.create_topic(partitions)
    top = f"kafka: {json.dumps(kafka.secure_config())}\n"
    flags = ["-c", config(tmp_path, {**settings, "input": topic}, top), *["--key", key] * bool(key)]
    data = screen(500).replace("p_value", "pval").replace("t7,", "t,7,")
    assert run("send", "-", *flags, "--bundle", 100, stdin=data).exit_code == 1
    messages = kafka.read(topic)
    assert len(messages) <= most_records
    found = decided(messages, read_settings(flags[1]).policies["hypotheses"], partitions)
    replayed = answers(replay(data, *flags, "--partitions", partitions, procedure=None))
    assert len(replayed) == 499
    assert without_places(map(json.loads, found)) == without_places(replayed)


def bundled(events, most=1000, **settings):
    bundler = Bundler(RequiredColumns.by(policy(**settings)), most)
    values = (x if isinstance(x, bytes) else json.dumps(x).encode() for x in events)
    records = [record for value in values for record in bundler.add(0, None, value)]
    return [value for _, _, value in records + bundler.finish()]


@pytest.mark.parametrize(
    "other",
    [
        b"junk",
        b'{"p_value":NaN}',
        b'{"type":"tick"}',
        b'{"type":"tests","p_value":[0.5]}',
        b'{"p_value":0.5,"features":3}',
        b'{"p_value":0.5,"close_batch":true}',
    ],
)
def test_what_would_mean_something_else_in_a_bundle_is_sent_as_it_is_and_in_order(other):
    first, middle, last = bundled([{"p_value": 0.1}, {"p_value": 0.2}, other, {"p_value": 0.3}])
    assert json.loads(first) == {"type": "tests", "p_value": [0.1, 0.2]}
    assert (middle, json.loads(last)["p_value"]) == (other, [0.3])


def test_looks_and_tests_with_no_value_are_not_bundled():
    look = b'{"id":1,"control":{"n":5},"treatment":{"n":5}}'
    assert bundled([look], procedure="saffron-async", evidence="arms") == [look]
    assert bundled([{"id": 1}, {"id": 2}]) == [b'{"id":1}', b'{"id":2}']


def test_a_bundle_fits_a_broker_and_uses_the_policys_name_for_its_type():
    tests = some_tests(3000, note="x" * 700)
    values = bundled(tests, most=100_000, fields=Fields(type="kind"))
    assert max(map(len, values)) <= MAX_OUTPUT_BYTES
    assert {json.loads(value)["kind"] for value in values} == {"tests"}
    assert [x for value in values for x in json.loads(value)["id"]] == [x["id"] for x in tests]


def test_a_type_under_its_old_name_is_not_taken_for_a_plain_test():
    event = {"kind": "result", "id": "a", "p_value": 0.5}
    [sent] = bundled([event], procedure="saffron-async", fields=Fields(old_names={"type": "kind"}))
    assert json.loads(sent) == event
