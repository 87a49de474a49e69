import math
import os
import time
import tty

import pytest

from rt.app.live_table import read_live
from rt.core.errors import InputError
from rt.core.samples import SAMPLE_STRUCT
from rt.io.device import GatedWire, RunContext, Use
from rt.io.serial.instruments import Instrument
from rt.io.serial.lines import LineParser

MS = 1_000_000


INDICES = {"a": 0, "b": 1}


def instrument(**table):
    table = {"port": "none", "columns": ["a [ppm]", "", "b"], **table}
    return Instrument.from_table("x", 0, table, None)


def line_parser(**table):
    return LineParser(instrument(**table).table.layout, INDICES)


def connect(**table):
    device = instrument(**table)
    wire = GatedWire(device, device.open_wire(), armed=False)
    wire.open(RunContext(Use(INDICES), time.monotonic_ns, lambda: 0, print))
    return wire


def values(samples):
    return [value for _, value, _, _ in SAMPLE_STRUCT.iter_unpack(samples)]


@pytest.mark.parametrize(
    ("line", "table"),
    [
        (b"1.5,12:00:01,-2e3\r\n", {}),
        (b" 1.5   ok  -2000 \n", {}),
        (b"1.5\tok\t-2000\r", {}),
        (b"1,5;ok;-2000,0;\n", {"decimal": ","}),
        (b"1,5 ok -2000,0\n", {"decimal": ","}),
        (b"\x021.5|\xb5|-2000\x03\r\n", {"separator": "|"}),
        (b"$GAS,1.5,ok,-2000\n$STATUS,1,2,3\n", {"prefix": "$GAS"}),
        (b"B=-2000 A=1.5ppm\n", {"columns": ["a", "b"], "pattern": r"B=(?P<b>\S+) A=(?P<a>.*)ppm"}),
    ],
)
def test_usual_lines_are_read_however_they_are_cut(line, table):
    parser = line_parser(**table)
    samples = b"".join(parser.feed(bytes([byte]), 7)[1] for byte in line)
    assert list(SAMPLE_STRUCT.iter_unpack(samples)) == [(7, 1.5, 0, 1), (7, -2000.0, 1, 0)]
    assert parser.damaged == 0


@pytest.mark.parametrize(
    "line",
    [b"1,2", b"1,2,3,4", b"a,time,b", b"1,5;x;2", b"1_0,x,2", b"1e999,x,2", b"1\xff,x,2"],
)
def test_a_line_that_could_be_misread_gives_nothing_and_is_counted(line):
    parser = line_parser()
    assert values(parser.feed(line + b"\n3,x,4\n", 0)[1]) == [3, 4]
    assert parser.damaged == 1


def test_a_value_that_the_instrument_lacks_is_nan():
    a, b = values(line_parser().feed(b",x,---\n", 0)[1])
    assert math.isnan(a) and math.isnan(b)


@pytest.fixture
def pty():
    master, slave = os.openpty()
    tty.setraw(master)
    yield master, os.ttyname(slave)
    os.close(master)
    os.close(slave)


def read_values(port, count):
    found = []
    while len(found) < count:
        found += values(port.connection.read()[1])
    return found


def test_the_tail_of_a_line_that_began_before_opening_is_not_a_reading(pty):
    port = connect(port=pty[1])
    os.write(pty[0], b"3.4,x,1\n123.4,x,2\n")
    assert read_values(port, 2) == [123.4, 2]
    port.close()


def test_a_polled_instrument_is_asked_and_its_silence_is_a_loss(pty):
    port = connect(port=pty[1], poll="READ?\r\n", period="1 s", silence="100 ms")
    assert port.connection.read() == (b"", b"")
    assert os.read(pty[0], 7) == b"READ?\r\n"
    os.write(pty[0], b"5,x,6\r\n")
    assert read_values(port, 2) == [5, 6]
    with pytest.raises(OSError, match="sent nothing"):
        read_values(port, 1)
    port.close()


@pytest.mark.parametrize(
    ("live", "table", "cause"),
    [
        ({"watchdgo": "1 s"}, {}, "did you mean 'watchdog'"),
        ({"watchdog": "1 kg"}, {}, "live.watchdog"),
        ({"priority": 99}, {}, "live.priority"),
        ({"cpu": "one"}, {}, "live.cpu"),
        ({"spin": "0.9 ms"}, {}, "half of the step"),
        ({"total_overruns": -1}, {}, "live.total_overruns"),
        ({}, {"columns": []}, "instrument.x.columns"),
        ({}, {"columns": ["a", "a"]}, "twice"),
        ({}, {"columns": ["a [bogus]"]}, "bogus"),
        ({}, {"poll": "?"}, "needs the key 'period'"),
        ({}, {"framing": "9X"}, "8N1"),
        ({}, {"pattern": "("}, "not a regular expression"),
        ({}, {"pattern": "(?P<b>.)"}, "no group"),
    ],
)
def test_a_mistake_in_the_tables_is_named(live, table, cause):
    with pytest.raises(InputError, match=cause):
        read_live(live, MS)
        instrument(**{"columns": ["a"], **table})
