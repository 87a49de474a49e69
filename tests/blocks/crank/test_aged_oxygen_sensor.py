import numpy as np
import pytest

import rt
from benchmarks.accuracy.air_fuel_family import Exhaust, run
from rt.app.load import load_app
from rt.core.misfit import MISFIT, TRACKING

AGED = {"count": 4, "rpm": 2000.0, "slower": 1.5, "later": 0.012}
APP = """extends = "engine.toml"
[inputs]
"""


@pytest.mark.parametrize("method", ["nonlinear", "kalman"])
def test_offsets_that_move_show_an_aged_sensor_and_it_is_followed(method):
    blind = run(Exhaust(1, True, **AGED), "walking", 80, method=method, follow_sensor=False)
    assert not all(case.honest for case in blind.cases)
    outcome = run(Exhaust(1, True, **AGED), "walking", 80, method=method)
    assert max(abs(case.error) for case in outcome.cases) < 0.03
    assert outcome.block.sensor.delay == pytest.approx(0.012, abs=0.003)
    assert "dead time" in outcome.block.results()["warnings"][0]


def test_balancing_through_an_aged_sensor_ends_balanced():
    assert run(Exhaust(1, True, **AGED), "balancing", follow_sensor=False).after > 0.07
    assert run(Exhaust(1, True, **AGED), "balancing").after < 0.02


@pytest.mark.parametrize("trial", ["walking", "standing", "balancing", "disarmed"])
def test_a_sound_sensor_is_left_alone(trial):
    block = run(Exhaust(1, False, **AGED), trial, 80).block
    assert block.afr_status == TRACKING and "warnings" not in block.results()
    assert not block.watch.warning()


def test_a_standing_offset_on_the_wrong_cylinder_withholds_the_ratios(crankloop, shared_data):
    case = shared_data.parent / "faults" / "estimators" / "aged_oxygen_sensor"
    outcome = crankloop("replay", f"{case}.toml", f"{case}.csv.gz", "--out", "run")
    signals = rt.load_run("run").signals
    assert outcome.err.count("has probably slowed") == 1
    assert signals["afr_status"].values[-1] == MISFIT
    assert np.isnan(signals["equivalence_ratio_1"].values[-1])


@pytest.mark.parametrize(("count", "unit", "read"), [(4, "%", 4), (1, "%", 0), (4, "mg", 0)])
def test_offsets_that_do_not_suit_the_observer_are_passed_over(tmp_path, count, unit, read):
    lines = [
        f'injection_offset_{n + 1} = {{ column = "f{n}", unit = "{unit}" }}' for n in range(count)
    ]
    (tmp_path / "app.toml").write_text(APP + "\n".join(lines))
    app = load_app(tmp_path / "app.toml")
    task = next(task for task in app.tasks if task.name == "afr")
    assert len(next(x for x in task.reads if x.port == "injection_offset").signals) == read
    units = {signal.name: signal.unit for group in app.layout for signal in group.signals}
    assert units["injection_offset_1"] == unit
