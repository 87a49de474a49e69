"""J1939's torque and speed control: its destination, its counter and its checksum."""

import pytest

from rt.app.load import load_app
from rt.core.errors import InputError
from rt.io.can.frames import EXTENDED, FRAME_STRUCT, pack_frame
from rt.live.setup import check_for_live
from rt.run.controller import Controller

DBC = """BO_ {} TSC1: 8 E
 SG_ Override : 0|2@1+ (1,0) [0|3] "" E
 SG_ Torque : 24|8@1+ (1,-125) [-125|125] "%" E
 SG_ Count : 56|4@1+ (1,0) [0|15] "" E
 SG_ Check : 60|4@1+ (1,0) [0|15] "" E
BO_ 2566844926 CCVS: 8 E
 SG_ Brake : 28|2@1+ (1,0) [0|3] "" E
BA_DEF_ "ProtocolType" STRING;
BA_ "ProtocolType" "J1939";
"""
SENDS = """[outputs]
"TSC1.Override" = { value = 3, safe = 0 }
"TSC1.Torque" = { value = 80, safe = 0 }
[messages.TSC1]
period = "10 ms"
source_address = 0x27
"""
READS = '[inputs]\ntorque = { from = "TSC1.Torque", timeout = "never" }\n[messages.TSC1]\n'


@pytest.fixture
def app(tmp_path):
    def load(text, frame_id=0x0C00FEFE):
        (tmp_path / "j.dbc").write_text(DBC.format(1 << 31 | frame_id))
        (tmp_path / "app.toml").write_text(f'step = "10 ms"\nbus.b.dbc = "j.dbc"\n{text}')
        return load_app(tmp_path / "app.toml")

    return load


def with_seal(frame_id, data, counter):
    """SPN 4206 and 4207, by the formula of J1939-71."""
    total = sum(data) + counter + sum(frame_id.to_bytes(4))
    return data + bytes([((((total >> 6) & 3) + (total >> 3) + total) & 7) << 4 | counter])


def sent(loaded, count):
    controller = Controller(loaded, armed=True)
    frames = (FRAME_STRUCT.unpack(controller.tick(n * 10**7)) for n in range(count))
    return [(frame[1], frame[-1][:8]) for frame in frames]


def heard(loaded, frames):
    controller, values = Controller(loaded, armed=False), []
    for n, (frame_id, data) in enumerate(frames):
        controller.tick(n * 10**7, pack_frame(n * 10**7, frame_id, data, EXTENDED))
        values.append(str(controller.value("torque")))
    return " ".join(values)


def request(torque):
    return bytes([0xFF, 0xFF, 0xFF, torque + 125, 0xFF, 0xFF, 0xFF])


@pytest.mark.parametrize(
    "keys", ["", 'protection = "tsc1"', 'counter = "Count"\nchecksum = "Check"']
)
@pytest.mark.parametrize("destination", [0, 0x0F])
def test_a_request_to_limit_torque_is_addressed_and_sealed(app, keys, destination):
    loaded = app(f"{SENDS}destination_address = {destination}\n{keys}")
    frame_id = 0x0C000027 | destination << 8
    wanted = [(frame_id, with_seal(frame_id, request(80), n % 8)) for n in range(20)]
    assert sent(loaded, 20) == wanted
    assert not loaded.warnings


def test_a_run_of_the_first_release_replays_with_the_frames_that_it_had(app):
    """The frame and the value are what that release gave."""
    text = SENDS.replace("value = 3", 'from = "mode"') + '[inputs]\nbrake = "CCVS.Brake"\nmode = 3'
    old = load_app(app(text).path, rules=1)
    assert sent(old, 2) == [(0x0C00FE27, bytes.fromhex("feffffcdffffffff"))] * 2
    controller = Controller(old, armed=False)
    controller.tick(0, pack_frame(0, 0x18FEF100, b"\0\0\0\x20", EXTENDED))
    assert controller.value("brake") == 2


def test_a_frame_that_the_gateway_seals_again_is_right(app):
    (output,) = app(f"{SENDS}destination_address = 0").outputs
    frame, other = output.encoder().encode(0, [3, 80]), output.encoder()
    other.follow(frame)
    assert other.reseal(frame)[16:24] == with_seal(0x0C000027, request(80), 1)


def test_the_seal_can_be_left_off_or_kept_to_the_counter(app):
    assert {data[7] for _, data in sent(app(f'{SENDS}protection = "none"'), 9)} == {0xFF}
    counted = sent(app(f'{SENDS}counter = "Count"'), 9)
    assert [data[7] for _, data in counted] == [*range(0xF0, 0xF8), 0xF0]


def test_a_command_to_the_null_address_is_warned_of_and_cannot_be_armed(app):
    loaded = app(f'bus.b.interface = "virtual"\nbus.b.channel = "tsc1"\n{SENDS}')
    assert "add destination_address to [messages.TSC1]" in loaded.warnings[0]
    check_for_live(loaded, armed=False)
    with pytest.raises(InputError, match="TSC1 has no destination"):
        check_for_live(loaded, armed=True)


@pytest.mark.parametrize(
    ("keys", "frame_id", "values"),
    [
        ("", 0x0C00FEFE, "nan 20.0 20.0 40.0 50.0"),
        ("", 0x0C000FFE, "10.0 10.0 30.0 40.0 40.0"),
        ("destination_address = 0x0F", 0x0C0000FE, "10.0 10.0 30.0 40.0 40.0"),
    ],
)
def test_an_input_keeps_to_the_frames_for_one_node(app, keys, frame_id, values):
    torques = zip([0x0F, 0, 0x0F, 0xFF, 0], range(10, 60, 10), strict=True)
    frames = [(0x0C000003 | node << 8, request(torque) + b"\xff") for node, torque in torques]
    assert heard(app(READS + keys, frame_id), frames) == values


def test_an_input_checks_the_seal_with_the_identifier_that_came(app):
    ours, other = 0x0C000003, 0x0C000004
    frames = [(ours, with_seal(ours, request(1), 7)), (ours, with_seal(other, request(2), 0))]
    frames += [(ours, with_seal(ours, request(n), count)) for n, count in ((3, 8), (4, 0), (5, 0))]
    assert heard(app(f'{READS}protection = "tsc1"'), frames) == "1.0 1.0 1.0 4.0 4.0"


@pytest.mark.parametrize(
    "text",
    [
        "messages.CCVS.destination_address = 0",
        'inputs.x = { from = "CCVS.Brake", destination_address = 0 }',
    ],
)
def test_a_broadcast_takes_no_destination(app, text):
    with pytest.raises(InputError, match="PGN 65265, is a broadcast"):
        app(text)
