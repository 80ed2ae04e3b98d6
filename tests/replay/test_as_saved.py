"""Small inputs in forms that people really produce. `as_saved/README.md` explains the cases."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.formats.producing import avro, message_class, outcome, prefix
from tests.replay.running import answers, run

FOLDER = Path(__file__).parent / "as_saved"
CASES = {case["file"]: case for case in json.loads((FOLDER / "cases.json").read_text())}


@pytest.mark.parametrize("name", CASES)
def test_the_case_has_its_right_outcome(name):
    case, path = CASES[name], FOLDER / name
    expect = case["expect"]
    if expect == "exit 0":
        done = subprocess.run([sys.executable, path], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return
    status, decisions, said = _sent(path) if case.get("worker") else _replayed(path, case["args"])
    values = [x["p_value"] for x in decisions]
    if isinstance(expect, list) and not (status and "or_refuse_conveying" in case):
        assert status == 0, said
        assert values == pytest.approx(expect, rel=1e-9, abs=0)
        for field, wanted in case.get("expect_fields", {}).items():
            assert [x[field] for x in decisions] == wanted
        return
    assert re.search(case["says"], said, re.IGNORECASE), said
    assert status or expect == "warn"
    if expect == "refuse":
        assert values == case.get("rest", [])


def _replayed(path, args):
    """What is said leaves out the file's name, and the summary, whose words prove nothing."""
    result = run("replay", path, "--format", "jsonl", "--procedure", "saffron", *args)
    lines = result.stderr.replace(str(path), "FILE").splitlines()
    said = "\n".join(x for x in lines if x.startswith(("Error", "Warning", "FILE")))
    return result.exit_code, [x for x in answers(result) if x["type"] == "decision"], said


def _sent(path):
    """Through the pipeline that a worker runs. A dead letter is a refusal."""
    given = json.loads(path.read_text())
    schema, record = given["schema"], given["record"]
    if given["format"] == "avro":
        value = avro(schema, record)
    else:
        message = message_class(schema, re.search(r"message (\w+)", schema)[1])
        value = prefix(1) + b"\0" + message(**record).SerializeToString()
    result = outcome(value, schema, evidence="arms")
    return (0, [result], "") if isinstance(result, dict) else (1, [], result.message)
