"""Checks that Redis takes the state, and will keep it."""

from collections.abc import Iterator

from streamfdr.adapters.redis import RedisStore
from streamfdr.errors import Unavailable
from streamfdr.operations.check.results import CheckResult
from streamfdr.operations.deployment import Servers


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
