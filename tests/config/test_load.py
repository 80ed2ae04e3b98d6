import random

import numpy as np
import pytest

from streamfdr.config import load
from streamfdr.config.settings import FamilyField, Limits
from streamfdr.errors import ConfigError

CLEAN = """\
kafka:
  bootstrap.servers: ${BROKERS}
  sasl.password: 0123
redis: redis://cache:6379
policies:
  checkout:
    input: hypotheses
    output: decisions
    procedure: addis
    alpha: 0.05
    params: {lambda: 0.25, tau: 0.5}
    family: {field: team}
"""
ENVIRON = {"BROKERS": "kafka:9092", "SECRET": "hunter2"}


def parse(text, **environ):
    return load.parse(text, ENVIRON | environ)


def error_for(text):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    return str(caught.value)


def policy(**settings):
    given = {"input": "in", "output": "out", "procedure": "saffron", **settings}
    return load.from_mapping({"policies": {"p": given}}).policies["p"]


def test_a_config_becomes_settings():
    settings = parse(
        CLEAN + "    fields: {id: [a, b], p_value: stats.pval}\nsave_interval: 1m30s\n"
    )
    checkout = settings.policies["checkout"]
    assert settings.kafka == {"bootstrap.servers": "kafka:9092", "sasl.password": "0123"}
    assert settings.save_interval == 90_000
    assert checkout.dead_letter == "hypotheses.dead"
    assert checkout.rules.family == FamilyField("team")
    assert (checkout.rules.fields.id, checkout.rules.fields.p_value) == (("a", "b"), "stats.pval")
    assert "0123" not in repr(settings)


def test_the_rules_name_is_canonical_and_its_defaults_are_filled_in():
    rules = policy(procedure="lord").rules
    assert rules.procedure == "lord++"
    assert rules.params["w0"] == pytest.approx(0.005)
    assert policy(procedure="lord++", alpha=0.05, params=rules.params).rules == rules


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "  \n"),
        ("\n", "  # why\n"),
        ("kafka:\n", "\ufeff---\nkafka:\n"),
        ("\n  ", "\n\xa0\xa0"),
        ("alpha: ", "alpha:\xa0"),
        ("0.05", "5e-2"),
        ("0.05", "'0.05'"),
        ("0.25", '"0.25"'),
        ("0.05", "${ALPHA}"),
        ("0.25", "'${LAMBDA}'"),
        ("params: {", "params: {<<: {tau: 0.9}, "),
        ("alpha: 0.05", "alpha: .05\n    dedup_window: 100_000\n    epoch: 01"),
        ("hypotheses\n    output: ", "&a hypotheses\n    output: &a "),
        ("{field: team}\n", "{field: team}\n---\n"),
        ("0123\n", "0123\n  acks: all\n  enable.auto.commit: false\n"),
        ("bootstrap.servers", "metadata.broker.list"),
    ],
)
def test_other_spellings_give_the_same_settings(old, new):
    assert old in CLEAN
    assert parse(CLEAN.replace(old, new), ALPHA="0.05", LAMBDA="0.25") == parse(CLEAN)


@pytest.mark.parametrize(
    ("extra", "says"),
    [
        ("    alhpa: 0.1", "Did you mean `alpha`?"),
        ("    alpha: 0.1", "already set on line 10"),
        ("    ticks: no", "`true` or `false`, not 'no'"),
        ("    ticks: 1", "`true` or `false`, not '1'"),
        ("    passthrough: &a [*a]", "has no anchor"),
        ("    ticks: true", "does nothing without"),
        ("    forget_after: 30", "with a unit"),
        ("    epoch: ${EPOCH}", "EPOCH, which is not set"),
        ("    epoch: ${EPOCH:-1}", "with no default"),
        ("    epoch: 1.5", "whole number"),
        ("    epoch:", "is empty"),
        ("    emit: “all”", "typographic quotes"),
        ("\temit: all", "a tab"),
        ("    emit all\n", "lacks its colon"),
        ("   emit: all", "does not line up"),
        ("    emit: 'all\n", "never closed"),
        ("    passthrough: [${A}]", "put ${NAME} in quotes"),
        ("    dead_letter: decisions", "the same topic"),
        ("    dead_letter: two words", "a topic's name"),
        ("    expire_after: 30d", "use addis-async"),
        ("    max_wait: 1h", "has no batches"),
        ("    fields: {features: [a]}", "does not read `features`"),
        ("    fields: {id: [a, a]}", "different fields"),
        ("    limits: {open_test: 1}", "Did you mean `open_tests`?"),
        ("http: 9464", "a host and a port"),
        ("--- {group: a}", "a second document"),
        ("```", "code fence"),
    ],
)
def test_an_error_gives_line_cause_and_remedy(extra, says):
    message = error_for(CLEAN + extra)
    assert message.startswith("streamfdr.yaml, line 13: ")
    assert says in message


@pytest.mark.parametrize(
    ("old", "new", "line", "says"),
    [
        ("addis", "adis", 9, "addis"),
        ("0.05", "5", 10, "alpha"),
        ("0.05", "0,05", 10, "decimal point"),
        ("0.05", "5%", 10, "a number such as 0.05"),
        ("tau: 0.5", "tua: 0.5", 11, "tau"),
        ("{field: team}", "team", 12, "{field: NAME}"),
        ("    output: decisions\n", "", 6, "has no `output`"),
        ("  checkout:\n", "", 6, "where a policy's name should"),
    ],
)
def test_a_wrong_value_is_reported_with_its_line(old, new, line, says):
    message = error_for(CLEAN.replace(old, new))
    assert f", line {line}: " in message
    assert says in message


@pytest.mark.parametrize(
    "line",
    [
        "isolation.level: read_uncommitted",
        "enable.auto.commit: true",
        "auto.commit.enable: true",
        "topic.auto.offset.reset: latest",
        "acks: 1",
        "request.required.acks: 0",
        "topic.acks: 1",
        "enable.idempotence: false",
        "transactional.id: mine",
        "group.id: mine",
        "group.protocol: consumer",
        "retries: 0",
        "transaction.timeout.ms: 60000ms",
        "max.in.flight.requests.per.connection: 100",
        "default.topic.config: {acks: 1}",
    ],
)
def test_properties_that_break_exactly_once_are_refused(line):
    message = error_for(CLEAN.replace("sasl.password: 0123", line))
    assert f"line 3: `{line.split(':')[0]}`" in message


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[("0123", f"{sign}hunter2") for sign in "*&!%@`[{'\"|"],
        ("0123", "a: hunter2"),
        ("0123", '"\\hunter2"'),
        ("0123", "{hunter2: 1}"),
        ("sasl.password: 0123", "sasl.password:hunter2"),
        ("sasl.password: 0123", "sasl.password=hunter2:"),
        ("redis://cache:6379", "http://user:hunter2@cache"),
        ("redis://cache:6379", "redis://user:hunter2/x@cache"),
        ("redis://cache:6379", "redis://user:1234?hunter2@cache"),
        ("redis://cache:6379", "redis://:hunter2@cache?decode_responses=true"),
        ("redis://cache:6379", "hunter2"),
        ("redis://cache:6379", "redis+sentinel://:hunter2@a:26379,b:26379"),
        ("redis://cache:6379", "redis+sentinel://user:1234/hunter2@a/main"),
        ("redis://cache:6379", "redis+sentinel://:hunter2@a:99999/main"),
        ("redis: redis://cache:6379", "redis://user:hunter2@cache: 1"),
        ("0.05", "${SECRET}"),
        *[
            ("redis://cache:6379", f"unix://{login}hunter2@/run/redis.sock")
            for login in (":a/", "user:a/", ":a@/", ":a/b?", ":a/b#")
        ],
        *[
            ("policies:", f"schema_registry: {{url: http://r, password: x,{rest}}}\npolicies:")
            for rest in ("hunter2", " hunter2 ", "hunter2:1", "hunter2: 1", "hunter2,hunter2")
        ],
        *[
            (CLEAN.split("\nredis")[0], f"kafka: {{sasl.password: x,{rest}}}")
            for rest in ("hunter2", "hunter2.b", "Hunter2: 1", "hunter2, client.id: a")
        ],
    ],
)
def test_no_error_shows_a_secret(old, new):
    assert "unter2" not in error_for(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "url", ["unix:///run/redis@1.sock", "unix://:a%2Fb@/run/r.sock", "unix:///r?password=a@b"]
)
def test_a_socket_may_have_a_password(url):
    assert parse(CLEAN.replace("redis://cache:6379", url)).redis == url


def test_an_environment_variable_is_not_parsed_as_yaml():
    text = CLEAN.replace("0123", "${SECRET}-$${kept}")
    assert parse(text, SECRET="a\nb: ${X}").kafka["sasl.password"] == "a\nb: ${X}-${kept}"


def test_a_numpy_number_is_accepted():
    assert policy(alpha=np.float64(0.1)).rules.alpha == 0.1


def test_a_skipped_section_needs_no_variables():
    assert load.parse(CLEAN, {}, skip=["kafka"]).kafka == {}


def test_a_policys_limits_override_the_shared_ones():
    text = CLEAN + "    limits: {families: 5}\nlimits: {families: 7, open_tests: 1e6}\n"
    assert parse(text).policies["checkout"].limits == Limits(open_tests=10**6, families=5)


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"procedure": "batch-bh", "shards": 2}, "family: key"),
        ({"family": "key", "shards": 2}, "whole procedure"),
        ({"procedure": "e-lond", "fields": {"p_value": "p"}}, "does not read `p_value`"),
        ({"epoch": True}, "whole number"),
        ({"output": "in"}, "the same topic"),
    ],
)
def test_python_data_gets_the_same_checks(settings, says):
    with pytest.raises(ConfigError, match=says):
        policy(**settings)


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "says"),
    [("# " + "é" * 2**19, "1 MiB"), ("a: " + "[" * 500_000, "64 levels"), (ALIASES, "aliases")],
    ids=["size", "depth", "aliases"],
)
def test_a_config_past_a_limit_is_refused(text, says):
    assert says in error_for(text)


def test_any_edit_gives_settings_or_a_config_error():
    rng = random.Random(1)
    pieces = [*":-[]{}#&*!|>'\"%@`,? \t\n\0é\\", "${", "null", "1e999", "9" * 400, "<<: ", "\\U"]
    refused = 0
    for _ in range(1500):
        text = CLEAN
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 4]) :]
        try:
            parse(text)
        except ConfigError as error:
            refused += 1
            assert str(error).startswith("streamfdr.yaml"), text
    assert 1000 < refused < 1500
