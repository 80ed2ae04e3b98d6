"""`Schemas` that ask the registry once for each: in the background, or while the caller waits."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_fixed

from streamfdr.adapters.schema_registry.client import RegistryClient
from streamfdr.codec.registry.schemas import NO_REGISTRY, Schema, SchemaMissing, Schemas
from streamfdr.config.settings import SchemaRegistry

# In seconds.
RETRY = 2.0
FIRST_WAIT = 0.2  # a prompt answer saves the partition a pause and a new fetch
PATIENCE = 10.0  # of a command, with an outage


def for_workers(settings: SchemaRegistry | None) -> Schemas:
    return BackgroundSchemas(RegistryClient(settings)) if settings else NO_REGISTRY


def for_commands(settings: SchemaRegistry | None) -> Schemas:
    return WaitingSchemas(RegistryClient(settings)) if settings else NO_REGISTRY


class WaitingSchemas:
    """Waits for the registry, and through a short outage."""

    def __init__(self, registry: Schemas) -> None:
        retrying = Retrying(
            retry=retry_if_exception(lambda error: getattr(error, "reason", "") == "no_registry"),
            stop=stop_after_delay(PATIENCE),
            wait=wait_fixed(RETRY),
            reraise=True,
        )
        self._by_id = cache(partial(retrying, registry.by_id))
        self._register = cache(partial(retrying, registry.register))

    def by_id(self, schema_id: str, subject: str | None) -> Schema:
        return self._by_id(schema_id, subject)

    def register(self, subject: str, avro: str) -> int:
        return self._register(subject, avro)


@dataclass
class _Request:
    """The latest attempt at one question."""

    answer: Future[Any]
    failure: SchemaMissing | None  # of the attempt before
    ended: float = 0.0


class BackgroundSchemas:
    """Keeps no poll loop waiting: ask again until the answer is there. Threads may share it."""

    def __init__(self, registry: Schemas) -> None:
        self._registry = registry
        self._requests: dict[tuple[Any, ...], _Request] = {}
        self._lock = threading.Lock()

    def by_id(self, schema_id: str, subject: str | None) -> Schema:
        schema: Schema = self._ask(self._registry.by_id, schema_id, subject)
        return schema

    def register(self, subject: str, avro: str) -> int:
        return int(self._ask(self._registry.register, subject, avro))

    def _ask(self, method: Callable[..., Any], *arguments: str | None) -> Any:
        question = (method, *arguments)
        with self._lock:
            last = request = self._requests.get(question)
            failure = _failure(last) if last else None
            if request is None or (failure and time.monotonic() > request.ended + RETRY):
                self._requests[question] = request = _Request(Future(), failure)
                work = partial(_attempt, request, partial(method, *arguments))
                threading.Thread(target=work, name="schema-registry", daemon=True).start()
        if last is None:
            wait([request.answer], FIRST_WAIT)
        if request.answer.done() and not _failure(request):
            return request.answer.result()
        if failure := _failure(request) or request.failure:
            raise failure.saying(str(failure))  # a copy, or its traceback would keep growing
        raise SchemaMissing(None, "The schema registry has not answered yet.")


def _failure(request: _Request) -> SchemaMissing | None:
    error = request.answer.exception() if request.answer.done() else None
    return error if isinstance(error, SchemaMissing) else None


def _attempt(request: _Request, call: Callable[[], Any]) -> None:
    try:
        request.answer.set_result(call())
    except Exception as error:  # the caller gets it
        request.ended = time.monotonic()
        request.answer.set_exception(error)
