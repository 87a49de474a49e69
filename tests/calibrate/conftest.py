import pytest

from tests.calibrate.rig import Rig, live_run, write_app


@pytest.fixture
def app_path(tmp_path):
    return write_app(tmp_path)


@pytest.fixture
def rig(app_path):
    return Rig(app_path)


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """A run with a dashboard. A test leaves it controlling, on an unchanged working page."""
    with live_run(tmp_path_factory.mktemp("shared"), "--arm", "--dashboard-address", ":0") as run:
        yield run
