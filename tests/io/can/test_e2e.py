"""AUTOSAR's E2E profiles, against the protocol specification's examples and autosar-e2e."""

import pytest
from crccheck.crc import Crc8Autosar, Crc8GsmA
from e2e import p01, p02, p05, p11

from rt.app.load import load_app
from rt.core.errors import InputError
from rt.io.can.encoder import Encoder
from rt.io.can.frames import pack_frame
from rt.io.can.protection import read_protection

DBC = 'BO_ 9 M: {} E\n SG_ S : 40|16@1+ (1,0) [0|0] "" E\n'
IDS = list(range(1, 17))
P5 = {"protection": "e2e5", "data_id": 0x1234}
P11 = {"protection": "e2e11", "data_id": 0x123}
P22 = {"protection": "e2e22", "data_id": IDS}
NIBBLE = {"data_id_mode": "nibble"}


def sealed(message, count, value=0):
    encoder = Encoder(message, [message.signals["S"]], 0, message.protection)
    return [encoder.encode(0, [value * n])[16 : 16 + message.length] for n in range(count)]


@pytest.fixture
def protected(database):
    def load(keys, length=8):
        message = database(DBC.format(length)).messages["M"]
        message.protection = read_protection(keys, message)
        return message

    return load


@pytest.mark.parametrize(
    ("keys", "headers"),
    [
        (P5, "1cca00 cf8d01"),
        (P5 | {"offset": 64}, "289100 fbd601"),
        (P11, "cc00 9101"),
        (P11 | NIBBLE, "2a10 7711"),
        (P11 | NIBBLE | {"offset": 64}, "7d10 2011"),
        (P22, "0e00 1b01 9802 3103 0d04 1805 9b06 6507 0808 1d09 9e0a 370b 0b0c 1e0d 9d0e cd0f"),
    ],
)
def test_the_published_examples(protected, keys, headers):
    before = bytes(keys.get("offset", 0) // 8)
    wanted = [before + bytes.fromhex(header).ljust(8, b"\0") for header in headers.split()]
    assert sealed(protected(keys, len(wanted[0])), len(wanted)) == wanted


def profile_22(data, offset):
    """autosar-e2e has no profile 22, which is profile 2 with an offset."""
    data[offset] = Crc8Autosar.calc(
        [*data[:offset], *data[offset + 1 :], IDS[data[offset + 1] & 15]]
    )


PEERS = [
    (P5, 256, lambda d, at, **k: p05.e2e_p05_protect(d, 0x1234, offset=at, **k)),
    (P11, 15, lambda d, at, **k: p11.e2e_p11_protect(d, 0x123, offset=at, **k)),
    (
        P11 | NIBBLE,
        15,
        lambda d, at, **k: p11.e2e_p11_protect(
            d, 0x123, data_id_mode=p11.E2E_P11_DATAID_NIBBLE, offset=at, **k
        ),
    ),
    *(
        (
            P11 | {"protection": "e2e1", "data_id_mode": name},
            15,
            lambda d, at, mode=mode, **k: p01.e2e_p01_protect(
                d, 0x123, data_id_mode=mode, offset=at, **k
            ),
        )
        for mode, name in enumerate(["both", "alternating", "low", "nibble"])
    ),
    (P22, 16, lambda d, at, **k: profile_22(d, at)),
]


@pytest.mark.parametrize(("keys", "modulus", "protect"), PEERS)
@pytest.mark.parametrize(("length", "at"), [(8, 0), (8, 2), (64, 61)])
def test_we_seal_as_the_peer_does_and_notice_any_flipped_bit(
    protected, reader, keys, modulus, protect, length, at
):
    message = protected(keys | {"offset": 8 * at}, length)
    decoder, counter_at = reader(message), at + 1 + (modulus == 256)
    for n, ours in enumerate(sealed(message, modulus + 2, 201)):
        theirs = bytearray(length)
        theirs[5:7], theirs[counter_at] = (201 * n).to_bytes(2, "little"), n % modulus
        protect(theirs, at, increment_counter=False)
        assert ours == theirs
        for bit in range(8 * length) if n == 1 else ():
            damaged = (int.from_bytes(ours) ^ 1 << bit).to_bytes(length)
            assert not decoder.read(pack_frame(0, 9, damaged))
        assert decoder.read(pack_frame(0, 9, ours)) == {"S": 201 * n}


def test_profile_22_without_an_offset_passes_the_peers_profile_2(protected):
    assert all(p02.e2e_p02_check(data, bytes(IDS)) for data in sealed(protected(P22), 20, 99))


@pytest.mark.parametrize("keys", [P5, P11, P11 | NIBBLE])
def test_a_frame_sealed_for_another_data_id_is_dropped(protected, reader, keys):
    (other,) = sealed(protected(keys | {"data_id": keys["data_id"] ^ 0x200}), 1)
    assert not reader(protected(keys)).read(pack_frame(0, 9, other))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (P5 | {"offset": 4}, "offset: is in bits"),
        (P5 | {"offset": 48}, "too short"),
        (P5 | {"data_length": 72}, "beyond its 8 bytes"),
        (P5 | {"data_length": 16}, "must lie in the protected bytes"),
        (P5 | NIBBLE, "no data ID modes"),
        (P11 | {"data_id_mode": "low"}, "not a choice"),
        (P11 | NIBBLE | {"data_id_nibble_offset": 8}, "share bits"),
        (P11 | {"checksum": "S"}, "needs 8 bits"),
        ({"protection": "sum", "offset": 8}, "has no offsets"),
    ],
)
def test_mistakes_are_refused(protected, keys, words):
    with pytest.raises(InputError, match=words):
        protected(keys)


def tags(**values):
    return "".join(f"<{k}>{v}</{k}>".replace("_", "-") for k, v in values.items())


def arxml(elements, mappings=""):
    return f"""<AUTOSAR xmlns="http://autosar.org/schema/r4.0"><AR-PACKAGES><AR-PACKAGE>
<SHORT-NAME>P</SHORT-NAME><ELEMENTS>
<CAN-CLUSTER><SHORT-NAME>Bus</SHORT-NAME><CAN-CLUSTER-VARIANTS><CAN-CLUSTER-CONDITIONAL>
 <PHYSICAL-CHANNELS><CAN-PHYSICAL-CHANNEL><SHORT-NAME>C</SHORT-NAME><FRAME-TRIGGERINGS>
  <CAN-FRAME-TRIGGERING><SHORT-NAME>T</SHORT-NAME><IDENTIFIER>9</IDENTIFIER>
   <FRAME-REF DEST="CAN-FRAME">/P/M</FRAME-REF></CAN-FRAME-TRIGGERING>
 </FRAME-TRIGGERINGS></CAN-PHYSICAL-CHANNEL></PHYSICAL-CHANNELS>
</CAN-CLUSTER-CONDITIONAL></CAN-CLUSTER-VARIANTS></CAN-CLUSTER>
<CAN-FRAME><SHORT-NAME>M</SHORT-NAME><FRAME-LENGTH>8</FRAME-LENGTH><PDU-TO-FRAME-MAPPINGS>
 <PDU-TO-FRAME-MAPPING><SHORT-NAME>A</SHORT-NAME><PDU-REF DEST="I-SIGNAL-I-PDU">/P/D</PDU-REF>
 </PDU-TO-FRAME-MAPPING></PDU-TO-FRAME-MAPPINGS></CAN-FRAME>
<I-SIGNAL-I-PDU><SHORT-NAME>D</SHORT-NAME><LENGTH>8</LENGTH><I-SIGNAL-TO-PDU-MAPPINGS>
 <I-SIGNAL-TO-I-PDU-MAPPING><SHORT-NAME>B</SHORT-NAME><START-POSITION>40</START-POSITION>
  <I-SIGNAL-REF DEST="I-SIGNAL">/P/S</I-SIGNAL-REF></I-SIGNAL-TO-I-PDU-MAPPING>{mappings}
</I-SIGNAL-TO-PDU-MAPPINGS><UNUSED-BIT-PATTERN>255</UNUSED-BIT-PATTERN></I-SIGNAL-I-PDU>
<I-SIGNAL><SHORT-NAME>S</SHORT-NAME><LENGTH>16</LENGTH></I-SIGNAL>{elements}
</ELEMENTS></AR-PACKAGE></AR-PACKAGES></AUTOSAR>"""


def protection_set(category, profile="", data_offset=0, times=1):
    one = f"""<END-TO-END-PROTECTION><SHORT-NAME>E{{0}}</SHORT-NAME><END-TO-END-PROFILE>
<CATEGORY>{category}</CATEGORY><DATA-IDS><DATA-ID>0x12{{0}}</DATA-ID></DATA-IDS>{profile}
</END-TO-END-PROFILE><END-TO-END-PROTECTION-I-SIGNAL-I-PDUS><END-TO-END-PROTECTION-I-SIGNAL-I-PDU>
<DATA-OFFSET>{data_offset}</DATA-OFFSET>
<I-SIGNAL-I-PDU-REF DEST="I-SIGNAL-I-PDU">/P/D</I-SIGNAL-I-PDU-REF>
</END-TO-END-PROTECTION-I-SIGNAL-I-PDU></END-TO-END-PROTECTION-I-SIGNAL-I-PDUS>
</END-TO-END-PROTECTION>"""
    return arxml(f"""<END-TO-END-PROTECTION-SET><SHORT-NAME>Set</SHORT-NAME><END-TO-END-PROTECTIONS>
{"".join(one.format(3 + n) for n in range(times))}
</END-TO-END-PROTECTIONS></END-TO-END-PROTECTION-SET>""")


def transformer(profile, ids, description="", start=0):
    props = "END-TO-END-TRANSFORMATION-I-SIGNAL-PROPS"
    return arxml(
        f"""<I-SIGNAL-GROUP><SHORT-NAME>G</SHORT-NAME>
<I-SIGNAL-REFS><I-SIGNAL-REF DEST="I-SIGNAL">/P/S</I-SIGNAL-REF></I-SIGNAL-REFS>
<TRANSFORMATION-I-SIGNAL-PROPSS><{props}><{props}-VARIANTS><{props}-CONDITIONAL>
<TRANSFORMER-REF DEST="TRANSFORMATION-TECHNOLOGY">/P/X</TRANSFORMER-REF>
<DATA-IDS>{"".join(tags(DATA_ID=n) for n in ids)}</DATA-IDS>{tags(DATA_LENGTH=64 - start)}
</{props}-CONDITIONAL></{props}-VARIANTS></{props}></TRANSFORMATION-I-SIGNAL-PROPSS>
</I-SIGNAL-GROUP><TRANSFORMATION-TECHNOLOGY><SHORT-NAME>X</SHORT-NAME><TRANSFORMATION-DESCRIPTIONS>
<END-TO-END-TRANSFORMATION-DESCRIPTION><PROFILE-NAME>{profile}</PROFILE-NAME>{description}
</END-TO-END-TRANSFORMATION-DESCRIPTION></TRANSFORMATION-DESCRIPTIONS></TRANSFORMATION-TECHNOLOGY>""",
        f"""<I-SIGNAL-TO-I-PDU-MAPPING><SHORT-NAME>H</SHORT-NAME>{tags(START_POSITION=start)}
<I-SIGNAL-GROUP-REF DEST="I-SIGNAL-GROUP">/P/G</I-SIGNAL-GROUP-REF></I-SIGNAL-TO-I-PDU-MAPPING>""",
    )


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        (
            transformer("PROFILE_05", [0x1234], tags(OFFSET=16)),
            lambda data: p05.e2e_p05_check(data, 0x1234, offset=2),
        ),
        (
            transformer("Profile5", [7], start=16),
            lambda data: p05.e2e_p05_check(data[2:], 7),
        ),
        (
            transformer("PROFILE_11", [0x123], tags(DATA_ID_MODE="LOWER-12-BIT", CRC_OFFSET=0)),
            lambda data: p11.e2e_p11_check(data, 0x123, data_id_mode=p11.E2E_P11_DATAID_NIBBLE),
        ),
        (transformer("PROFILE_22", IDS), lambda data: p02.e2e_p02_check(data, bytes(IDS))),
        (
            protection_set("PROFILE_01", tags(DATA_ID_MODE=1, CRC_OFFSET=16, COUNTER_OFFSET=24)),
            lambda data: p01.e2e_p01_check(data, 0x123, data_id_mode=1, offset=2),
        ),
        (
            protection_set("PROFILE_01", tags(DATA_ID_MODE=2, DATA_LENGTH=40), data_offset=16),
            lambda data: p01.e2e_p01_check(data[2:7], 0x123, data_id_mode=2),
        ),
    ],
    ids=["5", "5 on a group", "11", "22", "1", "1 on a group"],
)
def test_arxml_gives_the_profile_its_offsets_and_its_mode(database, reader, text, passes):
    loaded = database(text)
    assert not loaded.warnings
    frames = sealed(message := loaded.messages["M"], 20, 2777)
    assert all(passes(bytearray(data)) for data in frames)
    decoder = reader(message)
    assert all(decoder.read(pack_frame(0, 9, data)) for data in frames)
    assert not decoder.read(pack_frame(0, 9, bytes(8)))


def test_profile_1_places_its_fields_anywhere(database):
    places = tags(DATA_ID_MODE=3, CRC_OFFSET=56, COUNTER_OFFSET=4, DATA_ID_NIBBLE_OFFSET=16)
    for n, data in enumerate(sealed(database(protection_set("P01", places)).messages["M"], 15)):
        assert data[:3] == bytes([n << 4 | 15, 0xFF, 0xF1])
        assert data[7] == Crc8GsmA.calc(b"\x23\x00" + data[:7])


@pytest.mark.parametrize("use", ['inputs.s = "M.S"', 'outputs."M.S" = { value = 1, safe = 0 }'])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (transformer("PROFILE_04", [1]), "profile 'PROFILE_04'"),
        (transformer("PROFILE_01_ACME", [1]), "profile 'PROFILE_01_ACME'"),
        (protection_set("PROFILE_01", times=2), "several signal groups"),
    ],
    ids=["4", "a maker's own", "two groups"],
)
def test_an_app_that_uses_a_protection_that_we_lack_is_refused(tmp_path, text, words, use):
    (tmp_path / "m.arxml").write_text(text)
    app = tmp_path / "app.toml"
    app.write_text(head := 'step = "10 ms"\nbus.b.dbc = "m.arxml"\n')
    assert words in load_app(app).warnings[0]
    app.write_text(head + use.replace("outputs", 'messages.M.period = "10 ms"\noutputs'))
    with pytest.raises(InputError, match=words):
        load_app(app)
    app.write_text(f'{app.read_text()}\nmessages.M.protection = "none"')
    assert load_app(app)
