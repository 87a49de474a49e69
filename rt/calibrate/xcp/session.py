"""One master's conversation with the slave, whatever the transport."""

import struct
import threading
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from rt.calibrate.pages import PAGES, Page
from rt.calibrate.xcp.daq import DaqProcessor
from rt.calibrate.xcp.download import UNFINISHED, Download
from rt.calibrate.xcp.hand_memory import HandMemory
from rt.calibrate.xcp.memory import CLIENT, NUMBER_BYTES, PARAMETERS_AT, AddressSpace
from rt.calibrate.xcp.protocol import (
    DAQ_OVERLOAD,
    RESPONSE,
    SESSION_TERMINATED,
    Handler,
    Handlers,
    Sizes,
    XcpError,
    require,
)
from rt.core.errors import InputError
from rt.io.xcp.codes import FIRST_COMMAND, Code, ErrorCode

A2L_STEM = "app"
_ECU_PAGE, _XCP_PAGE, _ALL_SEGMENTS = 0x01, 0x02, 0x80
_CRC_32 = 0x09
_PARTS_OF_A_DOWNLOAD = {Code.SET_MTA, Code.DOWNLOAD, Code.DOWNLOAD_NEXT, Code.SHORT_DOWNLOAD}


class SlaveTransport(Protocol):
    """The way to one master. No call may block."""

    def reply(self, packets: Sequence[bytes]) -> None:
        """Sends responses or events."""

    def offer(self, packets: Sequence[bytes]) -> bool:
        """Queues one sample of a DAQ list, whole; or returns False if there is no room."""

    def flush(self) -> None:
        """Sends what is queued, as far as it can."""


@dataclass
class Slave:
    """What all sessions share."""

    memory: AddressSpace
    sizes: Sizes
    now: Callable[[], int]
    writable: bool
    name: str = ""
    a2l: bytes = b""
    counts: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)


class Session:
    """`receive` is called from the transport's thread; `sample` from the one that has the rows."""

    def __init__(self, slave: Slave, transport: SlaveTransport) -> None:
        self.connected = False
        self.transport = transport
        self.daq = DaqProcessor(slave.memory, slave.sizes, slave.now)
        self._slave = slave
        self._memory = slave.memory
        self._calibration = slave.memory.calibration
        self._half_number = 0, b""
        self._sizes = slave.sizes
        self._daq_lock = threading.RLock()
        self._daq_handlers = self.daq.handlers()
        self._handlers = self._own_handlers() | self._daq_handlers
        self._overloaded = False
        self._page: Page = "working"
        self._address = 0
        self._extension = 0
        self._text: memoryview | None = None
        """A name or a file that UPLOAD reads in place of memory, until the next SET_MTA."""
        self._block = b""
        self._block_missing = 0
        self._writes = Download(slave.memory, slave.sizes, slave.dropped)

    def _own_handlers(self) -> Handlers:
        return {
            Code.CONNECT: Handler("*", self._connect),
            Code.DISCONNECT: Handler("", self._disconnect),
            Code.GET_STATUS: Handler("", self._status),
            Code.SYNCH: Handler("", self._synch),
            Code.GET_COMM_MODE_INFO: Handler("", self._communication_info),
            Code.GET_ID: Handler("B", self._identify),
            Code.SET_MTA: Handler("xxBI", self._set_address),
            Code.UPLOAD: Handler("B", self._read),
            Code.SHORT_UPLOAD: Handler("BxBI", self._short_upload),
            Code.BUILD_CHECKSUM: Handler("xxxI", self._checksum),
            Code.DOWNLOAD: Handler("B*", self._download),
            Code.DOWNLOAD_NEXT: Handler("B*", self._download_next),
            Code.SHORT_DOWNLOAD: Handler("BxBI*", self._short_download),
            Code.SET_CAL_PAGE: Handler("BBB", self._set_page),
            Code.GET_CAL_PAGE: Handler("BB", self._get_page),
            Code.GET_PAG_PROCESSOR_INFO: Handler("", lambda: bytes([1, 0])),
            Code.GET_SEGMENT_INFO: Handler("BBBB", self._segment_info),
            Code.GET_PAGE_INFO: Handler("xBB", self._page_info),
            Code.COPY_CAL_PAGE: Handler("BBBB", self._copy_page),
            Code.GET_DAQ_EVENT_INFO: Handler("xH", self._event_info),
        }

    def receive(self, packet: bytes) -> None:
        code = packet[0] if packet else 0
        if code < FIRST_COMMAND or not (self.connected or code == Code.CONNECT):
            self._slave.dropped["XCP packets that were no command of a connected master"] += 1
            return
        if code not in _PARTS_OF_A_DOWNLOAD:
            self._writes.settle()
        if code in self._daq_handlers:
            # No sample may overtake the answer to "start", or follow the answer to "stop".
            with self._daq_lock:
                self._answer(packet)
        else:
            self._answer(packet)

    def sample(self, event: int, time: int) -> None:
        with self._daq_lock:
            for packets in self.daq.sample(event, time):
                if not self.transport.offer(packets):
                    self._slave.dropped[
                        "XCP samples that the master or the bus had no room for"
                    ] += 1
                    self._overloaded = True
                    continue
                self._slave.counts["samples"] += 1
                if self._overloaded:
                    self._overloaded = not self.transport.offer([DAQ_OVERLOAD])

    def end(self) -> None:
        """Ends the session from our side, and tells a master that still listens."""
        if self.connected:
            self._disconnect()
            self.transport.reply([SESSION_TERMINATED])

    def _answer(self, packet: bytes) -> None:
        if self._block_missing and packet[0] != Code.DOWNLOAD_NEXT:
            # pyxcp ends a block of two packets, such as a float64 on CAN, with the wrong code.
            if packet[:2] == bytes([Code.DOWNLOAD, self._block_missing]):
                packet = bytes([Code.DOWNLOAD_NEXT]) + packet[1:]
            else:
                self._abandon_write()
        try:
            require(packet[0] in self._handlers, ErrorCode.CMD_UNKNOWN)
            body = self._handlers[Code(packet[0])](packet)
        except XcpError as error:
            self.transport.reply([error.packet])
            return
        if body is not None:
            room = self._sizes.max_cto - 1
            parts = [body[at : at + room] for at in range(0, len(body), room)]
            self.transport.reply([RESPONSE + part for part in parts or [b""]])

    def _connect(self, _mode: bytes) -> bytes:
        self._disconnect()
        self.connected, self._page = True, "working"
        self._slave.counts["connections"] += 1
        calibration_and_daq, slave_blocks_and_more_info = 0x05, 0xC0
        sizes = self._sizes.max_cto, self._sizes.max_dto
        return struct.pack("<BBBHBB", calibration_and_daq, slave_blocks_and_more_info, *sizes, 1, 1)

    def _disconnect(self) -> bytes:
        with self._daq_lock:
            self.daq.free()
        self._abandon_write()
        self.connected = self._overloaded = False
        return b""

    def _status(self) -> bytes:
        return struct.pack("<BBBH", 0x40 * self.daq.running, 0, 0, 0)

    def _synch(self) -> bytes:
        raise XcpError(ErrorCode.CMD_SYNCH)

    def _communication_info(self) -> bytes:
        master_blocks, version = 0x01, 0x10
        return struct.pack("<xBxBBBB", master_blocks, self._sizes.max_block, 0, 0, version)

    def _identify(self, kind: int) -> bytes:
        texts = {
            0: self._slave.name.encode("ascii", "replace"),
            1: A2L_STEM.encode(),
            2: f"{A2L_STEM}.a2l".encode(),
            4: self._slave.a2l,
            5: self._memory.epk,
        }
        self._text = memoryview(texts.get(kind, b""))
        return struct.pack("<BxxI", 0, len(self._text))

    def _event_info(self, number: int) -> bytes:
        require(number < len(self._memory.events), ErrorCode.OUT_OF_RANGE)
        event = self._memory.events[number]
        self._text = memoryview(event.name.encode("ascii"))
        daq_with_event_consistency, any_number_of_lists = 0x84, 0xFF
        head = daq_with_event_consistency, any_number_of_lists
        return bytes([*head, len(self._text), *event.cycle, 0])

    def _set_address(self, extension: int, address: int) -> bytes:
        self._extension, self._address, self._text = extension, address, None
        return b""

    def _read(self, size: int) -> bytes:
        require(size, ErrorCode.OUT_OF_RANGE)
        if self._text is not None:
            require(size <= len(self._text), ErrorCode.OUT_OF_RANGE)
            data, self._text = bytes(self._text[:size]), self._text[size:]
            return data
        require(self._extension == 0, ErrorCode.ACCESS_DENIED)
        data = self._memory.read(self._page, self._address, size)
        self._address += size
        return data

    def _short_upload(self, size: int, extension: int, address: int) -> bytes:
        require(size < self._sizes.max_cto, ErrorCode.OUT_OF_RANGE)
        self._set_address(extension, address)
        return self._read(size)

    def _checksum(self, size: int) -> bytes:
        return struct.pack("<BxxI", _CRC_32, zlib.crc32(self._read(size)))

    def _download(self, size: int, data: bytes) -> bytes | None:
        require(size, ErrorCode.OUT_OF_RANGE)
        require(len(data) >= min(size, self._sizes.max_cto - 2), ErrorCode.CMD_SYNTAX)
        self._block_missing = size
        return self._download_next(size, data)

    def _download_next(self, size: int, data: bytes) -> bytes | None:
        missing, part = self._block_missing, min(size, self._sizes.max_cto - 2)
        if size != missing or not size or len(data) < part:
            self._abandon_write()
            raise XcpError(ErrorCode.SEQUENCE, bytes([missing]))
        self._block += data[:part]
        self._block_missing -= part
        if self._block_missing:
            return None
        block, self._block = self._block, b""
        return self._write(block)

    def _short_download(self, size: int, extension: int, address: int, data: bytes) -> bytes:
        require(0 < size <= self._sizes.max_cto - 8, ErrorCode.OUT_OF_RANGE)
        require(len(data) >= size, ErrorCode.CMD_SYNTAX)
        self._set_address(extension, address)
        return self._write(data[:size])

    def _write(self, data: bytes) -> bytes:
        self._require_writable()
        if self._page == "reference":
            raise self._memory.refusal(
                ErrorCode.WRITE_PROTECTED, "the reference page never changes"
            )
        require(self._extension == 0 and self._text is None, ErrorCode.ACCESS_DENIED)
        if self._memory.hands and self._memory.hands.holds(self._address, len(data)):
            self._write_by_hand(self._memory.hands, data)
        else:
            self._writes.write(self._address, data)
        self._address += len(data)
        return b""

    def _write_by_hand(self, hands: HandMemory, data: bytes) -> None:
        """On classic CAN, a number may come in two packets."""
        start, head = self._half_number
        self._half_number = 0, b""
        if start + len(head) != self._address:
            start, head = self._address, b""
        if not head and len(data) == self._sizes.max_cto - 2 < NUMBER_BYTES:
            self._half_number = start, data
            return
        try:
            hands.write(start, head + data)
        except InputError:
            raise XcpError(ErrorCode.OUT_OF_RANGE) from None

    def _abandon_write(self) -> None:
        self._writes.finish()
        if self._block:
            self._slave.dropped[UNFINISHED] += 1
        self._block, self._block_missing = b"", 0

    def _require_writable(self) -> None:
        if not self._slave.writable:
            reason = "XCP is read-only beyond loopback; start the run with --xcp-write"
            raise self._memory.refusal(ErrorCode.WRITE_PROTECTED, reason)

    def _set_page(self, mode: int, segment: int, number: int) -> bytes:
        require(mode & (_ECU_PAGE | _XCP_PAGE), ErrorCode.MODE_NOT_VALID)
        page = _page(0 if mode & _ALL_SEGMENTS else segment, number)
        if mode & _ECU_PAGE and page != self._calibration.active:
            self._require_writable()
            self._writes.finish()
            try:
                self._calibration.switch(page, CLIENT)
            except InputError:
                raise XcpError(ErrorCode.PAGE_NOT_VALID) from None
        if mode & _XCP_PAGE:
            self._page = page
        return b""

    def _get_page(self, mode: int, segment: int) -> bytes:
        require(mode in (_ECU_PAGE, _XCP_PAGE), ErrorCode.MODE_NOT_VALID)
        require(segment == 0, ErrorCode.SEGMENT_NOT_VALID)
        page = self._calibration.active if mode == _ECU_PAGE else self._page
        return bytes([0, 0, PAGES.index(page)])

    def _segment_info(self, mode: int, segment: int, item: int, _mapping: int) -> bytes:
        require(segment == 0, ErrorCode.SEGMENT_NOT_VALID)
        if mode == 1:
            return bytes([len(PAGES), 0, 0, 0, 0])
        require(mode == 0 and item <= 1, ErrorCode.OUT_OF_RANGE)
        return struct.pack("<xxxI", self._memory.parameter_bytes if item else PARAMETERS_AT)

    def _page_info(self, segment: int, number: int) -> bytes:
        run_and_read, write = 0x0F, 0x30
        writable = _page(segment, number) == "working" and self._slave.writable
        return bytes([run_and_read | write * writable, 0])

    def _copy_page(self, from_segment: int, from_page: int, to_segment: int, to_page: int) -> bytes:
        source, target = _page(from_segment, from_page), _page(to_segment, to_page)
        if source != target:
            require(target == "working", ErrorCode.WRITE_PROTECTED)
            self._require_writable()
            self._writes.finish()
            try:
                self._calibration.revert(CLIENT)
            except InputError:
                raise XcpError(ErrorCode.PAGE_NOT_VALID) from None
        return b""


def _page(segment: int, number: int) -> Page:
    require(segment == 0, ErrorCode.SEGMENT_NOT_VALID)
    require(number < len(PAGES), ErrorCode.PAGE_NOT_VALID)
    return PAGES[number]
