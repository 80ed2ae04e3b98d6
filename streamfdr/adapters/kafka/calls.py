"""Calling a Kafka client that may fail for a while, or hang."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer
from tenacity import RetryCallState, Retrying, retry_if_exception, stop_after_delay, wait_fixed

T = TypeVar("T")

_CLOSE_TIMEOUT = 5.0  # seconds
_GLANCE = 0.25


def retry(
    call: Callable[[], T],
    *,
    when: Callable[[Any], bool],
    seconds: float,
    pause: float,
    before_retry: Callable[[Any], object] = lambda error: None,
) -> T:
    """Repeat `call` while `when` accepts its error. After `seconds`, raise the last error.

    `before_retry` is given the error only if there is time for another try, and may raise.
    """

    def before_sleep(state: RetryCallState) -> None:
        before_retry(state.outcome and state.outcome.exception())

    retrying = Retrying(
        retry=retry_if_exception(when),
        stop=stop_after_delay(seconds),
        wait=wait_fixed(pause),
        before_sleep=before_sleep,
        reraise=True,
    )
    with _releasing_frames():
        return retrying(call)


def call_or_abandon(
    call: Callable[[], T], seconds: float, meanwhile: Callable[[], None] = lambda: None
) -> T:
    """Run `call` in a daemon thread. After `seconds`, abandon it and raise `TimeoutError`.

    `meanwhile` is called while it is slow, and may abandon it by raising.
    When a broker goes down, librdkafka 2.16 can lose a call and never return, whatever its timeout.
    """
    outcome, deadline = _start(call), time.monotonic() + seconds
    try:
        while wait([outcome], _GLANCE).not_done and time.monotonic() < deadline:
            meanwhile()
        return outcome.result(0)
    finally:
        del outcome  # it would keep an error in a cycle


def _start(call: Callable[[], T]) -> Future[T]:
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error.with_traceback(None))  # this frame refers to `outcome`

    threading.Thread(target=run, daemon=True).start()
    return outcome


@contextmanager
def _releasing_frames() -> Iterator[None]:
    """Clear the variables of the frames that an error has left.

    One of them holds a future, which holds the error, which holds every frame that it passes. That
    cycle would keep a failed client's threads and a whole transaction until a garbage collection.
    """
    try:
        yield
    except Exception as error:
        traceback.clear_frames(error.__traceback__)
        raise


def close_consumer(consumer: Consumer) -> None:
    """Close a consumer, or abandon it if that hangs. Its group then expels it after a timeout."""
    with suppress(TimeoutError):
        call_or_abandon(consumer.close, _CLOSE_TIMEOUT)
