"""Real runs in their own processes, with pyxcp, `crankloop cal` and plain HTTP as the clients."""

import os
import socket
from contextlib import ExitStack, closing

import can
import pytest
from pyxcp.types import XcpResponseError

from benchmarks.xcp_master import A2l, RawMaster, Samples, connect, read_numbers, write_numbers
from rt.calibrate.web.server import MAX_CONNECTIONS
from rt.record.open_run import open_run
from tests.calibrate.rig import APP, DEMAND, PATIENT, NullModem, live_run, until


def test_a_tuned_run_saves_and_replays_exactly(crankloop, tmp_path):
    with live_run(tmp_path, "--arm", "--xcp", "tcp://127.0.0.1:0") as run:
        a2l = A2l(run.folder / "app.a2l")
        assert "STD_AXIS engine_speed" in a2l.text
        gain = a2l.addresses["boost.gain"]
        samples = Samples(a2l.daq_list("5 ms", ["demand", "steps"]))

        def demand_becomes(value):
            until(
                lambda: samples.rows[0] and samples.rows[0][-1][1]["demand"] == pytest.approx(value)
            )

        with connect(a2l, samples) as master:
            samples.setup()
            samples.start()
            demand_becomes(DEMAND)
            with RawMaster(int(run.get("live")["xcp"]["address"].rpartition(":")[2])) as vanishing:
                vanishing.measure(gain, 8)
            write_numbers(master, gain, 3)
            demand_becomes(1.5 * DEMAND)
            with pytest.raises(XcpResponseError, match="ERR_OUT_OF_RANGE"):
                write_numbers(master, gain, 30)
            assert "XCP: refused: boost.gain: 30 is above" in crankloop("cal", "status").out
            assert crankloop("cal", "get", "boost.gain").out == "boost.gain = 3\n"

            changed = crankloop("cal", "set", "boost.gain=4", "boost.target[0,0]=1.8 bar")
            assert changed.out == "boost.gain: 3 -> 4\nboost.target[0,0]: 100000 Pa -> 180000 Pa\n"
            assert read_numbers(master, gain) == [4]
            demand_becomes(4 * 1.5e5)
            crankloop("cal", "page", "reference")
            demand_becomes(DEMAND)
            assert "reference page" in crankloop("cal", "list").err
            crankloop("cal", "page", "working")
            demand_becomes(4 * 1.5e5)

        assert crankloop("cal", "diff").out.split()[3:6] == ["boost.gain", "2", "4"]
        refused = crankloop("cal", "set", "boost.gain=1", "boost.ceiling=1", "--run", run.folder)
        assert (refused.status, refused.err) == (
            2,
            "error: boost: the floor is above the ceiling\n",
        )
        assert crankloop("cal", "save").status == 0
        saved = APP.replace("n = 2.0", "n = 4.0").replace("[1.0, 1.2]", "[1.8, 1.2]")
        assert (tmp_path / "app.toml").read_text() == saved + PATIENT
        assert "No difference" in crankloop("cal", "diff", "app.toml").out
        assert "4 -> 2" in crankloop("cal", "revert").out
        assert run.post("save", {})[1]["saved"] == ["boost.gain", "boost.target"]
        assert (tmp_path / "app.toml").read_text() == APP + PATIENT
        assert "no trip to leave" in crankloop("cal", "arm").err
        crankloop("cal", "safe")
        until(lambda: "tripped: the safe state was requested" in crankloop("cal", "status").out)
        assert crankloop("cal", "arm").out.startswith("Re-armed")
        until(lambda: run.get("live")["state"] == "controlling")
        token = run.contact["token"]

    assert crankloop("replay", run.folder).status == 0
    times, demands = open_run(run.folder).signals["demand"].read()
    stamps, rows = zip(*samples.rows[0], strict=True)
    measured = slice(int(rows[0]["steps"]) - 1, int(rows[-1]["steps"]))
    assert [row["demand"] for row in rows] == list(demands[measured])
    # pyxcp counts time from its first sample.
    assert stamps == pytest.approx(1e9 * (times[measured] - times[measured][0]))
    assert not any(token.encode() in file.read_bytes() for file in run.folder.glob("*.*"))
    assert "no run is going on" in crankloop("cal", "list", "--run", run.folder).err


@pytest.mark.skipif(os.name != "posix", reason="needs pseudo-terminals")
def test_pyxcp_reaches_a_disarmed_run_through_slcan(tmp_path):
    with closing(NullModem()) as cable:
        bus = f'[bus.bench]\ninterface = "slcan"\nchannel = "{cable.ends[0]}"\ndbc = "bench.dbc"\n'
        url = "can://bench?command=0x7F0&response=0x7F1"
        with (
            live_run(tmp_path, "--xcp", url, "--xcp-write", more=bus) as run,
            can.Bus(cable.ends[1], "slcan", sleep_after_open=0) as master_bus,
        ):
            a2l = A2l(run.folder / "app.a2l")
            samples = Samples(a2l.daq_list("5 ms", ["demand"]))
            with connect(a2l, samples, master_bus) as master:
                write_numbers(master, a2l.addresses["boost.gain"], 1)
                samples.setup()
                samples.start()
                until(lambda: len(samples.rows[0]) > 5)
            assert samples.rows[0][-1][1] == {"demand": DEMAND / 2}
            assert "without --arm" in run.post("trip", {})[1]["error"]


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--xcp", "can://bnch?command=1&response=2"], "did you mean 'bench'"),
        (["--xcp", "can://bench?command=1&response=0x200"], "identifier of AirCommand"),
        (["--xcp-write"], "needs --xcp"),
    ],
)
def test_bad_flags_end_the_run_before_it_starts(crankloop, app_path, flags, reason):
    app_path.write_text(APP + '[bus.bench]\ninterface = "virtual"\ndbc = "bench.dbc"\n')
    outcome = crankloop("run", app_path, *flags)
    assert outcome.status == 2
    assert reason in outcome.err


def test_only_the_tokens_holder_may_write(shared_run):
    run, change = shared_run, {"values": {"boost.trim": 7}}
    port = run.contact["port"]
    assert run.contact["host"] == "127.0.0.1"
    assert os.name != "posix" or (run.folder / "service.json").stat().st_mode & 0o077 == 0
    for headers in (
        {"Authorization": ""},
        {"Authorization": "Bearer wrong"},
        {"Origin": "http://other.example"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
        {"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"},
    ):
        for route in ("set", "page", "revert", "save", "trip", "arm"):
            assert run.post(route, change, headers)[0] == 403
    assert run.request("GET", "/api/trip")[0] == 405
    assert run.request("GET", "/api/app", headers={"Host": "other.example"})[0] == 403
    assert run.request("GET", "/../wire.py")[0] == 404
    assert run.get("pages")["working"]["boost.trim"] is None
    for path in ("/", "/api/app", "/api/pages", "/api/live"):
        assert run.contact["token"] not in str(run.request("GET", path)[1])
    assert run.post("set", change) == (200, {"changed": {"boost.trim": 7}})
    run.post("revert", {})


def test_malformed_requests_are_answered_and_idle_ones_block_nobody(shared_run):
    run = shared_run
    for body in ([], {"values": 3}, {"values": {"boost.warm": {"values": [[], {}, None]}}}):
        assert run.post("set", body)[0] == 400
    for query in ("signal=nope", "signal=demand&after=x", "after=1", "bucket=1.5"):
        assert run.request("GET", f"/api/live?{query}")[0] == 400
    assert run.post("set", {}, {"Content-Length": "99999999999"})[0] == 413
    with ExitStack() as idle:
        for _ in range(MAX_CONNECTIONS + 5):
            idle.enter_context(socket.create_connection(("127.0.0.1", run.contact["port"])))
        trace = run.get("live?signal=steps&bucket=50000000")["traces"]["steps"]
    assert trace["low"][1:] == [high + 1 for high in trace["high"][:-1]]
