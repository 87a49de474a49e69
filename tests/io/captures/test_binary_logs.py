import gzip
import struct
import zlib

import numpy as np
import pytest
from asammdf import MDF

from rt.core.errors import InputError
from rt.io.can.frames import EXTENDED, FD
from rt.io.captures import mdf_capture, open_source
from rt.io.captures.source import TableSource
from tests.io.captures.reading import (
    START,
    essence,
    essence_of_ours,
    mixed_messages,
    read,
    write_with_python_can,
)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "csv", "mf4"])
def test_what_python_can_writes_comes_back(tmp_path, suffix, zipped):
    messages = mixed_messages(300)
    content = write_with_python_can(tmp_path / f"a.{suffix}", messages).read_bytes()
    source, frames = read(tmp_path / "misnamed.txt", gzip.compress(content) if zipped else content)
    assert list(map(essence_of_ours, frames)) == list(map(essence, messages))
    seconds = [(frame[0] - frames[0][0]) / 1e9 for frame in frames]
    np.testing.assert_allclose(seconds, np.arange(300) / 1000, atol=2e-6)
    assert len(source.channels) == (1 if suffix == "csv" else 2)
    assert not source.dropped and not source.warnings


@pytest.fixture(scope="module")
def blf(tmp_path_factory):
    messages = mixed_messages(7000)
    path = write_with_python_can(tmp_path_factory.mktemp("blf") / "a.blf", messages)
    return path.read_bytes(), list(map(essence, messages))


def test_a_cut_blf_gives_its_start_and_a_warning(tmp_path, blf):
    content, expected = blf
    between_containers = content.index(b"LOBJ", 200)
    for size in (between_containers, between_containers + 9, len(content) // 2, len(content) - 99):
        source, frames = read(tmp_path / "a", content[:size])
        assert len(frames) > 0.9 * len(expected) * size / len(content) - 200
        assert list(map(essence_of_ours, frames)) == expected[: len(frames)]
        assert "is cut" in source.warnings[0]


def test_a_damaged_container_costs_only_its_own_frames(tmp_path, blf):
    content, expected = blf
    source, frames = read(tmp_path / "a", content[:300] + bytes(50) + content[350:])
    assert len(frames) > 4000 and source.dropped == {"damaged containers": 1}
    assert list(map(essence_of_ours, frames)) == expected[-len(frames) :]


def blf_object(kind, body, stamp=0, flags=2):
    return (
        struct.pack("<4sHHIIIHHq", b"LOBJ", 32, 1, 32 + len(body), kind, flags, 0, 0, stamp) + body
    )


def test_blf_stamps_are_signed_and_other_objects_are_counted(tmp_path, blf):
    body = struct.pack("<HBBI8s", 1, 0, 13, 0x100, b"12345678")
    objects = blf_object(1, body, 5, 1) + blf_object(4, bytes(28)) + blf_object(1, body, -7)
    head = blf[0][:16] + struct.pack("<Q", 144 + len(objects)) + blf[0][24:144]
    source, frames = read(tmp_path / "a", head + objects)
    assert frames == [(time, 0x100, 0, "1", b"12345678") for time in (-7, 50_000)]
    assert source.start_time == START * 10**9
    assert source.dropped == {"events that are not CAN frames": 1}


@pytest.mark.parametrize("claimed", [100, 65 << 20])
def test_a_container_past_the_limit_is_refused_whatever_it_claims(tmp_path, blf, claimed):
    packed = zlib.compress(bytes(65 << 20), 1)
    container = struct.pack("<4sHHIIH6xI4x", b"LOBJ", 16, 1, 32 + len(packed), 10, 2, claimed)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read(tmp_path / "a", blf[0][:144] + container + packed)


def logger_file(payloads):
    """An unfinalised, unsorted MDF4 file with its data bytes apart, as CANedge loggers write."""
    file = bytearray(
        struct.pack("<8s8s8s4xH30xHH", b"UnFinMF ", b"4.11    ", b"test", 411, 0x25, 0)
    )
    file += bytes(104)

    def block(kind, links, data):
        data += bytes(-len(data) % 8)
        size, place = 24 + 8 * len(links) + len(data), len(file)
        file.extend(
            struct.pack(f"<4s4xQQ{len(links)}Q", b"##" + kind, size, len(links), *links) + data
        )
        return place

    def channel(name, following, layout, inner=0, conversion=0, data=0):
        links = [
            following,
            inner,
            block(b"TX", [], name.encode() + b"\0"),
            0,
            conversion,
            data,
            0,
            0,
        ]
        return block(b"CN", links, struct.pack("<BBBBII60x", *layout))

    pool = block(b"CG", [0] * 6, struct.pack("<QQH6xII", 2, 0, 1, 0, 0))
    inner = channel("CAN_DataFrame.DataBytes", 0, (1, 0, 10, 0, 13, 64), data=pool)
    fields = {"DataLength": (1, 12, 7), "ID": (3, 8, 29), "IDE": (0, 8, 1), "BusChannel": (1, 8, 2)}
    for name, place in fields.items():
        inner = channel(f"CAN_DataFrame.{name}", inner, (0, 0, 0, *place))
    frame = channel("CAN_DataFrame", 0, (0, 0, 10, 0, 8, 104), inner)
    to_seconds = block(b"CC", [0] * 4, struct.pack("<BBHHH4d", 1, 0, 0, 0, 2, 0, 0, 0, 1e-6))
    time = channel("Timestamp", frame, (2, 1, 0, 0, 0, 64), conversion=to_seconds)
    group = block(b"CG", [pool, time, 0, 0, 0, 0], struct.pack("<QQHH4xII", 1, 0, 6, 46, 21, 0))
    data_group = block(b"DG", [0, group, len(file) + 64, 0], b"\1")
    file[64:168] = struct.pack(
        "<4s4xQQ6QQ24x", b"##HD", 104, 6, data_group, *[0] * 5, START * 10**9
    )
    block(b"DT", [], b"")
    offset = 0
    for n, data in enumerate(payloads):
        file += struct.pack("<BQIBQ", 1, 50 * n, n << 3 | 2 << 1 | 1, len(data) << 1, offset)
        file += struct.pack("<BI", 2, len(data)) + data
        offset += 4 + len(data)
    return bytes(file)


PAYLOADS = [bytes([n % 251]) * (8, 3, 0, 64)[n % 4] for n in range(2000)]
LOGGED = [
    (50_000 * n, n, EXTENDED | (FD if len(data) > 8 else 0), "2", data)
    for n, data in enumerate(PAYLOADS)
]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(mdf_capture, "READ_BYTES", 1)


@pytest.mark.parametrize("tail", [b"", bytes(500)])
def test_an_unfinalised_logger_file_is_read_and_left_as_it_was(tmp_path, small_pieces, tail):
    source, frames = read(tmp_path / "a", logger_file(PAYLOADS) + tail)
    assert frames == LOGGED and source.start_time == START * 10**9 and not source.warnings
    assert (tmp_path / "a").read_bytes() == logger_file(PAYLOADS) + tail


@pytest.mark.parametrize("compression", [0, 1, 2])
def test_the_same_file_sorted_by_asammdf_gives_the_same(tmp_path, small_pieces, compression):
    (tmp_path / "a.mf4").write_bytes(logger_file(PAYLOADS))
    with MDF(tmp_path / "a.mf4") as mdf:
        mdf.configure(write_fragment_size=5000)
        mdf.save(tmp_path / "b.mf4", compression=compression)
    source, frames = read(tmp_path / "b.mf4")
    assert frames == LOGGED and not source.warnings


def test_a_cut_logger_file_gives_its_whole_frames(tmp_path):
    for lost in (1, 64, 69, 70, 90):
        source, frames = read(tmp_path / "a", logger_file(PAYLOADS[:8])[:-lost])
        assert frames == LOGGED[:7] and "is cut" in source.warnings[0]


def test_an_mdf_file_cut_before_its_description_says_so(tmp_path):
    content = write_with_python_can(tmp_path / "a.mf4", mixed_messages(20)).read_bytes()
    with pytest.raises(InputError, match="is cut"):
        read(tmp_path / "a", content[: len(content) // 2])


@pytest.mark.parametrize("kind", ["blf", "mf4", "logger"])
def test_random_damage_gives_frames_or_one_sentence(tmp_path, kind):
    if kind == "logger":
        content = logger_file(PAYLOADS[:12])
    else:
        content = write_with_python_can(tmp_path / f"a.{kind}", mixed_messages(30)).read_bytes()
    random, refused = np.random.default_rng(2), 0
    for _ in range(150):
        damaged = np.frombuffer(content, np.uint8).copy()
        places = random.integers(8, len(damaged), random.integers(1, 3 + len(damaged) // 300))
        damaged[places] = random.choice([0, 1, 8, 0x7F, 0xFF], len(places))
        (path := tmp_path / "a").write_bytes(damaged.tobytes())
        try:
            if isinstance(open_source(path), TableSource):
                continue  # without the name of its frames' channel, an MDF file is a table
            times = [frame[0] for frame in read(path)[1]]
            assert times == sorted(times)
        except InputError as error:
            refused += 1
            assert str(error).startswith(f"{tmp_path / 'a'}: ") and "\n" not in str(error)
    assert refused < 150
