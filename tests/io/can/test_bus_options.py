"""Keys that a driver or an interface would pass over in silence."""

import pytest

from rt.core.errors import InputError
from rt.io.can.bus_options import check_bus, disagreement, driver_options
from rt.io.can.netlink import LinkStatus


@pytest.mark.parametrize(
    ("interface", "keys", "words"),
    [
        ("socketcan", {}, "Wide needs CAN FD, but the bus lacks 'fd = true'"),
        ("kvaser", {"data_bitrate": 2_000_000}, "lacks 'fd = true'"),
        ("slcan", {"fd": "false"}, "lacks 'fd = true'"),
        ("gs_usb", {"fd": True}, "only classic CAN"),
        ("gs_usb", {"listen_only": True}, "no listen-only mode"),
        ("kvaser", {"driver_mode": False}, "cannot send"),
        ("pcan", {"state": "PASSIVE"}, "cannot send"),
        ("pcan", {"bitrate": 666_666}, "no bitrate of 666666"),
        ("slcan", {"data_bitrate": 4_000_000}, "choose from 2000000, 5000000"),
        ("socketcan", {"bitrate": "500k"}, "must be a number"),
        ("socketcan", {"listen_only": "no"}, "true or false"),
    ],
)
def test_what_the_driver_would_not_do_is_refused(interface, keys, words):
    with pytest.raises(InputError, match=words):
        check_bus({"interface": interface, **keys}, True, ["Wide"])


@pytest.mark.parametrize(
    ("interface", "keys"),
    [("slcan", {}), ("virtual", {}), ("socketcan", {"fd": True}), ("pcan", {"data_tseg1": 5})],
)
def test_a_bus_that_carries_can_fd_is_accepted(interface, keys):
    assert check_bus({"interface": interface, **keys}, True, ["Wide"]) is None


def test_listen_only_reaches_a_driver_in_its_own_words():
    assert driver_options({"interface": "kvaser", "listen_only": True})["driver_mode"] is False
    assert driver_options({"interface": "pcan", "listen_only": True})["state"] == "PASSIVE"


@pytest.mark.parametrize(
    ("link", "keys", "sends", "words"),
    [
        ({"listen_only": True}, {}, True, "listen-only mode"),
        ({"listen_only": True}, {}, False, None),
        ({}, {"listen_only": True}, False, "listen-only off"),
        ({"has_controller": False}, {"listen_only": True, "bitrate": 1}, False, None),
        ({"bitrate": 83_333}, {"bitrate": 83_300}, True, None),
        ({"bitrate": 250_000}, {"bitrate": 500_000}, False, "has 250000"),
        ({"data_bitrate": 2_000_000}, {"data_bitrate": 5_000_000}, False, "has 2000000"),
    ],
)
def test_a_socketcan_interface_must_agree_with_the_app(link, keys, sends, words):
    found = disagreement(LinkStatus(**{"has_controller": True} | link), keys, sends)
    assert words in found if words else found is None


@pytest.mark.parametrize(
    "tables",
    [
        '[inputs]\nlevel = "Wide.Value"',
        '[inputs]\nlevel = 1\n[messages.Wide]\nperiod = "10 ms"\n'
        '[outputs]\n"Wide.Value" = { from = "level", safe = 0 }',
    ],
    ids=["input", "output"],
)
def test_can_fd_on_a_classic_bus_is_told_by_check_and_refused_by_run(crankloop, tmp_path, tables):
    signal = ' SG_ Value : 88|8@1+ (1,0) [0|255] "" B'
    (tmp_path / "wide.dbc").write_text(f'VERSION ""\nBU_: A B\nBO_ 1 Wide: 12 A\n{signal}\n')
    bus = '[bus.rig]\ninterface = "socketcan"\nchannel = "none"\ndbc = ["wide.dbc"]'
    (tmp_path / "app.toml").write_text(f'step = "10 ms"\n{bus}\n{tables}\n')
    checked, run = crankloop("check", "app.toml"), crankloop("run", "app.toml", "--duration", 1)
    assert (checked.status, run.status) == (0, 2)
    assert "Wide needs CAN FD" in " ".join(checked.err.split())
    assert "bus.rig: Wide needs CAN FD" in " ".join(run.err.split())
