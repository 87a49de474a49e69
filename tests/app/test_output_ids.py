"""Two output messages that an ECU could not tell apart are refused at load."""

import pytest

from rt.app.load import load_app
from rt.core.errors import InputError

MESSAGE = 'BO_ {id} {name}: 8 Pc\n SG_ Value : 0|8@1+ (1,0) [0|255] "" Ecu\n'
J1939 = 'BA_DEF_ "ProtocolType" STRING;\nBA_ "ProtocolType" "J1939";\n'
EXTENDED = 1 << 31
CAN0 = 'interface = "socketcan"\nchannel = "can0"'


def load(folder, ids, buses, more_dbc="", second=""):
    text = "".join(MESSAGE.format(id=x, name=name) for x, name in zip(ids, "AB", strict=True))
    (folder / "t.dbc").write_text(f'VERSION ""\nBU_: Ecu Pc\n{text}{more_dbc}')
    tables = [f'[bus.b{n}]\ndbc = ["t.dbc"]\n{keys}\n' for n, keys in enumerate(buses)]
    (folder / "app.toml").write_text(
        f"""step = "10 ms"
{"".join(tables)}
[messages]
A = {{ period = "10 ms" }}
B = {{ period = "10 ms"{second} }}
[outputs]
"A.Value" = {{ value = 1, safe = 0, bus = "b0" }}
"B.Value" = {{ value = 2, safe = 0, bus = "b{len(buses) - 1}" }}
"""
    )
    return load_app(folder / "app.toml")


@pytest.mark.parametrize(
    "buses",
    [
        [""],
        [CAN0, CAN0 + "\nbitrate = 250000"],
        ['interface = "kvaser"\nchannel = 0', 'interface = "kvaser"\nchannel = "0"'],
        ['interface = "slcan"\nchannel = "tty@115200"', 'interface = "slcan"\nchannel = "link"'],
    ],
)
def test_one_identifier_on_one_channel_is_refused(tmp_path, monkeypatch, buses):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("tty")
    with pytest.raises(InputError, match=r"app\.toml: outputs: A and B .* 0x200 on bus b0"):
        load(tmp_path, (512, 512), buses)


def test_a_source_address_that_makes_two_identifiers_equal_is_refused(tmp_path):
    ids = EXTENDED | 0x18FF0003, EXTENDED | 0x18FF0004
    with pytest.raises(InputError, match="0x18FF0003"):
        load(tmp_path, ids, [CAN0], J1939, ", source_address = 3")


@pytest.mark.parametrize(
    ("ids", "buses"),
    [
        ((512, 513), [CAN0, CAN0]),
        ((512, EXTENDED | 512), [CAN0]),
        ((512, 512), [CAN0, CAN0.replace("0", "1")]),
        ((512, 512), ["", ""]),
        ((512, 512), [f'interface = "vector"\nchannel = 0\nserial = {n}' for n in (1, 2)]),
    ],
)
def test_messages_that_can_be_told_apart_load(tmp_path, ids, buses):
    assert len(load(tmp_path, ids, buses).outputs) == 2
