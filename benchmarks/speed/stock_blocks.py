"""A controller of 20 stock blocks and formulas, beside the same law by hand, and in bdsim."""

import inspect
import io
import statistics
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.table import Row
from rt.app.load import load_app
from rt.core.lookup import Curve, Map
from rt.io.can.encoder import Encoder
from rt.run.controller import Controller

FOLDER = Path(__file__).with_name("stock_law")
STEP = 10_000_000  # ns
BATCH = 50  # ticks in a turn


def sensors(count: int) -> np.ndarray:
    """Speed, load, boost and air flow, which take the law through all its branches."""
    t = np.arange(count)[:, None] * STEP / 1e9
    swings = np.sin(t * [0.5, 1.3, 0.9, 0.7] + [0, 0, 1, 2])
    noise = np.random.default_rng(0).normal(size=(count, 4)) * [5, 0.02, 0.5, 2]
    return [2300, 9, 160, 220] + swings * [1500, 7, 50, 150] + noise


def frames(app, count: int) -> list[bytes]:
    signals = [each.signal for each in app.receptions]
    pairs = [
        Encoder(signals[at].message, signals[at : at + 2], 0, app.receptions[at].protection)
        for at in (0, 2)
    ]
    return [
        pairs[0].encode(k * STEP, row[:2]) + pairs[1].encode(k * STEP, row[2:])
        for k, row in enumerate(sensors(count).tolist())
    ]


def commands(name: str, count: int) -> np.ndarray:
    app = load_app(FOLDER / name)
    controller, found = Controller(app, armed=True), []
    for k, arrived in enumerate(frames(app, count)):
        controller.tick(k * STEP, arrived)
        found.append(
            [controller.value(x) for x in ("vanes", "egr", "speed", "load", "boost", "air")]
        )
    return np.array(found)


def in_bdsim(app):
    """The same diagram, as a function from the time and the four inputs to the two commands.

    bdsim has no PID with limits, rate limit or debounce, so each of our blocks is wrapped in one of
    its FUNCTION blocks. The figure is that of its scheduler, without CAN or recording.
    """
    import bdsim

    with redirect_stdout(io.StringIO()):
        sim = bdsim.BDSim(banner=False, sysargs=False, graphics=False, quiet=True, toolboxes=False)
    diagram, inputs, wanted = sim.blockdiagram(), {}, {}
    clock = diagram.TIME()
    plugs = {}
    for name in ("speed", "load", "boost", "air"):
        source = diagram.FUNCTION(lambda _, key: inputs[key], fargs=[name])
        diagram.connect(clock, source)
        plugs[name] = source[0]
    for plan in app.tasks:
        reads, write = [link for link in plan.reads if link.signals], plan.writes[0]
        wrapped = diagram.FUNCTION(_as_function(plan.build(), reads, write, wanted), nin=len(reads))
        for place, link in enumerate(reads):
            diagram.connect(plugs[link.signals[0]], wrapped[place])
        plugs[write.signals[0]] = wrapped[0]
    with redirect_stdout(io.StringIO()):
        diagram.compile(evaluate=False, verbose=False)

    def tick(now, row):
        inputs.update(zip(("speed", "load", "boost", "air"), row, strict=True))
        diagram.evaluate({}, now, check=False)
        return wanted["vanes"], wanted["egr"]

    return tick


def _as_function(block, reads, write, wanted):
    ports = [link.port for link in reads]
    axes = {
        key: [ports.index(x.name) for x in table.axes] for key, table in block._schedules.items()
    }
    tables: dict[str, Curve | Map] = block._schedules

    def function(*values):
        for port, value in zip(ports, values, strict=True):
            setattr(block, port, value)
        for key, places in axes.items():
            setattr(block, key, tables[key](*[values[place] for place in places]))
        block.step(STEP / 1e9)
        wanted[write.signals[0]] = result = getattr(block, write.port)
        return result

    # bdsim counts a function's arguments.
    arguments = [inspect.Parameter(port, inspect.Parameter.POSITIONAL_ONLY) for port in ports]
    function.__signature__ = inspect.Signature(arguments)
    return function


def _timed(function, spans):
    def timed(*arguments):
        start = time.perf_counter()
        function(*arguments)
        spans.append(time.perf_counter() - start)

    return timed


def tick_costs(count: int = 20_000, *, whole: bool = True) -> dict[str, float]:
    """Median µs of a `whole` tick, or of the scheduler's part in it.

    The controllers take turns, so that they meet the same state of the machine.
    """
    apps = {name: load_app(FOLDER / f"{name}.toml") for name in ("stock", "by_hand")}
    ticks = {name: Controller(app, armed=True) for name, app in apps.items()}
    arrived, costs = frames(apps["stock"], count), {name: [] for name in apps}
    for name, controller in ticks.items():
        timed = controller if whole else controller.scheduler
        timed.tick = _timed(timed.tick, costs[name])
    for first in range(0, count, BATCH):
        for controller in ticks.values():
            for k in range(first, first + BATCH):
                controller.tick(k * STEP, arrived[k])
            controller.drain()
    found = {name: 1e6 * statistics.median(each) for name, each in costs.items()}
    for name, controller in ticks.items():
        assert str(controller.supervisor.state) == "controlling", name
    return found


def rows() -> Iterator[Row]:
    stock, by_hand = (commands(name, 3000) for name in ("stock.toml", "by_hand.toml"))
    error = np.abs(stock - by_hand).max()
    yield Row("Their commands differ by", f"{error:.0e} %", "", "rounding", error < 1e-9)
    costs = tick_costs()
    ratio = costs["stock"] / costs["by_hand"]
    measured = f"{costs['stock']:.1f} µs, {ratio:.2f} times"
    what = "A tick of 20 stock blocks and formulas: decode, step, record, encode, journal"
    yield Row(what, measured, f"one block by hand {costs['by_hand']:.1f} µs", "2 times", ratio <= 2)
    inner = tick_costs(whole=False)
    measured = f"{inner['stock']:.1f} µs, {inner['stock'] / inner['by_hand']:.2f} times"
    yield Row("Of that, stepping and recording", measured, f"{inner['by_hand']:.1f} µs")
    try:
        tick = in_bdsim(load_app(FOLDER / "stock.toml"))
    except ImportError:
        yield Row("The same diagram in bdsim", "bdsim is not installed")
        return
    spans = []
    for k, row in enumerate(stock.tolist()):
        start = time.perf_counter()
        found = tick(k * STEP / 1e9, row[2:])
        spans.append(time.perf_counter() - start)
        assert np.allclose(found, row[:2])
    cost = 1e6 * statistics.median(spans)
    what = "The same diagram in bdsim, without CAN or recording"
    yield Row(what, f"{cost:.0f} µs", f"{cost / costs['stock']:.1f} times our tick")
