"""Config files on disk, the flags that can replace them, and `init`."""

import re

import pytest
from click.testing import CliRunner

from streamfdr.cli import main, options
from streamfdr.config import load
from streamfdr.errors import ConfigError
from streamfdr.procedures import catalog

TWO = """\
policies:
  größe: {input: a, output: b, procedure: saffron}
  other: {input: c, output: d, procedure: addis}
"""


def init(*arguments):
    return CliRunner().invoke(main, ["init", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "c.yaml").write_text(TWO, encoding)
    assert list(options.read_settings(tmp_path / "c.yaml").policies) == ["größe", "other"]


def test_a_missing_or_oversized_config_is_refused(tmp_path):
    with pytest.raises(ConfigError, match=r"c\.yaml: No such file"):
        options.read_settings(tmp_path / "c.yaml")
    (tmp_path / "c.yaml").write_text(TWO + "#" * 2**20)
    with pytest.raises(ConfigError, match="limit of 1 MiB"):
        options.read_settings(tmp_path / "c.yaml")


def test_one_of_several_policies_must_be_picked():
    settings = load.parse(TWO, {})
    assert options.pick_policy(settings, "other").input == "c"
    for name in (None, "third"):
        with pytest.raises(ConfigError, match="größe, other"):
            options.pick_policy(settings, name)


def test_flags_become_a_policys_mapping():
    params = ["lambda=1e-1", "gamma.kind=list", "gamma.values=[0.5, 0.25]", "max_level=null"]
    assert options.rule_mapping("x", 0.1, params, "field:team", ["id=a, b", "p_value=P.Value"]) == {
        "procedure": "x",
        "alpha": 0.1,
        "params": {
            "lambda": 0.1,
            "gamma": {"kind": "list", "values": [0.5, 0.25]},
            "max_level": None,
        },
        "family": {"field": "team"},
        "fields": {"id": ["a", "b"], "p_value": "P.Value"},
    }
    assert options.rule_mapping(None, None, (), None, ()) == {}


@pytest.mark.parametrize(
    ("params", "family", "says"),
    [
        (["lambda"], None, "NAME=VALUE"),
        (["w0=1", "w0=2"], None, "twice"),
        (["gamma=log", "gamma.s=2"], None, "both"),
        ([], "team", "field:team"),
    ],
)
def test_a_wrong_flag_is_explained(params, family, says):
    with pytest.raises(ConfigError, match=says):
        options.rule_mapping("saffron", None, params, family, ())


def test_init_names_no_rule_and_never_overwrites_a_file(tmp_path):
    path = tmp_path / "streamfdr.yaml"
    assert init(path).exit_code == 0
    assert options.read_settings(path).policies["hypotheses"].rules.procedure == "relay"
    again = init(path, "--procedure", "saffron")
    assert again.exit_code == 2
    assert "already exists" in again.stderr
    assert "  # procedure: relay" in path.read_text()


@pytest.mark.parametrize("name", catalog.names())
def test_the_config_from_init_loads_with_every_setting_uncommented(name):
    text = init("-", "--procedure", name).stdout
    plain = load.parse(text, {}).policies["hypotheses"].rules
    assert plain.expire_after == (365 * 86_400_000 if name.endswith("-async") else None)
    uncommented = re.sub(r"(?m)^( +)# ([a-z_.]+: )", r"\1\2", text)
    full = load.parse(uncommented, {"KAFKA_PASSWORD": "x"}).policies["hypotheses"]
    assert full.passthrough == ("owner",)
    assert full.rules.params == plain.params


def test_init_writes_awkward_values_as_they_were_given():
    flags = ["--input", "null", "--brokers", "[::1]:9092", "--redis", "${REDIS}"]
    text = init("-", *flags, "--family", "field:a: #b", "--procedure", "saffron").stdout
    settings = load.parse(text, {"REDIS": "redis://r"})
    assert settings.kafka["bootstrap.servers"] == "[::1]:9092"
    assert settings.policies["null"].rules.family.field == "a: #b"


@pytest.mark.parametrize(
    ("url", "private"),
    [
        ("redis://:hunter2@cache", True),
        ("rediss://${USER}:hunter2@cache", True),
        ("unix:///run/redis.sock?password=hunter2", True),
        ("redis+sentinel://a:26379/main?sentinel_password=hunter2", True),
        ("redis://user:${PASSWORD}@cache:6379", False),
        ("redis://cache:6379", False),
    ],
)
def test_init_keeps_a_password_from_other_users(tmp_path, url, private):
    (usual := tmp_path / "usual").touch()
    said = init(file := tmp_path / "a.yaml", "--redis", url).stderr
    assert file.stat().st_mode & 0o777 == (0o600 if private else usual.stat().st_mode & 0o777)
    assert ("Only you can read it" in said) == private


def test_init_says_when_it_makes_tests_expire(tmp_path):
    assert "expire_after: 365d" in init(tmp_path / "a.yaml", "--procedure", "addis-async").stderr
    assert "expire_after" not in init(tmp_path / "b.yaml").stderr


def test_init_keeps_the_flags_for_shares():
    text = init("-", "--family", "key", "--shares", "web=0.4", "--shares", "*=6e-1").stdout
    assert load.parse(text, {}).policies["hypotheses"].rules.shares == {"web": 0.4, "*": 0.6}


def test_init_keeps_the_flags_for_arms():
    flags = ["--evidence", "arms", "--side", "high", "--field", "control.n=n_c"]
    text = CliRunner().invoke(main, ["init", "-", *flags]).stdout
    [policy] = load.parse(text, {}).policies.values()
    assert (policy.rules.evidence, policy.rules.side) == ("arms", "high")
    assert policy.rules.procedure == "relay"
    assert policy.rules.fields.control.n == "n_c"
