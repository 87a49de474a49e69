import math

import pytest

from rt import InputError
from rt.blocks.control.pi import Pi, PiLaw


def drive(block, error, steps, dt=0.01):
    for _ in range(steps):
        block.setpoint, block.measurement = error, 0.0
        block.step(dt)
    return block.command


def started(**settings):
    block = Pi(**settings)
    block.start()
    return block


def test_a_constant_error_gives_the_closed_form():
    assert drive(started(kp=2.0, ki=3.0), 0.5, 100) == pytest.approx(2 * 0.5 + 3 * 0.5 * 1.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_leaves_saturation_as_soon_as_the_error_turns(sign):
    block = started(kp=1.0, ki=10.0, low=-5.0, high=5.0)
    assert drive(block, sign * 1.0, 1000) == sign * 5.0
    assert drive(block, sign * -1.0, 1) == pytest.approx(sign * (4.0 - 1.0 - 0.1))


def test_a_bumpless_start_takes_over_from_the_present_command():
    block = started(kp=5.0, ki=1.0, bumpless=True)
    block.present_command = 40.0
    assert drive(block, 2.0, 1) == pytest.approx(40.02)
    block.kp = 1.0
    block.retune()
    assert drive(block, 2.0, 1) == pytest.approx(40.04)


def test_nan_leaves_the_integral_alone():
    law = PiLaw()
    law.advance(1.0, 1.0, 0.0, 2.0, -9.0, 9.0)
    assert math.isnan(law.advance(math.nan, 1.0, 0.0, 2.0, -9.0, 9.0))
    assert law.integral == 2.0


def test_the_set_point_is_converted_to_the_measurements_unit(rig):
    bench = rig("""
    [inputs]
    measurement = "Sensors.Pressure"
    setpoint = "1.5 bar"
    [blocks.pi]
    type = "control.pi"
    """)
    bench.run(0, 5)
    assert bench.controller.value("command") == pytest.approx(50)


def test_a_refused_change_leaves_all_parameters_as_they_were(rig):
    bench = rig("""
    [inputs]
    measurement = 0
    setpoint = 1
    [blocks.pi]
    type = "control.pi"
    high = 5
    """)
    with pytest.raises(InputError, match="pi: low, 7, is above high, 5"):
        bench.controller.command({"set": {"pi.kp": 3, "pi.low": 7}})
    bench.tick(0)
    assert bench.controller.value("command") == 1
    bench.controller.command({"set": {"pi.kp": 3}})
    bench.tick(5)
    assert bench.controller.value("command") == 3
