"""The A2L file (ASAM MCD-2 MC 1.6.1) for a slave, from the blocks' declarations."""

import ipaddress
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.resources import files

from rt.calibrate.labels import labels, quoted
from rt.calibrate.options import XcpOnCan, XcpOnEthernet
from rt.calibrate.sockets import reachable
from rt.calibrate.values import FLAG_NAMES, shown_unit, value_names
from rt.calibrate.xcp.hand_memory import Cell
from rt.calibrate.xcp.memory import EPK_AT, PARAMETERS_AT, EventChannel, Measurement
from rt.calibrate.xcp.session import Slave
from rt.core.lookup import Axis, Curve, Map
from rt.io.xcp.codes import Code

_NO_LIMIT = 1e30
_TIMEOUT_MS = 2000
_MANDATORY = {Code.CONNECT, Code.DISCONNECT, Code.GET_STATUS, Code.SYNCH}
# It is served, but tools with the grammar of XCP 1.0 refuse a file that names it.
_UNDECLARED = {Code.WRITE_DAQ_MULTIPLE}
_NOT_SERVED = {Code.GET_SEED, Code.UNLOCK, Code.GET_DAQ_LIST_INFO}
_TIME_UNITS = {3: "UNIT_1US", 5: "UNIT_100US"}
# A map's cells lie with its second axis running fastest, which is the standard's COLUMN_DIR.
_CELLS = "FNC_VALUES 1 FLOAT64_IEEE COLUMN_DIR DIRECT"
_X_POINTS = "AXIS_PTS_X 2 FLOAT64_IEEE INDEX_INCR DIRECT"
_Y_POINTS = "AXIS_PTS_Y 3 FLOAT64_IEEE INDEX_INCR DIRECT"
_LAYOUTS = {"VALUE": [_CELLS], "CURVE": [_CELLS, _X_POINTS], "MAP": [_CELLS, _X_POINTS, _Y_POINTS]}
_HAND_DOCS = {
    "mark": "write a number to mark this moment in the recording",
    "value": "what {} is held at",
    "held": "whether {} is held by hand",
}


def describe(slave: Slave, where: XcpOnEthernet | XcpOnCan, bitrate: int = 0) -> str:
    objects = _Objects(slave)
    characteristics = [objects.characteristic(name) for name in slave.memory.addresses]
    characteristics += map(objects.hand, objects.hand_labels)
    measurements = [objects.measurement(item) for item in slave.memory.measurements]
    name = labels([slave.name or "app"]).popitem()[1]
    module = _block(
        "MODULE",
        f'{name} ""',
        _block("A2ML", "", files(__package__).joinpath("xcp.aml").read_text("ascii")),
        _block("MOD_COMMON", '""', "BYTE_ORDER MSB_LAST", "ALIGNMENT_FLOAT64_IEEE 8"),
        _block("MOD_PAR", '""', *_segments(slave), *_epk(slave.memory.epk)),
        _block("IF_DATA", "XCP", *_protocol(slave), _transport(where, bitrate)),
        *(_block("RECORD_LAYOUT", f"{kind}_LAYOUT", *parts) for kind, parts in _LAYOUTS.items()),
        *objects.conversions(),
        *characteristics,
        *measurements,
        *objects.groups(),
    )
    return f"ASAP2_VERSION 1 61\n{_block('PROJECT', f'{name} {quoted(slave.name)}', module)}\n"


def _block(tag: str, head: str, *parts: str) -> str:
    lines = (f"  {line}".rstrip() for part in parts for line in part.splitlines())
    return "\n".join([f"/begin {tag} {head}".rstrip(), *lines, f"/end {tag}"])


def _limits(low: float = -math.inf, high: float = math.inf) -> str:
    return f"{float(max(low, -_NO_LIMIT))!r} {float(min(high, _NO_LIMIT))!r}"


class _Objects:
    """Characteristics and measurements, and the conversions that they turn out to need."""

    def __init__(self, slave: Slave) -> None:
        self._slave = slave
        self._memory = memory = slave.memory
        self._signals = {item.info.name: item.info for item in memory.measurements}
        self._parameter_labels = labels(memory.addresses)
        self._signal_labels = labels(self._signals, taken=self._parameter_labels.values())
        cells = memory.hands.cells if memory.hands else []
        taken = [*self._parameter_labels.values(), *self._signal_labels.values()]
        named = labels((cell.name for cell in cells), taken)
        self.hand_labels = {cell: named[cell.name] for cell in cells}
        self._conversions: dict[tuple[str, tuple[str, ...]], str] = {}

    def characteristic(self, name: str) -> str:
        item = self._memory.calibration.parameters[name]
        param, names = item.param, value_names(item.param)
        axes = item.value.axes if isinstance(item.value, Curve | Map) else ()
        kind = list(_LAYOUTS)[len(axes)]
        limits = _limits(0, len(names) - 1) if names else _limits(param.low, param.high)
        doc = param.doc + (" (NaN: the block works it out)" if param.default is None else "")
        return _block(
            "CHARACTERISTIC",
            f"{self._parameter_labels[name]} {quoted(doc)}",
            f"{kind} {self._memory.addresses[name]:#x} {kind}_LAYOUT 0 "
            f"{self._conversion(item.unit, names)} {limits}",
            _unit(item.unit),
            "STEP_SIZE 1" if param.whole else "",
            "" if param.live and self._slave.writable else "READ_ONLY",
            *map(self._axis, axes),
        )

    def hand(self, cell: Cell) -> str:
        info = cell.signal
        unit, names = ("", FLAG_NAMES) if cell.role == "held" else (info.unit, info.values)
        limits = _limits(0, len(names) - 1) if names else _limits()
        return _block(
            "CHARACTERISTIC",
            f"{self.hand_labels[cell]} {quoted(_HAND_DOCS[cell.role].format(info.name))}",
            f"VALUE {cell.address:#x} VALUE_LAYOUT 0 {self._conversion(unit, names)} {limits}",
            _unit(unit),
            "" if self._slave.writable else "READ_ONLY",
        )

    def measurement(self, item: Measurement) -> str:
        info = item.info
        limits = _limits(0, len(info.values) - 1) if info.values else _limits()
        default_event = _block("DEFAULT_EVENT_LIST", "", f"EVENT {item.event}")
        return _block(
            "MEASUREMENT",
            f"{self._signal_labels[info.name]} {quoted(info.doc)}",
            f"FLOAT{8 * self._memory.signal_bytes}_IEEE "
            f"{self._conversion(info.unit, info.values)} 0 0 {limits}",
            f"ECU_ADDRESS {item.address:#x}",
            _unit(info.unit),
            _block("IF_DATA", "XCP", _block("DAQ_EVENT", "VARIABLE", default_event)),
        )

    def conversions(self) -> Iterator[str]:
        for (unit, names), label in self._conversions.items():
            if not names:
                yield _block("COMPU_METHOD", f'{label} ""', f'IDENTICAL "%14.6" {quoted(unit)}')
                continue
            table = f"{label}_NAMES"
            method = 'TAB_VERB "%14.0" ""'
            yield _block("COMPU_METHOD", f'{label} ""', method, f"COMPU_TAB_REF {table}")
            pairs = (f"{number} {quoted(name)}" for number, name in enumerate(names))
            yield _block("COMPU_VTAB", f'{table} ""', f"TAB_VERB {len(names)}", *pairs)

    def groups(self) -> Iterator[str]:
        """One for each block's parameters, and one for each event's signals."""
        found: dict[tuple[str, str], list[str]] = defaultdict(list)
        for name, label in self._parameter_labels.items():
            found[name.partition(".")[0], "REF_CHARACTERISTIC"].append(label)
        for label in self.hand_labels.values():
            found["by hand", "REF_CHARACTERISTIC"].append(label)
        for item in self._memory.measurements:
            title = f"signals at {self._memory.events[item.event].name}"
            found[title, "REF_MEASUREMENT"].append(self._signal_labels[item.info.name])
        titles = labels(title for title, _ in found)
        for (title, tag), members in found.items():
            head = f"{titles[title]} {quoted(title)}"
            yield _block("GROUP", head, "ROOT", _block(tag, "", *members))

    def _conversion(self, unit: str, names: Sequence[str] = ()) -> str:
        key = shown_unit(unit), tuple(names)
        return self._conversions.setdefault(key, f"CONVERSION_{len(self._conversions)}")

    def _axis(self, axis: Axis) -> str:
        # Tools compare the input with the break points as they are, whatever the units.
        signal = self._signals.get(axis.signal)
        usable = signal is not None and signal.unit == axis.unit
        quantity = self._signal_labels[axis.signal] if usable else "NO_INPUT_QUANTITY"
        return _block(
            "AXIS_DESCR",
            f"STD_AXIS {quantity} {self._conversion(axis.unit)} {len(axis.points)} {_limits()}",
            "MONOTONY STRICT_INCREASE",
            _unit(axis.unit),
        )


def _unit(unit: str) -> str:
    return f"PHYS_UNIT {quoted(unit)}" if shown_unit(unit) else ""


def _segments(slave: Slave) -> Iterator[str]:
    if not slave.memory.parameter_bytes:
        return
    access = "ECU_ACCESS_DONT_CARE XCP_READ_ACCESS_DONT_CARE XCP_WRITE_ACCESS"
    segment = _block(
        "SEGMENT",
        "0 2 0 0 0",
        _block("CHECKSUM", "XCP_CRC_32"),
        _block("PAGE", f"0 {access}_{'DONT_CARE' if slave.writable else 'NOT_ALLOWED'}"),
        _block("PAGE", f"1 {access}_NOT_ALLOWED"),
    )
    yield _block(
        "MEMORY_SEGMENT",
        'parameters "page 0 is the working page, page 1 the reference"',
        f"DATA FLASH INTERN {PARAMETERS_AT:#x} {slave.memory.parameter_bytes:#x} -1 -1 -1 -1 -1",
        _block("IF_DATA", "XCP", segment),
    )


def _epk(epk: bytes) -> Iterator[str]:
    """By it a tool checks that the file belongs to the run that it has reached."""
    yield f"EPK {quoted(epk.decode())}"
    yield f"ADDR_EPK {EPK_AT:#x}"
    place = f"CODE FLASH INTERN {EPK_AT:#x} {len(epk):#x} -1 -1 -1 -1 -1"
    yield _block("MEMORY_SEGMENT", 'epk "the identifier of this layout"', place)


def _protocol(slave: Slave) -> Iterator[str]:
    sizes, events = slave.sizes, slave.memory.events
    left_out = _MANDATORY | _UNDECLARED | _NOT_SERVED
    left_out |= {Code.SHORT_DOWNLOAD} if sizes.max_cto == 8 else set()
    yield _block(
        "PROTOCOL_LAYER",
        "0x0101" + f" {_TIMEOUT_MS}" * 7,
        f"{sizes.max_cto} {sizes.max_dto} BYTE_ORDER_MSB_LAST ADDRESS_GRANULARITY_BYTE",
        *(f"OPTIONAL_CMD {code.name}" for code in Code if code not in left_out),
        f"COMMUNICATION_MODE_SUPPORTED BLOCK SLAVE MASTER {sizes.max_block} 0",
    )
    stamp_size = "SIZE_DWORD" if sizes.stamp_bytes == 4 else "SIZE_WORD"
    yield _block(
        "DAQ",
        f"DYNAMIC 0 {len(events)} 0",
        "OPTIMISATION_TYPE_DEFAULT ADDRESS_EXTENSION_FREE IDENTIFICATION_FIELD_TYPE_ABSOLUTE",
        f"GRANULARITY_ODT_ENTRY_SIZE_DAQ_BYTE {sizes.max_entry} OVERLOAD_INDICATION_EVENT",
        "PRESCALER_SUPPORTED",
        _block("TIMESTAMP_SUPPORTED", f"1 {stamp_size} {_TIME_UNITS[sizes.stamp_exponent]}"),
        *(_event(number, event) for number, event in enumerate(events)),
    )
    yield _block("PAG", "1")


def _event(number: int, event: EventChannel) -> str:
    short_name = event.name if len(event.name) <= 8 else f"event{number}"
    count, exponent = event.cycle
    head = f"{quoted(event.name)} {quoted(short_name)}"
    return _block("EVENT", head, f"{number} DAQ 255 {count} {exponent} 0")


def _transport(where: XcpOnEthernet | XcpOnCan, bitrate: int) -> str:
    if isinstance(where, XcpOnCan):
        extended = where.extended << 31
        return _block(
            "XCP_ON_CAN",
            "0x0100",
            f"CAN_ID_MASTER {where.command_id | extended:#x}",
            f"CAN_ID_SLAVE {where.response_id | extended:#x}",
            f"BAUDRATE {bitrate}",
            _block("CAN_FD", "", "MAX_DLC 64") if where.fd else "",
        )
    host, port = reachable(where.endpoint).host, where.endpoint.port
    key = "ADDRESS" if ipaddress.ip_address(host).version == 4 else "HOST_NAME"
    return _block(f"XCP_ON_{where.protocol.upper()}_IP", f"0x0100 {port}", f"{key} {quoted(host)}")
