"""Checks the schema registry. It registers nothing."""

from collections.abc import Iterator

from streamfdr.adapters.schema_registry.client import RegistryClient
from streamfdr.codec.avro import answer_schema
from streamfdr.codec.registry.schemas import SchemaMissing
from streamfdr.errors import ConfigError
from streamfdr.operations.check.results import CheckResult
from streamfdr.operations.deployment import Deployment


def check_registry(deployments: list[Deployment]) -> Iterator[CheckResult]:
    settings = deployments[0].servers.settings.schema_registry
    if settings is None:
        return
    try:
        client = RegistryClient(settings)
        client.ping()
        yield CheckResult("ok", "registry", f"{settings.url} answers.")
        for policy in (one.policy for one in deployments if one.policy.output_format == "avro"):
            subject = answer_schema.subject(policy.output)
            if client.registered(subject, answer_schema.TEXT) is None:
                plan = f"A worker will register the answers' schema under {subject!r}."
                yield CheckResult("plan", policy.name, plan)
    except (SchemaMissing, ConfigError) as error:
        yield CheckResult("failed", "registry", str(error))
