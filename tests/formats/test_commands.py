"""The operator's commands and the config, under Avro. Kafka and Redis are real."""

import json

import pytest
from click.testing import CliRunner

from streamfdr.adapters.schema_registry import cache
from streamfdr.cli import main
from streamfdr.codec.registry import schemas
from streamfdr.config import load
from streamfdr.errors import ConfigError
from streamfdr.worker import preflight
from tests.formats.producing import avro, policy, record
from tests.operations.site import Site
from tests.servers import wait_until

NUMBERED = record(id="long", p_value="double")


def test_junk_is_held_then_rejected_and_every_command_agrees(
    kafka, redis_server, registry, tmp_path, monkeypatch
):
    site = Site(kafka, redis_server, tmp_path, format="avro", output_format="avro")
    site.settings["schema_registry"] = {"url": registry.url}
    registry.add(NUMBERED)
    assert "will register the answers' schema" in site.run("check")
    site.send(avro(NUMBERED, {"id": i, "p_value": 1e-9}, 77 if i == 2 else 1) for i in range(4))
    with site.working() as worker:
        wait_until(lambda: [x.held for x in worker.stats().values()] == ["unknown_schema"], "it")
    entry = "{partition: 0, offset: 2, schema_id: 77}"
    assert entry in site.run("check", status=1)
    assert "holds up" in site.run("explain", "1")

    listed = [{"partition": 0, "offset": 2, "schema_id": 77}]
    site.policy["rejected_records"] = listed
    site.work()
    del site.policy["rejected_records"]
    registry.add(NUMBERED, id=77)
    assert "4 answers and dead letters match" in site.run("audit")
    assert "holds up" in site.run("explain", "3")
    printed = site.run("decisions", "--format", "jsonl").splitlines()
    assert [json.loads(x)["id"] for x in printed if x.startswith("{")] == ["0", "1", "3"]

    site.policy["rejected_records"] = listed
    site.lose_offsets()
    site.lose_state()
    site.run("state", "rebuild")
    assert site.seals()[0].offset == 4

    del registry.schemas["1"]
    assert "partition 0, offset 0. The registry has no schema 1" in site.run("audit", status=2)
    monkeypatch.setattr(cache, "PATIENCE", 0)
    registry.reply = 503, b""
    assert "is failing" in site.run("audit", status=2)
    assert "is failing" in site.run("check", status=1)


CONFIG = """
schema_registry: {url: "${UNSET}"}
policies:
  p: {input: in, output: out, procedure: saffron, format: protobuf, output_format: avro}
"""


def test_replay_decides_a_file_and_send_refuses_it(tmp_path):
    (config := tmp_path / "c.yaml").write_text(CONFIG)
    (file := tmp_path / "t.csv").write_text("id,p_value\na,0.5\n")
    replayed = CliRunner().invoke(main, ["replay", str(file), "-c", str(config)])
    assert json.loads(replayed.stdout)["id"] == "a"
    sent = CliRunner().invoke(main, ["send", str(file), "-c", str(config)])
    assert sent.exit_code == 2
    assert "`send` writes JSON" in sent.output


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(schemas._PACKAGES, "avro", ("fastavro", "absent", "absent.package"))
    [problem] = preflight.policy_problems(policy(output_format="avro"))
    assert "pip install 'streamfdr[avro]'" in problem


URL = "url: http://registry"


@pytest.mark.parametrize(
    ("registry_block", "setting", "words"),
    [
        (None, "format: avro", "`format: avro` needs a registry"),
        (None, "output_format: avro", "needs a registry"),
        ("url: 'http://me:secret@registry'", "", "A login goes in `username`"),
        ("url: 'registry:8081'", "", "a URL such as"),
        (f"{URL}, password: secret", "", "`password` needs `username`"),
        (f"{URL}, token: Bearer secret", "", "the token alone"),
        (f"{URL}, token: [secret]", "", "must be text"),
        (f"{URL}, ca_file: ca.pem", "", "needs an https://"),
        (URL, "rejected_records: [{partition: 0, offset: 1}]", "does nothing"),
        (URL, "rejected_records: {partition: 0, offset: 1}", "must be a list"),
        (URL, "rejected_records: [{partition: 0}]", "has no `offset`"),
        (URL, "rejected_records: [{partition: 0, offset: x}]", "`offset` must be a whole"),
        (URL, "rejected_records: [{partition: 0, offset: 2, last_offset: 1}]", "is before"),
        (URL, "skip: {when: {op: }}", "`op` must be a value"),
        (URL, "skip: {withuot: p}", "Did you mean `without`"),
    ],
)
def test_a_wrong_setting_is_refused_without_showing_a_secret(registry_block, setting, words):
    text = f"policies:\n  p: {{input: in, output: out, procedure: saffron, {setting}}}\n"
    if registry_block:
        text += f"schema_registry: {{{registry_block}}}\n"
    with pytest.raises(ConfigError) as raised:
        load.parse(text, {})
    assert words in str(raised.value)
    assert "secret" not in str(raised.value)
