import gzip
import json
import re
import signal
import socket
import subprocess

import pytest
from confluent_kafka import Producer

from streamfdr.adapters.kafka import sender
from streamfdr.cli.options import read_settings, single_policy
from streamfdr.codec.records import Records
from tests.docs.pages import blocks
from tests.engine.driving import Driver
from tests.replay.running import config, p_values, replay, run, screen, started
from tests.servers import wait_until


def send(kafka, topic, data, *flags):
    return run("send", "-", "--topic", topic, "--brokers", kafka.brokers, *flags, stdin=data)


def decided(messages, policy, partitions):
    """The answers that the engine gives to what is on a topic."""
    found = []
    for index in range(partitions):
        own = [message for message in messages if message.partition() == index]
        parts = ((x.offset(), x.value(), x.key(), x.headers(), x.timestamp()[1]) for x in own)
        records = Records(*map(list, zip(*parts, strict=True))) if own else Records(*[[]] * 5)
        found += Driver(policy, index, partitions).step(records).outputs.values
    return found


@pytest.mark.parametrize(
    ("policy", "partitions", "key"),
    [
        ({"procedure": "saffron", "passthrough": ["batch"]}, 1, None),
        ({"procedure": "saffron"}, 4, None),
        ({"procedure": "batch-bh", "family": {"field": "team"}}, 1, None),
        ({"procedure": "saffron-minibatch", "family": "key"}, 4, "team"),
        ({"family": {"field": "team"}}, 4, None),
    ],
)
def test_what_is_sent_is_decided_as_in_a_replay(kafka, tmp_path, policy, partitions, key):
    topic = kafka.create_topic(partitions)
    top = f"kafka: {json.dumps(kafka.secure_config())}\nredis: ${{UNSET_HERE}}\n"
    flags = ["-c", config(tmp_path, {**policy, "input": topic}, top), *["--key", key] * bool(key)]
    data = screen(500).replace("p_value", "pval").replace("t7,", "t,7,")
    (tmp_path / "f.csv").write_text(data)
    sent = run("send", tmp_path / "f.csv", *flags)
    assert sent.exit_code == 1
    assert "line 9: malformed" in sent.stderr
    replayed = replay(data, *flags, "--partitions", partitions, procedure=None).stdout_bytes
    policy = read_settings(flags[1], skip=["redis"]).policies["hypotheses"]
    assert decided(kafka.read(topic), policy, partitions) == replayed.splitlines()
    assert len(replayed.splitlines()) == 499


def test_starts_and_ends_are_sent_as_they_are_replayed(kafka, tmp_path):
    topic = kafka.create_topic(2)
    fields = {"start": "began", "end": "ended"}
    policy = {"procedure": "saffron-async", "input": topic, "fields": fields, "expire_after": "5d"}
    flags = "-c", config(tmp_path, policy, f"kafka: {json.dumps(kafka.secure_config())}\n")
    days = [(1 + index % 11, 1 + index % 11 + index % 7) for index in range(40)]
    rows = (f"t{i},2026-01-{a:02},2026-01-{b:02},{0.7**i}\n" for i, (a, b) in enumerate(days))
    data = "id,began,ended,p\n" + "".join(rows)
    assert run("send", "-", *flags, stdin=data).exit_code == 0
    replayed = replay(data, *flags, "--partitions", 2, procedure=None).stdout_bytes
    policy = read_settings(flags[1], skip=["redis"]).policies["hypotheses"]
    assert decided(kafka.read(topic), policy, 2) == replayed.splitlines()
    assert b'"expired"' in replayed
    assert "has no ids" in run("send", "-", *flags, stdin=data.replace("id,", "name,")).stderr


def test_keys_go_where_librdkafkas_murmur2_puts_them(kafka):
    ours, theirs = kafka.create_topic(7), kafka.create_topic(7)
    keys = [f"größe{'x' * (index % 9)}{index}" for index in range(100)]
    send(kafka, ours, "k,p\n" + "".join(f"{key},0.5\n" for key in keys), "--key", "k")
    producer = Producer({**kafka.config(), "partitioner": "murmur2"})
    for key in keys:
        producer.produce(theirs, b"", key)
    producer.flush(30)
    places = [{x.key(): x.partition() for x in kafka.read(topic)} for topic in (ours, theirs)]
    assert places[0] == places[1]
    assert len(places[0]) == 100


def test_with_no_policy_numbers_are_numbers_and_batches_close(kafka):
    topic = kafka.create_topic()
    result = send(kafka, topic, "id;raw;batch;lag\n007;0,5;058875;2,0\n", "--field", "p_value=raw")
    assert result.exit_code == 0
    assert "close_batch" in result.stderr
    assert [json.loads(message.value()) for message in kafka.read(topic)] == [
        {"id": "007", "raw": 0.5, "p_value": 0.5, "batch": "058875", "lag": 2},
        {"type": "close_batch", "batch": "058875"},
    ]


def test_a_damaged_file_sends_nothing(kafka, tmp_path):
    topic = kafka.create_topic()
    (tmp_path / "f.gz").write_bytes(gzip.compress(screen(10_000).encode())[:-100])
    result = run("send", tmp_path / "f.gz", "--topic", topic, "--brokers", kafka.brokers)
    assert result.exit_code == 2
    assert "cut short" in result.stderr
    assert kafka.read(topic) == []


def test_a_sorted_or_rounded_file_sends_nothing(kafka, tmp_path):
    topic, ps = kafka.create_topic(), p_values(10_000)
    for values, says in ((sorted(ps), "is sorted"), ([round(p, 2) for p in ps], "has rounded")):
        (tmp_path / "f").write_text(data := "p\n" + "".join(f"{p}\n" for p in values))
        of_file = run("send", tmp_path / "f", "--topic", topic, "--brokers", kafka.brokers)
        for result in (of_file, send(kafka, topic, data)):
            assert result.exit_code == 2
            assert says in result.stderr
    assert kafka.read(topic) == []
    assert "Warning" not in send(kafka, topic, screen(50)).stderr


def test_with_no_rule_or_config_interleaved_batches_are_sent_as_they_are_replayed(kafka):
    topic = kafka.create_topic(3)
    rows = (f"t{i},{p},{i // 60}-{i % 3}\n" for i, p in enumerate(p_values(600)))
    data = "id,p_value,batch\n" + "".join(rows)
    assert "Warning" not in send(kafka, topic, data).stderr
    replayed = replay(data, "--partitions", 3, procedure=None).stdout_bytes
    found = decided(kafka.read(topic), single_policy({}), 3)
    assert sorted(found) == sorted(replayed.splitlines())


def test_ctrl_c_says_how_much_was_sent(kafka):
    topic = kafka.create_topic()
    flags = "--topic", topic, "--brokers", kafka.brokers, "--procedure", "saffron"
    with started("send", "-", *flags, stdin=subprocess.PIPE) as child:
        wide = screen(5000).replace("\n", f",{'x' * 220}\n")  # the encoding is known after a MiB
        child.stdin.write(wide.encode())
        child.stdin.flush()
        wait_until(lambda: len(kafka.read(topic)) == 4096, "the first chunk")
        child.send_signal(signal.SIGINT)
        assert child.wait() == 2
        assert b"Interrupted, with 4,096 records confirmed" in child.stderr.read()


def test_a_closed_pipe_does_not_end_the_sending(kafka, tmp_path):
    topic = kafka.create_topic()
    (tmp_path / "f").write_text(screen(500).replace("t7,", "t,7,"))
    flags = "--topic", topic, "--brokers", kafka.brokers, "--procedure", "saffron"
    with started("send", tmp_path / "f", *flags) as child:
        child.stdout.close()
        child.stderr.close()
    assert child.returncode == 1
    assert len(kafka.read(topic)) == 500


def test_a_missing_topic_is_named(kafka):
    result = send(kafka, "no-such-topic", screen(1))
    assert result.exit_code == 2
    assert "has no topic 'no-such-topic'" in result.stderr


def test_a_record_that_the_broker_refuses_stops_all_after_it(kafka):
    topic = kafka.create_topic(config={"max.message.bytes": "100000"})
    rows = [f"{index},0.5,{'x' * (index == 5000) * 200_000}\n" for index in range(30_000)]
    result = send(kafka, topic, "id,p,note\n" + "".join(rows))
    arrived = [int(json.loads(message.value())["id"]) for message in kafka.read(topic)]
    assert result.exit_code == 2
    assert "did not take a record" in result.stderr
    assert arrived == list(range(len(arrived)))
    assert f"confirmed {len(arrived):,}." in result.stderr


def test_a_wrong_password_is_named_but_not_shown(kafka, tmp_path):
    top = f"kafka: {json.dumps(kafka.secure_config() | {'sasl.password': 'hunter2'})}\n"
    result = run("send", "-", "-c", config(tmp_path, {"procedure": "saffron"}, top), stdin="")
    assert result.exit_code == 2
    assert "SASL authentication" in result.stderr
    assert "hunter2" not in result.output


def test_an_unreachable_broker_is_named(monkeypatch, capfd):
    monkeypatch.setattr(sender, "TIMEOUT", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and never listens
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        result = run("send", "-", "--topic", "t", "--brokers", address, stdin=screen(1))
    assert result.exit_code == 2
    assert f"Kafka at {address}" in result.stderr
    assert capfd.readouterr().err == ""


def test_an_unknown_property_is_named(kafka, tmp_path):
    path = config(tmp_path, {"procedure": "saffron"}, "kafka: {linger: 5}\n")
    result = send(kafka, "any", "", "-c", path)
    assert result.exit_code == 2
    assert '"linger"' in result.stderr


def test_final_totals_and_bare_cancels_are_sent(kafka, tmp_path):
    topic = kafka.create_topic(1)
    arms = {"control": {"n": "na", "successes": "a"}, "treatment": {"n": "nb", "successes": "b"}}
    path = config(tmp_path, {"evidence": "arms", "fields": arms, "input": topic})
    final = "id,na,a,nb,b\nbanner,20000,1000,20000,1240\n"
    assert "--fixed-size" not in send(kafka, topic, final, "-c", path, "--fixed-size").stderr
    assert "--fixed-size" in send(kafka, topic, final.replace("banner", "x"), "-c", path).stderr
    assert send(kafka, topic, "type,id\ncancel,x\n", "-c", path).exit_code == 0
    assert send(kafka, topic, "type,id\nretract,banner\n", "-c", path).exit_code == 0
    policy = read_settings(path).policies["hypotheses"]
    found = map(json.loads, decided(kafka.read(topic), policy, 1))
    assert [answer["type"] for answer in found] == [
        "decision",
        "threshold",
        "cancelled",
        "retracted",
    ]


def test_the_manuals_experiment_is_sent_as_it_is_replayed(kafka, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks("how-to/ab-tests.md"):
        for name, text in re.findall(r"(?ms)^cat > (\S+) <<'END'\n(.*?)^END$", block.text):
            (tmp_path / name).write_text(text)
    topic = kafka.create_topic(1)
    for name in "totals.csv", "retract.csv":
        assert send(kafka, topic, (tmp_path / name).read_text(), "-c", "ab.yaml").exit_code == 0
    *looks, last = decided(kafka.read(topic), read_settings("ab.yaml").policies["experiments"], 1)
    assert looks == run("replay", "totals.csv", "-c", "ab.yaml").stdout_bytes.splitlines()
    assert json.loads(last)["note"] == "Some orders were logged twice"
