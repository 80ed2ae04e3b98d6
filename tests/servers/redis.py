"""Redis or Valkey: alone, with TLS and a password, as a Cluster, or behind a Sentinel."""

import contextlib

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.servers.process import Server, free_port, wait_until
from tests.servers.programs import program
from tests.servers.tls import make_certificate

SLOTS = 16384


class Redis(Server):
    """One server at `url`. It writes `dump` only on SAVE, and loads that file when it starts.

    `options` are more command-line words, such as `["--appendonly", "yes"]`.
    """

    def __init__(self, *, valkey=False, tls=False, password=None, options=()):
        super().__init__()
        self.port, self.password = free_port(), password
        self.dump = self.folder / "dump.rdb"
        self.certificate = self.folder / "tls.crt" if tls else None
        self._program = "valkey-server" if valkey else "redis-server"
        self._options = list(options)

    @property
    def url(self):
        address = f"{f':{self.password}@' if self.password else ''}127.0.0.1:{self.port}"
        if self.certificate:
            return f"rediss://{address}?ssl_ca_certs={self.certificate}"
        return f"redis://{address}"

    def client(self):
        return redis.Redis.from_url(self.url, socket_timeout=10, retry=Retry(NoBackoff(), 0))

    def _command(self):
        command = [program(self._program), "--bind", "127.0.0.1", "--dir", self.folder]
        if self.certificate:
            certificate, key = make_certificate(self.folder)
            command += ["--port", 0, "--tls-port", self.port, "--tls-auth-clients", "no"]
            command += ["--tls-cert-file", certificate, "--tls-key-file", key]
        else:
            command += ["--port", self.port]
        if self.password:
            command += ["--requirepass", self.password]
        return [*command, "--save", "", *self._options]

    def _ready(self):
        with contextlib.suppress(redis.ConnectionError), self.client() as client:
            return client.ping()
        return False


class RedisCluster:
    """Primaries that share the slots evenly. `url` is the first node's."""

    def __init__(self, nodes=1, *, valkey=False, password=None):
        self._bus_ports = [free_port() for _ in range(nodes)]
        options = ["--cluster-enabled", "yes", "--cluster-port"]
        self.nodes = [
            Redis(valkey=valkey, password=password, options=[*options, port])
            for port in self._bus_ports
        ]
        self.url = self.nodes[0].url

    def __enter__(self):
        try:
            self._form()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def client(self):
        return redis.RedisCluster.from_url(self.url)

    def close(self):
        for node in self.nodes:
            node.close()

    def _form(self):
        count = len(self.nodes)
        first = ("127.0.0.1", self.nodes[0].port, self._bus_ports[0])
        for index, node in enumerate(self.nodes):
            node.start()
            with node.client() as client:
                slots = (SLOTS * index // count, SLOTS * (index + 1) // count - 1)
                client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
                if index:
                    client.execute_command("CLUSTER", "MEET", *first)
        wait_until(lambda: all(map(_sees_every_slot, self.nodes)), "the Redis Cluster to form")


class _Sentinel(Redis):
    def __init__(self, primary, password, **options):
        super().__init__(password=password, **options)
        lines = [
            f"monitor main 127.0.0.1 {primary.port} 1",
            "down-after-milliseconds main 500",
            "failover-timeout main 2000",
            *([f"auth-pass main {primary.password}"] if primary.password else []),
        ]
        (self.folder / "sentinel.conf").write_text("".join(f"sentinel {x}\n" for x in lines))

    def _command(self):
        program, *options = super()._command()
        return [program, self.folder / "sentinel.conf", "--sentinel", *options]


class RedisSentinel:
    """A `primary` named main, its `replica`, and a `sentinel`. `url` first names a dead one."""

    def __init__(self, *, password, sentinel_password):
        common = ["--repl-diskless-sync-delay", 0, "--masterauth", password]
        self.primary = Redis(password=password, options=common)
        follow = ["--replicaof", "127.0.0.1", self.primary.port]
        self.replica = Redis(password=password, options=[*common, *follow])
        self.sentinel = _Sentinel(self.primary, sentinel_password)
        hosts = f"127.0.0.1:{free_port()},127.0.0.1:{self.sentinel.port}"
        query = f"sentinel_password={sentinel_password}"
        self.url = f"redis+sentinel://:{password}@{hosts}/main?{query}"

    def __enter__(self):
        with contextlib.ExitStack() as started:
            started.enter_context(self.primary)
            replica = started.enter_context(self.replica).client()
            wait_until(lambda: replica.info()["master_link_status"] == "up", "the replica")
            sentinel = started.enter_context(self.sentinel).client()
            wait_until(lambda: sentinel.sentinel_slaves("main"), "the Sentinel to know the replica")
            self._started = started.pop_all()
        return self

    def __exit__(self, *_):
        self._started.close()


def _sees_every_slot(node):
    with node.client() as client:
        return client.cluster("INFO")["cluster_state"] == "ok"
