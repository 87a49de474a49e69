import math
import random
import re

import pytest

from rt.app.load import load_app
from rt.core.errors import InputError

NAN = math.nan
SIGNALS = {
    "boost": (150.0, "kPa"),
    "ambient": (1.0, "bar"),
    "speed": (3000.0, "rpm"),
    "turns": (3000.0, "1/min"),
    "torque": (100.0, "Nm"),
    "flow": (360.0, "kg/h"),
    "valve": (40.0, "%"),
    "water": (90.0, "degC"),
    "air": (20.0, "degC"),
    "oil": (212.0, "degF"),
    "gas": (400.0, "K"),
    "one": (1.0, "1"),
    "zero": (0.0, "1"),
    "step": (2.0, "1"),
    "lambda": (1.25, "1"),
}
INPUTS = "[inputs]\n" + "".join(
    f'{name} = {{ column = "{name}", unit = "{unit}", timeout = "100 ms" }}\n'
    for name, (_, unit) in SIGNALS.items()
)
VALUES = {name: value for name, (value, _) in SIGNALS.items()}


def entry(formula, unit=None):
    return f"{{ formula = '''{formula} '''" + (f', unit = "{unit}" }}' if unit else " }")


def last(run, name):
    return run.controller.value(name)


def unit_of(app, name):
    return next(each.unit for group in app.layout for each in group.signals if each.name == name)


# The formula, the unit that it is given, and its value and unit as worked out on paper.
RIGHT = [
    ("max(boost - ambient, 0)", "kPa", 50, "kPa"),
    ("max(ambient - boost, 0)", "hPa", 0, "hPa"),
    ("boost / ambient", None, 1.5, "1"),
    ("boost / ambient", "%", 150, "%"),
    ("ambient + boost", None, 2.5, "bar"),
    ("boost > 1.4 bar and not speed >= 4000 rpm", None, 1, "1"),
    ("100 kPa < boost <= 1.5 bar", None, 1, "1"),
    ("300 kPa/ambient", None, 3, "1"),
    ("flow + 0.1 kg/s", None, 720, "kg/h"),
    ("speed > '2999 1/min'", None, 1, "1"),
    ("torque * speed", None, 10000 * math.pi, "W"),
    ("torque * turns", "kW", 10 * math.pi, "kW"),
    ("flow / speed * 0.5 rev", "mg", 1000, "mg"),
    ("2 L * speed / 2 rev", "L/s", 50, "L/s"),
    ("valve * boost", None, 60, "kPa"),
    ("2 * valve", None, 80, "%"),
    ("1 - valve", None, 60, "%"),
    ("clamp(valve, 50 %, 1)", None, 50, "%"),
    ("100 if one else 0", "%", 100, "%"),
    ("where(zero, boost, 2 bar)", None, 200, "kPa"),
    ("1 if zero else 2 if zero else 3", "1", 3, "1"),
    ("flow * sqrt(gas / 100 K) / (boost / 1 bar)", None, 480, "kg/h"),
    ("sqrt(boost * ambient)", "kPa", math.sqrt(15000), "kPa"),
    ("(boost / ambient)^0.286", None, 1.5**0.286, "1"),
    ("-step^2 + 2**-1 + 2^3^2", None, 508.5, "1"),
    ("step - lambda - 1 + 8 / step / 2", None, 1.75, "1"),
    ("sin(30 deg) + cos(pi)", "1", -0.5, "1"),
    ("atan2(boost, 1.5 bar)", "deg", 45, "deg"),
    ("mod(-90 deg * one, 2 rev)", None, 630, "deg"),
    ("round(2.5 * one) + floor(-lambda) + ceil(lambda) + sign(-boost)", None, 2, "1"),
    ("min(boost, 3 bar, ambient, 2 bar)", None, 100, "kPa"),
    ("abs(-torque) + hypot(3 Nm, 4 Nm)", None, 105, "Nm"),
    ("log(exp(step)) + log10(100 * one)", None, 4, "1"),
    ("water", "K", 363.15, "K"),
    ("water - air", None, 70, "K"),
    ("water - air", "degC", 70, "degC"),
    ("oil - water", "K", 10, "K"),
    ("gas - water", "degC", 36.85, "degC"),
    ("(water + air) / 2", "K", 328.15, "K"),
    ("(water + oil) / 2", "degC", 95, "degC"),
    ("(water + gas) / 2", "degC", 108.425, "degC"),
    ("valve * water + (1 - valve) * air", "degC", 48, "degC"),
    ("water + 5 K", None, 95, "degC"),
    ("water + 9 degF", "K", 368.15, "K"),
    ("water - 20 degC", "K", 70, "K"),
    ("20 degC + (water - air)", "K", 363.15, "K"),
    ("air + valve * (water - air)", "degC", 48, "degC"),
    ("water - air > 69 K and water - air < 71 degC", None, 1, "1"),
    ("water >= 90 °C and water < 364 K and gas > 126 degC and air > -5 degC", None, 1, "1"),
    ("max(water, gas)", "K", 400, "K"),
    ("boost / (287 J/kg/K * air)", None, 150e3 / 287 / 293.15, "kg/m^3"),
    ("2 %/K * (water - 80 degC)", "%", 20, "%"),
    ("boost / zero if zero > 0 else 0", None, 0, "kPa"),
    ("zero != 0 and one / zero > 1", None, 0, "1"),
]
UNDEFINED = ["one / zero", "sqrt(-one)", "log(zero)", "exp(1000 * one)", "(-one)^0.3", "1 / 0"]
UNDEFINED += ["mod(one, zero)", "tan(asin(step))", "1e308 * step * 10 - 1e308 * step * 10"]
HIDERS = ["{} > 0", "{} != 0", "not {}", "{} or one", "one and {}", "min({}, 1)", "max(1, {})"]
HIDERS += ["clamp(1, {}, 2)", "1 if {} else 2", "sign({})", "{}^0", "one^{}", "0 * {}", "round({})"]


def test_values_and_units_are_those_worked_out_on_paper(rig):
    lines = (f"y{n} = {entry(formula, unit)}\n" for n, (formula, unit, *_) in enumerate(RIGHT))
    run = rig(f"{INPUTS}[derived]\n{''.join(lines)}")
    run.tick(0, samples=run.row(0, **VALUES))
    for n, (formula, _, value, unit) in enumerate(RIGHT):
        found = last(run, f"y{n}"), unit_of(run.app, f"y{n}")
        assert found == (pytest.approx(value, rel=1e-12), unit), formula


def test_nothing_hides_a_nan_or_an_undefined_value(rig):
    formulas = [hider.format(f"({x})") for hider in HIDERS for x in ("lambda", *UNDEFINED)]
    formulas += ["one or lambda", "1 if one else lambda", "1e308 * step * 10"]
    lines = (f"y{n} = {entry(formula)}\n" for n, formula in enumerate(formulas))
    run = rig(f"{INPUTS}[derived]\n{''.join(lines)}")
    run.tick(0, samples=run.row(0, **VALUES | {"lambda": NAN}))
    assert [x for n, x in enumerate(formulas) if not math.isnan(last(run, f"y{n}"))] == []
    assert not any(task.failures for task in run.controller.scheduler.tasks)
    assert sum(run.controller.dropped().values()) >= len(HIDERS) * len(UNDEFINED)


def test_random_formulas_agree_with_python(rig):
    chance = random.Random(1)

    def text(depth):
        if not depth:
            return chance.choice(["one", "step", "0.5", "3.0"])
        forms = ["{} + {}", "{} - {}", "{} * {}", "-{}", "({})", "({} < {})", "max({}, {})"]
        forms += ["({} if {} > {} else {})", "{} / (1 + abs({}))", "({} > 1 or not {} > {})"]
        form = chance.choice(forms)
        return form.format(*(text(chance.randrange(depth)) for _ in range(form.count("{}"))))

    formulas = [text(6) for _ in range(60)]
    lines = (f"y{n} = {entry(formula)}\n" for n, formula in enumerate(formulas))
    run = rig(f"{INPUTS}[derived]\n{''.join(lines)}")
    run.tick(0, samples=run.row(0, **VALUES))
    for n, formula in enumerate(formulas):
        assert last(run, f"y{n}") == eval(formula, {"one": 1.0, "step": 2.0}), formula


@pytest.mark.parametrize(
    ("formula", "unit", "marked", "cause"),
    [
        ("boost - ambiant", None, "ambiant", "did you mean 'ambient'?"),
        ("Sensors.Speed * 2", None, "Sensors.Speed", "needs a name in [inputs]"),
        ("2 * (boost + speed)", None, "speed", "'rpm' cannot be converted to 'kPa'"),
        ("boost - 100", None, "100", "as in 100 kPa"),
        ("valve > 50", None, "50", "as in 50 %"),
        ("boost", "rpm", "boost", "gives 'kPa'"),
        ("flow / speed", "mg", "flow / speed", "'1 rev' or '1 rad'"),
        ("water - gas", "degC", "water - gas", "a temperature or a difference"),
        ("water + air", "K", "water + air", "a temperature or a difference"),
        ("log(boost)", None, "log(boost)", "a pure number"),
        ("boost^0.286", None, "boost^0.286", "divide by a quantity"),
        ("boost^one", None, "boost^one", "must be a constant"),
        ("one and boost", None, "boost", "no condition"),
        ("one && zero", None, "&&", "write 'and'"),
        ("one ? 1 : 0", None, "?", "a if condition else b"),
        ("2 boost", None, "2 boost", "write * to multiply"),
        ("clip(one, 0, 1)", None, "clip", "did you mean 'clamp'?"),
        ("max(one)", None, "max(one)", "2 or more arguments"),
        ("(one + 1", None, "", "ends where ')'"),
        ("", None, "", "ends where a signal"),
        ("1e999", None, "1e999", "finite"),
        ("open('x')", None, "'x'", "not a number"),
        ("eval(one)", None, "eval", "no function"),
        ("one.real", None, "one.real", "no signal"),
        ("one; zero", None, ";", "an operator"),
        ("(" * 33 + "one" + ")" * 33, None, "one", "32 levels"),
    ],
)
def test_a_mistake_is_marked_in_the_formula(write_app, formula, unit, marked, cause):
    with pytest.raises(InputError, match=rf"derived\.y: at column .*{re.escape(cause)}") as error:
        load_app(write_app(f"{INPUTS}[derived]\ny = {entry(formula, unit)}"))
    _, line, marks = str(error.value).split("\n")
    assert line[marks.index("^") : len(marks)] == marked


def test_the_longest_and_deepest_formulas_run(rig, write_app):
    longest = "+".join(["one"] * 499)
    deepest = "zero or one and (" * 16 + "0 if zero else " * 16 + "step" + ")" * 16
    run = rig(f'{INPUTS}[derived]\nlong = "{longest}"\ndeep = "{deepest}"')
    run.tick(0, samples=run.row(0, **VALUES))
    assert (last(run, "long"), last(run, "deep")) == (499, 1)
    with pytest.raises(InputError, match="the limit is 2000"):
        load_app(write_app(f'{INPUTS}[derived]\ny = "{longest}+one+one"'))


def test_formulas_read_blocks_and_each_other_in_one_tick_in_any_order(rig):
    run = rig(f"""{INPUTS}
[derived]
last = "rise + y"
x = "2 * gauge"
gauge = "boost - ambient"
rise = "1 bar if heat > 69 K else 0"
heat = {{ formula = "water - air", unit = "degC" }}
[blocks.gauge]
type = "mine.py:Probe"
""")
    run.tick(0, samples=run.row(0, **VALUES))
    assert (last(run, "last"), unit_of(run.app, "y")) == (2, "kPa")


def test_a_column_without_a_unit_takes_the_one_that_it_meets(write_app):
    app = load_app(
        write_app("""
        [inputs]
        a = { column = "a" }
        b = { column = "b" }
        c = { column = "c" }
        [derived]
        ratio = "a / b"
        gauge = { formula = "max(a - b, 0)", unit = "kPa" }
        scaled = "c * a"
        """)
    )
    assert app.column_units == {"a": "kPa", "b": "kPa", "c": ""}
    assert unit_of(app, "ratio") == "1"
    assert ["'c' has no unit" in warning for warning in app.warnings] == [True]


def test_a_block_at_the_rate_sample_gets_one_value_for_each_sample(rig):
    run = rig(f"""{INPUTS}
[derived]
x = "2 * gauge"
gauge = "boost - 1 bar"
[blocks.probe]
type = "mine.py:Probe"
rate = "sample"
""")
    for ms in range(0, 100, 5):
        run.tick(ms, samples=b"" if ms % 50 else run.row(ms, boost=150.0))
    assert (last(run, "calls"), last(run, "y")) == (2, 100)


COMMAND = '[outputs]\n"Command.Valve" = { from = "duty", safe = 3 }\n'


def drive(run, start, end, **values):
    for ms in range(start, end, 5):
        run.tick(ms, samples=run.row(ms, **values))
    return run.sent[-1][1]


@pytest.mark.parametrize("fault", [{"boost": 150.0}, {"boost": 150.0, "ambient": 0.0}])
def test_an_output_trips_when_its_formula_is_stale_or_undefined(rig, fault):
    run = rig(f'{INPUTS}[derived]\nduty = "boost / ambient / 3"\n{COMMAND}', armed=True)
    assert drive(run, 0, 100, boost=150.0, ambient=1.0) == 50
    assert drive(run, 100, 300, **fault) == 3
    reason = run.controller.supervisor.trips[0].reason
    assert ("derived.duty gave NaN" if "ambient" in fault else "ambient timed out") in reason


def test_a_guard_behind_a_formula_trips_when_it_cannot_see(rig):
    guard = '[blocks.top]\ntype = "control.limit"\nwire = { measurement = "ratio" }\nhigh = 2\n'
    run = rig(
        f'{INPUTS}[derived]\nduty = "valve"\nratio = "boost / ambient"\n{guard}{COMMAND}', True
    )
    assert drive(run, 0, 100, valve=40.0) == 3
    assert drive(run, 100, 200, valve=40.0, boost=150.0, ambient=1.0) == 40
    assert drive(run, 200, 400, valve=40.0, boost=150.0) == 3
    assert "cannot see: ambient timed out" in run.controller.supervisor.trips[0].reason


def test_a_formula_that_remembers_starts_again_on_rearming(rig, write_app):
    with pytest.raises(InputError, match=re.escape("delayed = { duty = 0 }")):
        load_app(write_app(f'{INPUTS}[derived]\nduty = "max(duty, valve)"'))
    peak = 'duty = { formula = "max(duty, valve)", unit = "%", delayed = { duty = 0 } }'
    run = rig(f"{INPUTS}[derived]\n{peak}\n{COMMAND}", armed=True)
    drive(run, 0, 100, valve=80.0)
    assert drive(run, 100, 200, valve=10.0) == 80
    run.controller.command({"trip": "by hand"})
    assert drive(run, 200, 300, valve=10.0) == 3
    run.controller.command({"arm": True})
    assert drive(run, 300, 400, valve=10.0) == 10
