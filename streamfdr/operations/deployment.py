"""Access to a policy's topics, consumer group and saved state, for the operator's commands."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from streamfdr.adapters.kafka.admin import Admin
from streamfdr.adapters.kafka.group import Group
from streamfdr.adapters.kafka.output_tail import OutputTail
from streamfdr.adapters.kafka.ranges import read_ranges
from streamfdr.adapters.redis import RedisStore
from streamfdr.adapters.schema_registry import cache
from streamfdr.codec.records import Records
from streamfdr.codec.registry.schemas import Schemas
from streamfdr.config.settings import Policy, Settings
from streamfdr.engine.partition import Partition
from streamfdr.engine.state.seal import Seal, read_seal
from streamfdr.engine.state.snapshot import Header
from streamfdr.errors import ConfigError
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.load import Saved, from_fields, read_header
from streamfdr.recovery.ports import Bounds, Committed, StateKey, Topic


class Servers:
    """The Kafka, Redis and registry clients of one config. Each connects when it is first used."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @cached_property
    def admin(self) -> Admin:
        return Admin(self.settings.kafka)

    @cached_property
    def cluster(self) -> str:
        return self.admin.cluster_id()

    @cached_property
    def store(self) -> RedisStore:
        if self.settings.redis is None:
            raise ConfigError("No Redis is named. Pass --redis, or set `redis:` in the config.")
        return RedisStore(self.settings.redis)

    @cached_property
    def schemas(self) -> Schemas:
        return cache.for_commands(self.settings.schema_registry)

    def header(self, key: StateKey) -> Header | None:
        """A saved state's header, or None if it is missing or damaged. Raises `NewerFormat`."""
        return read_header(self.store.header(key))


class Deployment:
    """One policy together with the servers that it runs on."""

    def __init__(self, servers: Servers, policy: Policy) -> None:
        self.servers = servers
        self.policy = policy

    @cached_property
    def topic(self) -> Topic:
        return self.servers.admin.topic(self.policy.input)

    @cached_property
    def group(self) -> Group:
        return self.group_with_prefix(self.servers.settings.group)

    @cached_property
    def output_tail(self) -> OutputTail:
        return OutputTail(self.servers.admin, self.policy, self.group.name)

    def group_with_prefix(self, prefix: str) -> Group:
        return Group(self.servers.admin, self.policy.consumer_group(prefix), self.policy.input)

    def key(self, index: int, epoch: int) -> StateKey:
        servers = self.servers
        return StateKey(self.policy.name, index, servers.cluster, servers.settings.group, epoch)

    def load(self, key: StateKey) -> Saved:
        return from_fields(self.servers.store.load(key), key.partition, self.policy)

    def saved_keys(self) -> list[StateKey]:
        """The keys of this policy's saved states, for every group, cluster and epoch."""
        return [key for key in self.servers.store.keys() if key.policy == self.policy.name]  # noqa: SIM118

    def partitions(self, selected: Sequence[int]) -> list[int]:
        """The selected input partitions, or all of them if none is selected."""
        count = self.topic.partitions
        if selected and max(selected) >= count:
            raise ConfigError(
                f"{self.policy.input!r} has no partition {max(selected)}. "
                f"Give --partition a number from 0 to {count - 1}."
            )
        return sorted(set(selected) or range(count))

    def pipeline(self, partition: Partition) -> Pipeline:
        """One that waits for the schemas it needs, and raises `SchemaMissing` without them."""
        return Pipeline(partition, schemas=self.servers.schemas)

    def bounds(self, index: int) -> Bounds:
        return self.servers.admin.bounds(self.policy.input, index)

    def read(self, topic: str, ranges: Mapping[int, range]) -> Iterator[tuple[int, Records]]:
        return read_ranges(self.servers.admin.clients, self.group.name, topic, ranges)

    def records(self, index: int, start: int, stop: int) -> Iterator[Records]:
        """Read an input partition in chunks, from offset `start` up to but not including `stop`."""
        for _, records in self.read(self.policy.input, {index: range(start, stop)}):
            yield records

    def seals(self, committed: Mapping[int, Committed] | None = None) -> dict[int, Seal]:
        """The seal of each partition that has one. Seals from a deleted topic are left out."""
        committed = self.group.stable_offsets() if committed is None else committed
        seals = {index: read_seal(*offset) for index, offset in committed.items()}
        return {i: seal for i, seal in seals.items() if seal and seal.is_of(self.topic.id)}
