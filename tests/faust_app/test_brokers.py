"""Which of a Faust app's brokers the agent's own connection goes to."""

import faust
import pytest

from streamfdr.config.load import from_mapping
from streamfdr.faust_app import agents


class Connected(Exception):
    """The agent has begun to check a policy's topics."""


class Admin:
    def __init__(self, properties):
        self.servers = properties["bootstrap.servers"]

    def cluster_id(self):
        return self.servers.partition(":")[0]


def test_it_goes_where_faust_reads_and_writes(monkeypatch):
    def check_topics(policy, admin):
        raise Connected(admin.servers)

    monkeypatch.setattr(agents, "Admin", Admin)
    monkeypatch.setattr(agents, "RedisStore", str)
    monkeypatch.setattr(agents.preflight, "topic_problems", check_topics)
    app = faust.App("never-started", broker_consumer="kafka://a:1", broker_producer="kafka://b:2")
    settings = from_mapping({"policies": {"p": {"input": "in", "output": "out"}}})
    with pytest.raises(Connected, match="a:1"):
        agents._Bridge(app, settings)._connect()
    assert [url.host for url in app.producer.transport.url] == ["a"]
