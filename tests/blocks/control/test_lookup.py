import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import RegularGridInterpolator

from rt import InputError
from rt.app.load import load_app


def test_a_map_agrees_with_scipy_in_the_units_that_it_was_written_in(loop):
    speeds, loads, cells = [1000, 2000, 4000], [0.5, 2], [[1, 2], [3, 5], [4, 9]]
    units = 'units = { load = "bar", values = "%" }'
    table = f"table = {{ speed = {speeds}, load = {loads}, values = {cells}, {units} }}"
    lookup = loop("control.lookup", table, speed="rpm", load="kPa")
    speed, load = np.random.default_rng(2).uniform([0, 0], [5000, 300], (50, 2)).T
    points = np.c_[speed.clip(1000, 4000), (load / 100).clip(0.5, 2)]
    expected = RegularGridInterpolator((speeds, loads), cells)(points)
    assert lookup.run("value", speed=speed, load=load) == approx(expected)
    assert lookup.unit("value") == "%"


def test_an_axis_may_have_any_name_and_gives_its_unit_to_a_source_without_one(loop):
    table = 'table = { step = ["1 bar", "200 kPa"], values = ["10 Nm", "0.03 kN*m"] }'
    lookup = loop("control.lookup", table, step="")
    assert lookup.run("value", step=[1.5, np.nan, 9]) == approx([20, np.nan, 30], nan_ok=True)
    assert (lookup.unit("step"), lookup.unit("value")) == ("bar", "Nm")


def test_an_override_keeps_the_order_of_the_axes(loop):
    table = "table = { y = [0, 1], x = [0, 1], values = [[1, 2], [3, 4]] }"
    app = load_app(loop("control.lookup", table, x="", y="").path, ["blocks.b.table.y=[0, 5]"])
    assert [axis.name for axis in app.parameters["b.table"].value.axes] == ["y", "x"]


def test_it_needs_a_table(loop):
    with pytest.raises(InputError, match="it needs a table"):
        loop("control.lookup")
