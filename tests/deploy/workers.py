"""Real workers as child processes, and their answers."""

import json
import sys
import uuid

from tests.servers import Process, free_port, wait_until
from tests.servers.http import get

STREAMFDR = [sys.executable, "-m", "streamfdr"]


def new_policy(kafka, partitions=1, **settings):
    """A SAFFRON policy on topics of its own."""
    topics = {
        "input": kafka.create_topic(partitions, {"retention.ms": -1}),
        "output": kafka.create_topic(),
        "dead_letter": kafka.create_topic(),
    }
    return topics | {"procedure": "saffron"} | settings


def unique(name):
    return f"{name}-{uuid.uuid4().hex[:8]}"


def events(p_values):
    return [json.dumps({"p_value": p}).encode() for p in p_values]


def decisions(kafka, topic, count):
    """The topic's answers, once there are `count` of them."""

    def enough():
        messages = kafka.read(topic)
        return len(messages) >= count and [json.loads(message.value()) for message in messages]

    return wait_until(enough, f"{count} decisions", timeout=120, interval=0.2)


class Worker(Process):
    """`streamfdr run` on a config file, which has joined its groups when this returns."""

    def __init__(self, config, *arguments, address=None, **popen_options):
        self.address = address or f"127.0.0.1:{free_port()}"
        command = [*STREAMFDR, "run", "-c", config, "--http", self.address, *arguments]
        super().__init__(command, config.with_name(unique("log")), **popen_options)
        try:
            self.wait_until(lambda: self.get("/readyz")[0] == 200, "the worker was ready")
        except BaseException:
            self.kill()
            raise

    def get(self, path):
        return get(f"http://{self.address}{path}")
