"""The C codec against cantools, on seeded random layouts and on real databases."""

import math
import random

import cantools
import numpy as np
import pytest

from rt.core.errors import InputError
from rt.core.samples import SAMPLE
from rt.io.can.database import load_database
from rt.io.can.encoder import Encoder
from rt.io.can.frames import BRS, ERROR, EXTENDED, FD, FRAME, FRAME_STRUCT, REMOTE, pack_frame


def payload(frame):
    *_, length, data = FRAME_STRUCT.unpack(frame)
    return data[:length]


def random_layouts(rng, count):
    """Messages whose signals lie side by side, in one byte order each."""
    lines, floats = ['VERSION ""'], []
    for number in range(1, count + 1):
        size, big = rng.choice([1, 3, 8, 8, 12, 64]), rng.random() < 0.5
        frame_id = number if number % 2 else number | 0x90000000
        lines.append(f"BO_ {frame_id} M{number}: {size} E")
        place = rng.randrange(4)
        while place < 8 * size:
            length = min(rng.choice([1, 32, 64, rng.randint(2, 63)]), 8 * size - place)
            start = place // 8 * 8 + 7 - place % 8 if big else place
            scale, offset = rng.choice([(1, 0), (0.1, -40), (-0.25, 7), (3e-5, 0)])
            layout = f"{start}|{length}@{int(not big)}{rng.choice('+-')}"
            lines.append(f' SG_ S{place} : {layout} ({scale},{offset}) [0|0] "" E')
            if length in (32, 64) and rng.random() < 0.5:
                floats.append(f"SIG_VALTYPE_ {frame_id} S{place} : {length // 32};")
            place += length + rng.randrange(3)
    return "\n".join(lines + floats) + "\n"


def as_floats(values):
    return {name: None if math.isnan(x) else float(x) for name, x in values.items()}


@pytest.mark.parametrize("seed", range(3))
def test_random_layouts_decode_and_encode_as_in_cantools(seed, database, reader):
    rng = random.Random(seed)
    text = random_layouts(rng, 60)
    ours, peer = database(text), cantools.database.load_string(text, "dbc")
    decoder = reader(*ours.messages.values())
    for message in ours.messages.values():
        theirs = peer.get_message_by_name(message.name)
        # Wider integers do not survive a float64.
        exact = [s for s in message.signals.values() if s.kind == "float" or s.bits.length < 45]
        encoder = Encoder(message, exact)
        for data in [b"\xff" * message.length] + [rng.randbytes(message.length) for _ in range(15)]:
            expected = theirs.decode(data)
            frame = pack_frame(0, message.id, data, EXTENDED * message.extended)
            assert decoder.read(frame) == as_floats(expected)
            values = {s.short_name: expected[s.short_name] for s in exact}
            if all(map(math.isfinite, values.values())):
                zeros = {s.name: s.offset for s in theirs.signals}
                wanted = theirs.encode(zeros | values, strict=False)
                assert payload(encoder.encode(0, list(values.values()))) == wanted


def test_real_databases_decode_as_in_cantools(shared_data, reader):
    rng, compared = random.Random(1), 0
    for path in sorted((shared_data / "dbc").glob("*.dbc")):
        ours = load_database([path])
        assert not ours.warnings
        for theirs in cantools.database.load_file(path, strict=False).messages:
            message = ours.messages[theirs.name]
            decoder = reader(message)
            signals = list(message.signals.values())
            for signal in rng.sample(signals, min(len(signals), 4)):
                # Random bytes, with the multiplexers set so that this signal is present.
                bits = int.from_bytes(rng.randbytes(message.length), "little")
                chosen = int.from_bytes(
                    payload(Encoder(message, [signal]).encode(0, [0])), "little"
                )
                link = signal
                while link := link.multiplexer:
                    bits = bits & ~link.bits.mask | chosen & link.bits.mask
                data = bits.to_bytes(message.length, "little")
                got = decoder.read(pack_frame(0, message.id, data, EXTENDED * message.extended))
                assert signal.short_name in got
                try:
                    expected = as_floats(theirs.decode(data, decode_choices=False))
                except cantools.database.DecodeError:
                    continue  # it refuses unknown multiplexer values and overlapping signals
                missing = {name: None for name in got if message.j1939 and got[name] is None}
                assert got == expected | missing, signal.name
                compared += 1
    assert compared > 600


MULTIPLEXED = """
BO_ 1 M: 4 E
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" E
 SG_ Always : 8|8@1+ (1,0) [0|0] "" E
 SG_ A m1 : 16|8@1+ (1,0) [0|0] "" E
 SG_ Inner m2M : 16|8@1+ (1,0) [0|0] "" E
 SG_ B m7 : 24|8@1+ (1,0) [0|0] "" E
SG_MUL_VAL_ 1 A Page 1-1, 4-6;
SG_MUL_VAL_ 1 Inner Page 2-2;
SG_MUL_VAL_ 1 B Inner 7-7;
"""


def test_multiplexing_cascades_and_counts_unknown_values(database, reader):
    decoder = reader(database(MULTIPLEXED).messages["M"])
    assert decoder.read(pack_frame(0, 1, b"\5\1\7\3")) == {"Page": 5, "Always": 1, "A": 7}
    assert decoder.read(pack_frame(0, 1, b"\2\1\7\3"))["B"] == 3
    assert decoder.read(pack_frame(0, 1, b"\3\1\7\3")) == {"Page": 3, "Always": 1}
    assert decoder.read(pack_frame(0, 1, b"\2\1\6\3")) == {"Page": 2, "Always": 1, "Inner": 6}
    assert decoder.dropped() == {"M: frames with an unknown multiplexer value": 2}


def test_the_encoder_sets_the_multiplexers_or_refuses(database):
    message = database(MULTIPLEXED).messages["M"]
    a, b = message.signals["A"], message.signals["B"]
    assert payload(Encoder(message, [b]).encode(0, [9])) == b"\2\0\7\x09"
    with pytest.raises(InputError, match="another value of the multiplexer Page"):
        Encoder(message, [a, b])


def test_a_short_frame_gives_what_it_holds_and_others_give_nothing(database, reader):
    decoder = reader(database(MULTIPLEXED).messages["M"])
    assert decoder.read(pack_frame(0, 1, b"\1\x09")) == {"Page": 1, "Always": 9}
    for flags, channel in ((REMOTE, 0), (ERROR, 0), (EXTENDED, 0), (0, 1)):
        assert decoder.read(pack_frame(0, 1, b"\1\2\3\4", flags, channel)) == {}
    assert (decoder.matched, decoder.unknown) == (1, 2)
    assert decoder.dropped() == {
        "error frames": 1,
        "remote frames": 1,
        "M: frames too short for some signals": 1,
    }


def test_bulk_decoding_outgrows_its_buffer_and_sorts_by_signal(database, reader):
    decoder = reader(database(MULTIPLEXED).messages["M"])
    frames = np.zeros(20_000, FRAME)
    frames["time"], frames["id"], frames["length"] = np.arange(20_000), 1, 4
    frames["data"][:, 0] = 1
    frames["data"][:, 2] = np.arange(20_000) % 251
    assert np.frombuffer(decoder.decode(frames), SAMPLE)["first"].tolist() == [1, 0, 0] * 20_000
    times, values = decoder.decode_columns(frames[::2])[2]
    assert np.array_equal(times, np.arange(0, 20_000, 2))
    assert np.array_equal(values, times % 251)


LIMITS = """
BO_ 2 M: 22 E
 SG_ Ranged : 0|8@1+ (0.5,0) [10|100] "" E
 SG_ Signed : 8|8@1- (-1,0) [0|0] "" E
 SG_ Wide : 16|64@1+ (1,0) [0|0] "" E
 SG_ WideSigned : 80|64@1- (1,0) [0|0] "" E
 SG_ Single : 144|32@1- (1,0) [0|0] "" E
SIG_VALTYPE_ 2 Single : 1;
"""


def test_encoding_saturates_and_never_wraps(database, reader):
    message = database(LIMITS).messages["M"]
    signals = list(message.signals.values())
    encoder, decoder = Encoder(message, signals), reader(message)
    for value in (1e300, math.inf):
        highest = list(decoder.read(encoder.encode(0, [value] * 5)).values())
        lowest = list(decoder.read(encoder.encode(0, [-value] * 5)).values())
        assert highest == pytest.approx([100, 128, 2**64, 2**63, 3.4028235e38])
        assert lowest == pytest.approx([10, -127, 0, -(2**63), -3.4028235e38])
    assert highest == [signal.high for signal in signals]
    assert encoder.saturated == 20
    _, _, flags, _, length, _ = FRAME_STRUCT.unpack(encoder.encode(0, [0] * 5))
    assert (flags, length) == (FD | BRS, 24)


def test_other_signals_take_their_start_values(database):
    start = 'BA_DEF_ SG_ "GenSigStartValue" INT -9 99;\nBA_ "GenSigStartValue" SG_ 2 Signed -2;\n'
    message = database(LIMITS + start).messages["M"]
    frame = Encoder(message, [message.signals["Ranged"]]).encode(0, [20.2])
    assert payload(frame)[:3] == bytes([40, 0xFE, 0])
