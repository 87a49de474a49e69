from functools import reduce
from operator import xor

import pytest
from cantools.autosar.end_to_end import compute_profile2_crc
from crccheck.crc import Crc8GsmA

from rt.core.errors import InputError
from rt.io.can.encoder import Encoder
from rt.io.can.frames import pack_frame
from rt.io.can.protection import read_protection

DBC = """
BO_ 5 M: 8 E
 SG_ Crc : 0|8@1+ (1,0) [0|0] "" E
 SG_ Count : 8|4@1+ (1,0) [0|0] "" E
 SG_ Value : 16|16@1+ (1,0) [0|0] "" E
 SG_ Last : 56|8@1+ (1,0) [0|0] "" E
"""
KINDS = [
    {"protection": "e2e1", "data_id": 0x123},
    {"protection": "e2e2", "data_id": list(range(1, 17))},
    {"protection": "xor", "counter": "Count", "checksum": "Last"},
    {"protection": "sum", "counter": "Count", "checksum": "Last"},
]


@pytest.fixture
def message(database):
    return database(DBC).messages["M"]


def encoder_for(message, table):
    message.protection = read_protection(table, message)
    return Encoder(message, [message.signals["Value"]], 0, message.protection)


def payloads(message, table):
    encoder = encoder_for(message, table)
    return [encoder.encode(0, [1000 * n])[16:24] for n in range(34)]


@pytest.mark.parametrize(
    ("mode", "prefixes"),
    [
        ("both", [b"\x23\x01"] * 2),
        ("alternating", [b"\x23", b"\x01"]),
        ("low", [b"\x23"] * 2),
        ("nibble", [b"\x23\x00"] * 2),
    ],
)
def test_profile_1_agrees_with_crccheck(message, mode, prefixes):
    """Profile 1 is polynomial 0x1D with no start value or inversion, catalogued as GSM-A."""
    for n, data in enumerate(payloads(message, KINDS[0] | {"data_id_mode": mode})):
        assert data[1] == n % 15 + 0x10 * (mode == "nibble")
        assert data[0] == Crc8GsmA.calc(prefixes[n % 15 % 2] + data[1:])


def test_profile_1_gives_the_known_checksums_of_an_empty_frame(message):
    encoder = encoder_for(message, KINDS[0])
    assert [encoder.encode(0, [0])[16:18] for _ in range(2)] == [b"\xcc\x00", b"\x91\x01"]


def test_profile_2_agrees_with_cantools(message):
    for n, data in enumerate(payloads(message, KINDS[1])):
        assert (data[0], data[1]) == (compute_profile2_crc(data, n % 16 + 1), n % 16)


def test_plain_checksums_cover_the_other_bytes(message):
    assert all(data[7] == reduce(xor, data[:7]) for data in payloads(message, KINDS[2]))
    assert all(data[7] == sum(data[:7]) % 256 for data in payloads(message, KINDS[3]))


@pytest.mark.parametrize("table", KINDS, ids=lambda table: table["protection"])
def test_the_receiver_drops_damaged_repeated_and_leaping_frames(message, reader, table):
    sent = payloads(message, table)
    decoder = reader(message)

    def accepts(data):
        return bool(decoder.read(pack_frame(0, 5, data)))

    assert all(accepts(data) for data in sent[:20])
    for bit in range(64):
        assert not accepts((int.from_bytes(sent[20]) ^ 1 << bit).to_bytes(8))
    assert not accepts(sent[20][:7])
    assert [accepts(sent[n]) for n in (20, 20, 23, 30, 31)] == [True, False, True, False, True]
    assert sorted(decoder.dropped().values()) == [1, 1, 1, 2, 64]


def accepted(message, reader, counters, changing=False, **table):
    message.protection = read_protection({"counter": "Count"} | table, message)
    decoder = reader(message)
    frames = (bytes([0, n % 16, k * changing % 256, *bytes(5)]) for k, n in enumerate(counters))
    return [bool(decoder.read(pack_frame(0, 5, data))) for data in frames]


@pytest.mark.parametrize("stale", range(2, 14))
@pytest.mark.parametrize("first", [0, 9, 15])
def test_a_sender_that_goes_round_stale_frames_is_dropped_until_it_moves_on(
    message, reader, stale, first
):
    loop, after = [*range(first, first + stale)], range(first + stale, first + 60)
    passed = accepted(message, reader, [*loop * 9, *after])
    assert not any(passed[2 * stale : 9 * stale]) and all(passed[9 * stale :])


def test_a_round_of_stale_frames_with_several_jumps_is_dropped_too(message, reader):
    assert not any(accepted(message, reader, [0, 1, 6, 7, 11, 12] * 9)[12:])


def test_fresh_frames_in_sequence_pass_however_many_are_lost_around_them(message, reader):
    passed = accepted(message, reader, [0, 1, 2] * 9, changing=True)
    assert passed == [True] * 3 + [False, True, True] * 8


def test_two_frames_never_alternate_their_way_through_however_far_a_jump_may_be(message, reader):
    assert accepted(message, reader, [3, 11] * 4, max_jump=15) == [True] * 2 + [False] * 6


@pytest.mark.parametrize("lost", range(3, 14))
def test_each_dropout_of_a_healthy_sender_costs_one_frame(message, reader, lost):
    counters = [n + burst * (20 + lost) for burst in range(5) for n in range(20)]
    assert accepted(message, reader, counters) == [True] * 20 + ([False] + [True] * 19) * 4


def test_a_second_encoder_takes_over_without_a_break(message, reader):
    first, second = encoder_for(message, KINDS[0]), encoder_for(message, KINDS[0])
    safe = second.encode(0, [7])
    frames = [first.encode(0, [1]) for _ in range(14)]
    second.follow(frames[-1])
    frames += [second.reseal(safe), second.reseal(safe)]
    decoder = reader(message)
    assert [decoder.read(frame)["Count"] for frame in frames] == [*range(15), 0]


def test_the_database_gives_defaults_that_the_app_can_change(database):
    attributes = {"E2EProfile": "e2e1", "E2EDataId": "0x123", "E2ECounterSignal": "Count"}
    text = "".join(
        f'BA_DEF_ BO_ "{name}" STRING;\nBA_ "{name}" BO_ 5 "{value}";\n'
        for name, value in attributes.items()
    )
    message = database(DBC + text).messages["M"]
    assert message.protection.data_ids[0] == (0x23, 0x01)
    assert read_protection({"max_jump": 1}, message).max_jump == 1
    assert read_protection({"protection": "none"}, message) is None


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"protection": "e2e3"}, "did you mean"),
        ({"protection": "e2e1"}, "data_id: protection 'e2e1' needs it"),
        ({"protection": "e2e2", "data_id": [1, 2]}, "list of 16"),
        ({"protection": "xor", "checksum": "Value"}, "not one whole byte"),
        ({"protection": "xor", "checksum": "Crc", "counter": "Crc"}, "share bits"),
        ({"checksum": "Crc"}, "'protection' is missing"),
        ({"counter": "Cuont"}, "did you mean 'Count'"),
        ({"counter": "Count", "max_jump": 16}, "from 1 to 15"),
        ({"couter": "Count"}, "did you mean 'counter'"),
    ],
)
def test_mistakes_name_their_key(message, table, words):
    with pytest.raises(InputError, match=words):
        read_protection(table, message)
