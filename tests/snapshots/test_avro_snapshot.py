"""What the first release with Avro stored and wrote. Never remake avro.json."""

import json
from pathlib import Path

from streamfdr.codec.avro import answer_schema
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import changed_settings, read_seal
from streamfdr.engine.state.snapshot import Snapshots
from streamfdr.operations.output.stored_answers import stored_answers
from streamfdr.pipeline.pipeline import Pipeline
from tests.engine.driving import records
from tests.formats.producing import Schemas, policy

STORED = json.loads(Path(__file__).with_name("avro.json").read_text())
POLICY = policy(**STORED["settings"])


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


def test_the_answers_schema_only_gains_optional_fields():
    assert json.loads(answer_schema.VERSIONS[-1]) == STORED["answer_schema"]
    both = [schema["fields"] for schema in (STORED["answer_schema"], answer_schema.ANSWER)]
    place = [field["name"] for field in both[0]].index("columns")
    for old, new in (both, [fields[place]["type"][1]["fields"] for fields in both]):
        assert [field["name"] for field in new[: len(old)]] == [field["name"] for field in old]
        assert all("default" in field for field in new[len(old) :])
