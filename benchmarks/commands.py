"""The operator's commands and the Faust agent on real servers, each against a bare reader."""

import json
import sys
from functools import cache, partial

from benchmarks import files, scaling
from benchmarks.bench import Contender
from benchmarks.interfaces import saved, seconds
from benchmarks.scaling import Case
from benchmarks.streams import records
from tests.servers import Process

LARGE = 500_000
READER = "a bare reader of the answers"
APP = """
import faust
app = faust.App({name!r}, broker="kafka://{brokers}")
"""
AGENT = """
from streamfdr.faust_app import add_agents
add_agents(app, "{name}.yaml")
"""
# It sends as ours does, past Faust's topics and serializers, and does not wait for the broker.
BARE_AGENT = """
@app.agent(app.topic({source!r}, key_serializer="raw", value_serializer="raw"))
async def copy(stream):
    async for event in stream.events():
        await app.producer.send({sink!r}, event.message.key, event.message.value, None, None, None)
"""


def measure(bench, repeats):
    folder = bench.kafka.folder

    def config_for(name, source):
        sink = bench.kafka.create_topic()
        topics = {"input": source, "output": sink, "dead_letter": bench.kafka.create_topic()}
        servers = {"kafka": bench.kafka.config(), "redis": bench.redis.url, "http": "127.0.0.1:0"}
        config = servers | {"group": name, "policies": {name: topics}}
        (path := folder / f"{name}.yaml").write_text(json.dumps(config))
        return path, sink

    @cache
    def tests(count):
        return bench.load(records("plain", count))

    def answering(command, name, sink, count):
        """The CPU seconds that a program takes, from its start, to answer so many tests."""
        with Process([sys.executable, "-m", *command], folder / f"{name}.log", cwd=folder) as run:
            contender = Contender(run, lambda: bench.admin.bounds(sink, 0).high)
            contender.reach(count)
            cpu = contender.cpu()
            run.stop()
        return cpu

    names = (f"bench{number}" for number in range(10**6))

    def worker(count):
        config, sink = config_for(name := next(names), tests(count))
        return answering(["streamfdr", "run", "-c", config], name, sink, count)

    def agent(program, count):
        _, sink = config_for(name := next(names), tests(count))
        given = {"name": name, "brokers": bench.kafka.brokers, "source": tests(count), "sink": sink}
        (folder / f"{name}.py").write_text((APP + program).format(**given))
        return answering(["faust", "-A", name, "worker", "--without-web"], name, sink, count)

    @cache
    def decided(count):
        config, sink = config_for(name := next(names), tests(count))
        command = [sys.executable, "-m", "streamfdr", "run", "-c", config]
        with Process(command, folder / f"{name}.log") as run:
            committed = partial(bench.committed, f"{name}.{name}", tests(count))
            Contender(run, committed).reach(count)
            run.stop()
        return config, sink

    def reader(count):
        sink = decided(count)[1]
        return seconds(files.python("-m", "benchmarks.rivals.reader", bench.kafka.brokers, sink))

    def command(words, count):
        filled = [word.format(last=count - 1, folder=folder) for word in words]
        return seconds(files.python("-m", "streamfdr", *filled, "-c", decided(count)[0]))

    def send(count):
        config, _ = config_for(next(names), bench.kafka.create_topic())
        path = saved(folder, "with ids", count)
        return seconds(files.python("-m", "streamfdr", "send", path, "-c", config))

    cases = [
        Case(
            f"`{what}`", partial(command, f"{what} {more}".split()), READER, reader, LARGE, at_most
        )
        for what, more, at_most in (
            ("audit", "", 4),
            ("decisions --format csv", "", 8),
            ("decisions --report", "{folder}/page.html", None),
            ("explain", "test-{last}", None),
            ("check", "", None),
            ("state show", "", None),
        )
    ]
    cases.append(Case("`send`", send, READER, reader, LARGE))
    for against, rival in (("a bare agent", partial(agent, BARE_AGENT)), ("the worker", worker)):
        cases.append(Case("the Faust agent", partial(agent, AGENT), against, rival, 200_000))
    yield from scaling.measure(cases, repeats)
