import pytest

from tests.blocks.control.loop_rig import Loop, block


@pytest.fixture
def loop(tmp_path):
    return lambda kind, settings="", /, **units: Loop(tmp_path, block(kind, settings), **units)
