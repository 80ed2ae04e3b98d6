"""What the worker needs of a store, on the embedded one and on every kind of real one."""

import uuid

import pytest
import redis

from streamfdr.adapters.embedded.store import EmbeddedStore
from streamfdr.adapters.redis import RedisStore, state_name
from streamfdr.engine.state.slices import complete
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.recovery.ports import StateKey
from tests.servers import Redis, RedisCluster, free_port

SERVERS = {
    "redis": Redis,
    "tls": lambda: Redis(tls=True, password="hunter2"),
    "cluster": lambda: RedisCluster(nodes=3),
    "valkey": lambda: Redis(valkey=True),
}


@pytest.fixture(
    scope="module",
    params=["embedded", *(pytest.param(name, marks=pytest.mark.servers) for name in SERVERS)],
)
def store(request):
    if request.param == "embedded":
        yield EmbeddedStore()
    else:
        with SERVERS[request.param]() as server:
            yield RedisStore(server.url)


@pytest.fixture
def key():
    return StateKey(f"policy-{uuid.uuid4().hex}", 3, "cluster", "group", 1)


def many(count, tag=b"v"):
    return {b"field-%d" % i: tag + b"%d" % i for i in range(count)}


def test_a_new_key_has_no_state(store, key):
    assert store.header(key) is None
    assert store.load(key) == {}
    assert store.marked(key.policy, key.partition) == []


@pytest.mark.parametrize("count", [0, 1, 20_000])
def test_a_whole_save_leaves_its_fields_and_no_others(store, key, count):
    assert store.replace(key, None, {b"old": b"x", b"header": b"one"}.items())
    fields = many(count) | {b"\x00\xff": b"", b"header": b"two"}
    assert store.replace(key, b"one", fields.items())
    assert store.load(key) == fields
    assert store.header(key) == b"two"


@pytest.mark.parametrize("count", [0, 1, 20_000])
def test_changes_add_overwrite_and_delete(store, key, count):
    before = many(2 * count) | {b"+kept": b"k", b"header": b"one"}
    store.replace(key, None, before.items())
    changes = dict.fromkeys(many(count)) | {b"-new": b"", b"absent": None, b"header": b"two"}
    changes |= dict.fromkeys(list(many(2 * count))[count:], b"changed")
    assert store.update(key, b"one", changes.items())
    assert store.load(key) == {n: v for n, v in (before | changes).items() if v is not None}


def test_no_write_applies_to_another_header(store, key):
    fields = {b"a": b"1", b"header": b"one"}
    new = [(b"b", b"2"), (b"header", b"two")]
    assert not store.update(key, b"one", new)
    assert not store.replace(key, b"one", new)
    assert store.marked(key.policy, key.partition) == []
    store.replace(key, None, fields.items())
    assert not store.update(key, b"other", new)
    assert not store.replace(key, b"other", new)
    assert not store.replace(key, None, new)
    assert store.load(key) == fields


@pytest.mark.parametrize("write", ["update", "replace"])
def test_a_write_is_all_or_nothing(store, key, write):
    fields = {b"a": b"1", b"header": b"one"}
    store.replace(key, None, fields.items())

    def cut_off():
        yield from many(3000).items()
        assert store.load(key) == fields
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        getattr(store, write)(key, b"one", cut_off())
    assert store.load(key) == fields


@pytest.mark.parametrize("write", ["update", "replace"])
def test_a_slow_write_loses_to_one_that_overtakes_it(store, key, write):
    store.replace(key, None, [(b"header", b"one")])

    def overtaken():
        yield from many(3000).items()
        assert store.update(key, b"one", [(b"a", b"1"), (b"header", b"three")])
        yield b"header", b"two"

    assert not getattr(store, write)(key, b"one", overtaken())
    assert store.load(key) == {b"a": b"1", b"header": b"three"}


def test_the_marker_is_named_by_policy_and_partition_alone(store, key):
    renamed = key._replace(cluster="other", group="renamed", epoch=2)
    for each in (key, renamed, key._replace(partition=4)):
        store.replace(each, None, [(b"header", b"h")])
    assert store.marked(key.policy, key.partition) == [key, renamed]
    store.delete(key)
    assert store.marked(key.policy, key.partition) == [renamed]
    assert store.load(key) == {}
    assert key not in store.keys()  # noqa: SIM118
    assert renamed in store.keys()  # noqa: SIM118


def test_special_characters_in_names_do_not_collide(store, key):
    names = ["a:b", "a%3Ab", "{a}", "}", "*", "größe 試験", "a\nb"]
    keys = [StateKey(key.policy + name, 0, name, name, 1) for name in names]
    for i, each in enumerate(keys):
        assert store.replace(each, None, [(b"header", b"%d" % i)])
    assert [store.header(each) for each in keys] == [b"%d" % i for i in range(len(keys))]
    assert set(keys) <= set(store.keys())


def test_a_state_that_is_saved_faster_than_it_is_read_still_loads(store, key, monkeypatch):
    store.replace(key, None, (many(3000) | {b"header": b"0"}).items())
    if isinstance(store, RedisStore):
        hscan = store.client.hscan

        def save_and_hscan(*args, **options):
            if not store.being_read(key):
                header = store.header(key)
                store.update(key, header, [(b"header", header + b"+"), (b"last", header + b"+")])
            return hscan(*args, **options)

        monkeypatch.setattr(store.client, "hscan", save_and_hscan)
    fields = store.load(key)
    assert fields.pop(b"header") == fields.pop(b"last", b"0") == store.header(key)
    assert fields == many(3000)
    assert not store.being_read(key)


def test_a_reader_that_dies_postpones_saves_until_its_lease_expires(redis_server, key, monkeypatch):
    store = RedisStore(redis_server.url)
    monkeypatch.setattr(store, "header", lambda _: uuid.uuid4().bytes)
    with pytest.raises(Unavailable, match="keeps changing"):
        store.load(key)
    assert 0 < store.client.ttl(state_name(key) + ":reading") <= 10
    assert key not in store.keys()  # noqa: SIM118


def test_a_failover_during_a_load_does_not_make_the_state_look_damaged(redis_server, key):
    fields = many(3000) | {b"header": b"one"}
    with Redis() as replica:
        store, promoted = RedisStore(redis_server.url), RedisStore(replica.url)
        store.replace(key, None, fields.items())
        promoted.replace(key, None, fields.items())
        load = store.load_in_slices(key)
        next(load)
        store.client = promoted.client
        assert complete(load) == fields


def test_a_patch_left_half_folded_is_read_and_then_finished(redis_server, key, monkeypatch):
    store = RedisStore(redis_server.url)
    store.replace(key, None, (many(3000) | {b"header": b"one"}).items())
    after = many(2000, b"w") | {b"header": b"two"}
    with monkeypatch.context() as patch:
        patch.setattr(store, "_fold_patch", lambda keys: [store._fold(keys[:2], [0, 500])])
        store.update(key, b"one", (dict.fromkeys(many(3000)) | after).items())
    assert 0 < store.client.hlen(state_name(key) + ":patch") < 3000
    assert store.load(key) == after

    assert store.update(key, b"two", [(b"field-0", None), (b"header", b"three")])
    del after[b"field-0"]
    assert store.client.hgetall(state_name(key)) == after | {b"header": b"three"}
    assert store.client.keys(state_name(key) + ":*") == []
    assert store.client.ttl(state_name(key)) == -1


@pytest.mark.servers
def test_a_server_that_is_down_or_full_is_not_mistaken_for_an_empty_store(key):
    with Redis() as server:
        store = RedisStore(server.url + "?socket_timeout=2")
        fields = {b"a": b"1", b"header": b"one"}
        store.replace(key, None, fields.items())

        server.client().config_set("maxmemory", 1)
        with pytest.raises(Unavailable, match="maxmemory") as full:
            store.update(key, b"one", [(b"secret-family", b"2"), (b"header", b"two")])
        assert "secret-family" not in str(full.value)
        assert store.load(key) == fields

        server.pause()
        with pytest.raises(Unavailable, match=f":{server.port}"):
            store.load(key)
        server.resume()
        assert store.load(key) == fields

        server.stop()
        with pytest.raises(Unavailable, match=f":{server.port}"):
            store.marked(key.policy, key.partition)


@pytest.mark.servers
@pytest.mark.parametrize("eviction", ["noeviction", "volatile-lru", "allkeys-lru"])
def test_a_save_that_does_not_fit_says_so_and_leaves_no_staged_key(key, eviction):
    with Redis(options=["--maxmemory", "8mb", "--maxmemory-policy", eviction]) as server:
        fields = [(b"%d" % i, bytes(1000)) for i in range(20_000)]
        with pytest.raises(Unavailable, match=r"is full.*Raise its `maxmemory`"):
            RedisStore(server.url).replace(key, None, [*fields, (b"header", b"one")])
        assert server.client().keys() == []


@pytest.mark.servers
def test_a_save_that_is_given_up_leaves_no_staged_key(redis_server, key):
    fields = [(b"%d" % i, b"") for i in range(2000)]
    save = RedisStore(redis_server.url).replace_in_slices(key, None, fields)
    next(save)
    staged = redis_server.client().keys(f"*{key.policy}*:staged:*")
    assert len(staged) == 1
    save.close()
    assert not redis_server.client().exists(*staged)


@pytest.mark.servers
def test_errors_name_the_server_and_not_the_password():
    with Redis(password="right") as server:
        for port in (server.port, free_port()):
            with pytest.raises(Unavailable, match=f"127.0.0.1:{port}") as error:
                RedisStore(f"redis://:hunter2@127.0.0.1:{port}")
            assert "hunter2" not in str(error.value)
        for url in ("redis://:hunter2@127.0.0.1:port", f"{server.url}?no_such_option=hunter2"):
            with pytest.raises(ConfigError) as error:
                RedisStore(url)
            assert "hunter2" not in str(error.value)


@pytest.mark.servers
@pytest.mark.parametrize(("command", "protocol"), [("AUTH", 2), ("HELLO", 3)])
def test_a_server_that_lacks_the_login_command_does_not_get_the_password_logged(command, protocol):
    class Server(Redis):
        def client(self):
            return redis.Redis(port=self.port, host="127.0.0.1", protocol=2)

    with Server(options=["--rename-command", command, "other"]) as server:
        with pytest.raises(Unavailable, match="unknown command") as error:
            RedisStore(f"redis://:hunter2@127.0.0.1:{server.port}?protocol={protocol}")
        assert "hunter2" not in str(error.value)
