import csv
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hil.sweep.choices import read_varied
from rt import InputError

BLOCK = """
import os
import time
from pathlib import Path

from rt import Block, Input, Output, Param


class Scale(Block):
    x = Input("1")
    y = Output("1")
    gain = Param(1.0)
    hold = Param("", doc="while this file exists, the run notes its process and waits")

    def step(self, dt):
        if self.gain == 13:
            os._exit(1)
        if self.hold and self.gain == 2 and Path(self.hold).exists():
            Path(f"{self.hold}.{os.getpid()}").touch()
            while Path(self.hold).exists():
                time.sleep(0.02)
        self.y = self.gain * self.x
"""
APP = """
step = "100 ms"
[inputs]
x = { column = "x" }
wanted = { column = "wanted" }
[blocks.scale]
type = "scale.py:Scale"
"""
GRID = ("app.toml", "logs", "--vary", "blocks.scale.gain=1,2,4", "--metric", "rms(y-wanted)")


@pytest.fixture(autouse=True)
def project(tmp_path):
    """Two logs whose best gain is 3, and a bad one. The error is x·|gain − 3|."""
    (tmp_path / "scale.py").write_text(BLOCK)
    (tmp_path / "app.toml").write_text(APP)
    (tmp_path / "logs").mkdir()
    for name, x in (("a.csv", 1), ("b.csv", 2)):
        rows = "".join(f"{step / 10},{x},{3 * x}\n" for step in range(10))
        (tmp_path / "logs" / name).write_text("time,x,wanted\n" + rows)
    (tmp_path / "logs/=bad.csv").write_text("time,other\n0,1\n1,1\n")


def table(folder):
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_grid_is_ranked_and_a_bad_capture_fails_only_its_rows(crankloop):
    outcome = crankloop("sweep", *GRID, "--vary", "step=100 ms", "--jobs", 1, "--out", "out")
    rows = table("out")
    assert outcome.status == 1
    assert "Best: --set blocks.scale.gain=2 --set 'step=100 ms'" in outcome.out
    assert [row["blocks.scale.gain"] for row in rows[::3]] == ["2", "4", "1"]
    assert [row["status"] for row in rows[-3:]] == ["error", "passed", "passed"]
    assert [float(row["rms(y-wanted)"]) for row in rows[-2:]] == pytest.approx([2, 4])
    assert float(rows[-1]["mean rms(y-wanted)"]) == pytest.approx(3)
    assert "no column 'x'" in rows[0]["note"]
    page = Path("out/report.html").read_text("utf-8")
    assert "Runs, best first" in page
    plotted = re.findall(r'"label": "\d+: scale.gain=(\d), step=100 ms", "signals": \[{', page)
    assert plotted == ["2", "4", "1"] and len(list(Path("out/best").iterdir())) == 3


def test_a_search_finds_the_minimum(crankloop):
    flags = "--vary", "blocks.scale.gain=0:10", "--metric", "rms(y-wanted)", "--search", 36
    assert (
        crankloop("sweep", "app.toml", "logs/a.csv", *flags, "--jobs", 1, "--out", "o").status == 0
    )
    assert float(table("o")[0]["blocks.scale.gain"]) == pytest.approx(3, abs=0.1)


def test_it_resumes_and_redoes_only_what_is_missing_or_changed(crankloop):
    command = ("sweep", *GRID, "--jobs", 1, "--out", "out")
    crankloop(*command)
    whole, ledger = table("out"), Path("out/outcomes.jsonl")
    ledger.write_bytes(ledger.read_bytes()[:-20])
    assert "9 runs, 5 of them from before" in crankloop(*command).out
    assert table("out") == whole
    Path("scale.py").write_text(BLOCK.replace("self.gain * self.x", "3 * self.x"))
    assert "9 runs." in crankloop(*command).out
    assert "never overwritten" in crankloop(*command, "--after", "0.5").err


def test_scenarios_are_swept_over_seeds(crankloop):
    metric = "mean(plant.air_flow_sensor)"
    flags = "--seeds", 2, "--set", "duration=0.2 s", "--metric", metric, "--jobs", 1
    assert crankloop("sweep", "diesel_bench", *flags, "--out", "out").status == 0
    rows = table("out")
    assert {row["seed"] for row in rows} == {"1", "2"}
    assert float(rows[0][metric]) < float(rows[1][metric])


def test_a_run_that_kills_its_process_fails_only_its_row(crankloop):
    flags = "--vary", "blocks.scale.gain=1,13,2", "--metric", "rms(y-wanted)", "--jobs", 2
    crankloop("sweep", "app.toml", "logs/a.csv", *flags, "--out", "out")
    statuses = [(row["blocks.scale.gain"], row["status"]) for row in table("out")]
    assert statuses == [("2", "passed"), ("1", "passed"), ("13", "error")]


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        (["--vary", "blocks.scale.gian=1,2"], "'gain'?"),
        (["--vary", "blocks.scale.gain=1,x"], "'x' is not a number"),
        (["--metric", "rms(z)"], "no signal 'z'"),
        (["--metric", "error"], "no metric 'error'"),
        (["--search", "9"], "--search needs"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(crankloop, flags, told):
    outcome = crankloop("sweep", "app.toml", "logs", *flags, "--out", "out")
    assert (outcome.status, told in outcome.err, Path("out").exists()) == (2, True, False)


def test_values_are_lists_or_ranges():
    def values(text):
        return read_varied(f"key={text}", searching=False).values

    assert values('[1, 2], "a,b", 5 ms') == ("[1, 2]", '"a,b"', "5 ms")
    assert values("10:30:3 ms") == ("10 ms", "20 ms", "30 ms")
    assert values("0.1:10:3") == ("0.1", "1", "10")
    assert values("100000:100001:3") == ("100000", "100000.5", "100001")
    with pytest.raises(InputError, match="count"):
        values("1:2")


def wait_for(found, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := found()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


@pytest.fixture
def cluster(tmp_path):
    """A scheduler that lacks crankloop and two workers on 127.0.0.1, in a folder of their own."""
    pytest.importorskip("distributed")
    home = tmp_path / "cluster"
    home.mkdir()
    file, started = home / "scheduler.json", []

    def start(role, *flags):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        without_us = "sys.modules.update(rt=None, hil=None)" if role == "scheduler" else "pass"
        code = f"import sys; {without_us}; from distributed.cli.dask_{role} import main; main()"
        command = [sys.executable, "-c", code, *local, *flags]
        started.append(
            subprocess.Popen(
                [*command, "--scheduler-file", file], cwd=home, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", ".")
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        yield json.loads(file.read_text())["address"], started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_serial_table(crankloop, spawn, cluster, tmp_path):
    address, workers = cluster
    hold = tmp_path / "hold"
    flags = (*GRID, "--set", f"blocks.scale.hold='{hold}'")
    crankloop("sweep", *flags, "--jobs", 1, "--out", "serial")
    hold.touch()
    sweep = spawn("sweep", *flags, "--scheduler", address, "--out", "spread")
    busy = wait_for(lambda: [each for each in workers if Path(f"{hold}.{each.pid}").exists()])
    busy[0].kill()
    hold.unlink()
    assert sweep.wait(120) == 1
    assert table("spread") == table("serial")


def test_a_metric_counts_only_from_the_time_given(crankloop):
    rows = "".join(f"{step / 10},1,{100 if step < 5 else 3}\n" for step in range(10))
    Path("late.csv").write_text("time,x,wanted\n" + rows)
    sweep = "sweep", "app.toml", "late.csv", "--metric", "rms(y-wanted)", "--jobs", 1
    assert crankloop(*sweep, "--after", "0.6 s", "--out", "late").status == 0
    assert float(table("late")[0]["rms(y-wanted)"]) == pytest.approx(2)
    assert "the run ended before 5 s" in crankloop(*sweep, "--after", "5 s").err
