"""What each release with Avro wrote, and what the first stored. Never remake these files."""

import json
import zipfile
from pathlib import Path

from streamfdr.codec.avro import answer_schema
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import changed_settings, read_seal
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.operations.output.stored_answers import stored_answers
from streamfdr.pipeline.pipeline import Pipeline
from tests.engine.driving import records, unbundled
from tests.formats.producing import Schemas, policy

STORED = json.loads(Path(__file__).with_name("avro.json").read_text())
POLICY = policy(**STORED["settings"])
SECOND = {
    file.stem: json.loads(file.read_text())
    for file in zipfile.Path(Path(__file__).with_name("avro-2.zip"), "avro/").iterdir()
}


def test_the_state_loads_and_a_replay_gives_the_seal_and_the_answers():
    seal = read_seal(len(STORED["input"]), STORED["seal"])
    assert changed_settings(seal, POLICY.rules) == []
    fields = {name.encode(): bytes.fromhex(value) for name, value in STORED["state"].items()}
    assert Snapshots.restore(POLICY, fields).partition.matches(seal)

    schemas = Schemas(*STORED["schemas"])
    schemas.known[1000] = STORED["answer_schema"]
    pipeline = Pipeline(Partition(POLICY, 0, 1), schemas=schemas)
    pipeline.partition.follow(seal)
    result = pipeline.step(records(list(map(bytes.fromhex, STORED["input"]))))
    assert pipeline.partition.matches(seal)
    written = records(list(map(bytes.fromhex, STORED["answers"])))
    for registry in (schemas, Schemas()):  # the second has forgotten the answers' schema
        found = [stored.answer for stored in stored_answers(POLICY, written, registry)]
        assert [answer.id for answer in found] == ["a", "c", "d"]
        assert found == list(pipeline.rows(result))


def test_answers_in_the_second_schema_are_read_as_they_were_in_json():
    schemas, written = Schemas(), records(list(map(bytes.fromhex, SECOND["written"])))
    schemas.known[1000] = SECOND["schema"]
    expected = [
        one | {name: str(one[name]) for name in answer_schema.NAMES if name in one}
        for one in unbundled(SECOND["answers"])
    ]
    assert {"verdict", "n", "baseline", "confidence", "time", "note"} <= set().union(*expected)
    for registry in (schemas, Schemas()):
        found = stored_answers(policy(**SECOND["settings"]), written, registry)
        for new, old in zip(found, expected, strict=True):
            new = json.loads(new.json)
            assert {name: new.get(name) for name in old} == old


def test_every_version_of_the_answers_schema_has_a_snapshot():
    kept = [SECOND["schema"], STORED["answer_schema"]]
    assert list(map(json.loads, answer_schema.VERSIONS)) == kept


def test_the_answers_schema_only_gains_optional_fields():
    both = [schema["fields"] for schema in (STORED["answer_schema"], answer_schema.ANSWER)]
    place = [field["name"] for field in both[0]].index("columns")
    for old, new in (both, [fields[place]["type"][1]["fields"] for fields in both]):
        assert [field["name"] for field in new[: len(old)]] == [field["name"] for field in old]
        assert all("default" in field for field in new[len(old) :])
