"""The monitor against faults that are put on the wire, on the fitted truck and the unfitted car."""

import pytest

from hil import Bench, run_scenario
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES

TRUCK = ["stimulus.engine_speed=1500", "stimulus.imep_demand=12 bar"]
CAR = [
    'blocks.monitor={ type = "airpath.monitor" }',
    "plant.step=10 ms",
    "stimulus.imep_demand=9 bar",
]


def trips(fault, scenario="truck_bench", settings=TRUCK, at=2.5):
    settings = [*settings, f"faults=[{{ at = {at}, {fault} }}]", f"duration={at + 2}"]
    return run_scenario(EXAMPLES / f"{scenario}.toml", settings, signals=()).summary["trips"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ('type = "stick", signal = "Intake.Pressure"', "intake_pressure is frozen"),
        ('type = "stick", signal = "Intake.AirFlow"', "air_flow is frozen"),
        ('type = "offset", signal = "Intake.Pressure", by = -50', "drifted"),
        ('type = "offset", signal = "Exhaust.Pressure", by = 70', "exhaust_pressure reads"),
        ('type = "offset", signal = "Exhaust.BurnedFraction", by = -30', "exhaust_burned_fraction"),
        ('type = "stick_actuator", actuator = "egr_command", value = 0.05', "EGR valve is stuck"),
        ('type = "stick_actuator", actuator = "turbine_command", value = 0.6', "actuator is stuck"),
    ],
)
def test_a_fault_trips_within_two_seconds_and_is_named(fault, words):
    [trip] = trips(fault)
    assert trip["time"] > 2.5 and words in trip["reason"]


def test_it_needs_no_fit_and_no_parameter():
    [trip] = trips('type = "stick", signal = "AirSensors.IntakePressure"', "diesel_bench", CAR)
    assert "intake_pressure is frozen" in trip["reason"]


def test_a_sensor_without_noise_may_stand_until_the_load_changes():
    step = 'stimulus.imep_demand={ unit = "bar", steps = [[0, 9], [7, 14]] }'
    fault = 'type = "stick", signal = "AirSensors.IntakePressure"'
    settings = [*CAR, "plant.sensor_noise=0", step]
    [trip] = trips(fault, "diesel_bench", settings, at=6.9)
    assert trip["time"] > 7


def test_arming_again_with_the_sensor_still_frozen_trips_again_and_after_a_repair_does_not():
    with Bench(EXAMPLES / "truck_bench.toml") as bench:
        bench.wait("2 s")
        bench.inject("stick", signal="Intake.Pressure")
        bench.wait_until_safe("2 s")
        bench.arm()
        bench.wait_until_safe("100 ms")
        bench.clear()
        bench.wait("0.2 s")
        bench.arm()
        bench.wait("3 s")
        assert not bench.is_safe
