"""The database gives each test one row, however its answers come."""

import json
import random
import sqlite3
from collections import Counter

import pytest

from streamfdr.errors import StreamfdrError
from streamfdr.operations.results import loading, queries
from streamfdr.operations.results.database import Tables
from streamfdr.operations.results.loading import Loader
from streamfdr.operations.results.queries import Selection
from tests.serve.running import answer, load, policy, records

WON = {"discovery": True, "verdict": "win", "effect": 0.1 + 0.2}
NAMED = ["won", "open", "goes on", "twice", "unknown"]
STORY = [
    answer(0, "threshold", "won"),
    answer(1, "progress", "won", effect=0.5),
    answer(2, "decision", "won", **WON),
    answer(3, "update", "won", effect=0.2),
    answer(4, "update", "won", effect=-(0.1 + 0.7)),
    answer(5, "threshold", "open"),
    answer(6, "progress", "open", effect=2.0),
    answer(7, "progress", "open", effect=1.0, reason="old_look"),
    answer(8, "decision", "wrong", **WON),
    answer(9, "retracted", "wrong", note="Logged twice.", epoch=2),
    answer(10, "threshold", "slow"),
    answer(11, "progress", "slow", effect=3.0),
    answer(10, "expired", "slow"),
    answer(12, "threshold", "ramped"),
    answer(13, "cancelled", "ramped", reason="sample_ratio"),
    answer(14, "threshold", "carried"),
    answer(15, "decision", "carried", epoch=2),
    answer(16, "decision", "earlier release", discovery=True, effect=-1.0),
    answer(17, "decision", 17, discovery=True),
    answer(18, "decision", None),
    answer(19, "decision", None),
    answer(20, "decision", "won", family="b"),
    answer(21, "a later release's", "won"),
]
STANDING = {
    ("a", "won"): ("discovery", "win", -(0.1 + 0.7), 5),
    ("a", "open"): ("open", None, 2.0, 3),
    ("a", "wrong"): ("retracted", None, 0.1 + 0.2, 2),
    ("a", "slow"): ("expired", None, 3.0, 3),
    ("a", "ramped"): ("cancelled", None, None, 2),
    ("a", "carried"): ("no_discovery", None, None, 2),
    ("a", "earlier release"): ("discovery", "harm", -1.0, 1),
    ("a", 17): ("discovery", None, None, 1),
    ("a", None): ("no_discovery", None, None, 1),
    ("b", "won"): ("no_discovery", None, None, 1),
}


def standing(tables):
    tests = queries.tests(tables, Selection(), 100)
    counts = Counter([x.status for x in tests] + [x.verdict for x in tests if x.verdict])
    assert queries.counts(tables) == counts + Counter(all=11)
    return {
        (x.answer.family, x.answer.id): (
            *(x.status, x.verdict, x.latest.effect),
            len(queries.history(tables, x.number)),
        )
        for x in tests
    }


def listed(chunks):
    return [json.loads(line) for lines, _ in chunks for line in lines]


@pytest.mark.parametrize("seed", range(20))
def test_neither_order_nor_steps_nor_repeats_change_how_tests_stand(seed):
    rng = random.Random(seed)
    answers = STORY + rng.choices(STORY, k=seed)
    if seed % 4:
        rng.shuffle(answers)
    with Tables(None, "p") as tables:
        load(tables, answers, step=rng.choice([1, 3, 100]))
        assert standing(tables) == STANDING
        assert queries.totals(tables) == (len(STORY), 0, False)


def test_lists_of_answers_follow_retractions_updates_and_old_looks():
    with Tables(None, "p") as tables:
        load(tables, STORY)
        sequel = {"latest_effect": -(0.1 + 0.7), "sign_turned": True}
        assert listed(queries.discoveries(tables, Selection())) == [
            STORY[2] | sequel,
            *STORY[17:19],
        ]
        assert listed(queries.discoveries(tables, Selection(since=8000, until=8001))) == []
        assert listed(queries.open_tests(tables, Selection())) == [STORY[6]]
        assert listed(queries.open_tests(tables, Selection(until=12_000))) == [STORY[6], STORY[11]]
        assert listed(queries.open_tests(tables, Selection(until=2000, family="a"))) == [STORY[1]]
        assert listed(queries.answers(tables, Selection(prefix="wr"))) == STORY[8:10]


@pytest.mark.parametrize("step", [1, 100])
def test_an_id_that_is_used_again_is_another_test(step):
    answers = [
        answer(0, "decision", "x", discovery=True),
        answer(1, "threshold", "x", epoch=2),
        answer(2, "threshold", "x", epoch=3),
        answer(3, "retracted", "x", epoch=3),
        answer(4, "decision", "x", epoch=4),
    ]
    with Tables(None, "p") as tables:
        load(tables, answers, step)
        statuses = [x.status for x in queries.tests(tables, Selection(id="x"), 10)]
    assert statuses == ["no_discovery", "retracted", "cancelled", "discovery"]


def test_bundles_are_spread_and_strangers_are_left_out():
    bundle = answer(0, "decisions", ["a", "b"], index=[0, 1], family=["f", "g"], wealth=[1, 2])
    bundle |= {"threshold": [0.1, 0.1], "discovery": [True, False], "p_value": [0.01, 0.5]}
    odd = [b"", b'{"policy": "p"}', answer(1, "decision", "x", time=2**70)]
    with Tables(None, "p") as tables:
        load(tables, [bundle, answer(1, "decision", "x", policy="q"), *odd, bundle], step=1)
        found = [(x.answer.id, x.status) for x in queries.tests(tables, Selection(), 10)]
        assert found == [("b", "no_discovery"), ("a", "discovery")]
        assert queries.totals(tables) == (2, 2, False)
        assert queries.families(tables, 10) == ["f", "g"]
        assert queries.last_wealth(tables, "g") == 2


def test_columns_are_stored_as_their_rows_whichever_of_them_vary():
    rows = [(i, "same", None, i in (0, 449), f"t{i}") for i in range(450)]
    with Tables(None, "p") as tables:
        tables.run("CREATE TABLE some (a PRIMARY KEY, b, c, d, e)")
        assert tables.insert_columns("some", list(zip(*rows[:1], strict=True))) == 1
        assert tables.insert_columns("some", list(zip(*rows, strict=True))) == 449
        assert tables.run("SELECT * FROM some").fetchall() == rows


def test_offsets_are_stored_with_their_rows_or_not_at_all(tmp_path, monkeypatch):
    with Tables(tmp_path / "db", "p") as one, Tables(tmp_path / "db", "p") as other:
        first, second = Loader(one, policy()), Loader(other, policy())
        first.add("topic", 0, records(STORY[:5]))
        with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
            broken.setattr(loading, "fold", lambda *_: 1 / 0)
            first.add("topic", 0, records(STORY[5:], 5))
        assert (second.position("topic", 0).next, queries.totals(other).answers) == (5, 5)
        second.add("topic", 0, records([*STORY, b'{"policy": "p"}']))
        first.add("topic", 0, records([*STORY, b'{"policy": "p"}']))
        assert standing(one) == STANDING
        assert queries.totals(one) == (len(STORY), 1, False)
        assert first.position("one made anew", 0).next == 0
        assert queries.totals(one).missed


def test_a_file_that_is_not_ours_to_use_is_refused_and_left_alone(tmp_path):
    (text := tmp_path / "text").write_text("policies: {}\n" * 20)
    with Tables(newer := tmp_path / "newer", "p") as tables:
        tables.run("PRAGMA user_version = 2")
    (db := sqlite3.connect(other := tmp_path / "other")).execute("CREATE TABLE mine (x)")
    db.close()
    for path, says in [(text, "not a database"), (newer, "Upgrade"), (other, "another program")]:
        before = path.read_bytes()
        with pytest.raises(StreamfdrError, match=says):
            Tables(path, "p")
        assert path.read_bytes() == before
    with pytest.raises(StreamfdrError, match="writable folder"):
        Tables(tmp_path / "no" / "folder", "p")


@pytest.mark.parametrize(
    "selection",
    [
        Selection(),
        Selection(id="t7"),
        Selection(prefix="t"),
        Selection(family="rare"),
        Selection(status="discovery", family="a"),
        Selection(status="no_discovery", family="rare"),
        Selection(verdict="win"),
        Selection(since=0),
        Selection(until=10**12),
    ],
    ids=str,
)
def test_a_page_takes_no_more_steps_among_more_tests(selection):
    def steps(count):
        answers = [answer(i, "decision", f"t{i}", **(WON if i < 20 else {})) for i in range(count)]
        answers[20:40] = [x | {"family": "rare"} for x in answers[20:40]]
        with Tables(None, "p") as tables:
            load(tables, answers)
            last, taken = queries.tests(tables, selection, count // 2)[-6:][0], []
            tables.db.set_progress_handler(lambda: taken.append(1), 1)
            queries.tests(tables, selection, 5)
            queries.tests(tables, selection, 5, last.number, last.time)
        return len(taken)

    assert steps(2000) <= 1.2 * steps(200)


@pytest.mark.parametrize("seed", range(12))
def test_a_retraction_withdraws_its_test_whichever_partition_answered_it(seed):
    rng = random.Random(seed)
    partitions = [
        [
            answer(0, "decision", "won", **WON),
            answer(1, "threshold", "open"),
            answer(2, "threshold", "goes on"),
            answer(3, "decision", "goes on", **WON),
            answer(4, "decision", "twice", **WON),
            answer(5, "retracted", "twice"),
            answer(6, "decision", "won", family="b", **WON),
            answer(7, "decision", "reused", **WON),
            answer(8, "decision", "reused", epoch=2, **WON),
            answer(9, "decision", "reused", epoch=3),
        ],
        [
            *(answer(i, "retracted", id, note="Bots.") for i, id in enumerate(NAMED)),
            answer(9, "retracted", "reused", epoch=2),
        ],
        [answer(0, "retracted", "unknown"), answer(1, "decision", "twice", **WON)],
    ]
    turns = [index for index, answers in enumerate(partitions) for _ in answers]
    turns = rng.sample(turns, len(turns)) if seed > 1 else sorted(turns, reverse=bool(seed))
    with Tables(None, "p") as tables:
        for index in turns:
            load(tables, [partitions[index].pop(0) | {"partition": index}], partition=index)
        tests = queries.tests(tables, Selection(), 100)
        assert sorted((x.answer.family, x.answer.id, x.answer.epoch, x.status) for x in tests) == [
            ("a", "goes on", 1, "retracted"),
            ("a", "open", 1, "retracted"),
            ("a", "reused", 1, "discovery"),
            ("a", "reused", 2, "retracted"),
            ("a", "reused", 3, "no_discovery"),
            *[("a", "twice", 1, "retracted")] * 2,
            ("a", "unknown", 1, "retracted"),
            ("a", "won", 1, "retracted"),
            ("b", "won", 1, "discovery"),
        ]
        counts = Counter(all=10, retracted=7, discovery=2, win=2, no_discovery=1)
        assert queries.counts(tables) == counts
        assert queries.retracted_discoveries(tables) == 5
        assert [x["offset"] for x in listed(queries.discoveries(tables, Selection()))] == [6, 7]
        assert listed(queries.open_tests(tables, Selection())) == []
        [won] = queries.tests(tables, Selection(id="won", family="a"), 10)
        types = [json.loads(line)["type"] for line, _ in queries.history(tables, won.number)]
        assert (won.note, types) == ("Bots.", ["decision", "retracted"])
