"""Tables of A/B tests in the forms that people really produce, and what a worker makes of them."""

import io
import json
import random

import pandas as pd
import pytest

import streamfdr
from streamfdr.engine.state.seal import Switches
from streamfdr.errors import ConfigError, InputError, Untestable
from tests.engine.driving import Driver, records
from tests.engine.driving import answers as answers_of
from tests.evidence.events import partition
from tests.replay.running import answers, config, run, table

HEADER = "id,control.n,control.successes,treatment.n,treatment.successes"
DAILY = [
    *((1020, 50, 1010, 72), (990, 48, 1000, 70), (1100, 56, 1090, 77), (1040, 51, 1050, 75)),
    *((900, 44, 910, 65), (980, 49, 990, 68), (1000, 50, 1010, 72)),
]
RUNNING = [(1000 * day, 50 * day, 1000 * day + 7, 52 * day) for day in range(1, 13)]
OTHER_VARIANT = [(n, hits, m + 20, more + 9) for n, hits, m, more in RUNNING]
OTHER_METRIC = [(n, 8 * hits, m, 8 * more) for n, hits, m, more in RUNNING]
FINAL = f"{HEADER}\nbanner,20000,1000,20000,1240\nfooter,20000,1000,20000,1010\n"


def interleaved(*tests):
    return [row for rows in zip(*tests, strict=True) for row in rows]


def rows(totals, id="banner"):
    return "".join(f"{id},{','.join(map(str, row))}\n" for row in totals)


def events(totals, id="banner"):
    return [
        {"id": id, "control": {"n": n, "successes": a}, "treatment": {"n": m, "successes": b}}
        for n, a, m, b in totals
    ]


def under_version_2(**settings):
    driver = partition(procedure="steady-async", **settings)
    driver.partition.version.switches = Switches(0, 10**6)
    return driver


@pytest.fixture
def replay(tmp_path):
    def replay(text, *flags):
        (tmp_path / "looks").write_text(text)
        rule = [] if "-c" in flags else ["--evidence", "arms"]
        return run("replay", tmp_path / "looks", *rule, *flags)

    return replay


FAULTS = {
    "daily": (DAILY, "invalid_value", "since launch"),
    "daily, of one size": ([(1000, a, 1000, b) for _, a, _, b in DAILY], "invalid_value", "launch"),
    "newest first": (RUNNING[::-1], "invalid_value", "oldest first"),
    "three, newest first": (RUNNING[2::-1], "invalid_value", "oldest first"),
    "variants": (interleaved(RUNNING, OTHER_VARIANT), "conflicting_id", "own id"),
    "variants in turn": (RUNNING + OTHER_VARIANT, "conflicting_id", "own id"),
    "metrics": (interleaved(RUNNING, OTHER_METRIC), "conflicting_id", "own id"),
}


@pytest.mark.parametrize(("totals", "reason", "remedy"), FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_file_is_refused_and_a_worker_makes_dead_letters(
    replay, totals, reason, remedy, use_compiled, compiled
):
    use_compiled(compiled)
    sound = "".join(rows(RUNNING, f"t{i}") for i in range(20))
    text = f"{HEADER}\n{sound}{rows(totals)}"
    for result in replay(text), replay("\n".join(map(json.dumps, events(totals)))):
        assert (result.exit_code, result.stdout) == (2, "")
        assert remedy in result.stderr
        assert "'banner'" in result.stderr
    with pytest.raises(InputError, match=remedy):
        streamfdr.decide(pd.read_csv(io.StringIO(text)), evidence="arms")
    sent = records(events(totals))
    letters = partition().step(sent).dead_letters
    assert {(letter.reason, remedy in letter.message) for letter in letters} == {(reason, True)}
    assert not under_version_2().step(sent).dead_letters

    # It is the same with a restart after each look, and in the library.
    driver, rule, again, raised = partition(), streamfdr.procedure(evidence="arms"), [], []
    for offset, event in enumerate(events(totals)):
        again += driver.step(sent[offset : offset + 1]).dead_letters
        driver = Driver.restore(driver.policy, 0, 1, driver.fields())
        try:
            rule.look(**event)
        except Untestable:
            raised.append(offset)
        rule = streamfdr.restore(rule.save())
    assert (again, raised) == (letters, [letter.offset for letter in letters])


@pytest.mark.parametrize("variants", [2, 30])
def test_another_variant_under_the_same_id_makes_no_discovery(variants):
    others = [[(n, a, m + x, b) for n, a, m, b in RUNNING] for x in range(variants - 1)]
    better = [(n, a, m + 50, b + 50 * max(n // 1000 - 2, 0)) for n, a, m, b in RUNNING]
    sent = records(events(interleaved(*others, better)))
    assert under_version_2().step(sent).discoveries == 1
    result = partition().step(sent)
    assert result.discoveries == 0
    assert len(result.dead_letters) == 11 * (variants - 1)


def test_means_that_are_restated_at_each_size_need_their_times():
    arms = [
        {"n": 1000 * (hour // 3 + 1), "mean": 1 + hour / 99, "variance": 4} for hour in range(12)
    ]
    sent = records([{"id": 1, "at": at, "control": x, "treatment": x} for at, x in enumerate(arms)])
    assert "`fields.time`" in partition().step(sent).dead_letters[0].message
    assert not partition(fields={"time": "at"}).step(sent).dead_letters


def test_a_test_goes_on_when_running_totals_follow_daily_counts():
    sent = [*DAILY, DAILY[1], (8000, 400, 8000, 450), (20_000, 1000, 20_000, 1400)]
    result = partition().step(records(events(sent)))
    assert result.dead_letters
    assert 7 in result.duplicates
    assert [x.get("verdict") for x in answers_of(result)[-2:]] == [None, "win"]


def test_tests_with_two_looks_each_are_judged_together(replay):
    backwards = "".join(rows(RUNNING[1::-1], id) for id in "ab")
    assert "oldest first" in replay(f"{HEADER}\n{backwards}").stderr
    daily = "".join(rows(DAILY[day : day + 3], day) for day in range(5))
    assert "since launch" in replay(f"{HEADER}\n{daily}").stderr


def test_late_resent_and_corrected_looks_are_ordinary(replay):
    rng, text, sent = random.Random(1), f"{HEADER}\n", []
    for id in range(300):
        days = RUNNING[: rng.randint(4, 12)]
        totals = sorted(days, key=lambda x: x[0] + (2500 if rng.random() < 0.1 else 0))
        n, a, m, b = totals[at := rng.randrange(len(totals))]
        totals.insert(at + 1, (n, a + 3, m, b - 2))
        totals += days * (id % 2)  # its whole history, sent again
        text += rows(totals, id)
        sent += events(totals, id)
    result = replay(text)
    assert (result.exit_code, "Warning" in result.stderr) == (0, False)
    assert not partition().step(records(sent)).dead_letters


def test_outcomes_may_accrue_after_the_last_unit_has_come(replay):
    later = [(3000, 150 + day, 3007, 156 + day) for day in range(1, 15)]
    assert replay(f"{HEADER}\n{rows(RUNNING[:3] + later)}").exit_code == 0


def test_outcomes_may_be_counted_more_often_than_units(replay):
    later = [(n, a + 9, m, b + 7) for n, a, m, b in RUNNING]
    assert replay(f"{HEADER}\n{rows(interleaved(RUNNING, later))}").exit_code == 0
    arms = [{"n": 1000 * (1 + at // 2), "mean": 3 + at / 100, "variance": 1} for at in range(8)]
    looks = [{"id": 1, "at": at, "control": x, "treatment": x} for at, x in enumerate(arms)]
    assert replay("\n".join(map(json.dumps, looks)), "--field", "time=at").exit_code == 0


def test_skipped_rows_and_other_families_are_not_looks_at_the_test(replay, tmp_path):
    text = f"part,{HEADER}\n" + rows(RUNNING, "all,banner") + rows(OTHER_METRIC, "web,banner")
    assert replay(text).exit_code == 2
    assert replay(text, "--family", "field:part").exit_code == 0
    path = config(tmp_path, {"evidence": "arms", "skip": {"when": {"part": ["web"]}}})
    assert replay(text, "-c", path).exit_code == 0


def test_a_check_that_has_no_room_left_begins_again(replay, monkeypatch):
    monkeypatch.setattr("streamfdr.files.experiments.ROOM", 2)
    monkeypatch.setattr("streamfdr.files.records.CHUNK_ROWS", 50)
    others = [rows(RUNNING[:1], id) for id in range(50)]
    assert replay(f"{HEADER}\n{''.join(others[:2])}{rows(DAILY)}").exit_code != 2
    text = "\n".join(map(json.dumps, [events(RUNNING, id)[0] for id in range(50)] + events(DAILY)))
    assert replay(text).exit_code == 2


@pytest.mark.parametrize("other", ["new\xa0banner", "New banner", "new  banner"])
def test_an_id_with_two_spellings(replay, other):
    text = f"metric,{HEADER}\n{rows(RUNNING[:2], 'm,new banner')}{rows(RUNNING[2:3], f'm,{other}')}"
    for flags in [], ["--field", "id=id,metric"]:
        assert "spell them alike" in replay(text, *flags).stderr


def test_final_totals_are_explained_and_one_flag_decides_them(replay):
    result = replay(FINAL)
    assert "second look" in result.stderr
    assert "--fixed-size" in result.stderr
    assert "holds up" not in result.stderr
    frame = pd.read_csv(io.StringIO(FINAL))
    for text in FINAL, frame.to_json(orient="records", lines=True):
        result = replay(text, "--fixed-size")
        assert [(x["type"], x["discovery"]) for x in answers(result)] == [
            ("decision", True),
            ("decision", False),
        ]
        assert "Warning" not in result.stderr
    with pytest.warns(UserWarning, match="fixed_size=True"):
        streamfdr.decide(frame, evidence="arms")
    decided = streamfdr.decide(frame, "saffron", evidence="arms", fixed_size=True)
    assert decided["p_value"][0] == pytest.approx(1.7972916007249464e-07)
    assert list(streamfdr.decide(frame, evidence="arms", fixed_size=True)["discovery"]) == [1, 0]
    with pytest.raises(ConfigError, match='evidence="arms"'):
        streamfdr.decide(frame, fixed_size=True)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        *[(name, "Square it.") for name in ("sd_", "stdDev", "STDEV.", "standard deviation ")],
        *[(name, "multiply by the arm's n") for name in ("se_", "std_err_", "sem_")],
        *[(name, None) for name in ("var_", "sd_squared_", "sigma2_", "variance_se_", "spread_")],
    ],
)
def test_another_spread_is_not_taken_for_the_variance(replay, tmp_path, name, remedy):
    fields = {
        arm: {"n": f"n_{x}", "mean": f"mean_{x}", "variance": f"{name}{x}"}
        for arm, x in (("control", "A"), ("treatment", "B"))
    }
    event = {
        "id": 1,
        "n_A": 5000,
        "n_B": 5000,
        "mean_A": 42.1,
        f"{name}A": 61,
        "mean_B": 42.9,
        f"{name}B": 60,
    }
    path = config(tmp_path, {"evidence": "arms", "fields": fields})
    result = replay(pd.DataFrame([event]).to_csv(index=False), "-c", path)
    assert result.exit_code == (2 if remedy else 0)
    assert (remedy or "") in result.stderr
    sent = records([event, event | {"id": 2, "type": "test"}])
    letters = partition(fields=fields).step(sent).dead_letters
    assert [remedy in letter.message for letter in letters] == [True, True] * bool(remedy)
    assert len(answers_of(under_version_2(fields=fields).step(sent))) == 2


def test_nan_stands_for_a_total_that_does_not_apply(replay):
    nan = float("nan")
    rate, spend = {"n": 20000, "mean": nan, "variance": nan}, {"n": 20000, "successes": nan}
    tests = [
        {"control": rate | {"successes": 1000}, "treatment": rate | {"successes": 1240}},
        {
            "control": spend | {"mean": 4.1, "variance": 30},
            "treatment": spend | {"mean": 4.2, "variance": 31},
        },
    ]
    tests = [test | {"side": nan, "planned": nan} for test in tests]
    csv = pd.json_normalize(tests).to_csv(index=False, na_rep="NaN")
    for text in csv, csv.replace("NaN", "nan"), "\n".join(map(json.dumps, tests)):
        found = [x["p_value"] for x in answers(replay(text, "--procedure", "saffron"))]
        assert found == pytest.approx([1.7972916007249464e-07, 0.07019648526344405])


def test_one_row_for_each_arm(replay):
    text = "id,variant,users,hits\nbanner,control,20000,1000\nbanner,treatment,20000,1240\n"
    same = [
        f"--field={arm}.{x}"
        for arm in ("control", "treatment")
        for x in ("n=users", "successes=hits")
    ]
    for result in replay(text), replay(text, *same), replay(text, "--field", "control.n=users_a"):
        assert (result.exit_code, "pivot" in result.stderr) == (2, True)


def test_a_share_of_all_traffic_is_explained(replay):
    result = replay(f"share,{HEADER}\n{rows(RUNNING[:2], '0.333,banner')}")
    assert answers(result)[-1]["reason"] == "sample_ratio"
    assert "these two arms only" in result.stderr


def test_starts_and_cancels_need_no_totals(replay, tmp_path):
    fields = {"id": ["experiment", "metric"], "time": "day", "planned": "size"}
    fields |= {
        "control": {"n": "n_a", "successes": "a"},
        "treatment": {"n": "n_b", "successes": "b"},
    }
    path = config(tmp_path, {"evidence": "arms", "fields": fields})
    text = "type,experiment,metric\nstart,button,sales\ncancel,button,sales\n"
    lines = pd.read_csv(io.StringIO(text)).to_json(orient="records", lines=True)
    for form in text, text.replace(",", "\t"), lines:
        result = replay(form, "-c", path, "--format", "csv")
        assert [row["outcome"] for row in table(result)] == ["threshold", "cancelled"]
    result = replay(text + "look,button,visits\n", "-c", path)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "no column 'n_a'" in result.stderr
    assert run("replay", "-", stdin="type,id\nstart,a\ncancel,a\n").exit_code == 0
    assert "no column p_value" in run("replay", "-", stdin="type,id,x\nresult,a,0.1\n").stderr


def test_a_list_of_ids_and_types_is_not_taken_for_the_table(replay):
    result = replay(f"id,type\nbanner,7\n\n{FINAL}", "--fixed-size")
    assert [x["discovery"] for x in answers(result)] == [True, False]
