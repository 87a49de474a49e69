"""What a change of a large map costs the loop between two ticks, in its own processor time."""

import gc
import random
import tempfile
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from benchmarks.table import Row
from rt.app.load import load_app
from rt.live.changes import ChangeSender
from rt.live.ipc.shared import BEAT_PERIOD, Shared
from rt.live.loop import Loop
from rt.run.controller import Controller

BLOCK = """
from rt import Axis, Block, Map, Output, Param
POINTS = range({size})
class Big(Block):
    "A large map."
    found = Output("1", "one cell")
    table = Param(Map(Axis("a", "1", POINTS), Axis("b", "1", POINTS), [POINTS] * len(POINTS)))
    def step(self, dt):
        self.found = self.table(2, 3)
"""
APP = 'step = "1 ms"\n[blocks.big]\ntype = "big.py:Big"\n'


def _costs(folder: Path, size: int) -> Iterator[Row]:
    (folder / "big.py").write_text(BLOCK.format(size=size))
    (folder / "app.toml").write_text(APP)
    app, shared = load_app(folder / "app.toml"), Shared()
    loop = Loop(app, Controller(app, armed=False), shared, lambda now: None)
    numbers = count()
    sender, draw = ChangeSender(app), random.Random(1).random

    def change(values: list[list[float]]) -> list[float]:
        new, costs = sender.check({"big.table": {"values": values}}), []
        pieces = list(sender.pieces(new))
        gc.freeze()  # as in a run, where the sender's objects are in another process
        for number, piece in zip(numbers, pieces, strict=False):
            shared.requests.post(command=piece, number=number)
            began = time.thread_time()
            loop._take_requests()
            loop._look_around(number * BEAT_PERIOD)
            costs.append(1e3 * (time.thread_time() - began))
        sender.values.update(new)
        return costs

    for _ in range(2):  # the second also frees the first
        values = [[draw() for _ in range(size)] for _ in range(size)]
        whole = change(values)
    values[2][3] = 1.5
    for what, costs in (("One cell", change(values)), ("Every cell", whole)):
        yield Row(
            f"{what} of a {size}×{size} map",
            f"at most {max(costs):.2f} ms between two ticks, pieces: {len(costs)}",
            target="under 1 ms",
            met=max(costs) < 1,
        )
    shared.close()


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        gc.disable()
        try:
            for size in (200, 1000):
                yield from _costs(Path(scratch), size)
        finally:
            gc.unfreeze()
            gc.enable()
