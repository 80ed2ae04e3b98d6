"""Creating a client from the `redis` URL: for one server, a Cluster, or a primary by Sentinel."""

from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import MasterNotFoundError, Sentinel

from streamfdr.config.servers import SENTINEL_URL, sentinel_parts
from streamfdr.errors import ConfigError

_TIMEOUT = 2.0  # seconds; the URL's `socket_timeout` overrides it
_OPTIONS: dict[str, Any] = {
    "socket_timeout": _TIMEOUT,
    "socket_connect_timeout": _TIMEOUT,
    # Reconnect once if the server closed an idle connection. Timeouts are not retried.
    "retry": Retry(NoBackoff(), 1, (redis.ConnectionError,)),
}


def address_of(url: str) -> str:
    """The part of the URL that messages may show."""
    if sentinels := sentinel_parts(url):
        return f"{sentinels.hosts}/{sentinels.name}"
    parts = urlsplit(url)
    return parts.path if parts.scheme == "unix" else parts.netloc.split("@")[-1]


def connect(url: str) -> Any:
    """Return a client that has reached its server. Raises the client's own errors."""
    if sentinel_parts(url):
        return _through_sentinels(url)
    client: Any = redis.Redis.from_url(url, **_OPTIONS)
    info = client.info()
    mode = info.get("redis_mode") or info.get("server_mode")  # the latter is Valkey's
    if mode == "sentinel":
        names = " or ".join(client.sentinel_masters()) or "none"
        raise ConfigError(
            f"{address_of(url)} is a Sentinel, which stores nothing. Write `redis` as "
            f"{SENTINEL_URL}, where NAME is the primary that it monitors: {names}."
        )
    if not info.get("cluster_enabled"):
        return client
    client.close()
    # By default the client forgets the URL, and is lost once all the nodes that it knows have
    # moved. Keep the URL, and those nodes too in case the URL's own has failed.
    cluster: Any = redis.RedisCluster.from_url(url, dynamic_startup_nodes=False, **_OPTIONS)
    cluster.nodes_manager.startup_nodes.update({node.name: node for node in cluster.get_nodes()})
    return cluster


class _Sentinels(Sentinel):
    """Replaces the client's error for a missing primary, which lists its connections' settings."""

    def discover_master(self, service_name: str) -> Any:
        try:
            return super().discover_master(service_name)
        except MasterNotFoundError as error:
            cause = f"no Sentinel that answers knows a working primary named {service_name!r}"
            if "AuthenticationError" in str(error):
                cause += ", and one wants another `sentinel_password`"
            raise MasterNotFoundError(cause) from None


def _through_sentinels(url: str) -> Any:
    """Each new connection asks the Sentinels for the primary, so the client follows a failover."""
    parts = sentinel_parts(url)
    assert parts
    options = _OPTIONS | parse_url(parts.primary_url)  # type: ignore[no-untyped-call]
    del options["host"]
    options["ssl"] = options.pop("connection_class", None) is not None
    login = {name: options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    shared = {k: v for k, v in options.items() if k.startswith(("socket_", "ssl", "protocol"))}
    own = shared | login | {"retry": _OPTIONS["retry"]}
    sentinels: Any = _Sentinels(parts.addresses, sentinel_kwargs=own)
    client = sentinels.master_for(unquote(parts.name), **options)
    client.ping()
    return client
