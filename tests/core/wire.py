"""An armed app on columns, seen from the wire. Its valve is safe at 3; times are in ms."""

from itertools import groupby
from pathlib import Path

USERS_BLOCKS = Path(__file__).with_name("users_blocks.py").as_posix()


class Wire:
    def __init__(self, bench):
        self.bench, self.controller, self.app, self.now = bench, bench.controller, bench.app, 0

    def run(self, duration, every=10, **columns):
        """The different values that went out, in their order. A column left out is silent."""
        first = len(self.bench.sent)
        for ms in range(self.now, self.now + duration, 5):
            self.bench.tick(ms, samples=b"" if ms % every else self.bench.row(ms, **columns))
        self.now += duration
        return [value for value, _ in groupby(valve for _, valve, _ in self.bench.sent[first:])]

    def last_sent(self, value):
        return max(ms for ms, valve, _ in self.bench.sent if valve == value)

    def arm(self):
        self.controller.command({"arm": True})

    def trip(self):
        self.controller.command({"trip": "by hand"})

    @property
    def state(self):
        return str(self.controller.supervisor.state)

    @property
    def trips(self):
        return [(trip.time // 10**6, trip.reason) for trip in self.controller.supervisor.trips]
