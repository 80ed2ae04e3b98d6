"""Puts the API and the page behind the checks on access, and runs the server."""

import re
import socket
import threading
from collections.abc import Awaitable, Callable, Mapping
from importlib.metadata import version

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from streamfdr.errors import ConfigError, StreamfdrError
from streamfdr.serve import api, pages
from streamfdr.serve.access import Access
from streamfdr.serve.results import Results
from streamfdr.serve.shapes import Refused

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def create(policies: Mapping[str, Results], access: Access) -> FastAPI:
    # FastAPI's own pages for the description load their scripts from another site.
    app = FastAPI(title="streamfdr", version=version("streamfdr"), docs_url=None, redoc_url=None)
    app.include_router(api.routes(policies))
    app.include_router(pages.routes(policies))
    for kind in (Refused, RequestValidationError, ValidationError, StreamfdrError, HTTPException):
        app.add_exception_handler(kind, _explain)

    @app.middleware("http")
    async def guard(request: Request, go_on: Callable[[Request], Awaitable[Response]]) -> Response:
        response: Response
        if request.scope["path"] == "/healthz":
            response = PlainTextResponse("ok")
        elif not access.admits_host(request.headers):
            why = "`Host`: use localhost, or start the server with --allow-host and this name."
            response = _error(request, why, 400, "Host")
        elif not access.admits_login(request.headers):
            why = "Give the server's token as the password, or as a bearer token."
            response = _error(request, why, 401)
            response.headers["WWW-Authenticate"] = 'Basic realm="streamfdr", charset="UTF-8"'
        else:
            response = await go_on(request)
        response.headers.update(_HEADERS)
        return response

    return app


def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError | ValidationError):
        first = error.errors()[0]
        why = "there is no such parameter" if first["type"] == "extra_forbidden" else first["msg"]
        error = Refused(str(first["loc"][-1]), f"{why[0].lower()}{why[1:]}.")
    if isinstance(error, Refused):
        return _error(request, str(error), error.status, error.parameter)
    if isinstance(error, ConfigError):  # from the plan, which names the argument
        named = re.search(r"`(\w+)`", str(error))
        return _error(request, str(error), 400, named[1] if named else None)
    if isinstance(error, HTTPException):
        return _error(request, f"{error.detail}. /openapi.json lists the API.", error.status_code)
    return _error(request, str(error), 503)


def _error(request: Request, message: str, status: int, parameter: str | None = None) -> Response:
    if request.scope["path"].startswith(("/api", "/openapi")):
        return api.as_json({"error": message, "parameter": parameter}, status)
    return pages.error_page(message, status)


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def serve(app: FastAPI, listener: socket.socket, stopping: threading.Event) -> None:
    """Until `stopping` is set. The server has a thread of its own, and so leaves signals alone."""
    config = uvicorn.Config(
        app, log_config=None, access_log=False, lifespan="off", ws="none", server_header=False
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    while not stopping.wait(0.5):
        if not thread.is_alive():
            raise StreamfdrError("The web server has stopped. The log above has the cause.")
    server.should_exit = True
    thread.join(1)
