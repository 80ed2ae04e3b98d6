"""Checks that Redis takes the state and will keep it, and that the schema registry answers."""

from collections.abc import Iterator

from streamfdr.adapters.schema_registry.client import RegistryClient
from streamfdr.codec.avro import answer_schema
from streamfdr.codec.registry.schemas import SchemaMissing, subject_of
from streamfdr.errors import ConfigError, Unavailable
from streamfdr.operations.check.findings import Finding, finding
from streamfdr.operations.deployment import Deployment, Servers


def check_redis(servers: Servers) -> Iterator[Finding]:
    try:
        store = servers.store
        store.try_write(servers.settings.group)
    except Unavailable as error:
        yield finding("redis", "error", error=str(error))
        return
    yield finding("redis", "redis_ok", at=store.address)
    configs = store.server_configs("appendonly", "save", "maxmemory-policy")
    if configs is None:
        yield finding("redis", "redis_hides_config")
        return
    if any(one.get("appendonly") != "yes" and not one.get("save") for one in configs):
        yield finding("redis", "redis_not_persistent")
    for eviction in sorted({one.get("maxmemory-policy", "") for one in configs}):
        if eviction.startswith("allkeys-"):
            yield finding("redis", "redis_evicts", eviction=eviction)


def check_registry(deployments: list[Deployment]) -> Iterator[Finding]:
    """It registers nothing."""
    settings = deployments[0].servers.settings.schema_registry
    if settings is None:
        return
    try:
        client = RegistryClient(settings)
        client.ping()
        yield finding("registry", "registry_ok", at=settings.url)
        for policy in (one.policy for one in deployments if one.policy.output_format == "avro"):
            subject = subject_of(policy.output)
            if client.registered(subject, answer_schema.TEXT) is None:
                yield finding(policy.name, "schema_to_register", name=subject)
    except (SchemaMissing, ConfigError) as error:
        yield finding("registry", "error", error=str(error))
