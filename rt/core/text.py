"""Text as users' editors save it: with a byte-order mark, in UTF-16 or 32, or in a code page."""

import codecs
import re
from pathlib import Path

from rt.core.errors import InputError

MAX_TEXT_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_HIGH_RUN = re.compile(rb"[A-Za-z]?(?:[\x80-\xff]+[^\n\x80-\xff]?)+")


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


def guess_encoding(data: bytes) -> str:
    """UTF-8 for Western text, or the code page of a Chinese, Japanese, Korean or Russian Windows.

    General detectors need sentences, and a file may have no more than one degree sign. So this
    asks whether nearly all its bytes above ASCII make a code page's everyday characters.
    """
    if data.isascii():
        return "utf-8"
    sample = b" ".join(_HIGH_RUN.findall(data[: 16 << 20])[:5000])[: 1 << 16]
    high = len(sample.translate(None, bytes(range(128))))

    def share(pattern: bytes) -> float:
        runs = b"".join(re.findall(pattern, sample))
        return len(runs.translate(None, bytes(range(128)))) / max(high, 1)

    if not high or share(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2,3}") > 0.9:
        return "utf-8"
    if share(rb"(?:[\xa1-\xa9\xb0-\xd7][\xa1-\xfe]){2,}|[\xa1-\xa3\xa6][\xa1-\xfe]") >= 0.75 or (
        b"\xa1\xe6" in sample and share(rb"[\xa1-\xd7][\xa1-\xfe]") >= 0.9
    ):
        # Hangul fills the first two thirds of the rows that Chinese does, and has its own ℃.
        syllables = re.findall(rb"([\xa1-\xfe])[\xa1-\xfe]", sample)
        leads = {lead for lead in syllables if lead >= b"\xb0"}
        korean = b"\xa1\xc9" in sample or (len(leads) > 7 and max(leads) <= b"\xc8")
        return "cp949" if korean and b"\xa1\xe6" not in sample else "gb18030"
    kana_or_kanji = rb"[\x81-\x84\x87-\x9f\xe0-\xea][\x40-\xfc]"
    pairs = rb"(?:[\x81-\x84\x87-\x98][\x40-\xfc]){2,}|\x81[\x40-\xfc]"
    if re.search(pairs, sample) and share(kana_or_kanji + rb"|[\xa6-\xdf]{2,}") >= 0.9:
        return "cp932"
    return "cp1251" if share(rb"(?<![A-Za-z])[\xa8\xb8\xc0-\xff]{3,}") >= 0.7 else "utf-8"


def decode_narrow(data: bytes, encoding: str = "utf-8") -> str:
    """In UTF-8, any byte that is not UTF-8 is taken as cp1252."""
    if encoding != "utf-8":
        return data.decode(encoding, "replace")
    return data.decode("utf-8", "crankloop.cp1252")


def read_text(path: Path | str, limit: int = MAX_TEXT_BYTES, *, code_pages: bool = False) -> str:
    """The whole file, with every line ending in a line feed. Errors name the file.

    With `code_pages`, text that is not Unicode may be in another code page than cp1252.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB")
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        text = decode_narrow(data, guess_encoding(data) if code_pages else "utf-8")
    # DOS tools end a file with Ctrl-Z, and some loggers pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
