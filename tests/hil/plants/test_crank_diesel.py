import math

import numpy as np
import pytest

from benchmarks.crank_rig import simulate
from hil.plants.crank_diesel import CrankDiesel
from hil.plants.crank_train import Build, WheelGeometry


def settled(**inputs):
    plant = CrankDiesel(cylinders=4, scatter=0.0)
    vars(plant).update({"fuel": 12e-6, "turbine_command": 0.2, **inputs})
    plant.start()
    return plant


def test_the_mean_torque_is_the_work_of_the_cylinders():
    log = simulate(Build(), WheelGeometry(), 1500, 6, 6, scatter=0.0, curve_cycles=4)
    pumping = 0.1e5
    expected = (log.imep(4).mean() - pumping) * Build().displacement / (4 * math.pi)
    assert log.torque_curve.mean() == pytest.approx(expected, rel=0.03)


def test_the_cylinders_agree_with_the_mean_value_engine():
    plant = settled()
    assert plant.cylinder_imep == pytest.approx(plant.imep, rel=0.06)
    assert plant.cylinder_equivalence_ratio == pytest.approx(plant.equivalence_ratio, rel=1e-3)


def test_burned_gas_delays_the_ignition_and_the_burn():
    fresh, diluted = settled(), settled(egr_command=0.6)
    assert diluted.burned_gas_rate > 0.3
    assert diluted.ignition_delay > 1.3 * fresh.ignition_delay
    assert diluted.combustion_phasing > fresh.combustion_phasing + 1


def test_a_misfire_does_no_work_and_an_injector_changes_its_own_cylinder():
    plant = settled(misfire=np.array([0, 1.0, 0, 0]), injector_error=np.array([0, 0, 0, 0.1]))
    assert plant.misfired.tolist() == [0, 1, 0, 0]
    assert plant.cylinder_imep[1] < 0
    assert plant.cylinder_imep[3] / plant.cylinder_imep[0] == pytest.approx(1.1, abs=0.02)


@pytest.mark.parametrize("kind", ["coupling", "secondary"])
def test_a_load_behind_a_spring_rings_at_its_frequency(kind):
    inertia = {"coupling": "load_inertia", "secondary": "secondary_inertia"}[kind]
    settings = {inertia: 0.4, f"{kind}_frequency": 9.0, "secondary_friction": 0.0}
    plant = CrankDiesel(cylinders=4, scatter=0.0, separate_throws=True, **settings)
    vars(plant).update({"fuel": 0.0, "turbine_command": 0.2})
    plant.start()
    plant.train.model.rotor[plant.train.model.rotors - 1].speed += 10.0
    speeds = []
    for _ in range(100):
        plant.step(0.01)
        speeds.append(plant.true_speed())
    spectrum = np.abs(np.fft.rfft(np.diff(speeds), 1000))
    assert spectrum.argmax() / 10 == pytest.approx(9.0, abs=0.4)


def test_the_ecu_and_the_air_path_see_the_speed_that_the_crank_has():
    plant = settled(engine_speed=1500.0)
    flow, plant.engine_speed = plant.aspirated_flow, 3000.0
    for _ in range(10):
        plant.step(0.01)
    # The dynamometer ramps by 300 rad/s², which is 286 rpm in this time.
    assert 1600 < plant.engine_speed_sensor < 1800
    assert plant.aspirated_flow < 1.25 * flow
