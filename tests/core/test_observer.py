import numpy as np
import pytest

from rt.core.observer import Observer, Observers, Rows
from rt.core.rows import Group, SignalInfo, pack_rows

LAYOUT = [Group(name, "sample", [SignalInfo(name)]) for name in "abc"]


def chunk(group, *times):
    return pack_rows(group, np.array(times, "<i8"), np.array(times, "<f8") / 2)


class Counter(Observer):
    def __init__(self, name):
        self.name, self.count = name, 0

    def rows(self, rows):
        self.count += sum(len(times) for _, times, _ in rows)

    def finish(self):
        return {"warnings": [self.name], "dropped": {self.name: self.count}}


class Broken(Counter):
    def rows(self, rows):
        raise RuntimeError("a bug")


def test_a_batch_gives_each_group_that_has_rows_once():
    rows = Rows(LAYOUT, chunk(2, 1) + chunk(0, 4) + chunk(1) + chunk(2, 3))
    assert [(group.name, times.tolist(), values.tolist()) for group, times, values in rows] == [
        ("a", [4], [[2.0]]),
        ("c", [1, 3], [[0.5], [1.5]]),
    ]


def test_an_observer_that_raises_is_dropped_and_the_others_parts_are_joined():
    failures = []
    observers = Observers(Counter("x"), Broken("y"), Counter("z"), on_failure=failures.append)
    for _ in range(2):
        observers.rows(Rows(LAYOUT, chunk(0, 1, 2)))
    assert observers.finish() == {"warnings": ["x", "z"], "dropped": {"x": 4, "z": 4}}
    assert failures == ["Broken failed: RuntimeError('a bug')"]


def test_off_line_an_observers_exception_ends_the_run():
    with pytest.raises(RuntimeError):
        Observers(Broken("y")).rows(Rows(LAYOUT, b""))
