"""On real servers, the API says what `replay` does."""

import json
from collections import defaultdict

from streamfdr.simulate import demo_experiments
from tests.operations.conftest import make_site  # noqa: F401
from tests.operations.test_decisions import listed, write_and_abort
from tests.replay.running import answers, run
from tests.serve.running import command

RULES = {x: y for x, y in demo_experiments.POLICY.items() if x not in ("input", "output")}


def wait_for(process, client, count):
    def read():
        [policy] = client.get()["policies"]
        return policy if policy["answers"] >= count and policy["caught_up"] else None

    return process.wait_until(read, f"{count} answers", 60)


def families_of(client, name):
    """None while the server is still reading the workers' state."""
    found = client.get(f"/{name}/families")["families"]
    return {x["family"]: x for x in found} if found[0]["next_threshold"] else None


def test_a_year_of_looks_survives_a_kill_an_abort_and_retention(make_site, tmp_path):  # noqa: F811
    site, events = make_site(outputs=3, **RULES), demo_experiments.generate()
    probe = events[0] | {"id": "probe", "date": events[-1]["date"]}
    lines = "".join(json.dumps(x) + "\n" for x in [*events, probe])
    *expected, probed = answers(run("replay", "-", "-c", site.config(), stdin=lines))
    third, db = len(events) // 3, tmp_path / "answers.db"
    words = tmp_path / "log", "serve", "-c", site.config(), "--db", db

    def decide(start, stop):
        """Keys that change spread each test's answers over the output's partitions."""
        site.send(events[start:stop], key=lambda event: event["date"])
        site.catch_up()
        return sum(x["offset"] < stop for x in expected)

    with site.working():
        with command(*words) as (process, client):
            wait_for(process, client, decide(0, third))
            write_and_abort(site, expected[0] | {"id": "aborted"})
            for partition in range(3):
                site.trim(
                    site.output, partition, site.admin.bounds(site.output, partition).high - 20
                )
            decide(third, 2 * third)
            process.kill()
        with command(*words) as (process, client):
            policy = wait_for(process, client, decide(2 * third, len(events)))
            assert (policy["answers"], policy["missed"]) == (len(expected), False)
            check_tests(client, site.name, expected)
            families = process.wait_until(lambda: families_of(client, site.name), "thresholds")
            assert families[probe["team"]]["next_threshold"] == probed["threshold"]
            assert sum(x["counts"]["win"] for x in families.values()) == policy["counts"]["win"] > 0
            plan = client.get(f"/{site.name}/plan", family=probe["team"], base_rate=0.1, lift=0.05)
            assert plan["threshold"] == probed["threshold"]
            prefixed = listed(site, "--db", db, "--prefix", "w")
            assert {x["id"] for x in prefixed} == {x["id"] for x in expected if x["id"][0] == "w"}
            assert len(listed(site, "--db", db)) == len(expected) > len(listed(site))
            assert len(listed(site, "--db", db, "--discoveries")) == policy["counts"]["discovery"]
            assert process.stop() == 0

        site.send([probe])
        site.catch_up()
    for partition in range(3):
        site.trim(site.output, partition)
    with command(*words) as (process, client):
        policy = wait_for(process, client, len(expected))
        assert policy["missed"] and "Retention has deleted" in client.request("/")[1]


def check_tests(client, name, expected):
    by_id = defaultdict(list)
    for answer in expected:
        by_id[answer["id"]].append(answer)
    tests = client.every_test(name, limit=50)
    assert sorted(x["id"] for x in tests) == sorted(by_id)
    for test in tests:
        own = by_id[test["id"]]
        last = [x for x in own if x["type"] != "update"][-1]
        status = {"progress": "open", "threshold": "open"}.get(last["type"], last["type"])
        if status == "decision":
            status = "discovery" if last["discovery"] else "no_discovery"
            assert (test["effect"], test["verdict"]) == (last["effect"], last["verdict"])
            assert test["latest"]["effect"] == own[-1]["effect"]
        assert test["status"] == status
        history = client.get(f"/{name}/tests/{test['id']}")["answers"]
        assert [x | {"written": 0} for x in history] == [x | {"written": 0} for x in own]
    statuses = {x["status"] for x in tests}
    assert statuses == {"open", "discovery", "no_discovery", "cancelled", "retracted"}
