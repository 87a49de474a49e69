import pytest

from tests.live.bench import Ecu
from tests.live.fakes import GatewayRig, bench_app


@pytest.fixture
def ecu(tmp_path):
    ecu = Ecu(tmp_path / "tty")
    yield ecu
    ecu.unplug()


@pytest.fixture
def make_rig(tmp_path):
    """Makes gateways that run on a handed-in clock."""
    made = []

    def make(kind="plain", *overrides, two_messages=False, **options):
        app = bench_app(tmp_path, *overrides, two_messages=two_messages)
        made.append(GatewayRig(app, kind, **options))
        return made[-1]

    yield make
    for rig in made:
        rig.shared.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()
