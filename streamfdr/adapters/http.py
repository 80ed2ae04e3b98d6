"""`/metrics`, `/healthz` and `/readyz`."""

import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any, Protocol

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from streamfdr.adapters.prometheus import StatsCollector, process_registry
from streamfdr.config.settings import Policy
from streamfdr.errors import ConfigError
from streamfdr.worker.metrics import Stats

# Seconds without a completed poll. It is longer than a poll can wait for servers that are down,
# because a restart would not help then.
STALLED_AFTER = 180.0


class PollLoop(Protocol):
    """What the endpoints read from a worker, or from a Faust agent's runner."""

    policy: Policy

    @property
    def joined(self) -> bool: ...

    @property
    def polled_at(self) -> float: ...

    def stats(self) -> dict[int, Stats]: ...


class Endpoints(ThreadingHTTPServer):
    """The HTTP server for metrics and probes. As a context manager, it serves in its own thread."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.workers: Sequence[PollLoop] = ()
        self.held: Callable[[], Mapping[str, str]] = dict  # the reason for each held policy
        self.objection: Callable[[], str | None] = lambda: None  # to being ready
        self.registry = process_registry()
        self.registry.register(StatsCollector(self._stats, lambda: self.held()))
        if ":" in address[0]:
            self.address_family = socket.AF_INET6
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise ConfigError(
                f"Cannot listen on {address[0]}:{address[1]}: {error.strerror}. "
                "Choose another address with `http:` or --http."
            ) from None
        host = f"[{address[0]}]" if ":" in address[0] else address[0]
        self.url = f"http://{host}:{self.server_address[1]}"

    def server_bind(self) -> None:
        """Skip the base class's look-up of the host name, which stalls where DNS is broken."""
        TCPServer.server_bind(self)

    def __enter__(self) -> "Endpoints":
        threading.Thread(target=self.serve_forever, args=(0.25,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Do not print a traceback when a client disconnects."""

    def why_not_healthy(self) -> str | None:
        stalled = any(time.monotonic() - w.polled_at >= STALLED_AFTER for w in self.workers)
        return "a poll loop has stalled" if stalled else None

    def why_not_ready(self) -> str | None:
        """A worker in its group is ready, whether or not it was given a partition."""
        if not (self.workers and all(w.joined for w in self.workers)):
            return "not every policy is in its group"
        return self.why_not_healthy() or self.objection()

    def _stats(self) -> Iterator[tuple[str, int, Stats]]:
        for worker in self.workers:
            for index, stats in worker.stats().items():
                yield worker.policy.name, index, stats


class _Handler(BaseHTTPRequestHandler):
    server: Endpoints
    timeout = 10

    def do_GET(self) -> None:
        match self.path.partition("?")[0]:
            case "/metrics":
                self._reply(200, generate_latest(self.server.registry), CONTENT_TYPE_PLAIN_0_0_4)
            case "/healthz":
                self._probe(self.server.why_not_healthy())
            case "/readyz":
                self._probe(self.server.why_not_ready())
            case _:
                self._reply(404, b"try /metrics, /healthz or /readyz\n")

    def log_message(self, format: str, *args: Any) -> None:
        """Do not log requests: scrapes and probes would fill the log."""

    def _probe(self, problem: str | None) -> None:
        self._reply(503 if problem else 200, f"{problem or 'ok'}\n".encode())

    def _reply(self, status: int, body: bytes, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
