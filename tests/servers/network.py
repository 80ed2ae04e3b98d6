"""TCP proxies on loopback that can cut or delay the traffic from one process to another."""

import asyncio
import contextlib
import os
import socket
import struct
import threading
from collections import deque
from typing import NamedTuple

from tests.servers.process import free_port

CUT = float("inf")  # as a delay
_NETLINK_SOCK_DIAG, _BY_FAMILY = 4, 20


class Network:
    """Carries the connections to its proxies. A host is a process with a `pid`, or a `Server`.

    As on a real network, a cut closes no connection and gives no sign: the bytes just wait, and
    they arrive late if it heals. A proxy finds out which process a connection comes from, so
    all clients of a server can share one address, as Kafka's must.
    """

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._listeners, self._connections = [], set()
        self._delays = {}  # seconds, by the sender's and the receiver's process ids
        self._affected = 0

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        async def close():
            for listener in self._listeners:
                listener.close()
            for connection in list(self._connections):
                connection.abort()

        self._run(close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def proxy(self, server, port):
        """Returns a new port that leads to `server`'s. `server.port` is read if `port` is None."""

        def connection():
            return _Connection(self, server, port or server.port).client

        own = free_port()
        self._listeners.append(self._run(self._loop.create_server(connection, "127.0.0.1", own)))
        return own

    def impair(self, senders, receivers, delay=CUT):
        """Delay or cut one direction. Call it again, the other way round, for both."""
        pairs = {(_pid(a), _pid(b)): delay for a in senders for b in receivers}

        async def apply():
            self._delays |= pairs
            self._identify_clients(self._connections)

        self._run(apply())

    def heal(self, *, reset=False):
        """Return how many reads the faults held up. `reset` drops the connections that they cut."""

        async def apply():
            self._delays, affected, self._affected = {}, self._affected, 0
            for connection in list(self._connections):
                connection.heal(reset)
            return affected

        return self._run(apply())

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def _identify_clients(self, connections):
        """It holds up all traffic, so look only at processes with a fault with these servers."""
        unknown = {each.socket: each for each in connections if not each.client.pid}
        servers = {each.server.pid for each in unknown.values()}
        pairs = [pair for a, b in self._delays for pair in ((a, b), (b, a))]
        for pid in {client for client, server in pairs if server in servers}:
            for name in unknown.keys() & _open_files(pid):
                unknown[name].client.pid = pid


def _open_files(pid):
    with contextlib.suppress(OSError):  # the process has ended
        for descriptor in os.listdir(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                yield os.readlink(f"/proc/{pid}/fd/{descriptor}")


def _socket_name(local, remote):
    """How a TCP socket shows among its process's files, or None if it is closed. See sock_diag(7).

    Listing the machine's sockets instead, as psutil does, can take a tenth of a second each time.
    """
    hosts = (socket.inet_aton(host) for host, _ in (local, remote))
    wanted = struct.pack("!HH16s16s4xq", local[1], remote[1], *hosts, -1)
    request = struct.pack("=BB2xi", socket.AF_INET, socket.IPPROTO_TCP, -1) + wanted
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(struct.pack("=IHH8x", 16 + len(request), _BY_FAMILY, 1) + request)
        kind, inode = struct.unpack_from("=4xH78xI", kernel.recv(4096).ljust(88))
    return f"socket:[{inode}]" if kind == _BY_FAMILY else None


def _pid(host):
    return getattr(host, "process", host).pid


class _Connection:
    """A client's connection to a proxy, and the proxy's own to the server."""

    def __init__(self, network, server, port):
        self.network, self._host, self._port = network, server, port
        self.client, self.server = _End(self), _End(self)
        self.client.peer, self.server.peer = self.server, self.client

    def opened(self, transport):
        addresses = [transport.get_extra_info(name) for name in ("peername", "sockname")]
        self.socket = all(addresses) and _socket_name(*addresses)  # the client's
        self.network._connections.add(self)
        self.server.pid = self._host.process and _pid(self._host)
        self.network._identify_clients([self])
        self._dialling = asyncio.ensure_future(self._dial())

    async def _dial(self):
        try:
            await self.network._loop.create_connection(lambda: self.server, "127.0.0.1", self._port)
        except OSError:
            self.abort()

    def heal(self, reset):
        if reset and (self.client.is_cut() or self.server.is_cut()):
            self.abort()
        for end in (self.client, self.server):
            end.waiting = deque(_Chunk(0, chunk.data) for chunk in end.waiting)
            end.forward()

    def abort(self):
        self.network._connections.discard(self)
        self._dialling.cancel()
        for end in (self.client, self.server):
            end.waiting.clear()
            if end.transport:
                end.transport.abort()


class _Chunk(NamedTuple):
    due: float
    data: bytes | None  # None: the sender has closed the connection


class _End(asyncio.Protocol):
    """Reads from the client or the server, and forwards that to the other when it is due."""

    def __init__(self, connection):
        self.connection, self.network = connection, connection.network
        self.pid = self.transport = self.peer = None
        self.waiting = deque()

    def connection_made(self, transport):
        self.transport = transport
        if self is self.connection.client:
            self.connection.opened(transport)
        self.peer.forward()

    def data_received(self, data):
        delay = self.network._delays.get((self.pid, self.peer.pid), 0)
        self.network._affected += delay > 0
        self.waiting.append(_Chunk(delay and self.network._loop.time() + delay, data))
        if 0 < delay < CUT:
            self.network._loop.call_later(delay + 0.001, self.forward)
        self.forward()

    def connection_lost(self, _error):
        self.data_received(None)

    def is_cut(self):
        return any(chunk.due == CUT for chunk in self.waiting)

    def forward(self):
        target = self.peer.transport
        while target and self.waiting and self.waiting[0].due <= self.network._loop.time():
            data = self.waiting.popleft().data
            if data is None:
                self.network._connections.discard(self.connection)
                target.close()
            elif not target.is_closing():
                target.write(data)
