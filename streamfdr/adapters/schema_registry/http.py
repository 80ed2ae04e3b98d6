"""Requests to the registry, with its login and TLS. No error quotes a secret."""

import base64
import math
import ssl
import time
from http.client import HTTPException
from typing import Annotated, Any, TypeVar
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

import msgspec

from streamfdr.codec.registry.schemas import SchemaMissing
from streamfdr.config.settings import SchemaRegistry
from streamfdr.errors import ConfigError
from streamfdr.text import quote_json

T = TypeVar("T")

TIMEOUT = 5.0  # seconds
MAX_RESPONSE_BYTES = 16 << 20
RENEW_AT = 0.8  # of a token's life
_READ_ONLY = 42205
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_NOT_A_REGISTRY = "does not answer as a registry does. Check the scheme and the path of its `url`"


class NotFound(Exception):
    """The registry itself says that it has no such thing."""


class Forbidden(SchemaMissing):
    """The status 403."""


class _Token(msgspec.Struct):
    access_token: Annotated[str, msgspec.Meta(pattern=r"\A[!-~]+\Z")]
    expires_in: float = 300  # seconds


class _ErrorBody(msgspec.Struct):
    error_code: int = 0
    message: str = ""


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the login to another host."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class RegistryHttp:
    """An HTTP client that threads may share. Raises `ConfigError` for TLS files it cannot load."""

    def __init__(self, settings: SchemaRegistry) -> None:
        self._settings = settings
        self._headers = {"Accept": f"{_MEDIA_TYPE}, application/json", "Content-Type": _MEDIA_TYPE}
        if settings.username:
            self._headers["Authorization"] = _basic(settings.username, settings.password)
        elif settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token}"
        if settings.logical_cluster:
            self._headers["target-sr-cluster"] = settings.logical_cluster
        if settings.identity_pool:
            self._headers["Confluent-Identity-Pool-Id"] = settings.identity_pool
        self._renew_at = -math.inf
        self._tls()  # so that a bad file is reported at start-up

    def request(self, path: str, result: type[T], body: Any = None) -> T:
        """GET, or POST a `body`, at each URL in turn. Raises `NotFound` or `SchemaMissing`."""
        if self._settings.oauth_url and time.monotonic() >= self._renew_at:
            self._renew_token(self._settings.oauth_url)
        for url in self._settings.urls:
            try:
                return self._request(url, path, result, body)
            except SchemaMissing as error:
                failure = error
        raise failure

    def _request(self, url: str, path: str, result: type[T], body: Any) -> T:
        data = None if body is None else msgspec.json.encode(body)
        request = Request(url + path, data, self._headers)
        try:
            # The files are read each time, so that a renewed certificate needs no restart.
            status, text = _send(request, self._tls())
        except (OSError, HTTPException, ValueError) as error:  # or a bad host name or TLS file
            cause = getattr(error, "reason", None) or error
            raise _failed(url, f"cannot be reached: {cause}. Check `schema_registry`") from None
        if status == 401:  # a token may have been revoked before its time
            self._renew_at = -math.inf
        if status != 200:
            raise self._error_for(url, path, status, text)
        try:
            return msgspec.json.decode(text, type=result)
        except (ValueError, RecursionError):
            raise _failed(url, _NOT_A_REGISTRY) from None

    def _renew_token(self, url: str) -> None:
        """OAuth's grant for client credentials. Threads that overlap each get a good token."""
        settings, asked = self._settings, time.monotonic()
        scope = {"scope": settings.scope} if settings.scope else {}
        form = urlencode({"grant_type": "client_credentials"} | scope).encode()
        login = _basic(settings.client_id, settings.client_secret)
        request = Request(url, form, {"Authorization": login, "Accept": "application/json"})
        try:
            tls = ssl.create_default_context()  # the issuer is often public, if the registry is not
            if settings.ca_file:
                tls.load_verify_locations(settings.ca_file)
            status, text = _send(request, tls)
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", None) or error
            raise _no_token(url, f"{cause}. Check `oauth_url`") from None
        if status != 200:  # the body may repeat the secret
            raise _no_token(url, f"status {status}. Check `client_id`, `client_secret` and `scope`")
        try:
            token = msgspec.json.decode(text, type=_Token, strict=False)
        except (ValueError, RecursionError):
            raise _no_token(url, "its answer has no `access_token`. Check `oauth_url`") from None
        self._headers = self._headers | {"Authorization": f"Bearer {token.access_token}"}
        self._renew_at = asked + RENEW_AT * token.expires_in

    def _error_for(self, url: str, path: str, status: int, text: bytes) -> Exception:
        try:
            problem = msgspec.json.decode(text, type=_ErrorBody)
        except (ValueError, RecursionError):
            problem = _ErrorBody()
        path = path.partition("?")[0]
        if status == 404 and problem.error_code // 100 == 404:  # a proxy's 404 has no such code
            return NotFound()
        if status == 404 and path.startswith("/schemas/guids/"):  # many have no such route
            return NotFound()
        if status in (401, 403):  # the body may repeat the login
            denial = _failed(
                url, f"denies access to {path} ({status}). Check the login and its rights"
            )
            return Forbidden(denial.reason, str(denial)) if status == 403 else denial
        if problem.error_code == _READ_ONLY:
            return _failed(
                url,
                f"is read-only for {path} ({_READ_ONLY}). Set that subject's mode to READWRITE, "
                "or use `output_format: json`",
            )
        if status in (409, 422):
            return _failed(
                url,
                f"refuses {path} ({status}): {quote_json(problem.message)}. If that subject has "
                "another kind of record, give the answers a topic of their own",
            )
        if status < 500 and status != 429:
            return _failed(url, f"{_NOT_A_REGISTRY} (status {status})")
        return _failed(url, f"is failing, with status {status}")

    def _tls(self) -> ssl.SSLContext | None:
        settings = self._settings
        if not any(url.startswith("https:") for url in settings.urls):
            return None
        try:
            context = ssl.create_default_context(cafile=settings.ca_file)
            if settings.cert_file:  # with no password at all, OpenSSL would ask at the terminal
                password = settings.key_password or ""
                context.load_cert_chain(settings.cert_file, settings.key_file, password)
        except OSError as error:
            files = filter(None, (settings.ca_file, settings.cert_file, settings.key_file))
            raise ConfigError(
                f"Cannot load {', '.join(files)} for `schema_registry` ({error.strerror}). Check "
                "that each is a PEM file, and any `key_password`."
            ) from None
        return context


def _send(request: Request, tls: ssl.SSLContext | None) -> tuple[int, bytes]:
    opener = build_opener(_NoRedirects, HTTPSHandler(context=tls))
    try:
        response = opener.open(request, timeout=TIMEOUT)
    except HTTPError as error:
        response = error
    with response:
        return response.status, response.read(MAX_RESPONSE_BYTES)


def _basic(name: str | None, password: str | None) -> str:
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


def _no_token(url: str, why: str) -> SchemaMissing:
    return SchemaMissing("no_registry", f"{url} gives no token for the schema registry: {why}.")


def _failed(url: str, what: str) -> SchemaMissing:
    return SchemaMissing("no_registry", f"The schema registry at {url} {what}.")
