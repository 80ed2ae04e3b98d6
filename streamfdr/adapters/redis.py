"""The worker's `Store` on Redis, Redis Cluster or Valkey.

A save of any size is staged in slices under a key that expires, and then takes effect in one
short script. A whole state is renamed into place. Changes become the state's *patch*, which
overrides it until it has been folded in, again in slices. So nothing blocks Redis for long.
"""

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any
from urllib.parse import quote, unquote

import redis
from redis.exceptions import RedisClusterException, RedisError

from streamfdr.adapters.redis_connection import address_of, connect
from streamfdr.engine.state.formats import Change, Field
from streamfdr.engine.state.slices import Sliced, complete, drain
from streamfdr.engine.state.snapshot import HEADER
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.recovery.ports import StateKey

_SLICE_FIELDS = 500
_SLICE_BYTES = 1 << 20
_STAGED_SECONDS = 600
_LEASE_SECONDS = 10  # how long a crashed reader can delay saves
_FULL = "'maxmemory'"  # in the error for a refused write
_PUT, _DELETE = b"+", b"-"  # before each name in a patch

# KEYS: state, patch, marker, staged. ARGV: the header expected, the number of staged fields.
_CHECK = """
if redis.call('HLEN', KEYS[4]) ~= tonumber(ARGV[2]) then
  return redis.error_reply('ERR the staged save is incomplete')
end
if (redis.call('HGET', KEYS[1], 'header') or '') ~= ARGV[1] then
  redis.call('UNLINK', KEYS[4])
  return 0
end
redis.call('SADD', KEYS[3], KEYS[1])
"""
_REPLACE = (
    _CHECK
    + """
redis.call('UNLINK', KEYS[1], KEYS[2])
redis.call('RENAME', KEYS[4], KEYS[1])
redis.call('PERSIST', KEYS[1])
return 1
"""
)
# ARGV[3]: the new header. A script that fails keeps its earlier writes, but Redis refuses for
# want of memory only a script's first write, which here is the marker's.
_PATCH = (
    """
if redis.call('EXISTS', KEYS[2]) == 1 then return -1 end
"""
    + _CHECK
    + """
if ARGV[2] ~= '0' then
  redis.call('RENAME', KEYS[4], KEYS[2])
  redis.call('PERSIST', KEYS[2])
end
redis.call('HSET', KEYS[1], 'header', ARGV[3])
return 1
"""
)
# KEYS: state, patch. ARGV: a cursor, a count. Returns the next cursor, or nothing when done.
_FOLD = """
local page = redis.call('HSCAN', KEYS[2], ARGV[1], 'COUNT', ARGV[2])
for i = 1, #page[2], 2 do
  local name = page[2][i]
  if string.sub(name, 1, 1) == '+' then
    redis.call('HSET', KEYS[1], string.sub(name, 2), page[2][i + 1])
  else
    redis.call('HDEL', KEYS[1], string.sub(name, 2))
  end
  redis.call('HDEL', KEYS[2], name)
end
if redis.call('EXISTS', KEYS[2]) == 1 then return page[1] end
"""

_STATE_NAME = re.compile(r"streamfdr:([^:]*):\{([^:]*):(\d+)\}:([^:]*):(\d+)")


def state_name(key: StateKey) -> str:
    tag = _tag(key.policy, key.partition)
    return f"streamfdr:{quote(key.group, safe='')}:{tag}:{quote(key.cluster, safe='')}:{key.epoch}"


def _lease_name(key: StateKey) -> str:
    return f"{state_name(key)}:reading"


def _marker_name(policy: str, partition: int) -> str:
    return f"streamfdr:{_tag(policy, partition)}"


def _tag(policy: str, partition: int) -> str:
    """All of a partition's keys share it, and so share a Cluster's slot."""
    return f"{{{quote(policy, safe='')}:{partition}}}"


def _parse(names: Iterable[bytes]) -> list[StateKey]:
    matches = (_STATE_NAME.fullmatch(name.decode("latin-1")) for name in names)
    return sorted(
        StateKey(unquote(m[2]), int(m[3]), unquote(m[4]), unquote(m[1]), int(m[5]))
        for m in matches
        if m
    )


class RedisFull(Unavailable):
    """Redis refuses writes because it has reached its `maxmemory`."""


class RedisStore:
    """Saved state in Redis: a hash for each `StateKey`, and a marker set for each partition."""

    def __init__(self, url: str) -> None:
        self.client: Any = None
        try:
            self.address = address_of(url)
            with self._unavailable_on_error():
                self.client = connect(url)
        except ConfigError:
            raise
        except (ValueError, TypeError):
            raise ConfigError(
                "The Redis URL, or an option in it, is not valid. Write it as redis://HOST:PORT "
                "or rediss://USER:PASSWORD@HOST:PORT, with the password percent-encoded."
            ) from None
        self._replace = self.client.register_script(_REPLACE)
        self._patch = self.client.register_script(_PATCH)
        self._fold = self.client.register_script(_FOLD)
        self._abandoned: set[str] = set()  # the staged keys of saves that failed

    @contextmanager
    def _unavailable_on_error(self) -> Iterator[None]:
        try:
            yield
        except (RedisError, RedisClusterException, OSError) as error:
            if isinstance(self.client, redis.Redis):
                # After a failover we may be connected to a replica, so resolve the name again.
                self.client.connection_pool.disconnect(inuse_connections=False)
            kind = RedisFull if _FULL in str(error) else Unavailable
            raise kind(f"Redis at {self.address} {_problem(error)}") from None

    @contextmanager
    def _saving(self, key: StateKey) -> Iterator[list[str]]:
        """The keys for one save. If it fails, its staged key is removed as soon as possible."""
        keys = self._keys(key)
        with self._unavailable_on_error():
            self._remove_abandoned()
            try:
                yield keys
            except BaseException as error:
                self._abandoned.add(keys[3])
                if not isinstance(error, redis.ConnectionError | redis.TimeoutError):
                    with suppress(RedisError, RedisClusterException, OSError):
                        self._remove_abandoned()
                raise

    def _remove_abandoned(self) -> None:
        for name in self._abandoned.copy():  # each policy's thread saves through this store
            self._abandoned.discard(name)  # after a failure here, it is left to expire
            self.client.unlink(name)

    def try_write(self, group: str) -> None:
        """Raise `Unavailable` unless a save would work. It stores nothing."""
        header = b"-"  # which no state has, so the script runs and then declines
        self.replace(StateKey("", 0, "check", group, 0), header, [(b"a", b"b")])

    def header(self, key: StateKey) -> bytes | None:
        with self._unavailable_on_error():
            found: bytes | None = self.client.hget(state_name(key), HEADER)
        return found

    def load(self, key: StateKey) -> dict[bytes, bytes]:
        return complete(self.load_in_slices(key))

    def update(self, key: StateKey, base: bytes, changes: Iterable[Change]) -> bool:
        return complete(self.update_in_slices(key, base, changes))

    def replace(self, key: StateKey, base: bytes | None, fields: Iterable[Field]) -> bool:
        return complete(self.replace_in_slices(key, base, fields))

    def load_in_slices(self, key: StateKey) -> Sliced[dict[bytes, bytes]]:
        """Read a state. If a save interrupts that, take a lease that postpones routine saves."""
        fields = yield from self._read(key, lambda: None)
        if fields is not None:
            return fields
        lease = _lease_name(key)
        for _ in range(3):  # a save may have been under way
            fields = yield from self._read(
                key, lambda: self.client.set(lease, b"", ex=_LEASE_SECONDS)
            )
            if fields is not None:
                with self._unavailable_on_error():
                    self.client.unlink(lease)
                return fields
        raise Unavailable("The saved state keeps changing as it is read. Try again.")

    def being_read(self, key: StateKey) -> bool:
        with self._unavailable_on_error():
            return bool(self.client.exists(_lease_name(key)))

    def update_in_slices(
        self, key: StateKey, base: bytes, changes: Iterable[Change]
    ) -> Sliced[bool]:
        header = b""

        def patch() -> Iterator[Field]:
            nonlocal header
            for name, value in changes:
                if value is None:
                    yield _DELETE + name, b""
                elif name == HEADER:
                    header = value
                else:
                    yield _PUT + name, value

        with self._saving(key) as keys:
            count = yield from self._stage(keys[3], patch())
            while (outcome := self._patch(keys, [base, count, header])) == -1:
                yield from self._fold_patch(keys)  # left by a save that was cut off
            if outcome and count:
                yield from self._fold_patch(keys)
        return bool(outcome)

    def replace_in_slices(
        self, key: StateKey, base: bytes | None, fields: Iterable[Field]
    ) -> Sliced[bool]:
        with self._saving(key) as keys:
            count = yield from self._stage(keys[3], fields)
            return bool(self._replace(keys, [base or b"", count]))

    def marked(self, policy: str, partition: int) -> list[StateKey]:
        with self._unavailable_on_error():
            return _parse(self.client.smembers(_marker_name(policy, partition)))

    def keys(self) -> list[StateKey]:
        """Every key, including those left only in a marker, which can still cause a hold."""
        with self._unavailable_on_error():
            names = set(self.client.scan_iter("streamfdr:*", count=1000))
            marked = [self.client.smembers(name) for name in names if name.endswith(b"}")]
        return _parse(names.union(*marked))

    def delete(self, key: StateKey) -> None:
        name, patch, marker, _ = self._keys(key)
        with self._unavailable_on_error():
            self.client.unlink(name, patch)
            self.client.srem(marker, name)

    def server_configs(self, *names: str) -> list[dict[str, str]] | None:
        """These settings of each primary, or None if the server refuses CONFIG."""
        nodes = [self.client]
        if not isinstance(self.client, redis.Redis):  # a Cluster
            nodes = list(map(self.client.get_redis_connection, self.client.get_primaries()))
        with self._unavailable_on_error():
            try:
                return [
                    {key: value for name in names for key, value in node.config_get(name).items()}
                    for node in nodes
                ]
            except redis.ResponseError:
                return None

    def _keys(self, key: StateKey) -> list[str]:
        name = state_name(key)
        marker = _marker_name(key.policy, key.partition)
        return [name, f"{name}:patch", marker, f"{name}:staged:{uuid.uuid4().hex}"]

    def _read(
        self, key: StateKey, each_slice: Callable[[], object]
    ) -> Sliced[dict[bytes, bytes] | None]:
        """A state with its patch applied, or None if a save or a failover disturbed the read."""

        def scan(name: str) -> Sliced[dict[bytes, bytes]]:
            found, cursor = {}, None
            while cursor != 0:
                if cursor:
                    yield
                each_slice()
                cursor, page = self.client.hscan(name, cursor or 0, count=_SLICE_FIELDS)
                found.update(page)
            return found

        header = self.header(key)
        name, patch_name, *_ = self._keys(key)
        with self._unavailable_on_error():
            # Read the patch first, so that a field folded in meanwhile is found in the state.
            patch = yield from scan(patch_name)
            fields = yield from scan(name)
            # Each server orders a hash in its own way, so a scan skips fields after a failover.
            # Folding never raises this sum.
            stored = self.client.hlen(name) + self.client.hlen(patch_name)
        skipped = stored > len(fields) + len(patch)
        if skipped or not self.header(key) == header == fields.get(HEADER):
            return None
        for part in drain(patch):
            for field, value in part:
                if field.startswith(_PUT):
                    fields[field[1:]] = value
                else:
                    fields.pop(field[1:], None)
            yield
        return fields

    def _stage(self, name: str, fields: Iterable[Field]) -> Sliced[int]:
        count = 0
        for part in _slices(fields):
            if count:
                yield
            pipeline = self.client.pipeline(transaction=False)
            pipeline.execute_command("HSET", name, *chain.from_iterable(part))
            pipeline.expire(name, _STAGED_SECONDS)
            try:
                pipeline.execute()
            except redis.ResponseError as error:  # its text would quote the whole slice
                raise RedisError(str(error).rpartition("caused error: ")[2]) from None
            count += len(part)
        return count

    def _fold_patch(self, keys: list[str]) -> Sliced[None]:
        cursor = b"0"
        while (cursor := self._fold(keys[:2], [cursor, _SLICE_FIELDS])) is not None:
            yield


def _problem(error: Exception) -> str:
    """What is wrong with the server, and the remedy."""
    more_room = "Raise its `maxmemory`: a save needs room for a second copy of a partition's state."
    if _FULL in str(error):
        return f"is full. {more_room}"
    if "the staged save is incomplete" in str(error):
        return f"lost part of a save, so it is full and evicting keys, or it restarted. {more_room}"
    # Redis quotes the arguments of a command that it lacks, and a login's include the password.
    cause = str(error).partition(", with args")[0][:200].rstrip(".")
    if isinstance(error, redis.AuthenticationError):
        cause = "the user or password is wrong or missing"
    return f"is not usable: {cause}. Check that it is running, and the `redis` URL."


def _slices(fields: Iterable[Field]) -> Iterator[list[Field]]:
    part, size = [], 0
    for field in fields:
        part.append(field)
        size += len(field[1])
        if len(part) == _SLICE_FIELDS or size >= _SLICE_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part
