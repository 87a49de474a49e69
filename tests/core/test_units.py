import math
import subprocess
import sys

import pint
import pytest

from rt.core import units
from rt.core.errors import InputError
from rt.core.units import check_unit, conversion, magnitude, nanoseconds


@pytest.mark.parametrize(
    ("spellings", "target", "value_of_ten"),
    [
        ("1/min|RPM|U/min|min-1|min^-1|min⁻¹|rev/min|Unit_MinutInver|[rpm]|/min", "rpm", 10),
        ("rpm|1/min", "rad/s", math.pi / 3),
        ("Hz|1/s|rev/s", "rpm", 600),
        ("1/s", "rad/s", 10),
        ("Hz", "rad/s", 20 * math.pi),
        ("deg C|°C|ºC|℃|Â°C|degC|DegC|C|Unit_DegreCelsi|° C|celsius", "K", 283.15),
        ("°F|deg F", "degC", -110 / 9),
        ("°C/s|degC/s", "K/min", 600),
        ("Unit_Bar|Bar|BAR|bar abs|bara|bar(a)", "kPa", 1000),
        ("Unit_MilliBar|hPa|mBar|Unit_HectoPasca", "Pa", 1000),
        ("mmH2O|mm H2O|mmH₂O|mmWC", "Pa", 98.0665),
        ("psi|PSIA", "kPa", 68.94757293),
        ("Nm|N·m|N-m|N.m|N m|Unit_NewtoMeter", "N*m", 10),
        ("kg/h|Kg/hr|kg per hour|Unit_KiloGramPerHour|kg h-1", "g/s", 25 / 9),
        ("grams/sec", "kg/h", 36),
        ("mg/stroke|mg/Hub|mg/stk|mg", "kg", 1e-5),
        ("%|percent|Unit_PerCent|vol%", "1", 0.1),
        ("-|ratio||count", "%", 1000),
        ("kgm2|kgm²|kg.m2|kg·m²", "g*m^2", 10_000),
        ("ppb", "ppm", 0.01),
        ("Hz/ppm", "Hz/ppb", 0.01),
        ("SLPM|slm", "sccm", 10_000),
        ("km/h|kph|Km/h|Unit_KiloMeterPerHour", "m/s", 25 / 9),
        ("mph", "km/h", 16.09344),
        ("m/s²|m/s2|m/s**2|m/s/s|Unit_MeterPerSeconSquar", "m/s^2", 10),
        ("cm3|cc|cm³|ml|Unit_MilliLiter", "L", 0.01),
        ("Âº/s|Deg/s|degrees/s|Unit_DegreOfArcPerSecon", "rpm", 10 / 6),
        ("°CA|° KW|Deg|°", "rad", math.pi / 18),
        ("µs|μs|us", "ms", 0.01),
        ("kJ/(kg K)|kJ/kg K|kJ/kg/K", "J/(kg*K)", 10_000),
        ("kNm/rad", "N*m/rad", 10_000),
        ("L/100km", "mL/km", 100),
        ("kPa/s^0.5", "Pa/s^0.5", 10_000),
    ],
)
def test_every_spelling_gives_the_same_quantity(spellings, target, value_of_ten):
    for spelling in spellings.split("|"):
        assert conversion(spelling, target)(10) == pytest.approx(value_of_ten), spelling


def test_the_common_units_agree_with_pint():
    registry = pint.UnitRegistry()
    names = set(units._COMMON) - {"Nm", "rev", "ppb", "sccm", "‰"}
    names |= {prefix + name for prefix in "mk" for name in units._PREFIXED - {"Nm"}}
    for name in names:
        expected = registry.Quantity(3.0, name).to_base_units()
        target = " ".join(f"{base}^{power}" for base, power in expected.unit_items())
        assert conversion(name, target)(3) == pytest.approx(expected.m, rel=1e-12), name


@pytest.mark.parametrize(
    ("source", "target"), [("deg", "%"), ("kPa", "K"), ("L/min", "slpm"), ("L/h", "kg/h")]
)
def test_units_of_different_things_are_refused(source, target):
    with pytest.raises(InputError, match="cannot be converted"):
        conversion(source, target)


@pytest.mark.parametrize(
    "unit",
    ["furlongz", "km/h or mph", "m^", "(m", "m)", "m/", "1/0", "0", "9^9^9^9", "m^99", "m" * 999],
)
def test_nonsense_is_not_a_unit(unit):
    with pytest.raises(InputError, match="not a known unit"):
        check_unit(unit)


def test_a_gauge_pressure_is_never_taken_as_absolute():
    with pytest.raises(InputError, match="gauge"):
        conversion("barg", "Pa")


def test_quantities_and_times():
    assert magnitude("5 °C", "K", difference=True) == 5
    assert nanoseconds("10 h") == 36_000_000_000_000
    assert nanoseconds("0.1 ms") == 100_000


def test_common_units_do_not_load_pint():
    code = (
        "import sys, rt.core.units as u; u.conversion('kg/h', 'g/s'); print('pint' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
