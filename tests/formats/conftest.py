import pytest

from tests.servers.registry_stub import RegistryStub


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def registry():
    with RegistryStub() as stub:
        yield stub
