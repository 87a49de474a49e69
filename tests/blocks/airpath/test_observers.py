import math

import numpy as np
import pytest

from rt.blocks.airpath.observers import AdiabaticObserver, IsothermalObserver
from tests.blocks.airpath.manifold_truth import STEP, Engine, observe

both = pytest.mark.parametrize("observer", [IsothermalObserver, AdiabaticObserver])


def driven(engine, duration=20):
    return engine.run(
        duration,
        speed=lambda t: 1400 + 500 * math.sin(0.4 * t),
        valve=lambda t: (0.2, 0.5, 0.0, 0.35)[int(t / 3) % 4],
        boost=lambda t: 1.5 + 0.4 * math.sin(0.9 * t),
    )


def relative_rms(estimate, truth, name="egr_flow"):
    settled = slice(len(truth[name]) // 10, None)
    error = (estimate[name] - truth[name])[settled]
    return np.sqrt(np.mean(error**2) / np.mean(truth[name][settled] ** 2))


@both
@pytest.mark.parametrize("litres", [1.0, 16.0])
@pytest.mark.parametrize("every", [1, 20, 400])
def test_the_steady_estimate_is_exact_on_any_engine_at_any_rate(observer, litres, every):
    engine = Engine(litres)
    estimate, truth = observe(observer(**engine.facts()), engine.run(16), every)
    for name in ("egr_flow", "burned_gas_rate", "aspirated_flow"):
        assert estimate[name][-1] == pytest.approx(truth[name][-1], rel=0.01)


@both
@pytest.mark.parametrize("litres", [1.0, 16.0])
def test_transients_are_followed(observer, litres):
    engine = Engine(litres)
    estimate, truth = observe(observer(**engine.facts()), driven(engine))
    assert relative_rms(estimate, truth) < 0.06
    assert np.abs(estimate["burned_gas_rate"] - truth["burned_gas_rate"])[200:].max() < 0.025


@both
def test_a_slow_coarse_pressure_and_noisy_sensors_are_borne(observer):
    engine = Engine(13.0)
    signals, rng = driven(engine), np.random.default_rng(3)
    held = np.arange(len(signals["air_flow"])) // round(0.5 / STEP) * round(0.5 / STEP)
    slow = {
        "intake_pressure": np.round(signals["intake_pressure"][held] / 2e3) * 2e3,
        "intake_temperature": np.round(signals["intake_temperature"][held]),
    }
    noisy = {
        name: signals[name] * rng.normal(1, 0.015, len(held))
        for name in ("intake_pressure", "air_flow", "egr_position")
    }
    for spoilt, bound in ((slow, 0.2), (noisy, 0.12)):
        assert relative_rms(*observe(observer(**engine.facts()), signals | spoilt)) < bound


@both
def test_a_shut_valve_passes_nothing_even_with_a_wrong_map(observer):
    engine = Engine()
    signals = engine.run(8, valve=lambda t: 0.4 if t < 3 else 0.0)
    estimate, _ = observe(observer(**engine.facts(0.05)), signals)
    assert not estimate["egr_flow"][301:].any() and estimate["burned_gas_rate"][-1] < 1e-6


@both
def test_the_capacity_follows_the_pressure_while_the_valve_is_shut(observer):
    engine = Engine()
    signals = engine.run(10, valve=lambda t: 0.3 * (t < 4), boost=lambda t: 1.2 + 0.8 * (t > 6))
    estimate, truth = observe(observer(**engine.facts()), signals)
    per_pascal = estimate["egr_capacity"] / truth["intake_pressure"]
    assert per_pascal[-1] == pytest.approx(per_pascal[550], rel=0.01)


@both
def test_fuel_cut_off_flushes_the_burned_gas_while_the_flow_goes_on(observer):
    engine = Engine()
    signals = engine.run(6, exhaust=lambda t: 0.6 * (t < 3))
    estimate, truth = observe(observer(**engine.facts()), signals)
    assert estimate["burned_gas_rate"][-1] < 1e-4
    assert estimate["egr_flow"][-1] == pytest.approx(truth["egr_flow"][-1], rel=0.01)


@both
def test_a_stopped_engine_has_no_flow_and_the_estimate_returns_with_it(observer):
    engine = Engine()
    signals = engine.run(12, speed=lambda t: 0.0 if t < 2 or 5 < t < 8 else 1200.0)
    estimate, truth = observe(observer(**engine.facts()), signals)
    stopped = truth["engine_speed"] == 0
    assert not estimate["egr_flow"][stopped].any() and not estimate["aspirated_flow"][stopped].any()
    assert estimate["burned_gas_rate"][-1] == pytest.approx(truth["burned_gas_rate"][-1], abs=0.003)


@both
def test_absurd_readings_leave_every_output_finite_and_bounded(observer):
    engine, rng = Engine(), np.random.default_rng(5)
    signals = engine.run(5)
    wild = {k: v * rng.choice([-1.0, 0.0, 1.0, 10.0], len(v)) for k, v in signals.items()}
    estimate, _ = observe(observer(**engine.facts()), wild, every=1)
    assert all(np.isfinite(values).all() for values in estimate.values())
    assert estimate["egr_flow"].min() >= 0
    assert 0 <= estimate["burned_gas_rate"].min() <= estimate["burned_gas_rate"].max() <= 1


@pytest.mark.parametrize("map_error", [-0.05, 0.05])
@pytest.mark.parametrize(("litres", "every"), [(1.0, 2), (16.0, 40)])
@pytest.mark.parametrize("is_steady", [True, False])
def test_the_adiabatic_observer_learns_the_maps_error(map_error, litres, every, is_steady):
    engine = Engine(litres)
    signals = engine.run(20) if is_steady else driven(engine, 30)
    offsets = []
    for observer in (IsothermalObserver, AdiabaticObserver):
        estimate, truth = observe(observer(**engine.facts(map_error)), signals, every)
        last = slice(-len(truth["egr_flow"]) // 4, None)
        offsets.append(np.mean((estimate["burned_gas_rate"] - truth["burned_gas_rate"])[last]))
    assert abs(offsets[1]) < 0.25 * abs(offsets[0])
    assert estimate["volumetric_efficiency_error"][-1] == pytest.approx(-0.9 * map_error, abs=0.007)


def test_a_ramp_of_pressure_that_is_read_twice_a_second_gives_the_flow_of_a_smooth_one():
    engine = Engine()
    signals = {name: np.full(800, values[0]) for name, values in engine.run(STEP).items()}
    signals["intake_pressure"] = 1.3e5 + 2e4 * STEP * np.arange(800)
    held = signals["intake_pressure"][np.arange(800) // 100 * 100]
    held[0] -= 0.01  # shows that the sensor is fine, however slow
    smooth, _ = observe(IsothermalObserver(**engine.facts()), signals)
    slow, _ = observe(IsothermalObserver(**engine.facts()), signals | {"intake_pressure": held})
    assert slow["egr_flow"][200:] == pytest.approx(smooth["egr_flow"][200:], rel=0.002)


@both
def test_an_infinite_reading_gives_nan_for_that_step_only(observer):
    engine = Engine()
    signals = engine.run(3)
    signals["air_flow"][400] = math.inf
    estimate, truth = observe(observer(**engine.facts()), signals)
    assert np.flatnonzero(np.isnan(estimate["egr_flow"])).tolist() == [200]
    assert estimate["egr_flow"][201] == pytest.approx(truth["egr_flow"][201], rel=0.02)
