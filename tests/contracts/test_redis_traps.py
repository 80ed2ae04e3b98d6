"""What the save scripts must allow for in Redis's Lua, shown with a plain client."""

import uuid

import pytest
import redis

from tests.servers import Redis, RedisCluster

pytestmark = pytest.mark.servers


@pytest.fixture(scope="module", params=["redis", "valkey"])
def client(request):
    with Redis(valkey=request.param == "valkey") as server, server.client() as connected:
        yield connected


@pytest.fixture
def key():
    return uuid.uuid4().hex


def test_unpack_fails_near_8000_values(client, key):
    script = "return redis.call('RPUSH', KEYS[1], unpack(ARGV))"
    assert client.eval(script, 1, key, *range(7900)) == 7900
    with pytest.raises(redis.ResponseError, match="too many results to unpack"):
        client.eval(script, 1, key, *range(8000))


def test_a_failed_script_keeps_its_earlier_writes(client, key):
    with pytest.raises(redis.ResponseError, match="halfway"):
        client.eval("redis.call('SET', KEYS[1], 'written'); error('halfway')", 1, key)
    assert client.get(key) == b"written"


def test_a_large_offset_survives_only_as_a_string(client):
    offset = str(2**53 + 1).encode()
    assert client.eval("return ARGV[1]", 0, offset) == offset
    assert client.eval("return tonumber(ARGV[1])", 0, offset) == 2**53
    assert client.eval("return tostring(tonumber(ARGV[1]))", 0, 10**14 + 1) == b"1e+14"


def test_a_cluster_runs_a_script_only_on_keys_with_one_hash_tag():
    with RedisCluster() as cluster, cluster.nodes[0].client() as node:
        assert node.eval("return #KEYS", 2, "{p:0}:state", "{p:0}:marker") == 2
        with pytest.raises(redis.ResponseError, match="same slot"):
            node.eval("return #KEYS", 2, "p:0:state", "p:0:marker")
