"""What each release stored must open, and go on to the very decisions that it would have made."""

import json
import zipfile
from pathlib import Path

import pytest

import streamfdr
from streamfdr.adapters.redis import RedisStore
from streamfdr.engine.carry.lineage import sealed_settings
from streamfdr.engine.state.seal import changed_settings, read_seal
from streamfdr.engine.state.snapshot import decode_header
from streamfdr.operations.state.export import Export
from streamfdr.procedures import catalog
from streamfdr.recovery.ports import Committed
from tests.library.test_released import EARLIER_DEFAULTS
from tests.snapshots.make import KEY, SAVED, Rig, go_on, look_at

RELEASES = [zipfile.Path(path) for path in sorted(Path(__file__).parent.glob("*.zip"))]
WITH_EARLIER_DEFAULTS = zipfile.Path(Path(__file__).with_name("earlier-defaults.zip"))  # of 113a9d1
CHANGED = pytest.mark.parametrize(
    "name", ["steady", "steady-async", "contextual", "weighted-saffron"]
)


def each(folder, suffix):
    found = [
        pytest.param(release, file.name.removesuffix(suffix), id=f"{release.name}-{file.stem}")
        for release in RELEASES
        if (release / folder).exists()
        for file in (release / folder).iterdir()
        if file.name.endswith(suffix)
    ]
    return pytest.mark.parametrize(("release", "name"), found)


def read(release, name):
    return json.loads((release / name).read_text())


def last_tests(release):
    return [event for event in read(release, "events.json") if "type" not in event][300:]


def exported(release, name, folder):
    (folder / "export").write_bytes((release / f"worker/{name}.export").read_bytes())
    with Export(folder / "export") as export:
        return export.fields(0)


def test_every_rule_has_a_snapshot():
    folders = [release / "library" for release in RELEASES]
    kept = {file.stem for folder in folders if folder.exists() for file in folder.iterdir()}
    assert kept == set(catalog.names())


def upgraded(policy):
    """A policy after the changelog's step, which gives the defaults that have since changed."""
    if policy.get("evidence") == "arms":
        return policy
    return policy | {"params": EARLIER_DEFAULTS.get(policy["procedure"], {})}


@each("worker", ".export")
def test_a_worker_goes_on_from_an_old_state_and_seal(release, name, tmp_path):
    explanation = read(release, f"worker/{name}.json")
    rig = Rig(upgraded(explanation["policy"]))
    rig.feed(read(release, "events.json"))
    rig.broker.topics["in"][0].low = SAVED  # so that it cannot rebuild instead
    key = KEY._replace(epoch=rig.policy.epoch)
    rig.store.replace(key, None, exported(release, name, tmp_path).items())
    rig.offsets["in", 0] = Committed(*explanation["seal"])
    answers = rig.run()
    if release.name == "arms.zip":  # whose release took a look after a decision for a duplicate
        answers = [answer for answer in answers if answer["type"] != "update"]
    assert len(answers) == len(explanation["answers"]) > 20
    for new, old in zip(answers, explanation["answers"], strict=True):
        assert old.items() <= new.items()  # a later release may add fields


@CHANGED
def test_a_worker_that_lost_its_state_replays_up_to_an_old_seal(name):
    release = WITH_EARLIER_DEFAULTS
    explanation = read(release, f"worker/{name}.json")
    rig = Rig(upgraded(explanation["policy"]))
    rig.feed(read(release, "events.json"))
    rig.offsets["in", 0] = Committed(*explanation["seal"])
    for new, old in zip(rig.run(), explanation["answers"], strict=True):
        assert old.items() <= new.items()


@CHANGED
def test_an_old_header_and_seal_show_the_defaults_that_they_were_made_under(name, tmp_path):
    explanation = read(WITH_EARLIER_DEFAULTS, f"worker/{name}.json")
    old, new = (
        Rig(p).policy.rules for p in (upgraded(explanation["policy"]), explanation["policy"])
    )
    assert decode_header(exported(WITH_EARLIER_DEFAULTS, name, tmp_path)[b"header"]).rules == old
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
def test_old_keys_in_redis_are_found(release, redis_server, tmp_path):
    for command in read(release, "redis.json"):
        redis_server.client().execute_command(*(word.encode("latin-1") for word in command))
    store = RedisStore(redis_server.url)
    assert store.marked(KEY.policy, KEY.partition) == [KEY]
    assert store.load(KEY) == exported(release, "saffron", tmp_path)
    store.delete(KEY)


@each("library", ".saved")
def test_a_saved_rule_goes_on(release, name):
    rule = streamfdr.restore((release / f"library/{name}.saved").read_bytes())
    assert go_on(rule, last_tests(release)) == read(release, f"library/{name}.json")
    if name.endswith("-async"):
        assert rule.result("open", 0.0).discovery


@each("looks", ".saved")
def test_a_saved_rule_goes_on_with_its_looks(release, name):
    rule = streamfdr.restore((release / f"looks/{name}.saved").read_bytes())
    later = read(release, "events.json")[SAVED:]
    for new, old in zip(look_at(rule, later), read(release, f"looks/{name}.json"), strict=True):
        if release.name != "arms.zip":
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
