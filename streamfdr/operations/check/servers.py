"""Checks that Redis takes the state and will keep it, and that the schema registry answers."""

from collections.abc import Iterator

from streamfdr.adapters.redis import RedisStore
from streamfdr.adapters.schema_registry.client import RegistryClient
from streamfdr.codec.avro import answer_schema
from streamfdr.codec.registry.schemas import SchemaMissing, subject_of
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.operations.check.results import CheckResult
from streamfdr.operations.deployment import Deployment, Servers


def check_redis(servers: Servers) -> Iterator[CheckResult]:
    try:
        store = servers.store
        store.try_write(servers.settings.group)
    except Unavailable as error:
        yield CheckResult("failed", "redis", str(error))
        return
    yield CheckResult("ok", "redis", f"{store.address} accepts writes and scripts.")
    for warning in sorted(_redis_warnings(store)):
        yield CheckResult("warning", "redis", warning)


def _redis_warnings(store: RedisStore) -> set[str]:
    why = "Once retention passes an epoch's first offset, Redis has the only copy of its state."
    configs = store.server_configs("appendonly", "save", "maxmemory-policy")
    if configs is None:
        return {
            "It refuses CONFIG, as managed services do. Check that it persists "
            f"its data, and has no allkeys-* eviction policy. {why}"
        }
    warnings = set()
    for config in configs:
        if config.get("appendonly") != "yes" and not config.get("save"):
            warnings.add(f"It has no persistence: set `appendonly yes`. {why}")
        if (eviction := config.get("maxmemory-policy", "")).startswith("allkeys-"):
            warnings.add(
                f"Under {eviction} it may evict state: set `maxmemory-policy noeviction`. {why}"
            )
    return warnings


def check_registry(deployments: list[Deployment]) -> Iterator[CheckResult]:
    """It registers nothing."""
    settings = deployments[0].servers.settings.schema_registry
    if settings is None:
        return
    try:
        client = RegistryClient(settings)
        client.ping()
        yield CheckResult("ok", "registry", f"{settings.url} answers.")
        for policy in (one.policy for one in deployments if one.policy.output_format == "avro"):
            subject = subject_of(policy.output)
            if client.registered(subject, answer_schema.TEXT) is None:
                plan = f"A worker will register the answers' schema under {subject!r}."
                yield CheckResult("plan", policy.name, plan)
    except (SchemaMissing, ConfigError) as error:
        yield CheckResult("failed", "registry", str(error))
