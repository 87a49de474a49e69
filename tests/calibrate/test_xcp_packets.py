"""Packets byte by byte, as the protocol lays them out; and packets that no master should send."""

import math
import random
import socket
import struct

import pytest

from benchmarks.xcp_master import RawMaster
from rt.calibrate.options import XcpOnCan, is_loopback, parse_xcp
from rt.calibrate.xcp import ethernet
from rt.calibrate.xcp.memory import AddressSpace, EventChannel
from rt.calibrate.xcp.protocol import CAN, ETHERNET
from rt.calibrate.xcp.server import CanPort, XcpServer
from rt.calibrate.xcp.session import Session, Slave
from rt.core.errors import InputError
from rt.core.rows import CHUNK_HEAD, Group, SignalInfo
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.io.xcp.codes import Code
from tests.calibrate.rig import until

GAIN, SIGNALS = "00000010", "00000020"


class Wire:
    """A session with no transport."""

    def __init__(self, rig, sizes=ETHERNET, writable=True):
        self.memory = AddressSpace(rig.calibration, rig.app.layout, sizes.signal_bytes)
        self.slave = Slave(self.memory, sizes, rig.now, writable, "app")
        self.session = Session(self.slave, self)
        self.sent = []
        self.ask("ff00")

    def reply(self, packets):
        self.sent += packets

    def offer(self, packets):
        self.sent += packets
        return True

    def ask(self, *texts):
        """The answer to the last packet."""
        for text in texts:
            self.sent = []
            self.session.receive(bytes.fromhex(text))
        return b"".join(self.sent).hex()

    def at(self, name, offset=0):
        return struct.pack("<I", self.memory.addresses[name] + offset).hex()

    def write(self, name, number, offset=0):
        return self.ask(f"ed080000{self.at(name, offset)}{double(number)}")


def double(*numbers):
    return struct.pack(f"<{len(numbers)}d", *numbers).hex()


ONE_ENTRY = ["d6", "d5000100", "d400000001", "d30000000001", "e20000000000", f"e1ff0800{GAIN}"]
EXCHANGES = {
    "connect": (["ff00"], "ff 05 c0 fa b405 01 01"),
    "status": (["fd"], "ff 00 00 00 0000"),
    "synch": (["fc"], "fe 00"),
    "communication modes": (["fb"], "ff 00 01 00 02 00 00 10"),
    "length of the A2L's name": (["fa01"], "ff 00 0000 03000000"),
    "the A2L's name": (["fa01", "f503"], "ff 617070"),
    "an unknown kind of name": (["fa80"], "ff 00 0000 00000000"),
    "short upload": ([f"f4080000{GAIN}"], "ff 0000000000000040"),
    "upload goes on": ([f"f4040000{GAIN}", "f504"], "ff 00000040"),
    "a signal with no value yet": ([f"f4080000{SIGNALS}"], "ff 000000000000f87f"),
    "unmapped": (["f408000000000000"], "fe 24"),
    "another extension": ([f"f4080001{GAIN}"], "fe 24"),
    "past the end": ([f"f6000000{GAIN}", "f3000000ffffffff"], "fe 24"),
    "write to a signal": ([f"ed080000{SIGNALS}{double(1)}"], "fe 23"),
    "write to nothing": ([f"ed08000000000000{double(1)}"], "fe 24"),
    "write a float32": ([f"ed040000{GAIN}0000803f"], "fe 22"),
    "write across two numbers": ([f"ed08000004000010{double(1)}"], "fe 22"),
    "data missing": ([f"ed080000{GAIN}00"], "fe 21"),
    "cut short": (["f600"], "fe 21"),
    "flashing": (["d2"], "fe 20"),
    "next with no first": (["ef020000"], "fe 29 00"),
    "page": (["eb030001", "ea0100"], "ff 00 00 01"),
    "no such page": (["eb030002"], "fe 26"),
    "no such mode": (["eb000000"], "fe 27"),
    "no such segment": (["ea0101"], "fe 28"),
    "onto the reference": (["e400000001"], "fe 23"),
    "segments": (["e9"], "ff 01 00"),
    "pages": (["e801000000"], "ff 02 00 00 00 00"),
    "working page": (["e7000000"], "ff 3f 00"),
    "resolution": (["d9"], "ff 01 f8 01 00 34 0100"),
    "event": (["d7000000"], "ff 84 ff 04 05 06 00"),
    "no such event": (["d700ff00"], "fe 22"),
    "ODT before list": (["d6", "d400000001"], "fe 29"),
    "list after ODT": ([*ONE_ENTRY[:3], "d5000100"], "fe 29"),
    "too many lists": (["d6", "d500ffff"], "fe 30"),
    "past the last entry": ([*ONE_ENTRY, ONE_ENTRY[-1]], "fe 22"),
    "read an entry": ([*ONE_ENTRY, "e20000000000", "db"], f"ff ff 08 00 {GAIN}"),
    "start an empty list": ([*ONE_ENTRY[:4], "de010000"], "fe 2a"),
    "stimulation": ([*ONE_ENTRY, "e002000000000100"], "fe 27"),
    "mode": ([*ONE_ENTRY, "e010000001000307", "de010000", "df000000"], "ff 50 0000 0100 03 07"),
    "running": ([*ONE_ENTRY, "de020000", "dd01", "fd"], "ff 40 00 00 0000"),
    "stopped": ([*ONE_ENTRY, "de010000", "dd00", "fd"], "ff 00 00 00 0000"),
    "change while running": ([*ONE_ENTRY, "de010000", *ONE_ENTRY[-2:]], "fe 11"),
    "silent once disconnected": (["fe", "fd"], ""),
}


def test_each_exchange_has_the_protocols_bytes(rig):
    for name, (packets, answer) in EXCHANGES.items():
        assert Wire(rig).ask(*packets) == answer.replace(" ", ""), name
    assert not rig.commands


def test_a_sample_is_its_identifier_its_time_in_microseconds_and_its_bytes(rig):
    wire = Wire(rig)
    wire.ask(*ONE_ENTRY, "e010000000000100", "de010000")
    rig.tick(2)
    wire.write("boost.gain", 3)
    for event, time in wire.memory.advance(rig.tick()):
        wire.session.sample(event, time)
    assert wire.sent[1:] == [b"\0" + struct.pack("<Id", 10_000, 3)]
    rig.time = (2**32 + 5) * 1000
    assert wire.ask("dc") == "ff00000005000000"


def test_a_late_input_is_not_shown_before_the_controller_had_it(rig):
    layout = [Group("in", "sample", [SignalInfo("in")]), Group("b", "5 ms", [SignalInfo("out")])]
    memory = AddressSpace(rig.calibration, layout, 8)
    ticks = [(0, 9, 1.0), (1, 10, 1.0), (0, 10, 2.0), (1, 15, 2.0)]
    rows = b"".join(CHUNK_HEAD.pack(g, 1) + struct.pack("<qd", *row) for g, *row in ticks)
    both = memory.watch(memory.measurements[0].address, 16).cast("d")
    assert [list(both) for event, _ in memory.advance(rows) if event == 0] == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("period", "cycle"),
    [(0, (0, 6)), (500_000, (5, 5)), (10**8, (100, 6)), (10**9, (1, 9)), (333 * 10**6, (33, 7))],
)
def test_a_period_fits_one_byte(period, cycle):
    assert EventChannel("", period).cycle == cycle


def test_every_kind_of_parameter_keeps_to_its_declaration(rig):
    wire = Wire(rig)
    refused = [("gain", math.nan), ("gain", math.inf), ("gain", -1), ("mode", 2), ("enabled", 0.5)]
    assert {wire.write(f"boost.{key}", number) for key, number in refused} == {"fe22"}
    assert wire.write("boost.warm", 2000, offset=24) == "fe22"  # the axis would not rise
    assert wire.write("boost.ceiling", 0) == "fe22"  # the block's own rule
    assert rig.calibration.notes[-1].text == "boost: the floor is above the ceiling"
    assert wire.write("boost.order", 3) == "fe23"
    assert wire.ask(f"ed100000{wire.at('inputs.load')}{double(3e5, 0)}") == "fe24"
    assert not rig.commands
    for key, number, value in [("mode", 1, "hard"), ("enabled", 0, False), ("trim", 2, 2)]:
        assert wire.write(f"boost.{key}", number) == "ff"
        assert rig.value(f"boost.{key}") == value
    assert wire.write("boost.trim", math.nan) == "ff"
    assert rig.value("boost.trim") is None


def test_a_whole_page_may_be_written_back(rig):
    wire = Wire(rig)
    size = f"{wire.memory.parameter_bytes:02x}"
    page = wire.ask(f"f6000000{GAIN}", f"f5{size}")[2:]
    assert wire.ask(f"f6000000{GAIN}", f"f0{size}{double(5)}{page[16:]}") == "ff"
    assert rig.commands == [{"set": {"boost.gain": 5}}]


def test_half_a_number_never_reaches_the_controller(rig):
    wire, number = Wire(rig, CAN), double(math.e)
    assert wire.ask(f"f6000000{GAIN}", f"f006{number[:12]}") == "ff"
    assert not rig.commands
    assert wire.ask(f"f002{number[12:]}") == "ff"
    assert rig.commands == [{"set": {"boost.gain": math.e}}]
    wire.ask(f"f6000000{GAIN}", f"f008{double(1)[:12]}")
    assert wire.ask("ef010000") == "fe2902"
    wire.ask(f"f6000000{GAIN}", f"f006{double(1)[:12]}", "fe")
    assert len(rig.commands) == 1
    assert wire.slave.dropped == {"XCP writes that the master left unfinished": 2}


def test_a_read_only_slave_measures_but_changes_nothing(rig):
    rig.calibration.change({"boost.gain": 3}, "a test")
    wire = Wire(rig, writable=False)
    assert [wire.write("boost.gain", 1), wire.ask("eb830001"), wire.ask("e400010000")] == [
        "fe23"
    ] * 3
    assert "--xcp-write" in rig.calibration.notes[-1].text
    assert wire.ask("eb020001", f"f4080000{GAIN}") == "ff" + double(2)
    assert wire.ask(*ONE_ENTRY, "de010000") == "ff00"
    assert rig.value("boost.gain") == 3


@pytest.mark.parametrize("sizes", [ETHERNET, CAN])
def test_random_packets_get_well_formed_answers_and_break_no_limit(rig, sizes):
    wire, chance = Wire(rig, sizes), random.Random(sizes.max_cto)
    valid = [bytes.fromhex(text) for packets, _ in EXCHANGES.values() for text in packets]
    for number in map(double, range(12)):
        valid += map(
            bytes.fromhex, ["ff00", f"f6000000{GAIN}", f"f008{number}", f"ef02{number[12:]}"]
        )
    answers, at = set(), 0
    for count in range(8000):
        # Mostly the right order, so that the deeper states are reached.
        at = (at + 1 if chance.random() < 0.9 else chance.randrange(999)) % len(valid)
        packet = bytearray(valid[at])
        if chance.random() < 0.25:
            packet[chance.randrange(len(packet))] = chance.choice([0, 1, 8, chance.randrange(256)])
        elif chance.random() < 0.1:
            packet = bytes([chance.choice(list(Code))]) + chance.randbytes(chance.randrange(40))
        wire.ask(*([] if wire.session.connected else ["ff00"]), packet[: sizes.max_cto].hex())
        assert all(each[0] >= 0xFE and len(each) <= sizes.max_cto for each in wire.sent)
        answers.update(each[:2] for each in wire.sent if each[0] == 0xFE)
        if count % 50 == 0:
            for event, time in wire.memory.advance(rig.tick()):
                wire.session.sample(event, time)
            assert all(len(each) <= sizes.max_dto for each in wire.sent)
    assert len(answers) >= 12
    assert rig.commands
    assert all(0 <= each["set"].get("boost.gain", 0) <= 10 for each in rig.commands)
    assert rig.controller.tuner.values == rig.calibration.page(rig.calibration.active)


@pytest.mark.parametrize("piece", [1, 2, 3, 4, 5, 253, 254, 255, 10_000])
def test_a_stream_gives_its_packets_however_it_is_cut(piece):
    rng = random.Random(piece)
    packets = [rng.randbytes(size) for size in (1, 250, *rng.choices(range(1, 251), k=20))]
    rubbish = rng.randbytes(piece % 10)
    whole = b"".join(struct.pack("<HH", len(each), 7) + each for each in packets) + rubbish
    stream, found = bytearray(), []
    for start in range(0, len(whole), piece):
        stream += whole[start : start + piece]
        found += ethernet.take_packets(stream, 250)[0]
    assert found[: len(packets)] == packets


@pytest.fixture
def serve(rig):
    servers = []

    def start(url, **options):
        where, layout = parse_xcp(url), rig.app.layout
        servers.append(XcpServer(where, "app", rig.calibration, layout, rig.now, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


def test_a_master_that_stops_reading_loses_only_its_own_samples(rig, serve, monkeypatch):
    monkeypatch.setattr(ethernet, "BACKLOG_BYTES", 1 << 16)
    server = serve("tcp://127.0.0.1:0")
    port = server.where.endpoint.port
    with RawMaster(port, buffer_bytes=2048) as stuck, RawMaster(port) as healthy:
        stuck.measure(0x10000000, 192, odts=100)
        healthy.measure(0x10000000, 8)
        while not server.slave.dropped:
            server.feed(rig.tick())
            assert healthy.receive()[1] == b"\0" + struct.pack("<Id", rig.time // 1000 - 5000, 2)
        stuck.send(b"\xfd")
        counters = [stuck.receive()[0]]
        while (received := stuck.receive())[1][0] != 0xFF:
            counters.append(received[0])
        assert (received[0] - counters[-1]) % 65536 == 101
        server.feed(rig.tick())
        assert [stuck.receive()[1] for _ in range(101)][-1] == b"\xfd\x06"
    until(lambda: server.feed(rig.tick()) or not server.status()["masters"])


def test_silent_connections_keep_no_master_out(serve):
    port = serve("tcp://127.0.0.1:0").where.endpoint.port
    masters = [RawMaster(port) for _ in range(ethernet.MAX_MASTERS + 2)]
    assert masters[-1].ask("ff00")[0] == 0xFF
    for master in masters:
        master.socket.close()


def test_a_web_request_to_the_xcp_port_is_hung_up_on(rig, serve):
    server = serve("tcp://127.0.0.1:0")
    with RawMaster(server.where.endpoint.port) as master:
        master.socket.send(b"POST / HTTP/1.1\r\n\r\n" + bytes.fromhex("02000000ff00"))
        with pytest.raises(ConnectionResetError):
            master.receive()
    assert server.status()["connections"] == 0


def test_on_udp_the_next_master_takes_over_from_one_that_vanished(rig, serve):
    server = serve("udp://127.0.0.1:0")
    port = server.where.endpoint.port
    with RawMaster(port, socket.SOCK_DGRAM) as first:
        first.measure(0x10000000, 8)
    server.feed(rig.tick(10))
    with RawMaster(port, socket.SOCK_DGRAM) as second:
        second.socket.send(b"\xff\xff\0")
        second.send(bytes.fromhex(f"ed080000{GAIN}{double(1)}"))
        assert second.ask("ff00")[:2] == b"\xff\x05"
        assert second.ask("fd")[1] == 0
    assert not rig.commands
    assert sum(server.slave.dropped.values()) == 2


def test_measuring_on_can_keeps_to_its_share_of_the_bus(rig, serve):
    sent = []
    server = serve("can://b?command=1&response=2&load=10", can=CanPort(0, 125_000, sent.append))
    assert not server.slave.writable
    packets = ["ff00", *ONE_ENTRY[:-1], f"e1ff0700{GAIN}", "de010000"]
    server.transport.receive(b"".join(pack_frame(0, 1, bytes.fromhex(each)) for each in packets))
    until(lambda: len(sent) == len(packets))
    for _ in range(400):
        server.feed(rig.tick())
    frames = len(b"".join(sent[len(packets) :])) // FRAME_STRUCT.size
    # A frame of 8 bytes takes at most 135 bits, and an event of 2 bytes 75.
    assert 2 * 12_500 / 135 * 0.9 < frames < 2 * 12_500 / 75
    assert sum(server.slave.dropped.values()) + server.status()["samples"] == 400


def test_only_loopback_may_write_unasked(serve, monkeypatch):
    assert all(map(is_loopback, ["127.0.0.1", "::1", "localhost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "192.0.2.1", "bench-pc"]))
    assert serve("tcp://:0").slave.writable
    monkeypatch.setattr("rt.calibrate.xcp.server.is_loopback", lambda host: False)
    assert not serve("tcp://:0").slave.writable
    assert serve("tcp://:0", allow_writes=True).slave.writable


def test_a_port_in_use_is_named(serve):
    port = serve("tcp://:0").where.endpoint.port
    with pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{port}"):
        serve(f"tcp://127.0.0.1:{port}")


def test_addresses_are_read_or_refused():
    assert str(parse_xcp("TCP://5555")) == str(parse_xcp("tcp://:5555")) == "tcp://127.0.0.1:5555"
    assert str(parse_xcp("udp://[::1]:7/")) == "udp://[::1]:7"
    assert parse_xcp("can://b?command=0x800,response=1") == XcpOnCan("b", 0x800, 1, extended=True)
    bad = ["5555", "tcp://h:70000", "tcp://h:x", "tcp://h/x", "can://b", "can://b?comand=1"]
    for text in [*bad, "can://b?command=1&response=1", "can://b?command=7F0&response=1"]:
        with pytest.raises(InputError, match="--xcp: "):
            parse_xcp(text)
