import subprocess
import sys

import pytest

from streamfdr.files import records
from tests.data import data_file
from tests.replay.running import answers, config, p_values, replay, run, screen, table

# R onlineFDR 2.19.1's LORD, SAFFRON and ADDIS, and R's BH: at alpha 0.05, and at 0.1.
COUNTS = {
    "airway": [(3118, 3583), (3883, 4700), (4097, 4968), (3472, 4081)],
    "bottomly": [(820, 1027), (1133, 1487), (1211, 1665), (1174, 1584)],
    "upworthy": [(1280, 1541), (2229, 2797), (1928, 2392), (1711, 2133)],
    "asos": [(54, 60), (75, 86), (71, 83), (68, 88)],
    "impc_male": [(728, 823), (968, 988), (1244, 1578), (622, 704)],
    "nab_ec2_cpu": [(380, 425), (412, 472), (645, 801), (393, 465)],
    "recovery": [(0, 1), (3, 3), (3, 4), (4, 5)],
}


def column(values):
    return "p_value\n" + "".join(f"{value!r}\n" for value in values)


@pytest.mark.parametrize("name", COUNTS)
def test_public_data_give_the_reference_counts(name):
    path = data_file(f"{name}.csv")

    def count(procedure, alpha):
        result = run("replay", path, "--procedure", procedure, "--alpha", alpha)
        assert result.exit_code == 0
        assert "sorted by p" not in result.stderr
        return result.stdout_bytes.count(b'"discovery":true')

    rules = ("lord++", "saffron", "addis", "bh")
    assert [(count(rule, 0.05), count(rule, 0.1)) for rule in rules] == COUNTS[name]


def test_a_generated_file_gets_saffrons_formula():
    ps, expected = p_values(300), []
    deposits, ticks = [(0.025, 0)], 0
    for p in ps:
        total = sum(size * 0.4374901658 / (1 + ticks - at) ** 1.6 for size, at in deposits)
        expected.append(min(0.5, 0.5 * total))
        ticks += p > 0.5
        if p <= expected[-1]:
            deposits.append((0.025 if len(deposits) == 1 else 0.05, ticks))
    found = answers(replay(column(ps)))
    assert [answer["threshold"] for answer in found] == pytest.approx(expected, rel=1e-9)
    assert [answer["offset"] for answer in found] == list(range(300))


def test_the_default_rule_is_relay():
    assert answers(replay(screen(1), procedure=None))[0]["procedure"] == "relay"


def test_a_config_needs_no_servers_and_emit_changes_no_count(tmp_path):
    top = "kafka: {bootstrap.servers: '${UNSET_HERE}'}\nredis: ${UNSET_HERE}\n"
    path = config(tmp_path, {"procedure": "saffron", "emit": "discoveries"}, top)
    filtered, whole = replay(screen(200), "-c", path, procedure=None), replay(screen(200))
    assert answers(filtered) == [answer for answer in answers(whole) if answer["discovery"]] != []
    assert filtered.stderr == whole.stderr


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["-c", "any.yaml"], "comes from the config"),
        (["--policy", "a"], "Name one with -c"),
        (["--family", "key"], "--key"),
        (["--key", "teem"], "Did you mean 'team'?"),
        (["--procedure", "batch-bh", "--partitions", 2], "--family key"),
        (["--report", "no/such/folder/page.html"], "a folder that exists"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, says):
    result = replay(screen(5), *flags)
    assert result.exit_code == 2
    assert result.stdout == ""
    assert says in result.stderr


def test_partitions_share_the_opening_wealth_and_count_their_own_offsets():
    found = answers(replay(screen(200), "--partitions", 4, "--key", "id"))
    assert found == answers(replay(screen(200), "--partitions", 4))
    first = answers(replay(screen(1)))[0]["threshold"]
    for partition in range(4):
        own = [answer for answer in found if answer["partition"] == partition]
        assert [answer["offset"] for answer in own] == list(range(len(own)))
        assert own[0]["threshold"] == pytest.approx(first / 4)


@pytest.mark.parametrize("procedure", ["batch-bh", "saffron-minibatch"])
def test_a_batch_closes_when_its_familys_name_changes(procedure, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_ROWS", 7)

    def thresholds(data, *flags):
        rows = table(replay(data, "--format", "csv", *flags, procedure=procedure))
        return {row["id"]: row["threshold"] for row in rows if row["outcome"] == "decision"}

    header, *rows = screen(200).splitlines()
    by_hand = [f"{header},type"]
    for start in range(0, 200, 40):
        by_hand += rows[start : start + 40]
        by_hand += [f",,team{team},{start // 40:04},close_batch" for team in range(3)]
    expected = thresholds("\n".join(by_hand), "--family", "field:team")
    assert list(expected) == [f"t{index}" for index in range(200)]
    assert thresholds(screen(200), "--family", "field:team") == expected
    assert (
        thresholds(screen(200), "--family", "key", "--key", "team", "--partitions", 5) == expected
    )


def test_batches_stay_open_at_the_end_of_a_file_with_event_types():
    data = "type,id,p,batch\n,a,0.01,07\n,b,0.01,8\nclose_batch,,,8\n"
    result = replay(data, "--format", "csv", procedure="batch-bh")
    assert [row["outcome"] for row in table(result)] == ["open", "decision", "skipped"]
    assert ["Still", "open", "1"] in map(str.split, result.stderr.splitlines())


def test_json_lines_with_a_late_type_are_not_closed_early(tmp_path):
    tests = [f'{{"p_value":0.5,"batch":{index % 2}}}' for index in range(1200)]
    (tmp_path / "f").write_text("\n".join([*tests, '{"type":"close_batch","batch":1}']))
    result = run("replay", tmp_path / "f", "--procedure", "batch-bh")
    assert result.exit_code == 0
    assert len(answers(result)) == 600


def test_overlapping_tests_expire_by_the_files_own_time(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_ROWS", 1)
    data = """type,id,p_value,at
        start,a,,2020-01-01
        start,b,,2020-01-02 12:00:00+05:30
        start,b,,2020-01-03
        result,b,0.00001,2020-01-10
        start,c,,2020-01-20
        result,a,0.00001,2020-01-21
        cancel,c,,2020-01-22"""
    policy = {"procedure": "addis-async", "expire_after": "14d"}
    path = config(tmp_path, {**policy, "fields": {"time": "at"}})
    rows = table(replay(data, "-c", path, "--format", "csv", procedure=None))
    assert [(row["outcome"], row["discovery"], row["reason"]) for row in rows] == [
        ("expired", "false", ""),
        ("threshold", "", ""),
        ("duplicate", "", ""),
        ("decision", "true", ""),
        ("threshold", "", ""),
        ("dead_letter", "", "unknown_id"),
        ("cancelled", "false", ""),
    ]
    assert "No time passes" in replay(data, "-c", config(tmp_path, policy), procedure=None).stderr


def test_a_tick_with_no_key_reaches_every_partition(tmp_path):
    starts = "".join(f"start,t{index},2020-01-01\n" for index in range(20))
    policy = {"procedure": "addis-async", "expire_after": "1d", "fields": {"time": "at"}}
    data = f"type,id,at,p\n{starts}tick,,2021-01-01"
    result = replay(data, "-c", config(tmp_path, policy), "--partitions", 3, procedure=None)
    assert [answer["type"] for answer in answers(result)].count("expired") == 20


def test_a_limit_on_state_stops_the_replay_at_its_line(tmp_path):
    policy = {"procedure": "saffron", "family": {"field": "team"}, "limits": {"families": 2}}
    result = replay(screen(5), "-c", config(tmp_path, policy), procedure=None)
    assert result.exit_code == 2
    assert "line 4" in result.stderr
    assert "limits.families" in result.stderr


def test_csv_output_runs_no_formula():
    cells = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "a;=1", "-1.5e-3", "a-b"]
    data = "=note,p\n" + "".join(f"{cell},0.5\n" for cell in cells)
    shown = [row["'=note"] for row in table(replay(data, "--format", "csv"))]
    assert shown == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", "a;'=1", "-1.5e-3", "a-b"]


@pytest.mark.parametrize("form", ["summary", "jsonl", "csv"])
def test_a_terminal_gets_no_control_codes_from_a_file(tmp_path, form):
    pty = pytest.importorskip("pty")
    code = "\x1b]0;x\x07\x9b\u202e[blink]"
    (tmp_path / "f").write_text(f"id,p,{code}\n{code},0.1,a\nb,{code},a\n", "utf-8")
    command = [sys.executable, "-m", "streamfdr", "replay", tmp_path / "f", "--format", form]
    ours, theirs = pty.openpty()
    with subprocess.Popen([*command, "--procedure", "bh"], stdout=theirs, stderr=theirs):
        open(theirs).close()
        shown = b""
        with open(ours, "rb", 0) as terminal, pytest.raises(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert "[blink]" in shown.decode()
    assert not {"\x07", "\x9b", "\u202e"} & set(shown.decode())


def test_p_values_rounded_to_zero_are_warned_of():
    assert "look rounded, with 2 at 0" in replay("p\n0.52\n0.00\n.000\n0.123457\n").stderr
    assert "rounded" not in replay("p\n0.52\n0.01\n").stderr
    assert "rounded" not in replay("p\n0.52\n0\n1e-250\n").stderr
    assert "rounded" not in replay("e_value\n0\n2\n", procedure="e-lond").stderr


def test_an_async_rule_warns_if_the_file_has_no_start_rows(monkeypatch):
    monkeypatch.setattr(records, "CHUNK_ROWS", 1)
    data = "type,id,p\n,a,0.1\n{},b,0.2\n,c,0.3\n"
    assert "no `start` rows" in replay(column([0.1]), procedure="addis-async").stderr
    assert "no `start` rows" in replay(data.format("test"), procedure="addis-async").stderr
    assert "no `start` rows" not in replay(data.format("start"), procedure="addis-async").stderr
    assert "no `start` rows" not in replay(column([0.1])).stderr


def test_the_engines_warnings_are_shown_once():
    said = replay(screen(200), "--partitions", 3).stderr
    assert said.count("Warning: Events have `batch`") == 1
    assert "Too few p-values are large" in replay(column(p / 5 for p in p_values(200))).stderr


@pytest.mark.parametrize(("rule", "field"), [("lord-minibatch", "batch"), ("lord-lag", "lag")])
def test_a_rule_for_dependent_tests_warns_if_its_column_is_missing(rule, field):
    data = "p_value,group\n0.5,0\n"
    assert f"has no `{field}`" in replay(data, procedure=rule).stderr
    assert "has no" not in replay(data, "--field", f"{field}=group", procedure=rule).stderr


def test_a_family_that_may_be_forgotten_is_not_split(tmp_path):
    path = config(tmp_path, {"procedure": "saffron", "forget_after": "1h"})
    result = replay(screen(9), "-c", path, "--partitions", 2, procedure=None)
    assert result.exit_code == 2
    assert "fresh wealth" in result.stderr


def test_overlapping_tests_are_not_sent_to_a_rule_that_takes_no_start():
    said = replay(screen(20), procedure="saffron-async").stderr
    assert "depend on each other, use relay" in said
    assert "minibatch" not in said


def test_a_late_result_names_the_setting_that_expired_it(tmp_path):
    policy = {"procedure": "addis-async", "expire_after": "30d", "fields": {"time": "at"}}
    events = "type,id,p_value,at\nstart,a,,2026-01-01\nresult,a,0.01,2026-03-01\n"
    said = replay(events, "-c", config(tmp_path, policy), procedure=None).stderr
    assert "raise `expire_after`" in said


def test_the_summary_reports_lost_power_and_a_threshold_floor():
    nulls = column([0.9, 0.7] * 1000)
    assert "almost no power left" in replay(nulls).stderr
    assert "almost no power left" not in replay(screen(2000)).stderr
    floored = replay(nulls, procedure="decay-lord").stderr
    assert "500 false alarms per million" in floored
    assert "almost no power left" not in floored
