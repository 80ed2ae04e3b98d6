"""Finding Redis: behind a Sentinel, and in a Cluster whose nodes move."""

import pytest

from streamfdr.adapters.redis import RedisStore
from streamfdr.config.load import from_mapping
from streamfdr.config.servers import sentinel_parts
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.recovery.ports import StateKey
from streamfdr.service import workers as service
from tests.servers import Network, Redis, RedisCluster, RedisSentinel, free_port, wait_until

KEY = StateKey("policy", 0, "cluster", "group", 1)


def test_a_sentinel_url_has_several_hosts_and_the_primarys_login():
    parts = sentinel_parts("rediss+sentinel://me:p%40ss@a,[::1]:7/main/2?socket_timeout=5")
    assert parts.addresses == [("a", 26379), ("::1", 7)]
    assert parts.name == "main"
    assert parts.primary_url == "rediss://me:p%40ss@primary/2?socket_timeout=5"


@pytest.mark.servers
def test_a_cluster_is_found_again_by_its_url_after_every_node_has_moved():
    """The proxy stands for a name, such as a Kubernetes Service's, that follows the nodes."""
    with Network() as network, RedisCluster(nodes=1) as cluster:
        [node] = cluster.nodes
        store = RedisStore(f"redis://127.0.0.1:{network.proxy(node, None)}")
        assert store.replace(KEY, None, [(b"header", b"one")])
        node.client().save()
        node.stop()
        node.port = free_port()
        node.start()

        def header():
            try:
                return store.header(KEY)
            except Unavailable:
                return None

        assert wait_until(header, "the node to be found", 20) == b"one"


@pytest.mark.servers
def test_a_mistake_about_a_sentinel_is_refused_with_its_cause():
    with RedisSentinel(password="hunter2", sentinel_password="hunter3") as servers:
        with pytest.raises(ConfigError, match=r"is a Sentinel.*redis\+sentinel://.*: main\."):
            RedisStore(servers.sentinel.url)
        for right, wrong, cause in [
            ("/main", "/other", "primary named 'other'"),
            ("hunter3", "hunter4", "another `sentinel_password`"),
            ("hunter2", "hunter4", "password is wrong"),
        ]:
            with pytest.raises(Unavailable, match=cause) as refusal:
                RedisStore(servers.url.replace(right, wrong))
            assert "hunter" not in str(refusal.value)


@pytest.mark.servers
def test_a_worker_does_not_start_on_a_redis_that_takes_no_writes():
    policies = {"p": {"input": "in", "output": "out", "procedure": "saffron"}}
    with Redis(options=["--replicaof", "127.0.0.1", free_port()]) as replica:
        settings = from_mapping({"redis": replica.url, "policies": policies})
        with pytest.raises(Unavailable, match="read only replica"):
            service.connect(settings)
