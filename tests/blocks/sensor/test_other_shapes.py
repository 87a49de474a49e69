"""Responses that are not the sum of the listed exponentials."""

import numpy as np
import pytest

from benchmarks.accuracy.analytes import EXACT, readings
from rt.blocks.sensor.analytes import STATES, Analytes

ONE = {"method": "ekf", "analytes": {"x": {"time_constant": 500.0, "sensitivity": -100.0}}}


def statuses(rows, **settings):
    block, found, last = Analytes(**settings), [], None
    block.start()
    for time, block.frequency, block.exposed in rows:
        block.step(0.0 if last is None else time - last)
        found.append(STATES[int(block.status)])
        last = time
    return block, found


def test_a_shift_that_grows_with_the_root_of_time_is_never_ready():
    time = np.arange(70) * 12.0
    frequency = np.random.default_rng(0).normal(-1.5 * np.sqrt(np.maximum(time - 240, 0)), 0.3)
    block, found = statuses(np.c_[time, frequency, time >= 240], **ONE)
    assert "ready" not in found and found[-1] == "misfit"
    assert len(block.results()["warnings"]) == 1


@pytest.mark.parametrize("shape", [{"slow_share": 0.3}, {"cell_lag": 8.0}])
def test_a_second_site_or_a_slow_cell_is_not_ready_while_a_plain_coating_is(shape):
    schedule = (240, 0), (300, 1)
    assert statuses(readings(0, schedule), analytes=EXACT)[1][-1] == "ready"
    assert statuses(readings(0, schedule, **shape), analytes=EXACT)[1][-1] == "misfit"


def test_a_real_quartz_sensor_that_keeps_creeping_is_never_ready(shared_data):
    table = shared_data.parent / "faults" / "estimators" / "quartz_sensor.csv"
    _, found = statuses(np.genfromtxt(table, delimiter=",", skip_header=1), **ONE)
    assert "ready" not in found and found[-1] == "misfit"
