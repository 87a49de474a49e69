"""What the gateway says and does about a device that misbehaves."""

from types import SimpleNamespace

from rt.live.gateway.port import Inbox
from rt.live.gateway.process import make_port
from rt.live.ipc import shared as sh


def port_of(rig):
    return make_port(rig.app.devices[0], rig.setup, Inbox(rig.shared), rig.host)


def test_each_problem_is_announced_once_and_counted_every_time(rig):
    port = port_of(rig)
    for problem in (sh.DAMAGED, sh.RIVAL, sh.DAMAGED):
        port.count_problem(problem, 2)
    assert len(rig.notices) == 2 and "damaged" in rig.notices[0]
    assert (port.counts[sh.DAMAGED], port.counts[sh.RIVAL]) == (4, 2)


def test_a_port_that_is_gone_is_tried_five_times_a_second(rig):
    port, waits, tries = port_of(rig), [], []
    port.open_wire = lambda: tries.append(sum(waits)) or 1 / 0
    port._ending = SimpleNamespace(is_set=lambda: sum(waits) > 0.99, wait=waits.append)
    port._serve()
    assert len(tries) == 5 and port.failure
