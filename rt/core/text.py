"""Text as users' editors save it: with a byte-order mark, in UTF-16 or 32, or in cp1252."""

import codecs
from pathlib import Path

from rt.core.errors import InputError

MAX_TEXT_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Byte by byte, since files that several tools have edited hold both encodings.
codecs.register_error("crankloop.cp1252", _as_cp1252)


def wide_encoding(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 that a text starting with `head` is in, or None if it is in neither."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = min(len(head), 512) // 2
    even, odd = head[0 : 2 * pairs : 2].count(0), head[1 : 2 * pairs : 2].count(0)
    if odd > 0.7 * pairs and even < 0.1 * pairs:
        return "utf-16-le"
    if even > 0.7 * pairs and odd < 0.1 * pairs:
        return "utf-16-be"
    return None


def decode_narrow(data: bytes) -> str:
    """UTF-8, with any byte that is not UTF-8 taken as cp1252."""
    return data.decode("utf-8", "crankloop.cp1252")


def read_text(path: Path | str, limit: int = MAX_TEXT_BYTES) -> str:
    """The whole file, with every line ending in a line feed. Errors name the file."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB")
    encoding = wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else decode_narrow(data)
    # DOS tools end a file with Ctrl-Z, and some loggers pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
