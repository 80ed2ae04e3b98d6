import contextlib

import pytest

from tests.contracts.kafka_clients import Clients


@pytest.fixture
def clients(kafka):
    with contextlib.closing(Clients(kafka.config())) as made:
        yield made
