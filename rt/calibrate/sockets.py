"""Server sockets, opened with an error that names the address."""

import os
import socket

from rt.calibrate.options import LOOPBACK, Endpoint
from rt.core.errors import InputError


def open_server(host: str, port: int, kind: socket.SocketKind) -> socket.socket:
    """Bound, and listening if it is a stream."""
    server = None
    try:
        # Masters and browsers may try either address for "localhost"; all of them can use this one.
        found = socket.getaddrinfo(LOOPBACK if host == "localhost" else host, port, type=kind)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        server = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM and os.name == "posix":
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind(address)
        if kind == socket.SOCK_STREAM:
            server.listen()
    except (OSError, UnicodeError) as error:
        if server:
            server.close()
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {Endpoint(host, port)}: {cause}") from None
    return server


def bound_to(server: socket.socket) -> Endpoint:
    return Endpoint(*server.getsockname()[:2])


def reachable(endpoint: Endpoint) -> Endpoint:
    """Where a client on this machine finds a server that may listen on every address."""
    host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(endpoint.host, endpoint.host)
    return Endpoint(host, endpoint.port)
