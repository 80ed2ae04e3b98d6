"""The seal on an offset, and the header on saved state."""

import json

import pytest
from msgspec.structs import replace

from streamfdr.config.settings import MAX_EXACT, DecisionSettings, FamilyField, Fields, Skip
from streamfdr.engine.state.as_decided import IN_SEAL
from streamfdr.engine.state.seal import (
    Rejected,
    Seal,
    changed_settings,
    fingerprint,
    read_seal,
    value_or_hash,
)
from streamfdr.engine.state.snapshot import HEADER, Snapshots, decode_header
from streamfdr.errors import NewerFormat, StateError
from streamfdr.evidence.arms import SINCE_VERSION_3
from streamfdr.procedures import catalog
from tests.worker.rig import key, policy

RULES = DecisionSettings(procedure="saffron", params=dict(catalog.build("saffron").params))
MOST_REJECTED = (Rejected(MAX_EXACT, MAX_EXACT, "0" * 36),) * IN_SEAL


def seal_of(rules, number=1):
    numbers = ("offset", "digest", "open", "epoch", "first", "shards", "partitions")
    return Seal(
        **dict.fromkeys((*numbers, "original_partitions"), number),
        topic_id="A" * 22,
        fingerprint=fingerprint(rules),
    )


def test_a_seal_is_read_back_only_at_its_own_offset():
    seal = seal_of(RULES, 7)
    assert read_seal(7, seal.encode()) == seal
    assert read_seal(8, seal.encode()) is None


@pytest.mark.parametrize(
    "metadata", [None, "", "7", "[]", "{}", "é", '{"streamfdr": 1}', '{"streamfdr": "2"}']
)
def test_other_metadata_is_no_seal(metadata):
    assert read_seal(1, metadata) is None


def test_a_truncated_seal_is_not_read():
    text = seal_of(RULES).encode()
    assert not any(read_seal(1, text[:cut]) for cut in range(len(text)))


def test_a_newer_format_is_refused_whatever_else_it_holds():
    with pytest.raises(NewerFormat, match="format 4"):
        read_seal(1, '{"streamfdr": 4, "offset": "anything"}')
    with pytest.raises(NewerFormat, match="format 3"):
        decode_header(b'{"streamfdr": 3}\nanother kind of checksum')


CHANGES = {
    "procedure": ("saffron-async", 'procedure was "saffron" and is now "saffron-async"'),
    "alpha": (0.1, "alpha was 0.05 and is now 0.1"),
    "params": (RULES.params | {"lambda": 0.25}, "params.lambda was 0.5 and is now 0.25"),
    "family": (FamilyField("team"), 'family was the default and is now {"field":"team"}'),
    "fields": (Fields(p_value="p"), 'fields.p_value was the default and is now "p"'),
    "shards": (2, "shards was 1 and is now 2"),
    "dedup_window": (0, "dedup_window was the default and is now 0"),
    "accept_bounds": (True, "accept_bounds was the default and is now true"),
    "expire_after": (1000, "expire_after was the default and is now 1000"),
    "max_wait": (1000, "max_wait was the default and is now 1000"),
    "forget_after": (1000, "forget_after was the default and is now 1000"),
    "evidence": ("arms", 'evidence was the default and is now "arms"'),
    "side": ("high", 'side was the default and is now "high"'),
    "format": ("avro", 'format was the default and is now "avro"'),
    "skip": (Skip(("a",)), 'skip was the default and is now {"when":{},"without":["a"]}'),
    "better": ("low", 'better was the default and is now "low"'),
    "shares": ({"a": 0.5}, 'shares was the default and is now {"a":0.5}'),
}


@pytest.mark.parametrize("name", DecisionSettings.__struct_fields__)
def test_the_fingerprint_names_each_setting_that_changes(name):
    value, words = CHANGES[name]
    changed = replace(RULES, **{name: value})
    assert changed_settings(seal_of(RULES), changed) == [words]
    assert changed_settings(seal_of(RULES), RULES) == []


def test_long_values_are_told_apart_by_their_hash():
    one, other = (replace(RULES, fields=Fields(id=("x" * 99, end))) for end in "ab")
    [change] = changed_settings(seal_of(one), other)
    assert change.startswith("fields.id was #")


def test_other_fitted_constants_are_a_change():
    seal = seal_of(RULES)
    other = replace(seal, fingerprint=seal.fingerprint | {"constants": '"other"'})
    [change] = changed_settings(other, RULES)
    assert change.startswith('constants was "other"')


@pytest.mark.parametrize("name", catalog.names())
def test_the_largest_seal_is_ascii_and_fits_a_brokers_limit(name):
    """Quotes are escaped twice over, so the worst value is all quotes and just short of a hash."""
    worst = '"' * 23
    rules = DecisionSettings(
        procedure=name,
        family=FamilyField("é\0"),
        fields=Fields(
            **dict.fromkeys(Fields.__struct_fields__, worst) | {"old_names": {"a": worst}}
        ),
    )
    seal = seal_of(rules, 2**63 - 1)
    shown = seal.fingerprint["fields.type"]
    assert json.loads(shown) == worst
    assert len(shown) == 48
    assert seal.encode().isascii()
    assert "\0" not in seal.encode()

    params = (f"params.{each.name}" for each in catalog.build(name).described)
    every = dict.fromkeys((*seal.fingerprint, *DecisionSettings.__struct_fields__, *params), shown)
    del every["params"], every["fields"], every["shards"]
    # A number, a flag or one of a few words cannot be all quotes, nor longer than a float.
    free_text = ("procedure", "family", "skip")
    every |= {x: "9" * 24 for x in CHANGES if x in every and x not in free_text}
    # A parameter is at most a block, whose few keys and words are the only things in quotes.
    every |= {x: '"' * 12 + "9" * 36 for x in every if x.startswith("params.")}
    # A config cannot rename a field that its rule does not read.
    procedure = catalog.build(name)
    optional = {"p_value", "e_value", "weight", "features", "batch", "lag", "deadline"}
    for field in optional - {procedure.value_field, *procedure.reads} | {
        "p_value"
    }:  # not with arms
        del every[f"fields.{field}"]
    hashed = [x for x, value in seal.fingerprint.items() if value[0] == "#" and "fields." in x]
    every |= dict.fromkeys(hashed, json.dumps("x" * 46))  # the longest that has no escape
    for field in (*SINCE_VERSION_3, "note"):
        name = f"fields.{field}"
        assert value_or_hash(name, json.dumps("x" * 24)).startswith("#")
        every[name] = value_or_hash(name, json.dumps("x" * 23))
    every["better"] = '"low"'
    seal = replace(seal, version_2_from=2**63 - 1, version_3_from=2**63 - 1, rejected=MOST_REJECTED)
    assert len(replace(seal, fingerprint=every).encode()) <= 4095


def test_a_change_to_any_byte_of_the_saved_state_is_noticed(rig):
    rig.send({"type": "start", "id": "a"}, {"id": "b", "p_value": 0.5})
    rig.stop(rig.start(policy("saffron-async")))
    saved = rig.store.states[key()]
    assert Snapshots.restore(policy(), dict(saved)).partition.open_count == 1
    for name, value in saved.items():
        changes = [value[:i] + bytes([value[i] ^ 1]) + value[i + 1 :] for i in range(len(value))]
        others = {each: data for each, data in saved.items() if each != name}
        for damaged in [*({name: x} for x in changes), {}, {name + b"0": value}]:
            with pytest.raises((StateError, NewerFormat)):
                Snapshots.restore(policy(), others | damaged)


def test_the_header_holds_the_settings_and_the_seal(rig):
    chosen = policy("addis", alpha=0.1, family=FamilyField("id"), epoch=3)
    rig.send_tests(5)
    rig.stop(rig.start(chosen))
    header = decode_header(rig.store.states[key(epoch=3)][HEADER])
    assert header.seal == rig.seal()
    assert header.apply_to(policy()) == chosen
