import pytest

from tests.servers import Redis
from tests.system.deployment import Deployment


@pytest.fixture
def redis():
    """A test's own, to stop or empty as it likes."""
    with Redis() as server:
        yield server


@pytest.fixture
def deployment(kafka, redis, tmp_path):
    with Deployment(kafka, redis, tmp_path) as running:
        yield running
    assert running.tracebacks() == []
