import pytest

from tests.live.bench import Ecu


@pytest.fixture
def ecu(tmp_path):
    ecu = Ecu(tmp_path / "tty")
    yield ecu
    ecu.unplug()
