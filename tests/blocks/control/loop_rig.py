"""Blocks in an app whose inputs are columns, stepped at the times that a test chooses."""

import numpy as np

from rt.app.load import load_app
from rt.core.samples import SAMPLE_STRUCT
from rt.run.controller import Controller

STEP = 0.01


class Loop:
    """`units` has each input's unit. Times are in s."""

    def __init__(self, folder, blocks, /, **units):
        lines = ['step = "10 ms"', "[inputs]"]
        for name, unit in units.items():
            stated = f', unit = "{unit}"' if unit else ""
            lines.append(f'{name} = {{ column = "{name}", timeout = "never"{stated} }}')
        self.path = folder / "app.toml"
        self.path.write_text("\n".join([*lines, blocks]))
        self.app = load_app(self.path)
        self.controller = Controller(self.app, armed=True)
        self.time = -STEP

    def tick(self, time=None, **inputs):
        self.time = self.time + STEP if time is None else time
        now = round(self.time * 1e9)
        samples = b"".join(
            SAMPLE_STRUCT.pack(now, value, self.app.columns[name], place == 0)
            for place, (name, value) in enumerate(inputs.items())
        )
        self.controller.tick(now, b"", samples)

    def run(self, signals, count=None, times=None, **inputs):
        """A column for each of `signals`, or one flat array. An input is a number or a series."""
        count = count or max(map(np.size, [*inputs.values(), times]))
        series = {name: np.broadcast_to(value, count) for name, value in inputs.items()}
        rows = []
        for k in range(count):
            time = None if times is None else times[k]
            self.tick(time, **{name: values[k] for name, values in series.items()})
            rows.append([self.controller.value(name) for name in signals.split()])
        assert not [task.first_failure for task in self.controller.scheduler.tasks if task.failures]
        return np.array(rows) if " " in signals else np.array(rows)[:, 0]

    def set(self, **values):
        self.controller.command({"set": {f"b.{key}": value for key, value in values.items()}})

    def rearm(self):
        self.controller.command({"trip": "by hand"})
        self.controller.command({"arm": True})

    def unit(self, signal):
        return next(x.unit for group in self.app.layout for x in group.signals if x.name == signal)


def block(kind, settings=""):
    """The table of a block named b, with its keys parted by semicolons."""
    return f'[blocks.b]\ntype = "{kind}"\n' + settings.replace("; ", "\n")


def uneven_times(count, seed=1):
    """On a grid of 1 ms, from 2 to 29 ms apart."""
    return np.cumsum([0, *np.random.default_rng(seed).integers(2, 30, count - 1)]) / 1000
