"""What an app gets from tables: their units, their clocks, and a file's frames and signals."""

import can
import numpy as np
import pytest
from asammdf import MDF, Signal
from typer.testing import CliRunner

import rt
from rt.cli.main import build

APP = """step = "10 ms"
[inputs]
measurement = {{ column = "a", timeout = "never", {keys} }}
[blocks.mean]
type = "control.moving_average"
samples = 1
"""


def write(path, text):
    path.write_text(text, "utf-8")
    return path


def replay(folder, keys, *tables, more=""):
    paths = [write(folder / f"{n}.csv", text) for n, text in enumerate(tables)]
    return rt.replay(write(folder / "app.toml", APP.format(keys=keys) + more), paths)


@pytest.mark.parametrize(
    ("stated", "keys", "expected"),
    [
        ("lb-ft", 'unit = "N*m"', 135.58),
        ("kgm", 'unit = "N*m"', 980.67),
        ("F", 'unit = "degC"', 37.78),
        ("PS", 'unit = "kW"', 73.55),
        ("kg/cm2", 'unit = "bar"', 98.07),
        ("转/分", 'unit = "rad/s"', 10.47),
        ("psig", 'unit = "kPa", offset = "1 bar"', 789.48),
    ],
)
def test_a_columns_unit_is_converted(tmp_path, stated, keys, expected):
    run = replay(tmp_path, keys, f"time [s],a [{stated}]\n0,100\n0.1,100\n")
    assert run.signals["measurement"].values[0] == pytest.approx(expected, abs=0.01)
    assert not run.summary["warnings"]


BY_PORT = '[derived]\ntotal = { formula = "measurement", unit = "N" }\n'


def test_an_unknown_unit_is_refused_until_the_app_says_what_it_is(tmp_path):
    table = "time [s],a [Kilopond]\n0,1\n0.1,1\n"
    with pytest.raises(rt.InputError, match=r"'Kilopond' is not known.*\[captures\]"):
        replay(tmp_path, "scale = 1", table, more=BY_PORT)
    (warning,) = replay(tmp_path, 'unit = "N"', table).summary["warnings"]
    assert "'Kilopond' is not known, so it is taken in the input's 'unit', N" in warning
    run = replay(tmp_path, 'unit = "N"', table, more='[captures]\nunits = { a = "kgf" }\n')
    assert run.signals["measurement"].values[0] == pytest.approx(9.80665)


def test_the_app_sets_each_files_unit_and_offset(tmp_path):
    tables = "t,a\n0,1\n500,2\n", "t,a\n60000,3\n60500,4\n"
    more = '[captures]\ntime_unit = "ms"\n'
    run = replay(tmp_path, "scale = 1", *tables, more=more)
    assert run.summary["duration"] == 60.5 and "do not overlap" in run.summary["warnings"][0]
    assert "the column 't', in ms (as given)" in run.summary["time_axes"][0]
    run = replay(tmp_path, "scale = 1", *tables, more=more + '"1.csv".time_offset = "-60.25 s"\n')
    assert run.summary["duration"] == 0.75 and not run.summary["warnings"]
    assert run.signals["measurement"].values.tolist() == [3, 1, 4, 2]


def test_flags_overrule_the_file_and_the_command_says_what_it_took(tmp_path):
    table = write(tmp_path / "a.csv", "TIME,a\n0,1\n70,2\n")
    result = CliRunner().invoke(build(), ["inspect", str(table), "--time-unit", "a.csv=ms"])
    assert "Time: the column 'TIME', in ms (as given)" in result.output
    assert "over 0.070 s" in result.output


def test_a_file_with_frames_and_signals_gives_both(tmp_path):
    with can.Logger(tmp_path / "frames.mf4") as logger:
        data = bytes.fromhex("f07d8c001900f08c")  # 800 rpm
        for step in range(3):
            time = logger._start_time + step / 50
            logger(can.Message(time, 0x0CF00400, data=data, channel=1))
    with MDF(tmp_path / "frames.mf4", process_bus_logging=False) as mdf:
        mdf.append([Signal([5.0, 6.0], [0.0, 0.04], name="a")])
        both = mdf.save(tmp_path / "both.mf4")
    text = APP.format(keys="scale = 1")
    alone = rt.replay(write(tmp_path / "app.toml", text), both)
    assert alone.signals["measurement"].values.tolist() == [5, 6]
    text = text.replace(
        "[blocks", 'speed = "EEC1.EngineSpeed"\n[bus.a]\ndbc = "j1939.dbc"\n[blocks'
    )
    run = rt.replay(write(tmp_path / "app.toml", text), both)
    assert run.signals["measurement"].values.tolist() == [5, 6]
    assert np.unique(run.signals["speed"].values).tolist() == [800]


def test_a_message_whose_name_starts_with_a_digit_is_no_constant(tmp_path):
    write(tmp_path / "a.dbc", 'BO_ 1 4WD: 1 E\n SG_ 2nd : 0|8@1+ (1,0) [0|0] "" E\n')
    app = write(tmp_path / "app.toml", 'step = 0.1\nbus.a.dbc = "a.dbc"\ninputs.x = "4WD.2nd"\n')
    run = rt.replay(app, write(tmp_path / "a.log", "(1.0) can0 001#07\n(1.1) can0 001#07\n"))
    assert run.signals["x"].values[0] == 7


def test_j1939_frames_that_gave_no_values_are_explained(tmp_path):
    dbc = 'BO_ 2566834942 DM1: 8 E\n SG_ Lamp : 2|2@1+ (1,0) [0|3] "" E\n'
    log = "(1.0) can0 18FECA00#00FF00000000FFFF\n(1.1) can0 18FECA00#04FF00000000FFFF\n"
    files = write(tmp_path / "a.log", log), "--dbc", write(tmp_path / "a.dbc", dbc)
    for flags in ([], ["--j1939"]):
        for command in (["inspect"], ["decode", "--out", tmp_path / f"{len(flags)}.csv"]):
            result = CliRunner().invoke(build(), [str(x) for x in (*command, *files, *flags)])
            assert ("give --j1939" in " ".join(result.output.split())) != bool(flags)
    assert (tmp_path / "1.csv").read_text().split()[-1].endswith(",1")
