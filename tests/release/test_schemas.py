import json
import runpy
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from streamfdr.cli import main
from tests.engine.driving import bundle
from tests.snapshots import make

ROOT = Path(__file__).parents[2]


def validator(name):
    schema = json.loads((ROOT / "docs" / "schemas" / f"{name}.json").read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_generated_docs_are_up_to_date():
    """If not, run `python scripts/generate_docs.py`."""
    for path, text in runpy.run_path(ROOT / "scripts" / "generate_docs.py")["generated"]().items():
        assert path.read_text("utf-8") == text


def test_input_schema_accepts_valid_events_and_rejects_invalid_ones():
    valid = validator("event-in").is_valid
    assert all(map(valid, make.events()))
    assert valid({"type": "tick", "unknown": 1})
    for event in [
        {"id": "a"},
        {"p_value": 1.5},
        {"p_value": False},
        {"type": "tset", "p_value": 0.1},
        {"type": "start"},
        {"type": "result", "id": 1},
        {"type": "close_batch"},
        {"p_value": 0.1, "weight": 0},
    ]:
        assert not valid(event), event


@pytest.mark.parametrize("procedure", ["steady-async", "batch-bh", "e-lond"])
def test_answers_match_the_output_schema(procedure):
    text = "\n".join(map(json.dumps, make.events()))
    result = CliRunner().invoke(main, ["replay", "-", "--procedure", procedure], input=text)
    answers, check = list(map(json.loads, result.stdout.splitlines())), validator("event-out")
    assert len(answers) > 100
    for answer in answers:
        check.validate(answer)
        assert answer.keys() <= check.schema["else"]["properties"].keys()


@pytest.mark.parametrize("procedure", ["weighted-saffron", "batch-bh", "e-lond"])
def test_bundles_and_their_answers_match_the_schemas(procedure):
    sent = bundle([event for event in make.events() if "type" not in event][:30])
    sent |= {"batch": "all", "close_batch": True}
    valid, check = validator("event-in").is_valid, validator("event-out")
    assert valid(sent)
    assert not any(valid(sent | x) for x in [{"p_value": 0.1}, {"features": [1]}, {"lag": [-1]}])
    flags = ["replay", "-", "--procedure", procedure]
    answer = json.loads(CliRunner().invoke(main, flags, input=json.dumps(sent)).stdout)
    check.validate(answer)
    assert answer.keys() <= check.schema["then"]["properties"].keys()
    assert not check.is_valid(answer | {"threshold": 0.1})


def test_config_schema_accepts_valid_configs_and_rejects_invalid_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(main, ["init", "--procedure", "addis-async"]).exit_code == 0
    config, valid = yaml.safe_load(Path("streamfdr.yaml").read_text()), validator("config").is_valid
    [policy] = config["policies"].values()
    assert valid(config)
    assert valid({"policies": {"p": policy | {"alpha": "${ALPHA}", "family": {"field": "team"}}}})
    for wrong in [{"alpah": 0.1}, {"expire_after": 30}, {"emit": "some"}, {"fields": {"p": "x"}}]:
        assert not valid({"policies": {"p": policy | wrong}}), wrong
