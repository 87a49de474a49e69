"""These tests need a kernel with SocketCAN, which `make test-can` finds or boots."""

import os
from contextlib import ExitStack

import pytest

from tests.socketcan.launcher import PLACE
from tests.socketcan.peers import Interface, shell

if PLACE not in os.environ:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def ending():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def vcan(ending):
    shell("ip link add rig up mtu 72 type vcan")
    ending.callback(shell, "ip link del rig")
    return Interface("rig", ending)


@pytest.fixture
def cable(ending):
    """Two ends. Ours has a transmit queue, and loses its carrier when the far one goes down."""
    shell("ip link add ours type vxcan peer name far")
    ending.callback(shell, "ip link del ours")
    ours, far = Interface("ours", ending), Interface("far", ending)
    ours.flow()
    ours.set("up")
    far.set("up")
    ours.await_running()
    return ours, far


@pytest.fixture
def controllers(ending, guest):
    """Two emulated SJA1000 controllers on one wire, at 500 kbit/s."""
    both = Interface("can0", ending), Interface("can1", ending)
    for each in both:
        each.restart("bitrate 500000 listen-only off loopback off")
    return both


@pytest.fixture
def guest():
    if os.environ[PLACE] != "guest":
        pytest.skip("needs QEMU's emulated controllers, or its clock")
