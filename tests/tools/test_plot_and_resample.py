"""What `plot` refuses, and a run's signals on one grid: in a file and in a DataFrame."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import rt
from rt.core.resampling import Holder
from rt.io.captures import open_source

APP = """step = "10 ms"
inputs.fast = { column = "fast" }
inputs.slow = { column = "slow", timeout = "10 s" }
derived.ratio = "slow / slow"
"""


@pytest.fixture
def run(crankloop):
    """`fast` counts tenths of a second. `slow` is 7 from 0.3 s, and 9 from 0.8 s."""
    Path("app.toml").write_text(APP)
    rows = (f"{n / 10},{n},{ {3: 7, 8: 9}.get(n, '') }\n" for n in range(11))
    Path("log.csv").write_text("time [s],fast [rpm],slow [kPa]\n" + "".join(rows))
    assert crankloop("replay", "app.toml", "log.csv", "--out", "run").status == 0
    return Path("run")


def test_export_and_dataframe_hold_each_value_on_the_grid(crankloop, run):
    flags = "--signal", "fast,slow", "--resample", "250 ms"
    assert crankloop("export", run, "--out", "all.csv", *flags).status == 0
    expected = "time,fast,slow 0.0,0,NaN 0.25,2,NaN 0.5,5,7 0.75,7,7 1.0,10,9"
    assert Path("all.csv").read_text().split() == expected.split()
    frame = rt.load_run(run).to_dataframe(["fast", "slow"], step="250 ms")
    assert frame.equals(pandas.read_csv("all.csv", index_col="time", dtype=float))
    assert frame.attrs["units"] == {"fast": "rpm", "slow": "kPa"}
    assert rt.load_run(run).to_dataframe(["slow"])["slow"].to_dict() == {0.3: 7, 0.8: 9}

    crankloop("export", run, "--out", "late.csv", *flags, "--start", "0.6", "--units")
    assert Path("late.csv").read_text().splitlines()[1] == "0.75,7,7"
    assert dict(open_source("late.csv").columns) == {"fast": "rpm", "slow": "kPa"}
    crankloop("export", run, "--out", "ratio.csv", "--signal", "ratio", "--units")
    assert list(open_source("ratio.csv").columns) == ["ratio"]


def test_holding_does_not_depend_on_where_chunks_end():
    random = np.random.default_rng(1)
    times, values = np.sort(random.choice(1000, 80, replace=False)), random.random((80, 1))
    cuts, grid = [0, 1, 30, 30, 31, 79], np.arange(0, 1200, 7)
    holder = Holder(zip(np.split(times, cuts), np.split(values, cuts), strict=True), 1)
    found = np.vstack([holder.at(part) for part in np.array_split(grid, 40)])
    expected = pandas.DataFrame(values, times).reindex(grid, method="ffill")
    np.testing.assert_array_equal(found, expected)


def test_bad_requests_get_one_sentence_and_write_nothing(crankloop, run, capture):
    for words, cause in [
        (["plot", capture()], "give its database with --dbc"),
        (["plot", run, "--signal", "fsat"], "there is no signal 'fsat'"),
        (["plot", run, "--align", "knock"], "run has no mark 'knock'"),
        (["plot", run, "log.csv", "--align", "clock"], "there is no date and time in"),
        (["plot", run, "--out", "log.csv"], "must end in"),
        (["plot", "."], "not a run folder"),
        (["export", run, "--out", "x.csv", "--resample", "0"], "--resample: '0' must be a time"),
        (["export", run, "--out", "x.log", "--resample", "1"], "--resample does not apply"),
    ]:
        outcome = crankloop(*words)
        assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert not [*Path().glob("*.html"), *Path().glob("x.*")]


def test_a_folder_of_the_users_is_not_taken_for_the_pages_samples(crankloop, run):
    Path("plot_samples").mkdir()
    Path("plot_samples/notes.txt").write_text("mine")
    assert crankloop("plot", run).status == 2
    assert Path("plot_samples/notes.txt").exists()


def test_limited_commands_are_not_listed_as_dropped(crankloop, run):
    summary = json.loads((run / "summary.json").read_text())
    summary["dropped"] = {"frames in which Command.Valve was held to its rate": 6}
    (run / "summary.json").write_text(json.dumps(summary))
    out = crankloop("report", run).out
    assert "Limited, and sent:" in out and "Nothing was dropped." in out
    limited, dropped = (run / "report.html").read_text("utf-8").split("<h2>Dropped</h2>")
    assert "held to its rate" in limited and "held to its rate" not in dropped
