"""Who may ask: the address to listen on, the `Host` header and the token."""

import base64
import hmac
import ipaddress
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field

from streamfdr.errors import ConfigError

TOKEN_VARIABLE = "STREAMFDR_SERVE_TOKEN"
SHORTEST_TOKEN = 16


@dataclass(frozen=True)
class Access:
    hosts: frozenset[str]  # if there are none, any will do
    token: str | None = field(repr=False)

    def admits_host(self, headers: Mapping[str, str]) -> bool:
        """Another site can point its own name at this machine, and its pages then read from it."""
        return not self.hosts or _host_name(headers.get("host", "")) in self.hosts

    def admits_login(self, headers: Mapping[str, str]) -> bool:
        """Programs send the token as a bearer token, and browsers as a password."""
        if self.token is None:
            return True
        scheme, _, text = headers.get("authorization", "").partition(" ")
        given = text.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(text).partition(b":")[2]
            except ValueError:
                return False
        return hmac.compare_digest(given, self.token.encode())


def listen(
    address: tuple[str, int], token: str | None, proxy_does_login: bool, hosts: tuple[str, ...]
) -> tuple[socket.socket, Access]:
    """Raises `ConfigError` before it binds, if strangers could then read the results."""
    host, port = address
    token = token and token.strip()
    if token is not None and len(token) < SHORTEST_TOKEN:
        raise ConfigError(
            f"{TOKEN_VARIABLE} has fewer than {SHORTEST_TOKEN} characters, so it could be guessed. "
            "`openssl rand -hex 16` makes a good one."
        )
    try:
        family, _, _, _, found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        local = ipaddress.ip_address(found[0]).is_loopback
        if not (local or token or proxy_does_login):
            raise ConfigError(
                f"Anyone who can reach {host}:{port} could read the results. Put a token in "
                f"{TOKEN_VARIABLE} or, if a proxy in front checks who asks, add --proxy-does-login."
            )
        listener = socket.create_server(found, family=family)
    except OSError as error:
        raise ConfigError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another address with "
            "--listen."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    names = {"localhost", "127.0.0.1", "::1", host.lower()} if local or hosts else set()
    return listener, Access(frozenset(names.union(map(_host_name, hosts))), token)


def _host_name(header: str) -> str:
    return re.sub(r":\d*$", "", header).strip("[]").lower()
