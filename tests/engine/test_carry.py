"""What an epoch takes over under `carry_from`, and what each epoch's guarantee then covers."""

import json
import random

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from streamfdr.cli import main
from streamfdr.config.load import from_mapping
from streamfdr.engine.carry.lineage import earlier_policy, lineage, sealed_settings
from streamfdr.engine.carry.state import carry
from streamfdr.engine.carry.terms import terms
from streamfdr.engine.state.seal import read_seal
from streamfdr.engine.state.slices import complete
from streamfdr.errors import ConfigError
from streamfdr.recovery import epochs
from streamfdr.recovery.ports import Topic
from tests.engine.driving import Driver, answers, reasons, records, summed
from tests.evidence.events import look, random_events

TOPIC = Topic("topic", 1)
TEAM = {"family": {"field": "team"}}
ASYNC = {"procedure": "saffron-async"}
MODES = {
    "sequential": {"procedure": "saffron"},
    "lag": {"procedure": "saffron-lag"},
    "async": ASYNC | {"expire_after": "60ms"},
    "forgetting": ASYNC | {"forget_after": "12ms"},
    "batch": {"procedure": "batch-bh", "max_wait": "30ms"},
    "minibatch": {"procedure": "saffron-minibatch", "max_wait": "30ms"},
    "arms": {"evidence": "arms", "expire_after": "100ms"},
}
WAITING = ("async", "forgetting", "batch", "arms")


def policy(epoch=1, **settings):
    given = {"input": "in", "output": "out", "epoch": epoch} | settings
    given |= {"carry_from": epoch - 1} if epoch > 1 else {}
    return from_mapping({"policies": {"p": given}}).policies["p"]


class Run:
    """One partition through its epochs. A record's time is its offset, unless one is given."""

    def __init__(self, **settings):
        self.driver = Driver(policy(**settings), 0, 1)
        self.seal = epochs.first_seal(self.driver.policy, 0, TOPIC, 0, [])

    def step(self, events, time=None):
        first = self.seal.offset
        times = [time or first + n for n in range(len(events))]
        result = self.driver.step(records(events, first, timestamps=times))
        self.seal = self.driver.seal_at(first + len(events), self.seal)
        return result

    def answers(self, *events, time=None):
        return answers(self.step(events, time))

    def change(self, **settings):
        old, new = self.driver.partition, policy(self.seal.epoch + 1, **settings)
        self.seal = epochs.carrying_seal(new, 0, TOPIC, self.seal.offset, [], self.seal, None)
        fields = complete(carry(old, new, self.seal)).state.fields()
        self.driver = Driver.restore(new, 0, 1, fields)
        assert self.driver.matches(self.seal)
        return self

    def terms(self, topic=TOPIC, **settings):
        return terms(policy(2, **settings), self.seal, *topic)


def stream(mode, seed, count=400):
    rng, events, running = random.Random(seed), [], []
    if mode == "arms":
        events = [
            x
            for x in random_events(random.Random(seed + 3), 2 * count)
            if x.get("type") != "close_batch"
        ]
        return [{k: v for k, v in x.items() if k != "batch"} for x in events[:count]]
    for n in range(count):
        event = {
            "id": n,
            "team": rng.choice("aaabc"),
            "p_value": rng.random() ** rng.choice([1, 30]),
        }
        if events and rng.random() < 0.1:
            event = rng.choice(events[-40:])
        elif mode in ("async", "forgetting") and (len(running) < 12 or rng.random() < 0.3):
            running.append(event)
            event = event | {"type": "start"}
        elif mode in ("async", "forgetting"):
            ended = running.pop(rng.randrange(len(running)))
            event = ended | {"type": rng.choice(["result"] * 4 + ["cancel"])}
        elif "batch" in mode:
            event["batch"] = n // 45 + rng.randrange(2)
            event |= {"type": "close_batch"} if rng.random() < 0.03 else {}
        elif mode == "lag":
            event["lag"] = rng.randrange(3)
        events.append(event)
    return events


def renamed(event):
    names = {"id": "test", "team": "squad", "p_value": "p"}
    return {names.get(name, name): value for name, value in event.items()}


def renaming(mode):
    fields = {"id": "test", "old_names": {"test": "id", "squad": "team"}}
    if mode != "arms":
        fields = fields | {"p_value": "p", "old_names": fields["old_names"] | {"p": "p_value"}}
    return {"family": {"field": "squad"}, "fields": fields}


def without_epoch(found):
    return [answer | {"epoch": None} for answer in found]


def start(id, **more):
    return {"type": "start", "id": id} | more


def result(id, p_value=0.5, **more):
    return {"type": "result", "id": id, "p_value": p_value} | more


@pytest.mark.parametrize("mode", MODES)
def test_renamed_fields_change_no_answer(mode):
    events, rng = stream(mode, 1), random.Random(1)
    whole = Run(**MODES[mode] | TEAM).step(events)
    run = Run(**MODES[mode] | TEAM)
    before = run.step(events[:200])
    run.change(**MODES[mode] | renaming(mode))
    assert run.seal.wealth_from == 1
    assert run.seal.open or mode in ("sequential", "lag")
    after = run.step([rng.choice([event, renamed(event)]) for event in events[200:]])
    assert {answer["epoch"] for answer in answers(after)} == {2}
    assert without_epoch(answers(before) + answers(after)) == without_epoch(answers(whole))
    assert reasons(before) + reasons(after) == reasons(whole)
    assert before.duplicates + after.duplicates == whole.duplicates


@pytest.mark.parametrize("mode", ["async", "batch", "arms"])
@pytest.mark.parametrize("seed", range(3))
def test_under_a_new_alpha_each_epoch_is_a_whole_run_of_its_own_rule(mode, seed):
    """The old one runs as if no new test had come, and the new as if there were no old ones."""
    settings, events = MODES[mode] | TEAM, stream(mode, seed)
    run, old, new = Run(**settings), Run(**settings), Run(**settings, alpha=0.2)
    run.step(events[:200])
    old.step(events[:200])
    new.step([{"type": "tick"}] * 200)
    run.change(**settings, alpha=0.2)
    assert run.seal.wealth_from is None

    found, expected = [], {1: [], 2: []}
    known = {(event["team"], event["id"]) for event in events[:200]}
    batches = {(event["team"], event.get("batch")) for event in events[:200] if "batch" in event}
    for event in events[200:]:
        closes = event.get("type") == "close_batch"
        is_old = (event["team"], event.get("batch")) in batches
        is_old |= not closes and (event["team"], event["id"]) in known
        found += run.answers(event)
        expected[1] += old.answers(event if is_old else {"type": "tick"})
        expected[2] += new.answers({"type": "tick"} if is_old else event)
    for epoch in (1, 2):
        later = ("update", "retracted")  # the present epoch answers for a test that has ended
        ours = [x for x in found if x["epoch"] == epoch and x["type"] not in later]
        theirs = [x for x in expected[epoch] if x["type"] not in later]
        assert ours
        assert without_epoch(ours) == without_epoch(theirs)


@pytest.mark.parametrize("mode", WAITING)
def test_steps_and_saves_make_no_difference_while_earlier_epochs_finish(mode):
    events, rng, runs = stream(mode, 2), random.Random(2), []
    for _ in range(2):
        runs.append(run := Run(**MODES[mode] | TEAM))
        run.step(events[:199])
        opening = events[199] | {"id": "new", "batch": "new", "p_value": 0.5, "team": "a"}
        opening["type"] = "test" if mode == "batch" else "start"
        run.change(**MODES[mode] | TEAM, alpha=0.1).step([opening])
        run.change(**MODES[mode] | TEAM, alpha=0.2)
    whole, cut = runs
    assert len(cut.driver.earlier.partitions) == 2
    results, saved, done = [], dict(cut.driver.fields()), 200
    while done < len(events):
        results.append(cut.step(events[done : (done := done + rng.choice([1, 3, 20]))]))
        saved = {k: v for k, v in (saved | dict(cut.driver.changes())).items() if v is not None}
        assert saved == dict(cut.driver.fields())
        if rng.random() < 0.5:
            cut.driver = Driver.restore(cut.driver.policy, 0, 1, saved.items())
    assert summed(results) == summed([whole.step(events[200:])])
    assert saved == dict(whole.driver.fields())
    assert cut.seal == whole.seal


def test_a_carried_discovery_keeps_its_threshold_and_earns_the_new_epoch_nothing():
    run = Run(**ASYNC)
    [reserved] = run.answers(start("a"))
    run.change(procedure="lord-async", alpha=0.1)
    assert run.driver.gauges(1).open_tests == 1
    decided, started = run.answers(result("a", 1e-9), start("b"))
    assert (decided["epoch"], decided["procedure"]) == (1, "saffron-async")
    assert (decided["threshold"], decided["discovery"]) == (reserved["threshold"], True)
    [fresh] = Run(procedure="lord-async", alpha=0.1).answers(start("b"))
    assert (started["threshold"], started["wealth"]) == (fresh["threshold"], fresh["wealth"])
    assert not any(name.startswith(b"earlier") for name, _ in run.driver.fields())


def test_no_test_can_start_again_in_the_new_epoch():
    run = Run(evidence="arms")
    run.step([look(100, 10, 10, id=id) for id in "ab"] + [{"type": "cancel", "id": "a"}])
    run.change(evidence="arms", alpha=0.1)
    found = run.answers(*(look(9000, 900, 2000 + n, id=id) for n in range(2) for id in "ab"))
    assert [(x["id"], x["epoch"], x["discovery"]) for x in found] == [
        ("b", 1, True),
        ("b", 2, False),
    ]
    assert found[1]["type"] == "update"


def test_a_retraction_of_no_test_is_refused_only_while_every_id_is_known():
    retract = {"type": "retract", "id": "x"}
    run = Run(dedup_window=2).change(dedup_window=2)
    assert reasons(run.step([retract])) == ["unknown_id"]
    run.step([{"id": id, "p_value": 0.5} for id in "xyz"])
    assert run.change(dedup_window=9).answers(retract)[0]["type"] == "retracted"
    assert answers(Driver(policy(2), 0, 1).step(records([retract])))[0]["type"] == "retracted"


def test_a_test_keeps_the_side_of_its_epoch():
    run = Run(evidence="arms", side="high")
    run.step([start("a")])
    run.change(evidence="arms", side="low").step([start("b")])
    found = run.answers(*(look(9000, 900, 2000, id=id, final=True) for id in "ab"))
    assert [answer["discovery"] for answer in found] == [True, False]

    batched = {"evidence": "arms", "procedure": "batch-bh"}
    run = Run(**batched, side="high")
    run.step([look(9000, 900, 2000, id="a", type="test", batch=1)])
    run.change(**batched, side="low").step([look(9000, 900, 2000, id="b", type="test", batch=1)])
    assert [x["discovery"] for x in run.answers({"type": "close_batch", "batch": 1})] == [True] * 2


def test_the_new_timeout_counts_from_each_start():
    for changes in ({}, {"alpha": 0.1}):
        run = Run(**ASYNC)
        run.step([start("a")], time=1000)
        run.step([start("b")], time=5000)
        run.change(**ASYNC | changes, expire_after="10s")
        assert run.answers({"type": "tick"}, time=10_999) == []
        [expired] = run.answers({"type": "tick"}, time=11_000)
        assert (expired["type"], expired["id"]) == ("expired", "a")


def test_a_new_forget_after_counts_from_the_change():
    run = Run(**ASYNC | TEAM, expire_after="1d")
    run.step([start("a", team="x")], time=1000)
    run.step([{"type": "tick"}], time=50_000)
    run.change(**ASYNC | TEAM, forget_after="10s")
    assert run.answers({"type": "tick"}, time=59_999) == []
    assert [x["type"] for x in run.answers({"type": "tick"}, time=60_000)] == ["expired"]


def test_a_family_that_is_busy_in_the_new_epoch_keeps_its_old_tests():
    run = Run(**ASYNC | TEAM, forget_after="10s")
    run.step([start("a", team="busy"), start("a", team="idle")], time=1000)
    run.change(**ASYNC | TEAM, forget_after="10s", alpha=0.1)
    run.step([start("b", team="busy")], time=9000)
    assert [x["family"] for x in run.answers({"type": "tick"}, time=12_000)] == ["idle"]


def test_an_epoch_that_has_just_ended_does_not_divide_a_bundles_answer():
    settings = ASYNC | TEAM | {"forget_after": "10s", "fields": {"time": "at"}}
    tests = {"type": "tests", "team": "y", "p_value": [0.5, 0.5], "at": [5, 50]}
    run = Run(**settings)
    run.step([start("a", team="x", at=1)])
    run.change(**settings, alpha=0.1)
    _, answer = run.answers(result("a", team="x", at=2), tests)
    assert answer["index"] == [0, 1]


def test_a_refused_test_keeps_its_place_in_a_lag_only_with_the_wealth():
    lagged = {"procedure": "saffron-lag"}
    before = [{"p_value": 0.5}, {"p_value": 0.5}, {"id": "x", "p_value": "NA", "lag": 1}]
    after = [{"p_value": 0.5, "lag": 2}]
    run = Run(**lagged)
    run.step(before)
    run.change(**lagged, dedup_window=9).change(**lagged)
    assert (
        without_epoch(run.answers(*after))
        == without_epoch(Run(**lagged).answers(*before, *after))[2:]
        != []
    )
    assert run.change(**lagged, alpha=0.1).driver.processor.closed.count == 0

    run = Run(procedure="saffron-minibatch")
    run.step([{"type": "close_batch", "batch": 1}])
    assert len(run.change(**lagged).answers({"p_value": 0.5}, {"p_value": 0.5, "lag": 1})) == 2


def test_a_smaller_window_keeps_the_latest_ids():
    tests = [{"id": n, "p_value": 0.5} for n in range(3000)]
    run = Run(procedure="saffron")
    run.step(tests)
    run.change(procedure="saffron", dedup_window=10)
    assert [answer["id"] for answer in run.answers(*tests[:-12:-1])] == [2989]


def test_an_epoch_without_carry_from_cancels_the_tests_of_every_earlier_one():
    run = Run(**ASYNC)
    run.step([start("a")])
    run.change(**ASYNC, alpha=0.1).step([start("b")])
    found = [(x["type"], x["id"], x["epoch"]) for x in answers(run.driver.finish())]
    assert found == [("cancelled", "a", 1), ("cancelled", "b", 2)]


def test_a_result_for_a_test_that_an_epoch_cancelled_is_not_told_to_start_it():
    later = Driver(replace(policy(**ASYNC), epoch=2), 0, 1)
    [letter] = later.step(records([result("a")])).dead_letters
    assert "cancelled when an epoch began without `carry_from`" in letter.message
    assert "Send" not in letter.message


@pytest.mark.parametrize(
    ("was", "now", "kind", "words"),
    [
        ({}, {"fields": {"p_value": "p"}, "dedup_window": 5, "accept_bounds": True}, "wealth", ""),
        ({}, {"expire_after": "1d", "passthrough": ["x"], "emit": "discoveries"}, "wealth", ""),
        ({}, {"skip": {"without": "x"}, "shards": 1}, "wealth", ""),
        ({"fields": {"id": "x", "old_names": {"x": "id"}}}, {}, "wealth", ""),
        ({}, {"alpha": 0.1}, "tests", "`alpha` changed"),
        ({}, {"params": {"lambda": 0.25}}, "tests", "`params.lambda` changed"),
        ({}, {"procedure": "lord-async"}, "tests", "`procedure` changed"),
        ({}, {"shards": 4}, "tests", "`shards` changed"),
        ({"procedure": "saffron"}, {}, "tests", "`procedure`"),
        ({"procedure": "saffron-minibatch"}, {"procedure": "e-lond"}, "tests", "`procedure`"),
        ({}, {"procedure": "saffron"}, "refused", "cannot finish saffron-async's open tests"),
        ({"procedure": "batch-bh"}, {}, "refused", "open batches"),
        ({}, {"evidence": "arms"}, "refused", "`evidence: values` cannot finish"),
        ({}, {"family": "key"}, "refused", "`family` changed"),
        (TEAM, {"family": {"field": "app"}}, "refused", "old_names: {app: team}"),
        ({}, {"fields": {"id": "name"}}, "refused", "old_names: {name: id}"),
        ({}, {"fields": {"id": ["id", "metric"]}}, "refused", "other parts"),
        ({"fields": {"id": ["a", "b"]}}, {"fields": {"id": ["b", "a"]}}, "refused", "Ids came"),
        ({"fields": {"p_value": "x" * 60}}, {}, "refused", "does not hold all of its settings"),
        (
            {"procedure": "contextual", "fields": {"features": ["a", "b"]}},
            {"procedure": "contextual", "fields": {"features": ["a"]}},
            "refused",
            "learnt from 2 features",
        ),
    ],
)
def test_the_terms_of_a_change(was, now, kind, words):
    found = Run(**ASYNC | was).terms(**ASYNC | now)
    assert found.kind == kind
    assert words in found.reason


def test_another_input_or_moved_keys_are_refused():
    keyed = ASYNC | {"family": "key"}
    assert "keys have moved" in Run(**keyed).terms(Topic("topic", 2), **keyed).reason
    assert "another topic" in Run(**ASYNC).terms(Topic("other", 1), **ASYNC).reason
    assert Run(**ASYNC).terms(Topic("topic", 2), **ASYNC) == ("tests", "`shards` changed")


def test_a_seal_keeps_as_many_earlier_epochs_as_fit():
    run, rules = Run(**ASYNC), []
    for number in range(20):
        rules.append(run.driver.policy.rules)
        new = policy(number + 2, **ASYNC, fields={"p_value": f"{number}é" * 40})
        seal = run.seal
        run.seal = epochs.carrying_seal(new, 0, TOPIC, 0, [], seal, rules[-1])
        run.driver = Driver(new, 0, 1)
        assert len(run.seal.encode()) < 4000
        assert read_seal(0, run.seal.encode()) == run.seal
    assert sealed_settings(run.seal, rules[0]) is None
    later, seals = run.driver.policy, list(lineage(run.seal))
    assert len(seals) > 3
    for seal in seals[:-2]:
        later = earlier_policy(later, seal.carried)
        assert later.rules == rules[later.epoch - 1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"carry_from": 1}, "Set `epoch: 2`"),
        *(({"carry_from": x}, "running epoch, or `none`") for x in (0, "no", None)),
        ({"fields": {"p_value": "p", "old_names": {"p_value": "p"}}}, "`p: p_value`"),
        ({"fields": {"old_names": {"p_value": "id"}}}, "read as another field"),
        ({"fields": {"old_names": {"p_value": ["a"]}}}, "the name of one field"),
        ({"fields": {"old_names": "p"}}, "a block"),
    ],
)
def test_a_wrong_setting_is_refused(settings, words):
    with pytest.raises(ConfigError, match=words):
        policy(**ASYNC | settings)


OLD_NAMES = {"procedure": "saffron", "fields": {"p_value": "a.p", "old_names": {"a.p": "p"}}}


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ({"p": 0.1}, [0.1]),
        ({"p": "0.1"}, [0.1]),
        ({"a": {"p": 0.2}, "p": 0.1}, [0.2]),
        ({"a": {"p": 0}, "p": "junk"}, [0]),
        ({"a": {"p": None}, "p": 0.1}, [0.1]),
        ({"a": {"p": ""}, "p": 0.1}, [0.1]),
        ({"a": {"p": 2}, "p": 0.1}, []),
        ({"type": "tests", "p": [0.1, 0.2]}, [0.1, 0.2]),
        ({"type": "tests", "a": [{"p": 0.1}, None], "p": [0.3, 0.2]}, [0.1, 0.2]),
        ({"type": "tests", "a.p": ["", 0.1], "p": 0.2}, [0.2, 0.1]),
        ({"type": "tests", "a.p": [], "p": [0.2]}, [0.2]),
    ],
)
def test_the_old_name_is_read_only_where_the_present_one_is_absent(event, expected):
    assert Run(**OLD_NAMES).step([event]).values.tolist() == expected


@pytest.mark.parametrize("text", ["id,p\nx,0.25\n", '{"id": "x", "p": 0.25}\n'])
def test_a_file_may_have_the_old_name(text, tmp_path):
    config = tmp_path / "streamfdr.yaml"
    config.write_text(json.dumps({"policies": {"p": {"input": "i", "output": "o"} | OLD_NAMES}}))
    done = CliRunner().invoke(main, ["replay", "-", "-c", config, "--format", "jsonl"], input=text)
    assert json.loads(done.stdout)["p_value"] == 0.25
