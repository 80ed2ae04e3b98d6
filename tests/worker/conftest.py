import logging

import pytest

from tests.worker.rig import Rig


@pytest.fixture
def rig(caplog):
    """One input partition. A test that needs more adds them before it starts a worker."""
    caplog.set_level(logging.INFO, "streamfdr")
    return Rig()
