from functools import cache

import pytest

from tests.live.bench import Ecu
from tests.live.fakes import GatewayRig, bench_app


@pytest.fixture
def ecu(tmp_path):
    ecu = Ecu(tmp_path / "tty")
    yield ecu
    ecu.unplug()


@pytest.fixture(scope="session")
def loaded_app(tmp_path_factory):
    @cache
    def load(*overrides, two_messages=False):
        return bench_app(tmp_path_factory.mktemp("app"), *overrides, two_messages=two_messages)

    return load


@pytest.fixture
def make_rig(loaded_app):
    """Makes gateways that run on a handed-in clock."""
    made = []

    def make(kind="plain", *overrides, two_messages=False, **options):
        app = loaded_app(*overrides, two_messages=two_messages)
        made.append(GatewayRig(app, kind, **options))
        return made[-1]

    yield make
    for rig in made:
        rig.shared.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()
