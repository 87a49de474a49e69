"""States, modes and flags, judged on the frames that an armed controller gives."""

import pytest

from rt.app.load import load_app
from rt.core.errors import InputError
from rt.core.samples import SAMPLE_STRUCT
from rt.io.can.frames import EXTENDED, pack_frame
from rt.io.can.states import is_state
from rt.run.controller import Controller

J1939 = 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'
DBC = 'BO_ 2566844711 M: 8 E\n SG_ S : 0|2@1+ (1,0) [0|3] "" E\n'
APP = """step = "10 ms"
bus.b.dbc = "m.dbc"
messages.M.period = "10 ms"
inputs = {{ given = {{ column = "given" }}, half = 1.5, four = 4 }}
outputs."M.S" = {{ {} }}
"""


@pytest.fixture(params=["", J1939, J1939 + 'VAL_ 2566844711 S 2 "Error" 3 "Not available";'])
def app(request, tmp_path):
    def load(keys):
        (tmp_path / "m.dbc").write_text(DBC + request.param)
        (tmp_path / "app.toml").write_text(APP.format(keys))
        return load_app(tmp_path / "app.toml")

    return load


def send(controller, values):
    times = range(controller.now + 10**7, 10**12, 10**7)
    return [
        controller.tick(now, b"", SAMPLE_STRUCT.pack(now, value, 0, 1))[16] & 3
        for now, value in zip(times, values, strict=False)
    ]


def test_every_state_goes_out_as_it_is(app):
    controller = Controller(app('from = "given", safe = 3'), armed=True)
    assert send(controller, [0, 3, 1, 2, 0]) == [0, 3, 1, 2, 0]
    controller.command({"trip": "by hand"})
    assert send(controller, [0]) == [3]


@pytest.mark.parametrize("wrong", [3, 4, -1, 1.5, 1.999, 1e300])
@pytest.mark.parametrize("before", [[], [1]])
def test_a_value_that_is_no_state_trips_and_its_neighbour_is_never_sent(app, before, wrong):
    controller = Controller(app('from = "given", safe = 0, high = 2'), armed=True)
    assert send(controller, [*before, wrong, 1]) == [*before, 0, 0]
    assert "none of its states, 0 to 2" in controller.supervisor.reason


def test_a_disarmed_run_counts_a_value_that_is_no_state(app):
    controller = Controller(app('from = "given", safe = 0'), armed=False)
    controller.tick(0, b"", SAMPLE_STRUCT.pack(0, 7, 0, 1))
    assert "none of its states" in str(controller.dropped())


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ("value = 1.5, safe = 0", "value"),
        ("value = 3, high = 2, safe = 0", "value"),
        ("value = 1, safe = 0.4", "safe"),
        ('from = "half", safe = 0', "from"),
        ('from = "four", safe = 0', "from"),
        ('from = "given", safe = 0, rate = 100', "rate"),
    ],
)
def test_what_can_be_seen_at_load_is_refused_there(app, keys, key):
    with pytest.raises(InputError, match=rf'"M\.S"\.{key}: M\.S is a state'):
        app(keys)


def test_the_app_can_say_that_a_signal_is_a_quantity(app):
    controller = Controller(app('from = "given", safe = 0, state = false'), armed=True)
    assert send(controller, [0.9, -5]) == [1, 0]


def test_a_quantity_does_not_saturate_into_a_code(tmp_path):
    signal = 'BO_ 1 M: 8 E\n SG_ S : 0|8@1+ (1,0) [0|255] "%" E\n'
    (tmp_path / "m.dbc").write_text(f'{signal}VAL_ 1 S 254 "Init" 255 "Error";')
    (tmp_path / "app.toml").write_text(APP.format('from = "given", safe = "Error"'))
    controller = Controller(load_app(tmp_path / "app.toml"), armed=True)
    assert controller.tick(0)[16] == 255
    assert controller.tick(10**7, b"", SAMPLE_STRUCT.pack(10**7, 999, 0, 1))[16] == 253


@pytest.mark.parametrize(
    ("signal", "table", "expected"),
    [
        ('S : 0|1@1+ (1,0) [0|1] "V"', "", True),
        ('S : 0|4@1+ (1,0) [0|0] "bit"', "", True),
        ('S : 0|8@1+ (1,0) [0|5] ""', "", True),
        ('EGRModeReq : 0|8@1+ (1,0) [0|255] ""', "", True),
        ('Gear : 0|8@1+ (1,-125) [-125|125] "gear value"', "", True),
        ('S : 0|16@1+ (1,0) [0|0] ""', '7 "Idle" 900 "Purge"', True),
        ('S : 0|2@1+ (25,0) [0|50] "%"', '0 "Shut" 1 "Low" 2 "High"', True),
        ('Model : 0|8@1+ (1,0) [0|255] ""', '254 "Init" 255 "Error"', False),
        ('S : 0|8@1+ (0.5,0) [0|100] "%"', '0 "Shut" 200 "Open"', False),
        ('S : 0|4@1+ (1,0) [0|15] "bar"', "", False),
    ],
)
def test_states_are_told_from_quantities(database, signal, table, expected):
    names = f"VAL_ 1 {signal.split()[0]} {table};" if table else ""
    (found,) = database(f"BO_ 1 M: 8 E\n SG_ {signal} E\n{names}").messages["M"].signals.values()
    assert is_state(found) == expected


@pytest.mark.parametrize(
    ("frame_id", "name", "table", "expected"),
    [
        (0x18FEF100, "Brake", "", [0, 1, None, None]),
        (0x18FEF100, "Brake", '0 "Off" 1 "On"', [0, 1, None, None]),
        (0x18FEF100, "Brake", '2 "Error" 3 "Take no action"', [0, 1, None, None]),
        (0x18FEF100, "Lamp", '2 "Blinking"', [0, 1, 2, None]),
        (0x18FEF100, "Lamp", '2 "Slow" 3 "Fast"', [0, 1, 2, 3]),
        (0x18FEF100, "FanMode", "", [0, 1, 2, None]),
        (0x0C000003, "Override", "", [0, 1, 2, 3]),
    ],
)
def test_two_bits_of_j1939(database, reader, frame_id, name, table, expected):
    text = f'BO_ {1 << 31 | frame_id} M: 8 E\n SG_ {name} : 0|2@1+ (1,0) [0|3] "" E\n{J1939}'
    text += f"VAL_ {1 << 31 | frame_id} {name} {table};" if table else ""
    decoder = reader(database(text).messages["M"])
    frames = (pack_frame(0, frame_id, bytes([raw]), EXTENDED) for raw in range(4))
    assert [decoder.read(frame)[name] for frame in frames] == expected
