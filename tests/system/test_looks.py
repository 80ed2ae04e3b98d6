"""A year of looks with retractions on real servers, through `kill -9` and a lost Redis."""

import csv
import json
from datetime import date, timedelta

from tests.evidence.tables import FIELDS, table
from tests.system.deployment import QUICK


def year(folder):
    """An experiment begins every twelve days, and ends on a date. Some tests are retracted."""
    with table(folder).open(newline="") as file:
        rows = list(csv.DictReader(file))
    for row in list(rows):
        launch = date(2025, 1, 1) + timedelta(12 * int(row["experiment"][1:]))
        row |= {"date": launch + timedelta(int(row["day"])), "ends": launch + timedelta(26)}
        row["better"] = "low" if row["metric"] == "returns" else ""
        if (launch.day % 5, row["day"], row["metric"]) in ((0, "9", "sales"), (1, "27", "clicks")):
            named = {name: row[name] for name in (*FIELDS["id"], "date")}
            rows.append(named | {"type": "retract", "note": "Bots, in both arms"})
    with (folder / "year.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, [*rows[0], "type", "note"])
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: row["date"]))
    return folder / "year.csv"


def test_looks_through_crashes_equal_replay(deployment, redis, tmp_path):
    file = year(tmp_path)
    policy = deployment.policy(procedure="relay", evidence="arms", fields=FIELDS | {"time": "date"})
    records = policy.stage(file)
    third = len(records) // 3

    worker = deployment.start(properties=QUICK)
    policy.feed(records[:third])
    policy.wait_decided()
    worker.wait_saved()
    policy.feed(records[third : third + 200])
    worker.kill()  # at whatever point it has reached

    worker = deployment.start(properties=QUICK)
    policy.feed(records[third + 200 : 2 * third])
    policy.wait_decided()
    assert worker.logged("Partition recovered.")[0]["replayed"] <= 200
    worker.kill()
    redis.client().flushall()

    worker = deployment.start(properties=QUICK)
    policy.feed(records[2 * third :])
    policy.wait_decided()
    assert worker.logged("Partition recovered.")[0]["replayed"] == 2 * third

    answers = policy.answers()
    assert answers == policy.replay(file)
    answers = list(map(json.loads, answers))
    assert {answer["type"] for answer in answers} == {
        "threshold",
        "progress",
        "decision",
        "update",
        "retracted",
    }
    assert {answer.get("verdict") for answer in answers} == {"win", "harm", None}
    assert {answer.get("note") for answer in answers} == {"Bots, in both arms", None}
    assert answers[-1]["time"] - answers[0]["time"] > 365 * 86_400_000
    assert f"{len(answers):,} answers and dead letters match" in policy.command("audit").stdout
