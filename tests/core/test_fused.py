"""Fused blocks against the same blocks stepped one by one, through losses, trips and changes."""

import math
import random

import pytest

from tests.blocks.control.loop_rig import Loop

FRAGILE = """
from rt import Block, Input, Output, Trip
class Fragile(Block):
    x = Input("any")
    hint = Input("any", optional=True)
    y = Output("like x")
    gaps = Output("s")
    def start(self):
        self.gaps = 0
    def resume(self, gap):
        self.gaps += gap
    def step(self, dt):
        if self.hint == 7:
            raise Trip("seven")
        self.y = None if self.hint == 8 else float("nan") if self.hint == 9 else self.x + dt
"""
BLOCKS = """
[derived]
both = "y + smooth"
[blocks]
smooth = { type = "control.low_pass", wire = { input = "a", output = "smooth" } }
fragile = { type = "fragile.py:Fragile", wire = { x = "smooth" } }
slow = { type = "fragile.py:Fragile", rate = "30 ms", wire = { x = "both", y = "z", hint = "b" } }
slower = { type = "control.delay", rate = "30 ms", wire = { input = "z", output = "late" } }
cap = { type = "control.saturation", high = 20, wire = { input = "command", output = "applied" } }
watch = { type = "control.limit", high = 1e3, wire = { measurement = "late" } }
[blocks.b]
type = "control.pid"
wire = { setpoint = "late", measurement = "b", tracking = "applied" }
delayed = { tracking = 0 }
kp = { a = [0, 1], values = [1, 3], units = { a = "bar" } }
ki = 2
"""


def play(folder, seed):
    (folder / "fragile.py").write_text(FRAGILE)
    loop, chance = Loop(folder, BLOCKS, a="kPa", b="kPa", hint=""), random.Random(seed)
    for _ in range(600):
        inputs = {"a": chance.uniform(0, 100), "b": chance.uniform(0, 6), "hint": 0}
        if chance.random() < 0.08:
            inputs[chance.choice(list(inputs))] = chance.choice([math.nan, math.nan, 7, 8, 9])
        loop.tick(loop.time + chance.choice([0.01] * 20 + [0.04]), **inputs)
        if chance.random() < 0.02:
            loop.rearm()
        if chance.random() < 0.02:
            loop.set(ki=chance.random())
    controller = loop.controller
    tasks = controller.scheduler.tasks
    counts = [(x.steps, x.trips, x.failures, x.first_failure, x.first_loss) for x in tasks]
    assert all(0 < x.worst_cost <= x.total_cost for x in tasks)
    return controller.drain(), counts, controller.supervisor.trips, len(controller.scheduler._order)


@pytest.mark.parametrize("seed", range(4))
def test_fusing_changes_no_bit(tmp_path, monkeypatch, seed):
    *fused, groups = play(tmp_path, seed)
    monkeypatch.setattr("rt.core.scheduler.fuse", lambda tasks, store: tasks)
    *single, tasks = play(tmp_path, seed)
    assert groups < tasks
    assert fused == single
