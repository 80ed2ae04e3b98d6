"""`decisions` lists what a real worker committed, and nothing else."""

import csv
import io
import json
from datetime import UTC, datetime

import pytest
from confluent_kafka import Producer

from tests.operations.site import tests
from tests.replay.running import run
from tests.servers.kafka import QUIET


def listed(site, *flags, status=0):
    result = run("decisions", "-c", site.config(), "--format", "jsonl", *flags)
    assert result.exit_code == status, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def ids(site, *flags):
    return [answer["id"] for answer in listed(site, *flags)]


def write_and_abort(site, answer):
    settings = site.kafka.config() | {"transactional.id": f"{site.name}-aborted"}
    producer = Producer(settings, logger=QUIET)
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(site.output, json.dumps(answer), partition=0)
    assert producer.flush(30) == 0
    producer.abort_transaction(60)


def test_every_committed_answer_of_two_epochs_is_listed_and_summed_up(make_site, tmp_path):
    site = make_site(outputs=2, family={"field": "team"}, passthrough=["owner"])
    site.send(tests(0, 12, team="a", owner="=HYPERLINK(1)"), key=lambda event: event["id"])
    site.send(tests(12, 16, team="b", owner="Ann"))
    site.work()
    first = site.answers()[0]
    write_and_abort(site, first | {"id": "aborted", "discovery": True})
    site.send([first | {"policy": "another"}, b"not an answer"], topic=site.output)
    between = datetime.now(UTC).isoformat()
    site.policy |= {"epoch": 2, "procedure": "saffron-async", "alpha": 0.1}
    starts = [{"type": "start", "id": f"s{i}", "team": "a"} for i in range(3)]
    ends = [{"type": "result", "id": "s0", "p_value": 0}, {"type": "cancel", "id": "s2"}]
    site.send([*starts, *(end | {"team": "a"} for end in ends)], key=lambda event: event["id"])
    site.work()

    values = [x.value() for x in site.kafka.read(site.output) if site.name.encode() in x.value()]
    written = [x for x in map(json.loads, values) if x["policy"] == site.name]
    answers = listed(site)
    assert len(answers) == 21
    assert sorted(answers, key=lambda x: x["offset"]) == sorted(written, key=lambda x: x["offset"])
    assert [answer["epoch"] for answer in answers] == [1] * 16 + [2] * 5

    assert sorted(ids(site, "--discoveries")) == ["s0", "t0", "t12", "t4", "t8"]
    assert ids(site, "--open") == ["s1"]
    assert ids(site, "--in-family", "b", "--id", "13") == ["t13"]
    assert listed(site, "--until", between) == answers[:16]
    assert listed(site, "--since", between) == answers[16:]
    assert listed(site, "--since", "1h", "--epoch", 1) == answers[:16]
    assert "None of the policy's 21 answers matches" in site.run("decisions", "--id", "aborted")

    rows = list(csv.DictReader(io.StringIO(site.run("decisions", "--format", "csv"))))
    assert [float(row["threshold"]) for row in rows] == [x["threshold"] for x in answers]
    assert {row["data.owner"] for row in rows} == {"'=HYPERLINK(1)", "Ann", ""}

    path = tmp_path / "page.html"
    header, *lines = site.run("decisions", "--discoveries", "--report", path).splitlines()
    assert header.split()[2:6] == ["epoch", "type", "id", "family"]
    assert len(lines) == 5
    page = path.read_text()
    assert "5 of 19 tests hold up so far." in page
    assert "Epoch 1: 4 of 16 tests hold up. No limit covers the families together" in page
    assert "For each family by itself: if the rule&#x27;s assumptions hold, on average" in page
    assert "at most 5% of its discoveries are false." in page
    assert "at most 10% of the expected number" in page

    site.lose_state()
    site.run("decisions", "--report", path)
    assert "Epoch 1: 4 of 16 tests hold up. Its settings could not" in path.read_text()
    site.run("decisions", "--id", "t", "--report", path)
    assert "cannot be claimed for this selection" in path.read_text()

    site.send([{"policy": site.name}], topic=site.output)
    assert listed(site, status=1) == answers
    site.trim(site.output, before=1)
    assert "Retention has deleted" in site.run("decisions", "--report", path, status=1)
    assert "at most" not in path.read_text()


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["--since", "2026"], "give a date"),
        (["--since", "1d", "--until", "2d"], "not before --until"),
        (["--open", "--discoveries"], "no discovery yet"),
        (["--family", "search"], "use --in-family"),
        (["--report", "absent.yaml"], "would destroy"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_any_server_is_asked(flags, says):
    result = run("decisions", "-c", "absent.yaml", *flags)
    assert result.exit_code == 2
    assert says in result.stderr
