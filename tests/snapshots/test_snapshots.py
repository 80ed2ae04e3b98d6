"""What each release stored must open, and go on to the very decisions that it would have made."""

import json
import re
import zipfile
from pathlib import Path

import pytest

import streamfdr
from streamfdr.adapters.redis import RedisStore
from streamfdr.engine.carry.lineage import sealed_settings
from streamfdr.engine.state import seal as seals
from streamfdr.engine.state import snapshot
from streamfdr.engine.state.seal import changed_settings, read_seal
from streamfdr.engine.state.snapshot import decode_header
from streamfdr.procedures import catalog, saved
from streamfdr.recovery.ports import Committed
from tests.data import ROOT
from tests.library.test_released import EARLIER_DEFAULTS
from tests.snapshots.make import KEY, SAVED, Rig, exported, go_on, look_at, wind_up

RELEASES = [zipfile.Path(path) for path in sorted(Path(__file__).parent.glob("*.zip"))]
WITH_EARLIER_DEFAULTS = zipfile.Path(Path(__file__).with_name("earlier-defaults.zip"))  # of 113a9d1
# Their releases took a look after a decision for a duplicate.
WITHOUT_UPDATES = ("arms.zip", "arms-0.2.0.zip")
CHANGED = pytest.mark.parametrize(
    "name", ["steady", "steady-async", "contextual", "weighted-saffron"]
)


def listed(folder, suffix):
    return [
        (release, file.name.removesuffix(suffix))
        for release in RELEASES
        if (release / folder).exists()
        for file in (release / folder).iterdir()
        if file.name.endswith(suffix)
    ]


def each(folder, suffix):
    found = listed(folder, suffix)
    ids = [f"{release.name}-{name}" for release, name in found]
    return pytest.mark.parametrize(("release", "name"), found, ids=ids)


def read(release, name):
    return json.loads((release / name).read_text())


def last_tests(release):
    return [event for event in read(release, "events.json") if "type" not in event][300:]


def test_every_rule_has_a_snapshot():
    folders = [release / "library" for release in RELEASES]
    kept = {file.stem for folder in folders if folder.exists() for file in folder.iterdir()}
    assert kept == set(catalog.names())


def test_every_version_and_every_documented_field_has_a_snapshot():
    states = [exported(*one) for one in listed("worker", ".export")]
    headers = [decode_header(state[b"header"]) for state in states]
    rules = [read(r, f"library/{x}.saved") for r, x in listed("library", ".saved")]
    rules += [read(r, f"looks/{x}.saved") for r, x in listed("looks", ".saved")]
    for found, present in [
        ({header.format for header in headers}, snapshot.FORMAT),
        ({header.seal.format for header in headers}, seals.FORMAT),
        ({rule["version"] for rule in rules}, saved.RULE_VERSION),
    ]:
        assert found == set(range(1, present + 1))
    assert any(x.seal.first < (x.seal.version_3_from or 0) for x in headers)
    assert any(header.rules.shares for header in headers)

    page = (ROOT / "docs/reference/stored-formats.md").read_text()
    table = page.partition("## State in Redis")[2].partition("## Exports")[0]
    documented = re.findall(r"`(\w+)(:all)?", " ".join(re.findall(r"(?m)^\| (`.*?) \|", table)))
    names = (re.match(r"(\w+)(:all$)?", name.decode()) for state in states for name in state)
    assert {name.groups("") for name in names} == set(documented)


def upgraded(policy):
    """A policy after the changelog's step, which gives the defaults that have since changed."""
    if policy.get("evidence") == "arms":
        return policy
    return policy | {"params": EARLIER_DEFAULTS.get(policy["procedure"], {})}


@each("worker", ".export")
def test_a_worker_goes_on_from_an_old_state_and_seal(release, name):
    explanation = read(release, f"worker/{name}.json")
    rig = Rig(upgraded(explanation["policy"]))
    rig.feed(read(release, "events.json"))
    rig.broker.topics["in"][0].low = SAVED  # so that it cannot rebuild instead
    key = KEY._replace(epoch=rig.policy.epoch)
    rig.store.replace(key, None, exported(release, name).items())
    rig.offsets["in", 0] = Committed(*explanation["seal"])
    assert_goes_on(rig, release, explanation)


@each("worker", ".export")
def test_a_worker_that_lost_its_state_replays_up_to_an_old_seal(release, name):
    explanation = read(release, f"worker/{name}.json")
    rig = Rig(upgraded(explanation["policy"]))
    rig.feed(read(release, "events.json"))
    rig.offsets["in", 0] = Committed(*explanation["seal"])
    assert_goes_on(rig, release, explanation)


def assert_goes_on(rig, release, explanation):
    answers = rig.run()
    if release.name in WITHOUT_UPDATES:
        answers = [answer for answer in answers if answer["type"] != "update"]
    assert len(answers) == len(explanation["answers"]) > 20
    for new, old in zip(answers, explanation["answers"], strict=True):
        assert old.items() <= new.items()  # a later release may add fields


@CHANGED
def test_an_old_header_and_seal_show_the_defaults_that_they_were_made_under(name):
    explanation = read(WITH_EARLIER_DEFAULTS, f"worker/{name}.json")
    old, new = (
        Rig(p).policy.rules for p in (upgraded(explanation["policy"]), explanation["policy"])
    )
    assert decode_header(exported(WITH_EARLIER_DEFAULTS, name)[b"header"]).rules == old
    seal = read_seal(*explanation["seal"][:2])
    assert sealed_settings(seal, new) == old
    [(param, value)] = EARLIER_DEFAULTS[name].items()
    [change] = changed_settings(seal, new)
    assert change.startswith(f"params.{param} was {json.dumps(value)} ")


@CHANGED
def test_an_old_saved_rule_keeps_its_defaults_when_it_is_saved_again(name):
    rule = streamfdr.restore((WITH_EARLIER_DEFAULTS / f"library/{name}.saved").read_bytes())
    assert EARLIER_DEFAULTS[name].items() <= streamfdr.restore(rule.save()).params.items()
    new = streamfdr.procedure(name)
    assert streamfdr.restore(new.save()).params == new.params != rule.params


@pytest.mark.parametrize(
    "release", [r for r in RELEASES if (r / "redis.json").exists()], ids=lambda r: r.name
)
def test_old_keys_in_redis_are_found(release, redis_server):
    for command in read(release, "redis.json"):
        redis_server.client().execute_command(*(word.encode("latin-1") for word in command))
    store = RedisStore(redis_server.url)
    assert store.marked(KEY.policy, KEY.partition) == [KEY]
    assert store.load(KEY) == exported(release, "saffron")
    store.delete(KEY)


@each("library", ".saved")
def test_a_saved_rule_goes_on(release, name):
    rule = streamfdr.restore((release / f"library/{name}.saved").read_bytes())
    assert go_on(rule, last_tests(release)) == read(release, f"library/{name}.json")
    if name.endswith("-async"):
        assert rule.result("open", 0.0).discovery


@each("open", ".saved")
def test_a_saved_rule_ends_its_open_tests_and_batches(release, name):
    rule = streamfdr.restore((release / f"open/{name}.saved").read_bytes())
    assert wind_up(rule, last_tests(release)) == read(release, f"open/{name}.json")


def test_a_saved_rule_remembers_the_tests_that_have_ended():
    release = zipfile.Path(Path(__file__).with_name("relay-0.3.0.zip"))
    rule = streamfdr.restore((release / "open/relay.saved").read_bytes())
    with pytest.raises(streamfdr.StreamfdrError, match="has ended"):
        rule.start("ended")


@each("looks", ".saved")
def test_a_saved_rule_goes_on_with_its_looks(release, name):
    rule = streamfdr.restore((release / f"looks/{name}.saved").read_bytes())
    later = read(release, "events.json")[SAVED:]
    for new, old in zip(look_at(rule, later), read(release, f"looks/{name}.json"), strict=True):
        if release.name not in WITHOUT_UPDATES:
            assert new == old
        elif (new[0], old[0]) != ("update", "duplicate"):
            assert new[:8] == old[:8]  # up to the reason, of which that release had only one
            assert old[8] in (None, new[8])


@each("models", ".model")
def test_a_saved_model_gives_the_same_weights(release, name, tmp_path):
    (tmp_path / "model.json").write_bytes((release / f"models/{name}.model").read_bytes())
    params = EARLIER_DEFAULTS.get(name, {})
    rule = streamfdr.procedure(name, model=tmp_path / "model.json", **params)
    assert go_on(rule, last_tests(release)) == read(release, f"models/{name}.json")
