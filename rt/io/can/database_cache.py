"""Keeps the messages of a database that was read, since cantools needs seconds for a large one.

An entry is named after the digest of the database's text and of the code that read it, so none
goes stale. It is JSON under a digest of its own, in a folder that only the user can write to.
Whatever is wrong with an entry or with the folder, the database is simply read again.
"""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rt.core.user_cache import cache_folder
from rt.io.can.messages import Bits, Message, Signal
from rt.io.can.protection import read_protection

MAX_ENTRIES = 200
MAX_BYTES = 256 << 20  # of all entries together
_DIGEST_BYTES = 64


@cache
def _code_digest() -> bytes:
    """Of this package's source, and of the name, size and date of each of cantools' files."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    spec = find_spec("cantools")
    for path in sorted(Path(spec.origin if spec and spec.origin else "").parent.rglob("*.py")):
        status = path.stat()
        digest.update(f"{path} {status.st_size} {status.st_mtime_ns}".encode())
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    """On Windows the user's own profile is private, and these bits say nothing."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


class CacheEntry:
    """The place for what `text` gives when it is read in the way that `variant` names."""

    def __init__(self, text: str, variant: str) -> None:
        self._path: Path | None = None
        with suppress(OSError, RuntimeError):  # there may be no home folder
            folder = cache_folder() / "databases"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder.stat()):
                content = _code_digest() + f"{variant}\0{text}".encode(errors="replace")
                self._path = folder / f"{hashlib.sha256(content).hexdigest()}.json"

    def _seal(self, content: bytes) -> bytes:
        assert self._path
        return hashlib.sha256(self._path.name.encode() + content).hexdigest().encode()

    def load(self) -> tuple[list[Message], list[str]] | None:
        """The messages and the warnings, or None."""
        if not self._path:
            return None
        try:
            status = self._path.lstat()
            if not (self._path.is_file() and _is_private(status)) or status.st_size > MAX_BYTES:
                return None
            with self._path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                seal, content = file.read(_DIGEST_BYTES), file.read(MAX_BYTES)
            if seal != self._seal(content):
                return None
            messages, warnings = json.loads(content)
            with suppress(OSError):
                os.utime(self._path)
            return [_message(fields) for fields in messages], warnings
        except (OSError, ValueError, TypeError, LookupError, AttributeError, RecursionError):
            return None

    def store(self, messages: list[Message], warnings: list[str]) -> None:
        if not self._path:
            return
        with suppress(OSError, TypeError):
            content = json.dumps([list(map(_fields, messages)), warnings]).encode()
            handle, draft = tempfile.mkstemp(".part", dir=self._path.parent)
            with os.fdopen(handle, "wb") as file:
                file.write(self._seal(content) + content)
            Path(draft).replace(self._path)
            _prune(self._path.parent)


def _prune(folder: Path) -> None:
    """Removes the entries that were used longest ago."""
    files = [(path.stat(), path) for path in folder.iterdir() if path.suffix in (".json", ".part")]
    total = 0
    for count, (status, path) in enumerate(sorted(files, key=lambda x: -x[0].st_mtime), 1):
        total += status.st_size
        if count > MAX_ENTRIES or total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _fields(message: Message) -> dict[str, Any]:
    signals = [
        vars(signal)
        | {
            "message": None,
            "named_values": list(signal.named_values.items()),
            "multiplexer": signal.multiplexer and signal.multiplexer.short_name,
            "multiplexer_values": sorted(signal.multiplexer_values),
        }
        for signal in message.signals.values()
    ]
    return vars(message) | {"signals": signals, "protection": bool(message.protection)}


def _message(fields: dict[str, Any]) -> Message:
    bare: dict[str, Any] = fields | {"signals": {}, "protection": None}
    message = Message(**bare)
    for own in fields["signals"]:
        own["message"], own["bits"] = message, Bits(*own["bits"])
        own["declared_range"] = own["declared_range"] and tuple(own["declared_range"])
        own["named_values"] = dict(own["named_values"])
        own["multiplexer_values"] = frozenset(own["multiplexer_values"])
        message.signals[own["short_name"]] = Signal(**own)
    for own in fields["signals"]:
        if name := own["multiplexer"]:
            message.signals[own["short_name"]].multiplexer = message.signals[name]
    if fields["protection"]:
        message.protection = read_protection({}, message)
    return message
