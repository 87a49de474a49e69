import math

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from rt import InputError
from tests.blocks.control.loop_rig import uneven_times

KPA = {"setpoint": "kPa", "measurement": "kPa"}


def test_it_is_the_parallel_form_with_a_filtered_derivative(loop):
    times = np.arange(400) * 0.01
    error = np.sin(3 * times) + 0.2 * np.sin(17 * times)
    pid = loop("control.pid", "kp = 2; ki = 3; kd = 0.4; derivative_filter = 0.05", **KPA)
    terms = pid.run("command p_term i_term d_term", setpoint=error + 100, measurement=100)
    derivative = signal.lsim(([0.4, 0], [0.05, 1]), error, times)[1]
    assert terms[:, 3] == approx(derivative, abs=1e-9)
    assert terms[:, 1] == approx(2 * error)
    assert terms[:, 2] == approx(signal.lfilter([0.03], [1, -1], error))
    assert terms[:, 0] == approx(terms[:, 1:].sum(axis=1))


def test_uneven_steps_give_the_closed_form(loop):
    times = uneven_times(200)
    pid = loop("control.pid", 'rate = "sample"; kp = 2; ki = 3', **KPA)
    assert pid.run("command", times=times, setpoint=5, measurement=4) == approx(2 + 3 * times)


@pytest.mark.parametrize("kind", ["control.pid", "control.pi"])
@pytest.mark.parametrize(
    ("settings", "source", "unit", "first", "growth"),
    [
        ("kp = 2; ki = 3; low = 0; high = 100", "kPa", "", 2, 3),
        ('kp = 2; ki = 3; low = "0 %"; high = "100 %"', "kPa", "%", 2, 3),
        ('kp = "200 %/bar"; ki = "3 %/(kPa*s)"; low = 0; high = "100 %"', "kPa", "%", 2, 3),
        ('kp = "0.02 1/kPa"; ki = "180 %/kPa/min"; low = "0 %"; high = "1 1"', "kPa", "%", 2, 3),
        ('kp = "2 %/kPa"; ki = "3 %/kPa/s"; low = 0; high = 100', "bar", "%", 200, 300),
        ('kp = "2 %/kPa"; ki = "3 %/(kPa s)"', "", "%", 2, 3),
        ('kp = 2; ki = "3 kg/h/(K*s)"', "degC", "kg/h", 2, 3),
        ('kp = "2 Nm/rpm"; ki = "3 Nm/(1/min)/s"', "1/min", "Nm", 2, 3),
        ('kp = 2; ki = "3 %/s/kPa"', "kPa", "%", 2, 3),
        ('kp = "2 %"; ki = "180 %/min"', "1", "%", 2, 3),
        ('kp = 2; ki = "3 1/s"', "", "", 2, 3),
        ('kp = 2; ki = "180 1/min"; low = 0; high = 100', "kPa", "", 2, 3),
    ],
)
def test_gains_and_limits_may_have_units(loop, kind, settings, source, unit, first, growth):
    pid = loop(kind, settings, setpoint=source, measurement=source)
    command = pid.run("command", 11, setpoint=1.1, measurement=1.0)
    assert pid.unit("command") == unit
    assert command[0] == approx(0.1 * first, abs=0.0011 * growth)
    assert command[10] - command[0] == approx(0.1 * growth * 0.1)


def test_a_gain_in_the_wrong_unit_is_named(loop):
    with pytest.raises(InputError, match=r"blocks.b.ki: '%/kPa' cannot be converted to '%/\(kPa"):
        loop("control.pid", 'ki = "1 %/kPa"; high = "100 %"', **KPA)


def test_a_guard_does_not_take_a_source_to_be_in_the_unit_of_its_limit(loop):
    with pytest.raises(InputError, match="there is none to convert it to"):
        loop("control.limit", 'high = "300 kPa"', measurement="")


def test_the_feedforward_is_converted_to_the_unit_of_the_limits(loop):
    pid = loop("control.pid", 'kp = 1; kd = "1 %*s/kPa"; high = "100 %"', feedforward="1", **KPA)
    assert pid.run("command", setpoint=3, measurement=1, feedforward=0.3) == approx([32])


def test_gains_may_be_curves_and_maps(loop):
    settings = (
        'kp = { speed = [1000, 3000], values = [1, 3], units = { values = "%/kPa" } }; '
        "ki = { setpoint = [1, 2], speed = [1000, 3000], values = [[0, 0], [10, 30]], "
        'units = { setpoint = "bar" } }'
    )
    pid = loop("control.pid", settings, speed="rpm", **KPA)
    terms = pid.run("p_term i_term", 2, setpoint=150, measurement=149, speed=1500)
    assert terms[1] == approx([1.5, 0.075])
    assert math.isnan(pid.run("command", speed=math.nan)[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_it_leaves_a_limit_as_soon_as_the_error_turns(loop, sign):
    pid = loop("control.pid", f"kp = {sign}; ki = {10 * sign}; low = -5; high = 5", **KPA)
    assert pid.run("command", 300, setpoint=1, measurement=0)[-1] == 5 * sign
    assert pid.run("command", setpoint=-1) == approx([2.9 * sign])


def test_a_change_of_gains_does_not_move_the_command(loop):
    pids = [loop("control.pid", "kp = 2; ki = 1; kd = 0.3", **KPA) for _ in range(2)]
    for pid in pids:
        pid.run("command", setpoint=5, measurement=np.linspace(0, 1, 50))
    pids[0].set(kp=7, kd=0)
    changed, kept = (pid.run("command", measurement=1.02) for pid in pids)
    assert changed == approx(kept, abs=0.01)  # and not 20 above it


def test_without_an_integral_a_new_gain_is_faded_in_and_leaves_no_bias(loop):
    pid = loop("control.pid", "kp = 2", **KPA)
    pid.run("command", setpoint=1, measurement=0)
    pid.set(kp=5)
    command = pid.run("command", 600)
    assert (command[0], command[-1]) == approx((2, 5), abs=1e-4)


def test_a_change_at_a_limit_does_not_wind_the_integral_up(loop):
    pid = loop("control.pid", "kp = 10; ki = 1; low = 0; high = 100", **KPA)
    pid.run("command", 5, setpoint=200, measurement=0)
    pid.set(kp=1)
    assert pid.run("command i_term", 2)[-1] == approx([100, 0])
    pid.run("command", 200, setpoint=50)
    pid.set(high=20)
    assert pid.run("command", 2)[-1] == 20
    assert pid.run("command", setpoint=10) == approx([10.1])


def test_while_disabled_it_gives_the_feedforward_and_integrates_nothing(loop):
    pid = loop("control.pid", "kp = 1; ki = 10", enable="", feedforward="", **KPA)
    enable = [1, 1, 0, 0, 1, 1, math.nan, 1]
    command = pid.run("command", setpoint=1, measurement=0, feedforward=30, enable=enable)
    assert command == approx([31, 31.1, 30, 30, 31, 31.1, math.nan, 31.2], nan_ok=True)


def test_it_takes_over_from_the_tracked_command_and_follows_an_override(loop):
    pid = loop("control.pid", "kp = 3; ki = 10", enable="", tracking="", **KPA)
    command = pid.run("command", setpoint=1, measurement=0, tracking=40, enable=[0, 0, 1])
    assert command == approx([40, 40, 40])
    # Back-calculation settles ki·e·T above what is applied, and not 30 above it.
    assert pid.run("command", 300)[-1] == approx(41, abs=0.06)


def test_neither_a_gap_nor_rearming_nor_a_new_set_point_kicks_the_derivative(loop):
    pid = loop("control.pid", 'kp = 0; ki = 1; kd = 5; derivative_on = "measurement"', **KPA)
    pid.run("command", setpoint=[0, 1, 1], measurement=0)
    pid.run("command", 100, measurement=math.nan)
    assert pid.run("i_term d_term", measurement=-9)[0] == approx([0.12, 0])
    pid.rearm()
    assert pid.run("command", measurement=50) == [0]
