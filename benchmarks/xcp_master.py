"""pyxcp as the master of a run, set up from the run's A2L file. The tests use it too."""

import logging
import re
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyxcp.config import create_application_from_config, set_application
from pyxcp.daq_stim import DaqList, DaqOnlinePolicy
from pyxcp.master import Master


class A2l:
    """The few facts that a master needs, found without the code that wrote them."""

    def __init__(self, path: Path) -> None:
        self.text = text = path.read_text("ascii")
        parameters = re.findall(r'/begin CHARACTERISTIC (\S+) ".*"\s+\w+ (0x\w+)', text)
        signals = re.findall(
            r'/begin MEASUREMENT (\S+) ".*"\s+FLOAT(\d+).*\s+ECU_ADDRESS (\w+)', text
        )
        self.addresses = {name: int(address, 16) for name, *_, address in parameters + signals}
        self.types = {name: f"F{bits}" for name, bits, _ in signals}
        events = re.findall(r'/begin EVENT "(.*?)" ".*"\s+(\d+)', text)
        self.events = {name: int(number) for name, number in events}

    def daq_list(self, event: str, names: Sequence[str], prescaler: int = 1) -> DaqList:
        signals = [(name, self.addresses[name], 0, self.types[name]) for name in names]
        return DaqList(event, self.events[event], False, True, signals, 0, prescaler)


class Samples(DaqOnlinePolicy):
    """For each DAQ list: the slave's timestamps in ns, each with its values by name."""

    def __init__(self, *lists: DaqList) -> None:
        super().__init__(list(lists), logger=logging.getLogger("pyxcp"))
        self.pid_off = False
        self.rows: list[list[tuple[int, dict[str, float]]]] = [[] for _ in lists]

    def initialize(self) -> None:
        self.names = [[name for name, _ in daq.headers] for daq in self.daq_lists]

    def finalize(self) -> None:
        """pyxcp requires it, but there is no file to close."""

    def on_daq_list(self, number: int, _received: int, stamp: int, values: list[float]) -> None:
        self.rows[number].append((stamp, dict(zip(self.names[number], values, strict=True))))


@contextmanager
def connect(a2l: A2l, policy: Any = None, can_bus: Any = None) -> Iterator[Master]:
    """With `can_bus`, an open python-can bus, the master is on CAN."""
    if can_bus is None:
        protocol, port, host = re.findall(
            r'/begin XCP_ON_(\w+)_IP \w+ (\d+)\s+ADDRESS "(.*)"', a2l.text
        )[0]
        settings = {"Eth": {"protocol": protocol, "host": host, "port": int(port)}}
        settings["Eth"]["tcp_nodelay"] = True
    else:
        found = re.findall(r"CAN_ID_(?:MASTER|SLAVE) (0x\w+)", a2l.text)
        master, slave = (int(each, 16) for each in found)
        settings = {"CAN": {"can_id_master": master, "can_id_slave": slave, "interface": "virtual"}}
        settings["CAN"]["fd"] = "/begin CAN_FD" in a2l.text
    general = {"disable_error_handling": True}
    config = create_application_from_config(
        {"Transport": settings, "General": general}, log_level=logging.CRITICAL
    )
    config.transport.layer = transport = "ETH" if can_bus is None else "CAN"
    config.transport.timeout = 10.0
    set_application(config)
    with Master(transport, config, policy=policy, transport_layer_interface=can_bus) as session:
        session.connect()
        session.getCommModeInfo()
        yield session


def read_numbers(master: Master, address: int, count: int = 1) -> list[float]:
    master.setMta(address, 0)
    return list(struct.unpack(f"<{count}d", master.fetch(8 * count)))


def write_numbers(master: Master, address: int, *numbers: float) -> None:
    master.push(address, 0, struct.pack(f"<{len(numbers)}d", *numbers))


class RawMaster:
    """Bytes on a socket, for what pyxcp is too well behaved to send."""

    def __init__(self, port, kind=socket.SOCK_STREAM, buffer_bytes=None):
        self.socket = socket.socket(type=kind)
        if buffer_bytes:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        self.socket.settimeout(10)
        self.socket.connect(("127.0.0.1", port))
        self.stream = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, packet: bytes):
        self.socket.send(struct.pack("<HH", len(packet), 0) + packet)

    def receive(self):
        """The counter and the packet."""
        while len(self.stream) < 4 + int.from_bytes(self.stream[:2], "little"):
            data = self.socket.recv(65536)
            if not data:
                raise ConnectionResetError
            self.stream += data
        size, counter = struct.unpack_from("<HH", self.stream)
        packet, self.stream = self.stream[4 : 4 + size], self.stream[4 + size :]
        return counter, packet

    def ask(self, text: str) -> bytes:
        self.send(bytes.fromhex(text))
        return self.receive()[1]

    def measure(self, address: int, size: int, odts: int = 1):
        """Connects, and starts one list on event 0 whose ODTs all hold the same bytes."""
        commands = ["ff00", "d6", "d5000100", f"d4000000{odts:02x}"]
        commands += [f"d3000000{odt:02x}01" for odt in range(odts)]
        for odt in range(odts):
            entry = f"e1ff{size:02x}00{address.to_bytes(4, 'little').hex()}"
            commands += [f"e2000000{odt:02x}00", entry]
        for command in (*commands, "e010000000000100", "de010000"):
            assert self.ask(command)[0] == 0xFF
