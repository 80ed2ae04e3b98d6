import pytest

from streamfdr.operations.check import sample_reader
from streamfdr.worker import assigned_partition, loop
from tests.operations.site import Site


@pytest.fixture
def make_site(kafka, redis_server, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "IDLE_POLL", 0.02)
    monkeypatch.setattr(assigned_partition, "HOLD_RETRY", 0.2)
    monkeypatch.setattr(sample_reader, "SECONDS", 600)  # so that a slow machine cuts no sample
    return lambda **options: Site(kafka, redis_server, tmp_path, **options)


@pytest.fixture
def site(make_site):
    return make_site()
