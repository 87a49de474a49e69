"""Changes of parameters on their way from the recorder's process to the loop, and the journal."""

import json
import math
import random
from types import SimpleNamespace

import pytest

from rt.app.load import load_app
from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.observer import Rows
from rt.live.ipc import shared as sh
from rt.live.loop import Loop
from rt.live.recorder.run_handle import RecorderHandle
from rt.live.setup import Setup
from rt.offline.rerun import rerun
from rt.run.recorded_run import Run

BLOCK = """
from rt import Axis, Block, Curve, Map, Output, Param
class Mine(Block):
    "Looks up."
    found = Output("1", "both")
    table = Param(Map(Axis("a", "1", range(120)), Axis("b", "1", range(120)), [[0] * 120] * 120))
    curve = Param(Curve(Axis("c", "1", [0, 1]), [0, 0]), high=1e4)
    def retune(self):
        if self.table.values[0][0] == 13:
            raise ValueError("unlucky")
    def step(self, dt):
        self.found = self.table(2, 3) + self.curve(700.5)
"""
APP = """step = "5 ms"
[inputs]
setpoint = { value = 1, unit = "1" }
measurement = { value = 0, unit = "1" }
[blocks]
air = { type = "control.pi", rate = "5 ms", kp = 0, ki = 200, high = 100 }
other = { type = "control.pi", rate = "5 ms", high = 5, wire = { command = "other_command" } }
mine = { type = "mine.py:Mine" }
"""


class Bench:
    """Both ends in one thread. The loop ticks once after each request that it takes."""

    def __init__(self, run, shared):
        self.run, self.controller, self.shared = run, run.controller, shared
        app, self.sizes, self.found = run.controller.app, [], []
        shared.words.at[sh.EPOCH] = 1
        self.loop = Loop(app, self.controller, shared, lambda now: None)
        disk = SimpleNamespace(add_group=None, record=None)
        self.link = RecorderHandle(
            Setup(app, run.folder, True, None, [], True, set()), shared, disk
        )
        self.link._request = self._request

    def _request(self, command, number):
        self.sizes.append(len(json.dumps(command)))
        self.shared.requests.post(command=command, number=number)
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(Param, "check")  # which the loop must never need
            self.loop._take_requests()
        self.tick()
        answer = next(each for each in self.shared.events.collect() if "answer" in each)
        if answer["refusal"]:
            raise InputError(answer["refusal"])

    def tick(self):
        self.loop._tick()
        self.loop.now += self.controller.app.step
        self.found.append(self.controller.value("found"))
        for record in self.shared.records.take():
            journal, rows = self.link.journal_and_rows(record)
            self.run._recorder.rows(Rows(self.link.app.layout, rows, journal))

    def set(self, **changes):
        self.link.command({"set": {k.replace("_", "."): v for k, v in changes.items()}})

    def replays(self):
        self.run.finish(report=False)
        again = rerun(self.run.folder)
        return again.exact and not again.warnings


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "mine.py").write_text(BLOCK)
    (tmp_path / "app.toml").write_text(APP)
    shared = sh.Shared()
    with Run(load_app(tmp_path / "app.toml"), tmp_path / "run", "live", armed=True) as run:
        yield Bench(run, shared)
        if run._open:
            run.finish(report=False)
    shared.close()


def cells(value=0.0):
    return [[value] * 120 for _ in range(120)]


def test_one_cell_travels_as_one_row_and_keeps_the_sign_of_a_zero(bench):
    values = cells()
    values[2][3], values[5][0] = 1.5, -0.0
    bench.set(mine_table={"values": values})
    assert len(bench.sizes) == 1 and bench.sizes[0] < 4000
    assert bench.found == [1.5]
    assert math.copysign(1, bench.controller.tuner.values["mine.table"].values[5][0]) == -1
    assert bench.replays()


def test_large_tables_arrive_in_small_pieces_and_take_effect_in_one_tick(bench):
    draw = random.Random(1).random
    values = [[draw() for _ in range(90)] for _ in range(150)]
    table = {"x": list(range(-1, 149)), "y": list(range(90)), "values": values}
    curve = {"x": list(range(5000)), "values": [2 * x for x in range(5000)]}
    bench.set(mine_table=table, mine_curve=curve)
    assert len(bench.sizes) > 10 and max(bench.sizes) < 60_000
    assert bench.found == [0] * (len(bench.sizes) - 1) + [values[3][3] + 1401]
    assert bench.replays()


def test_a_map_that_its_block_refuses_leaves_the_old_one_for_the_next_change(bench):
    with pytest.raises(InputError, match="unlucky"):
        bench.set(mine_table={"values": cells(13.0)})
    values = cells(13.0)
    values[0][0] = 0.0
    bench.set(mine_table={"values": values})
    assert set(bench.found[:-1]) == {0} and bench.found[-1] == 13
    assert bench.replays()


def test_a_value_out_of_range_never_reaches_the_loop(bench):
    with pytest.raises(InputError, match="above the highest"):
        bench.set(mine_curve={"values": [0, 1e5]})
    assert not bench.sizes


def test_a_change_that_one_block_refuses_leaves_anothers_integral_alone(bench):
    for _ in range(19):
        bench.tick()
    with pytest.raises(InputError, match="other: low, 6, is above high"):
        bench.set(air_high=1, other_low=6)
    assert bench.controller.value("command") == pytest.approx(200 * 0.1)
    assert bench.replays()
