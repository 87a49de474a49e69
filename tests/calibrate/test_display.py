"""What the dashboard is given: the history, the units, and the live demo."""

import numpy as np
import pytest

from hil import Bench
from rt.app.load import load_app
from rt.calibrate.web.display import describe_display
from rt.calibrate.web.history import KEPT_ROWS, History
from rt.core.block import Plot
from rt.core.rows import Group, SignalInfo, pack_rows
from rt.live.choose_units import choose_units
from rt.run.summary import describe_plots


def test_a_plot_keeps_spikes_and_gaps():
    history = History([Group("g", "1 ms", [SignalInfo("x")])])
    count = KEPT_ROWS + 1000
    values = np.zeros((count, 1))
    values[-150], values[-50] = 9, np.nan
    for part in np.array_split(np.arange(count), 7):
        history.feed(pack_rows(0, part - count + 10**6, values[part]))
    trace = history.trace("x", 10**6 - 1101, 100)
    assert trace["time"] == list(range(10**6 - 1001, 10**6, 100))
    np.testing.assert_array_equal(trace["high"], [0] * 9 + [9, np.nan])


def test_the_whole_run_stays_with_its_extremes_and_its_pairs():
    signals = [SignalInfo(name) for name in ("spiky", "count", "twice")]
    history = History([Group("g", "1 ms", signals), Group("slow", "sample", [SignalInfo("gear")])])
    assert history.window("gear", -1, 10, 1)["time"] == []
    assert history.pairs("gear", "count", -1, 10) == {"x": [], "y": []}
    times = np.arange(1_000_000)
    values = np.column_stack([np.zeros(len(times)), times, 2.0 * times])
    values[[5000, 5001, 700_000], 0] = 9, np.nan, -3
    for part in np.array_split(times, 33):
        history.feed(pack_rows(0, part, values[part]))
    history.feed(pack_rows(1, np.array([100, 999_995]), np.array([[1.0], [2.0]])))

    whole = history.window("spiky", -1, 10**6, 1000)
    for key, value, time in ("high", 9, 5000), ("gap", True, 5001), ("low", -3, 700_000):
        (at,) = np.flatnonzero(np.array(whole[key]) == value)
        assert whole["time"][at - 1] < time <= whole["time"][at]
    assert history.window("count", 999_000, 999_003, 1)["last"] == list(range(999_000, 999_005))
    assert history.window("gear", 5000, 6000, 1)["last"] == [1, 2]
    assert len(history.window("count", 0, 4000, 1)["time"]) < 100  # merged, 64 into one
    pairs = history.pairs("count", "twice", -1, 10**6)
    assert 1000 < len(pairs["x"]) <= 2000
    assert pairs["y"] == [2 * x for x in pairs["x"]]
    assert history.pairs("gear", "count", 999_993, 999_995) == {
        "x": [1, 2],
        "y": [999_994, 999_995],
    }


def test_the_users_unit_wins_over_that_of_a_declared_plot(app_path):
    app_path.write_text(app_path.read_text().replace('"1.5 bar"', '"21 psi"'))
    app, plots = load_app(app_path), [Plot("Pressures", "kPa", ["load", "demand"])]
    units = choose_units(app, app.parameters, plots)
    panels = describe_display(app.layout, app.parameters, plots, 4, units)["panels"]
    assert [(x["unit"], x["traces"][0]["name"]) for x in panels] == [
        ("psi", "load"),
        ("bar", "demand"),
    ]
    assert units.signals["demand"](2e5) == pytest.approx(2)


@pytest.fixture
def live_demo(crankloop, monkeypatch):
    """The scenario that `demo --live` would run."""

    def scenario(*flags):
        found = []
        monkeypatch.setattr("hil.cli.actions.suite.run_one", lambda x, *_: exit(found.append(x)))
        assert crankloop("demo", "--live", *flags).status == 0
        return found[0]

    return scenario


@pytest.mark.parametrize("flags", [(), ("--set", "stimulus.engine_speed=2000")])
def test_the_live_demo_balances_on_its_reference_page_and_shows_boost_first(live_demo, flags):
    app = live_demo(*flags).app
    assert app.parameters["balancer.enabled"].value is True
    plots = [Plot(**panel) for panel in describe_plots(app)]
    units = choose_units(app, app.parameters, plots)
    shown = describe_display(app.layout, app.parameters, plots, 4, units, {"egr_command"})
    assert {"Intake pressure", "Actuators"} <= {panel["title"] for panel in shown["panels"]}
    assert units.signals["air_flow"](0.01597) == pytest.approx(57.5, abs=0.01)


def test_the_live_demos_engine_follows_the_speed_and_the_load():
    with Bench("demo_live") as bench:
        bench.set("inputs.speed", "1800 rpm")
        bench.set("inputs.load", "7 bar")
        bench.wait("3.5 s")
        assert bench.value("ecu_speed", "rpm") == pytest.approx(1800, rel=0.05)
        assert bench.value("plant.imep", "bar") == pytest.approx(7, rel=0.15)
