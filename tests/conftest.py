"""Real servers as fixtures, and what happens when one cannot be had."""

import os

import pytest

from streamfdr.jit.switch import Switch
from tests.servers import Kafka, Redis, Unavailable


@pytest.fixture(scope="session")
def kafka():
    """A broker shared by all tests: use topics and groups of your own, and do not stop it."""
    with Kafka(secure=True) as server:
        yield server


@pytest.fixture(scope="session")
def redis_server():
    """A Redis shared by all tests: use keys of your own, and do not stop or empty it."""
    with Redis() as server:
        yield server


@pytest.fixture
def use_compiled(monkeypatch):
    """Call it with True or False to have new accounts run compiled code, or plain Python."""

    def choose(compiled):
        monkeypatch.setattr(Switch, "should_compile", lambda self, seconds: compiled)

    return choose


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"kafka", "redis_server"} & set(item.fixturenames):
            item.add_marker(pytest.mark.servers)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _skip_if_unavailable())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from _skip_if_unavailable())


def _skip_if_unavailable():
    """On a developer's machine a missing server is a skip that says why. In CI it is a failure."""
    try:
        return (yield)
    except Unavailable as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
