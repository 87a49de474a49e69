import math

import numpy as np
import pytest
from scipy.optimize import minimize

from rt._kernels import ffi, lib
from rt.blocks.airpath.planner import Planner
from rt.core.errors import InputError
from tests.blocks.airpath.manifold_truth import Engine, R


def at_rest(value):
    return ffi.new("cl_trajectory *", {"value": value, "target": value})


def follow(path, seconds, dt=0.001):
    rows = []
    for _ in range(round(seconds / dt)):
        lib.cl_trajectory_advance(path, dt)
        rows.append((path.value, path.slope))
    return np.array(rows).T


def test_a_step_from_rest_is_the_thesis_cubic():
    path = at_rest(1.0)
    lib.cl_trajectory_aim(path, 3.0, 0.5)
    values, slopes = follow(path, 0.7)
    s = np.minimum(np.arange(1, 701) / 500, 1)
    assert values == pytest.approx(1 + 2 * s**2 * (3 - 2 * s))
    assert slopes == pytest.approx(2 * 6 * s * (1 - s) / 0.5, abs=1e-6)


@pytest.mark.parametrize("target", [-1.0, 0.6, 2.0])
def test_replanning_keeps_value_and_slope_and_does_not_pass_the_target(target):
    path = at_rest(0.0)
    lib.cl_trajectory_aim(path, 1.0, 1.0)
    before = follow(path, 0.5)[:, -1]
    lib.cl_trajectory_aim(path, target, 1.0)
    values, slopes = follow(path, 1.1)
    assert (values[0], slopes[0]) == pytest.approx(before, abs=0.03)
    assert values[-1] == target
    assert values.max() <= target if target > 0 else values.min() >= target


@pytest.mark.parametrize("margin", [0.002, 0.1, 1.0, 20.0])
def test_the_shortest_step_uses_up_exactly_its_margin(margin):
    duration = lib.cl_shortest_step(-1.0, margin, 0.3)
    s = np.linspace(0, 1, 20001)
    needed = s**2 * (3 - 2 * s) + 0.3 * 6 * s * (1 - s) / duration
    assert needed.max() - 1 == pytest.approx(margin, rel=1e-3)


def test_the_projection_agrees_with_a_quadratic_programme():
    rng = np.random.default_rng(0)
    for point in rng.uniform(-3, 6, (60, 2)):
        share = rng.choice([0.0, 0.3, 0.9])
        rows = np.array([[1, 1], [-1, -1], [0, 1], [share, share - 1]])
        slack = {"type": "ineq", "fun": lambda u, rows=rows: rows @ u - [1, -3, 0, 0]}
        best = minimize(lambda u, p=point: sum((u - p) ** 2), [2, 0], constraints=slack, tol=1e-12)
        flows = lib.cl_project_flows(*point, 1.0, 3.0, share)
        assert (flows.air, flows.egr) == pytest.approx(best.x, abs=1e-4)


def planned(pressure, rate, exhaust=0.8, speed=1500.0, seconds=4.0, dt=0.002, **settings):
    planner = Planner(**Engine().facts(), cylinders=4, **settings)
    planner.start()
    planner.intake_pressure, planner.intake_temperature, planner.burned_gas_rate = 1.1e5, 320, 0.4
    rows = []
    for time in np.arange(0, seconds, dt).tolist():
        now = (x(time) if callable(x) else x for x in (pressure, rate, exhaust, speed))
        names = "pressure_setpoint burned_gas_setpoint exhaust_burned_fraction engine_speed"
        vars(planner).update(zip(names.split(), now, strict=True))
        planner.step(dt)
        p = planner
        rows.append((p.pressure_plan, p.burned_gas_plan, p.air_flow_plan, p.egr_flow_plan))
    return np.array(rows).T


def test_the_planned_flows_take_a_manifold_along_the_plan():
    plan = planned(lambda t: 1.8e5 if t < 0.4 else 1.3e5, lambda t: 0.05 if t < 0.2 else 0.3)
    pressure, rate, alpha = 1.1e5, 0.4, R * 320 / 4e-3
    for planned_pressure, planned_rate, air, egr in plan.T:
        rate += 0.002 * alpha / pressure * (0.8 * egr - (air + egr) * rate)
        pressure += 0.002 * (alpha * (air + egr) - 0.9 * 2e-3 * 12.5 / 4e-3 * pressure)
        assert (pressure / planned_pressure, rate) == pytest.approx((1, planned_rate), abs=0.005)
    assert tuple(plan[:2, -1]) == (1.3e5, 0.3)


def test_the_automatic_times_are_the_shortest_that_are_feasible():
    pressure, _, air, egr = planned(1.8e5, 0.4)
    steady = 0.9 * 2e-3 * 12.5 / (R * 320)
    assert ((air + egr - steady * pressure) / (steady * 1.1e5)).max() == pytest.approx(0.15, 0.01)
    _, rate, air, egr = planned(1.1e5, 0.1)
    assert 0 <= egr.min() < 1e-3 * air.max() and rate.min() == 0.1


def test_given_times_are_kept():
    pressure, rate, _, _ = planned(1.8e5, 0.2, pressure_time=2.0, burned_gas_time=1.0)
    assert (pressure[499], rate[249]) == pytest.approx((1.45e5, 0.3))


@pytest.mark.parametrize("dt", [0.002, 0.1])
def test_wild_demands_and_fuel_cut_off_never_leave_the_feasible_set(dt):
    table = np.random.default_rng(2).uniform([0, -0.2, -0.3], [5e5, 1.0, 1.0], (40, 3))
    demands = [lambda t, k=k: table[int(t / 0.25), k] for k in range(3)]
    _, rate, air, egr = planned(*demands, seconds=10, dt=dt)
    exhaust = np.array([demands[2](t) for t in np.arange(0, 10, dt)])
    as_pressure = (air + egr) * R * 320 / (0.9 * 2e-3 * 12.5)
    assert as_pressure.min() >= 0.8e5 - 1e-6 and as_pressure.max() <= 3.5e5 + 1e-6
    assert egr.min() >= 0 and (exhaust * egr / (air + egr)).max() <= 0.55 + 1e-12
    assert not egr[exhaust <= 0].any() and rate.min() >= 0 and rate.max() <= 0.55


def test_a_stopped_engine_gets_no_flow_and_the_plan_starts_from_the_measurement():
    pressure, rate, air, egr = planned(1.8e5, 0.1, speed=lambda t: 0 if t < 1 else 1500)
    assert not (air + egr)[:500].any() and math.isclose(pressure[500], 1.1e5, rel_tol=1e-4)
    assert (pressure[-1], rate[-1]) == (1.8e5, 0.1)


def test_crossed_pressure_limits_are_refused():
    with pytest.raises(InputError, match="lowest_pressure must be below"):
        planned(1e5, 0.1, lowest_pressure=4e5)
