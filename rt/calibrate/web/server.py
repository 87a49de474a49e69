"""The HTTP server, and the rules on who may read and who may write."""

import contextlib
import hmac
import ipaddress
import secrets
import socket
import sys
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, urlsplit

from rt.calibrate.options import DASHBOARD_PORT, Endpoint
from rt.calibrate.sockets import bound_to, open_server, reachable
from rt.calibrate.web import static
from rt.calibrate.web.api import Api, Json
from rt.calibrate.web.wire import Contact, encode
from rt.core.errors import InputError
from rt.core.limits import load_json

MAX_BODY_BYTES = 4 << 20
MAX_CONNECTIONS = 64
_PATIENCE_SECONDS = 10
_JSON = "application/json"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class WebServer(ThreadingHTTPServer):
    """Serves from the moment it is made. Each client has a thread, so none can hold up another."""

    block_on_close = False

    def __init__(self, api: Api, endpoint: Endpoint) -> None:
        super().__init__(("", 0), _Request, bind_and_activate=False)
        self.socket.close()
        self.socket = _listen(endpoint)
        self.endpoint = bound_to(self.socket)
        host, port = reachable(self.endpoint).host, self.socket.getsockname()[1]
        self.contact = Contact(host, port, secrets.token_urlsafe(18), api.run)
        self.names = {"localhost", endpoint.host.lower(), socket.gethostname().lower()}
        self.readers, self.writers = api.readers(), api.writers()
        self.pages = _read_pages() if api.history else {}
        self._connections: list[socket.socket] = []
        self._lock = threading.Lock()
        threading.Thread(target=self.serve_forever, args=[0.05], name="http", daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()
        self._keep_busiest(0)

    def process_request(self, request: Any, client_address: Any) -> None:
        # The idlest connection gives way: idle ones must never lock out the safe-state button.
        self._keep_busiest(MAX_CONNECTIONS - 1)
        self.touch(request)
        super().process_request(request, client_address)

    def touch(self, connection: socket.socket) -> None:
        with self._lock:
            others = (other for other in self._connections if other is not connection)
            self._connections = [*(other for other in others if other.fileno() >= 0), connection]

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)

    def _keep_busiest(self, count: int) -> None:
        with self._lock:
            while len(self._connections) > count:
                with contextlib.suppress(OSError):
                    self._connections.pop(0).shutdown(socket.SHUT_RDWR)


def _listen(endpoint: Endpoint) -> socket.socket:
    if endpoint.port is not None:
        return open_server(endpoint.host, endpoint.port, socket.SOCK_STREAM)
    try:
        return open_server(endpoint.host, DASHBOARD_PORT, socket.SOCK_STREAM)
    except InputError:
        return open_server(endpoint.host, 0, socket.SOCK_STREAM)


def _read_pages() -> dict[str, tuple[str, bytes]]:
    pages = {
        f"/{file.name}": (f"{kind}; charset=utf-8", file.read_bytes())
        for file in files(static).iterdir()
        if (kind := _TYPES.get(file.name.rpartition(".")[2]))
    }
    return pages | {"/": pages["/index.html"]}


class _Request(BaseHTTPRequestHandler):
    server: WebServer
    protocol_version = "HTTP/1.1"
    server_version, sys_version = "crankloop", ""
    timeout = _PATIENCE_SECONDS
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self._answer(self._read)

    def do_POST(self) -> None:
        self._answer(self._write)

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the run's status."""

    def _answer(self, route: Callable[[str, str], tuple[str, bytes]]) -> None:
        self.server.touch(self.connection)
        path, _, query = self.path.partition("?")
        try:
            status, (kind, body) = HTTPStatus.OK, route(path, query)
        except (_RefusedError, InputError) as error:
            status = getattr(error, "status", HTTPStatus.BAD_REQUEST)
            kind, body = _JSON, encode({"error": str(error)})
        self.send_response(status)
        for key, value in _HEADERS.items():
            self.send_header(key, value)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        if status != HTTPStatus.OK:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def _check_host(self) -> None:
        """Refuses a foreign site whose name has been pointed at this machine."""
        try:
            name = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
            if name not in self.server.names:
                ipaddress.ip_address(name)
        except ValueError:
            reason = "this service answers only to its own name or address"
            raise _RefusedError(HTTPStatus.FORBIDDEN, reason) from None

    def _read(self, path: str, query: str) -> tuple[str, bytes]:
        self._check_host()
        if path in self.server.readers:
            return _JSON, encode(self.server.readers[path](parse_qs(query)))
        if path in self.server.pages:
            return self.server.pages[path]
        if path in self.server.writers:
            raise _RefusedError(HTTPStatus.METHOD_NOT_ALLOWED, "a change must be a POST")
        hint = "" if self.server.pages else "; the dashboard needs --dashboard"
        raise _RefusedError(HTTPStatus.NOT_FOUND, f"there is no such page{hint}")

    def _write(self, path: str, _query: str) -> tuple[str, bytes]:
        # Read first: closing on unread bytes resets the connection, and the reason would be lost.
        body = self._body()
        self._check_host()
        origin = self.headers.get("Origin")
        if origin is not None and origin != f"http://{self.headers.get('Host')}":
            raise _RefusedError(HTTPStatus.FORBIDDEN, "a page from another origin may not write")
        given = self.headers.get("Authorization", "").encode("utf-8", "replace")
        if not hmac.compare_digest(given, f"Bearer {self.server.contact.token}".encode()):
            reason = "a change needs the run's token: open the address that the run printed"
            raise _RefusedError(HTTPStatus.FORBIDDEN, reason)
        if path not in self.server.writers:
            raise _RefusedError(HTTPStatus.NOT_FOUND, "there is no such command")
        is_script = self.headers.get("User-Agent") == "script"
        client = "the dashboard" if origin else "a script" if is_script else "crankloop cal"
        return _JSON, encode(self.server.writers[path](_parse(body), client))

    def _body(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not (length.isascii() and length.isdigit()):
            raise _RefusedError(HTTPStatus.LENGTH_REQUIRED, "the request needs a Content-Length")
        if len(length) > 10 or int(length) > MAX_BODY_BYTES:
            raise _RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the request is too large")
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise InputError("the request was cut short")
        return body


def _parse(body: bytes) -> Json:
    try:
        given = load_json(body or b"{}")
    except ValueError:
        given = None
    if not isinstance(given, dict):
        raise InputError("the request's body must be a JSON object")
    return given
