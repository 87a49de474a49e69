"""A file's bytes and lines, whether or not it is gzipped, and whatever its encoding."""

import codecs
import gzip
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from rt.core.errors import InputError
from rt.core.text import wide_encoding
from rt.io.captures.source import Source

MAX_LINE_BYTES = 1 << 20
MAX_BLOCK_BYTES = 64 << 20  # of a BLF container or an MDF4 data block, once decompressed
READ_BYTES = 1 << 20
HEAD_BYTES = 256 << 10
GZIP_MARK = b"\x1f\x8b"


def read_blocks(source: Source, size: int = READ_BYTES) -> Generator[bytes, None, None]:
    """The content in pieces. Keeps the source's progress, and warns it of a damaged archive."""
    with source.path.open("rb") as file:
        total = max(source.path.stat().st_size, 1)
        zipped = file.read(2) == GZIP_MARK
        file.seek(0)
        archive = gzip.GzipFile(fileobj=file) if zipped else None
        while block := _inflate(source, archive, size) if archive else file.read(size):
            source.progress = min(file.tell() / total, 1.0)
            yield block
            if archive and archive.closed:
                return


def _inflate(source: Source, archive: gzip.GzipFile, size: int) -> bytes:
    # Piece by piece, since a read that fails loses what it had gathered.
    block = bytearray()
    try:
        while len(block) < size and (piece := archive.read1(size - len(block))):
            block += piece
    except EOFError:
        source.warn("the file is cut: its gzip stream ends early")
        archive.close()
    except (gzip.BadGzipFile, zlib.error) as error:
        if not str(error).startswith("Not a gzipped file"):
            raise source.refuse(f"the gzip stream is damaged ({error})") from None
        source.warn("what follows the end of the gzip stream was ignored")
        archive.close()
    return bytes(block)


def _narrow_blocks(source: Source, size: int) -> Iterator[bytes]:
    decoder = None
    for number, block in enumerate(read_blocks(source, size)):
        if number == 0 and (encoding := wide_encoding(block)):
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        if decoder:
            block = decoder.decode(block).encode()
        while number == 0 and block.startswith(codecs.BOM_UTF8):
            block = block[len(codecs.BOM_UTF8) :]
        yield block


def read_lines(source: Source, size: int = READ_BYTES) -> Generator[bytes, None, None]:
    """Pieces that each end with a line feed; last, on its own, a line that has no end."""
    rest, old_mac, begun = b"", None, False
    for block in _narrow_blocks(source, size):
        if old_mac is None:
            start = block[: 1 << 16].rstrip(b"\r\n\0\x1a") or block  # an editor may end it its way
            old_mac = start.count(b"\r") > 4 * start.count(b"\n")
            old_mac |= b"\n" not in block[: 1 << 16] and b"\r" in block
        if old_mac:
            block = block.replace(b"\r", b"\n")
        first, last = block.find(b"\n"), block.rfind(b"\n") + 1
        if begun and len(rest) + (first if last else len(block)) > MAX_LINE_BYTES:
            # A logger that loses power leaves the rest of its file as zeros.
            rest, block = rest.rstrip(b"\0"), block.strip(b"\0")
            first, last = block.find(b"\n"), block.rfind(b"\n") + 1
        if len(rest) + (first if last else len(block)) > MAX_LINE_BYTES:
            raise source.refuse(f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
        if last:
            yield b"".join((rest, memoryview(block)[:last]))
            rest, begun = block[last:], True
        else:
            rest += block
    if rest := rest.rstrip(b"\0\x1a"):
        yield rest + b"\n" if rest.endswith(b"\r") else rest


def read_head(path: Path) -> bytes:
    """The first bytes of the content."""
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise InputError(f"{path}: this is {kind}, not a file")
    try:
        for block in read_blocks(Source(path), HEAD_BYTES):
            return block
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    return b""


def read_first_lines(path: Path, lines: int = 200) -> bytes:
    """The first whole lines of a text: at least so many, unless they are very long."""
    head = b""
    with closing(read_lines(Source(path), HEAD_BYTES)) as blocks:
        for block in blocks:
            head += block
            enough = len(head) > HEAD_BYTES // 2 and head.count(b"\n") >= lines
            if enough or len(head) > 8 * MAX_LINE_BYTES:
                break
    return head


def block_too_large(size: int | None) -> str:
    claim = f"of {size / 2**20:,.0f} MiB " if size else ""
    return f"a block {claim}is larger than the limit of {MAX_BLOCK_BYTES >> 20} MiB, decompressed"


class Cursor:
    """Reads forwards through content that comes in blocks."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._data = b""
        self._at = 0
        self.total = 0

    def peek(self, size: int) -> bytes:
        if len(self._data) - self._at < size:
            parts = [self._data[self._at :]]
            while sum(map(len, parts)) < size and (block := next(self._blocks, b"")):
                parts.append(block)
                self.total += len(block)
            self._data, self._at = b"".join(parts), 0
        return self._data[self._at : self._at + size]

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self._at += len(data)
        return data
