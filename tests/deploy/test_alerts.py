"""Check with promtool that each alert is quiet a minute before it is due, and then fires."""

import json
import re
from typing import NamedTuple

import pytest

from streamfdr.worker.metrics import BUILD_INFO, METRICS, POLICY_HELD
from tests.deploy.tools import ALERTS, DASHBOARD, ROOT, RULES, run

MINUTES = 90
POLICY = {"job": "streamfdr", "policy": "checkout"}
PARTITION = POLICY | {"partition": "3"}

# A series is a function of the minute, and None where it is absent.
HEALTHY = {
    "build_info": lambda m: 1,
    "stalled_seconds": lambda m: 20,
    "tests_total": lambda m: 950 * m,
    "discoveries_total": lambda m: 50 * m,
    'dead_letters_total{reason="malformed"}': lambda m: 5 * m,
    'p_value_warnings_total{check="rounded"}': lambda m: 0,
    "next_threshold": lambda m: 0.001,
    "consumer_lag": lambda m: 5000 + 2000 * (m % 3),
    "commit_seconds_count": lambda m: 60 * m,
    "state_age_seconds": lambda m: 1,
    "open_test_age_seconds": lambda m: 86400 + 60 * m,
}
HELD = 'partition_held{reason="no_seal"}'
DEAD = 'dead_letters_total{reason="malformed"}'
SUSPECT = 'p_value_warnings_total{check="rounded"}'
EXPORT = {"namespace": "stats", "cronjob": "streamfdr-export"}
CREATED, EXPORTED = "kube_cronjob_created", "kube_cronjob_status_last_successful_time"
# The series of a worker that has lost the partition after ten minutes.
LOST = dict.fromkeys(HEALTHY.keys() - {"build_info"}, lambda m: 0 if m < 10 else None)


class Incident(NamedTuple):
    series: dict  # in place of the healthy ones
    due: int
    labels: dict
    summary: str
    pod: str | None = "pod-a"


INCIDENTS = {
    "StreamfdrPartitionHeld": Incident(
        {HELD: lambda m: 1 if m >= 10 else None, "commit_seconds_count": lambda m: 0},
        15,
        PARTITION | {"reason": "no_seal"},
        "Partition 3 of checkout is held (no_seal).",
    ),
    "StreamfdrPolicyHeld": Incident(
        {'policy_held{reason="settings_changed"}': lambda m: 1 if m >= 10 else None},
        15,
        POLICY | {"reason": "settings_changed"},
        "A worker does not run the policy checkout (settings_changed).",
    ),
    "StreamfdrTopicMissing": Incident(
        LOST | {'policy_held{reason="no_topic"}': lambda m: 1 if m >= 10 else None},
        12,
        POLICY | {"reason": "no_topic"},
        "A topic of checkout does not exist.",
    ),
    "StreamfdrNoWorkerUp": Incident(
        dict.fromkeys(HEALTHY, lambda m: None), 3, {}, "No worker is up.", pod=None
    ),
    "StreamfdrExportTooOld": Incident(
        {CREATED: lambda m: -(10**7), EXPORTED: lambda m: -26 * 3600 + 590},
        25,
        EXPORT,
        "No export by streamfdr-export has succeeded for 1d 2h 15m 10s.",
        pod=None,
    ),
    "StreamfdrPartitionUnowned": Incident(
        LOST,
        15,
        PARTITION,
        "No worker reports partition 3 of checkout.",
    ),
    "StreamfdrPartitionStalled": Incident(
        {"consumer_lag": lambda m: None, "stalled_seconds": lambda m: max(0, 60 * (m - 20))},
        26,
        PARTITION,
        "Partition 3 of checkout has stopped deciding.",
    ),
    "StreamfdrLagGrowing": Incident(
        {"consumer_lag": lambda m: 200 * m},
        25,
        POLICY,
        "Policy checkout is 5k records behind, and falling further.",
    ),
    "StreamfdrStateNotSaved": Incident(
        {"state_age_seconds": lambda m: max(1, 60 * (m - 10))},
        17,
        POLICY,
        "The state of checkout has not reached Redis for 7m 0s.",
    ),
    "StreamfdrStreamDeaf": Incident(
        {"next_threshold": lambda m: 2e-8 if m < 10 else 9e-9, "discoveries_total": lambda m: 4},
        40,
        PARTITION,
        "Partition 3 of checkout now needs p below 9e-09.",
    ),
    "StreamfdrDeadLetters": Incident(
        {'dead_letters_total{reason="malformed"}': lambda m: 50 * m},
        11,
        POLICY,
        "Policy checkout cannot test 5% of its records.",
    ),
    "StreamfdrTooManyDiscoveries": Incident(
        {"discoveries_total": lambda m: 570 * m},
        16,
        POLICY,
        "Policy checkout calls 60% of its tests discoveries.",
    ),
    "StreamfdrSuspectPValues": Incident(
        {SUSPECT: lambda m: 0 if m < 70 else 1},
        75,
        POLICY | {"check": "rounded"},
        "The p-values of checkout look suspect (rounded).",
    ),
    "StreamfdrTestOpenTooLong": Incident(
        {"open_test_age_seconds": lambda m: 31 * 86400 + 60 * (m - 10)},
        71,
        PARTITION,
        "A test in partition 3 of checkout has been open for 31d 1h 1m 0s.",
    ),
}

HARMLESS_SCENARIOS = {
    "healthy": {},
    "idle": dict.fromkeys(HEALTHY, lambda m: 0),
    "a stall of four minutes": {"stalled_seconds": lambda m: 60 * (m % 5)},
    "a policy that waits for another": {'policy_held{reason="other_policy"}': lambda m: 1},
    "daily exports": {CREATED: lambda m: -(10**7), EXPORTED: lambda m: -23 * 3600},
    "a first export that is not yet due": {CREATED: lambda m: 0},
    "a hold that passes in a rolling deploy": {HELD: lambda m: 1 if 10 <= m < 14 else None},
    "a backlog that shrinks": {"consumer_lag": lambda m: 10**6 - 5000 * m},
    "a low threshold that still finds things": {"next_threshold": lambda m: 1e-9},
    "a few dead letters in a backlog, before the first scrape": {
        "tests_total": lambda m: 10**6,
        DEAD: lambda m: 5000,
    },
    "a few tests, all discoveries": {
        "tests_total": lambda m: m,
        "discoveries_total": lambda m: m,
        'dead_letters_total{reason="malformed"}': lambda m: 0,
    },
}


def scraped(series, instance="a", minutes=range(MINUTES + 1)):
    """Yield promtool's input series for a worker that has the partition in those minutes."""
    worker = {"job": "streamfdr", "instance": instance, "pod": f"pod-{instance}"}
    owners = {
        "build_info": worker,
        "policy_held": worker | POLICY,
        CREATED: EXPORT,
        EXPORTED: EXPORT,
    }
    for name, value_at in series.items():
        own = owners.get(name.partition("{")[0], worker | PARTITION)
        labels = ",".join(f'{k}="{v}"' for k, v in own.items())
        prefix = "" if own is EXPORT else "streamfdr_"
        values = (value_at(m - minutes[0]) if m in minutes else None for m in range(MINUTES + 1))
        yield {
            "series": f"{prefix}{name}{{{labels}}}".replace("}{", ","),
            "values": " ".join("stale" if value is None else str(value) for value in values),
        }


def promtool_test(folder, series, expected, fired):
    """`fired` names every alert that fires at any time."""
    ever = f'group by (alertname) (last_over_time(ALERTS{{alertstate="firing"}}[{MINUTES}m]))'
    samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in fired]
    test = {
        "interval": "1m",
        "input_series": list(series),
        "alert_rule_test": expected,
        "promql_expr_test": [{"expr": ever, "eval_time": f"{MINUTES}m", "exp_samples": samples}],
    }
    path = folder / "test.json"
    path.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}))
    assert "SUCCESS" in run("promtool", "test", "rules", path)


@pytest.mark.parametrize("name", RULES)
def test_alert_fires_when_due_and_no_other_does(name, tmp_path):
    rule, incident = RULES[name], INCIDENTS[name]
    firing = {
        "exp_labels": incident.labels | rule["labels"],
        "exp_annotations": rule["annotations"] | {"summary": incident.summary},
    }
    if incident.pod:
        firing["exp_annotations"]["pod"] = incident.pod
    expected = [
        {"alertname": name, "eval_time": f"{incident.due - 1}m", "exp_alerts": []},
        {"alertname": name, "eval_time": f"{incident.due}m", "exp_alerts": [firing]},
    ]
    promtool_test(tmp_path, scraped(HEALTHY | incident.series), expected, [name])


@pytest.mark.parametrize("scenario", HARMLESS_SCENARIOS)
def test_no_alert_fires_in_a_harmless_scenario(scenario, tmp_path):
    promtool_test(tmp_path, scraped(HEALTHY | HARMLESS_SCENARIOS[scenario]), [], [])


@pytest.mark.parametrize(
    ("series", "name"),
    [
        ({"commit_seconds_count": lambda m: 7}, "StreamfdrPartitionStalled"),
        ({CREATED: lambda m: -26 * 3600}, "StreamfdrExportTooOld"),
    ],
    ids=["records wait and nothing is committed", "no export has ever succeeded"],
)
def test_an_alerts_other_clause_fires(series, name, tmp_path):
    promtool_test(tmp_path, scraped(HEALTHY | series), [], [name])


def test_no_alert_fires_when_a_partition_moves(tmp_path):
    series = [*scraped(HEALTHY, "a", range(30)), *scraped(HEALTHY, "b", range(31, MINUTES + 1))]
    promtool_test(tmp_path, series, [], [])


def test_a_warning_from_before_the_first_scrape_fires_and_ends_after_an_hour(tmp_path):
    name = "StreamfdrSuspectPValues"
    ended = [{"alertname": name, "eval_time": "61m", "exp_alerts": []}]
    promtool_test(tmp_path, scraped(HEALTHY | {SUSPECT: lambda m: 3}), ended, [name])


@pytest.mark.parametrize("scraped_until", [MINUTES + 1, 42])
def test_dead_letters_from_before_the_first_scrape_fire_and_end(scraped_until, tmp_path):
    """The backlog is rejected at once. In the second case its partition then moves."""
    name, idle = "StreamfdrDeadLetters", {"tests_total": lambda m: 0, DEAD: lambda m: 0}
    series = [
        *scraped({"build_info": HEALTHY["build_info"]}),
        *scraped(idle | {DEAD: lambda m: 5000}, "a", range(40, scraped_until)),
        *scraped(idle, "b", range(42, MINUTES + 1)),
    ]
    pods = "pod-b" if scraped_until == 42 else "pod-a, pod-b"
    summary = "Policy checkout cannot test 100% of its records."
    firing = {
        "exp_labels": POLICY | RULES[name]["labels"],
        "exp_annotations": RULES[name]["annotations"] | {"summary": summary, "pod": pods},
    }
    expected = [
        {"alertname": name, "eval_time": f"{minute}m", "exp_alerts": alerts}
        for minute, alerts in ((49, []), (50, [firing]), (72, []))
    ]
    promtool_test(tmp_path, series, expected, [name])


def test_each_alert_has_its_runbook_entry():
    headings = re.findall(r"(?m)^## (Streamfdr\w+)$", (ROOT / "docs" / "alerts.md").read_text())
    assert headings == list(RULES)
    for name, rule in RULES.items():
        assert rule["annotations"]["runbook_url"] == f"docs/alerts.md#{name.lower()}"


def test_the_dashboard_shows_every_metric():
    shown = re.findall(r"(streamfdr_\w+?)(?:_bucket)?\{", json.dumps(DASHBOARD))
    assert set(shown) == {BUILD_INFO, POLICY_HELD, *(metric.name for metric in METRICS)}
