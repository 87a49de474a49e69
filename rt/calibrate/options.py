"""Which services a live run offers, and where. Light enough for the command line to import."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from rt.core.errors import InputError, located, suggest

LOOPBACK = "127.0.0.1"
XCP_PORT = 5555
DASHBOARD_PORT = 8750
_HIGHEST_STANDARD_ID = 0x7FF
_HIGHEST_EXTENDED_ID = 0x1FFFFFFF
_XCP_FORMS = "tcp://HOST:PORT, udp://HOST:PORT or can://BUS?command=ID&response=ID"


@dataclass(frozen=True)
class Endpoint:
    """A port of 0 lets the system choose; None is the usual port."""

    host: str = LOOPBACK
    port: int | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port is None else f"{host}:{self.port}"


@dataclass(frozen=True)
class XcpOnEthernet:
    protocol: str
    endpoint: Endpoint

    def __str__(self) -> str:
        return f"{self.protocol}://{self.endpoint}"


@dataclass(frozen=True)
class XcpOnCan:
    """`load` is the share of the bus that measurement may take."""

    bus: str
    command_id: int
    response_id: int
    extended: bool = False
    fd: bool = False
    load: float = 0.3

    def __str__(self) -> str:
        return f"can://{self.bus}?command={self.command_id:#x}&response={self.response_id:#x}"


@dataclass(frozen=True)
class ServiceOptions:
    xcp: XcpOnEthernet | XcpOnCan | None = None
    xcp_write: bool = False
    dashboard: Endpoint | None = None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_endpoint(text: str) -> Endpoint:
    """HOST:PORT, of which either may be missing. A missing host is loopback."""
    try:
        parts = urlsplit(f"//:{text}" if text.isdigit() else f"//{text}")
        if not (parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc):
            return Endpoint(parts.hostname or LOOPBACK, parts.port)
    except ValueError:
        pass
    raise InputError(f"'{text}' is not HOST:PORT with a port from 0 to 65535")


def parse_xcp(text: str) -> XcpOnEthernet | XcpOnCan:
    scheme, _, rest = text.strip().partition("://")
    with located("--xcp"):
        if scheme.lower() in ("tcp", "udp"):
            return XcpOnEthernet(scheme.lower(), parse_endpoint(rest))
        if scheme.lower() == "can":
            return _parse_can(rest)
        raise InputError(f"'{text}' is not of the form {_XCP_FORMS}")


def _parse_can(text: str) -> XcpOnCan:
    bus, _, query = text.partition("?")
    given = dict(parse_qsl(query.replace(",", "&"), keep_blank_values=True))
    known = ("command", "response", "extended", "fd", "load")
    for key in given.keys() - set(known):
        raise InputError(f"'{key}' is not a setting of XCP on CAN{suggest(key, known)}")
    command, response = _identifier(given, "command"), _identifier(given, "response")
    if command == response:
        raise InputError("the command and the response need different identifiers")
    extended = _flag(given, "extended") or max(command, response) > _HIGHEST_STANDARD_ID
    load = given.get("load", "30").removesuffix("%")
    if not (load.isdecimal() and 1 <= int(load) <= 90):
        raise InputError(f"load must be a percentage from 1 to 90, not '{load}'")
    return XcpOnCan(bus, command, response, extended, _flag(given, "fd"), int(load) / 100)


def _identifier(given: dict[str, str], key: str) -> int:
    # There is no default: any identifier that we chose might mean something to the engine.
    if key not in given:
        raise InputError("XCP on CAN needs both identifiers: can://BUS?command=ID&response=ID")
    try:
        number = int(given[key], 0)
    except ValueError:
        number = -1
    if not 0 <= number <= _HIGHEST_EXTENDED_ID:
        raise InputError(f"{key} must be a CAN identifier such as 0x7F0, not '{given[key]}'")
    return number


def _flag(given: dict[str, str], key: str) -> bool:
    word = given.get(key, "0").lower()
    if word not in ("", "1", "true", "0", "false"):
        raise InputError(f"{key} must be 1 or 0, not '{word}'")
    return word in ("", "1", "true")
