"""Survey, fit and run, on a truck engine that is not the published one."""

import numpy as np
import pytest

from hil import run_scenario
from rt.app.load import load_app
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES
from rt.fit.fitting import fit_app
from rt.fit.report_page import report_page

ENGINE = ["plant.delay_scale=2", "plant.egr_area_scale=1.3", "plant.volume_scale=1.5"]
SHORT_WALK = [
    "duration=130",
    "plant.record=100 ms",
    "stimulus.engine_speed={ ramps = [[0, 700], [65, 1800], [130, 700]] }",
    'stimulus.imep_demand={ unit = "bar", ramps = [[0, 1], [11, 20], [22, 1]], repeat = 22 }',
]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    out = tmp_path_factory.mktemp("survey") / "run"
    return run_scenario(EXAMPLES / "truck_survey.toml", ENGINE + SHORT_WALK, signals=(), out=out)


@pytest.fixture(scope="module")
def fit(survey):
    folder = survey.folder.parent
    fitted = fit_app(EXAMPLES / "truck_survey_app.toml", [survey.folder], folder)
    (folder / "fitted.toml").write_text(fitted.text)
    baseline = (EXAMPLES / "truck_baseline.toml").read_text().replace("truck_airpath", "fitted")
    (folder / "baseline.toml").write_text(baseline)
    (folder / "blind.toml").write_text('extends = "fitted.toml"\ninputs.exhaust_pressure = false')
    return fitted, folder


def drive(fit, *settings, app="fitted", scenario="truck_drive", signals=()):
    settings = [*ENGINE, f"app={fit[1] / app}.toml", *settings]
    return run_scenario(EXAMPLES / f"{scenario}.toml", settings, signals=signals)


def test_the_survey_keeps_within_its_limits_and_shows_what_it_covered(survey):
    assert survey.passed, survey
    results = survey.summary["blocks"]["survey"]["results"]
    assert min(results["seconds_shut"], results["seconds_open"]) > 40
    assert "seconds with the EGR valve shut" in survey.summary["tables"][0]["title"]
    assert not survey.summary["warnings"]


def test_the_fit_finds_the_published_constants(fit):
    app = load_app(fit[1] / "fitted.toml")
    value = {name: parameter.value for name, parameter in app.parameters.items()}
    # The valve's overshoot passes for a little more dead time.
    assert value["egr_loop.dead_time"] == pytest.approx(2 * 0.065, abs=0.015)
    assert app.facts["manifold_volume"] == pytest.approx(1.5 * 0.022, rel=0.15)
    for speed, pressure in ((900, 1.2e5), (1500, 2.5e5), (2000, 3e5), (500, 1e5)):
        true = 1.1497 - 2.0817e-4 * pressure**0.5 - 3.4465e-3 * speed**0.5
        assert app.facts["volumetric_efficiency"](speed, pressure) == pytest.approx(true, rel=0.02)
    valve = app.facts["egr_valve_area"]
    assert valve(0.2) / valve(0.5) == pytest.approx(0.36 / 0.75, rel=0.05)
    assert "airpath.survey" not in app.text and not fit[0].findings["observer"].misfit


def test_the_fitted_app_halves_the_error_of_pi(fit):
    ours, plain = (drive(fit, "duration=16", app=app) for app in ("fitted", "baseline"))
    assert ours.passed and not ours.summary["warnings"]
    assert ours.metrics["burned_gas_error"] < 0.5 * plain.metrics["burned_gas_error"]


def test_torque_first_wins_torque_back_in_a_tip_in_at_the_cost_of_burned_gas(fit):
    tip_in = 'stimulus.imep_demand={ unit = "bar", ramps = [[4, 3], [4.5, 19]] }'
    settings = ["duration=8", "stimulus.engine_speed=1100", tip_in]
    egr, torque = (
        drive(fit, *settings, f"blocks.planner.torque_first={x}").metrics for x in ("false", "true")
    )
    assert torque["imep_deficit"] < 0.85 * egr["imep_deficit"]
    assert torque["burned_gas_error"] > egr["burned_gas_error"]


def test_the_report_has_each_map_with_its_data_and_the_residuals(fit):
    page = report_page(fit[0], fit[1] / "fitted.toml", [fit[1] / "run"])
    for title in ("Volumetric efficiency", "Vanes' feedforward", "Residual of the EGR flow"):
        assert title in page
    assert "gain margin" in page


def test_a_set_point_out_of_reach_is_named_with_the_nearest_and_stays_as_it_is(fit, survey):
    # At 1200 rpm and 2 bar of IMEP, with valve and vanes shut, the plant settles at 1.42 bar.
    maps = "{ speed = [800, 1200, 1600], imep = [2e5, 8e5, 14e5], values = [%s, %s, %s] }"
    row = "[3e5, 1.5e5, 1.9e5]"
    settings = [f"blocks.setpoints.pressure={maps % (row, row, row)}"]
    settings += ["blocks.setpoints.burned_gas=0.05"]
    again = fit_app(EXAMPLES / "truck_survey_app.toml", [survey.folder], fit[1], overrides=settings)
    [note] = [x for x in again.findings["observer"].notes if "At 1200 rpm and 2 bar" in x]
    assert float(note.split("nearest: ")[1].split()[0]) == pytest.approx(1.42, rel=0.07)
    assert ("blocks", "setpoints", "pressure") not in again.findings["observer"].changes


@pytest.mark.parametrize(
    ("key", "signal", "limit"),
    [("highest_pressure", "intake", 2.0e5), ("highest_exhaust_pressure", "exhaust", 2.3e5)],
)
def test_the_vanes_hold_a_limit_that_the_set_point_is_beyond(fit, key, signal, limit):
    point = ["stimulus.engine_speed=1400", "stimulus.imep_demand=17 bar", "duration=8"]
    name = f"plant.{signal}_pressure"
    settings = [*point, f"blocks.turbine_loop.{key}={limit}", "blocks.setpoints.pressure=2.6 bar"]
    result = drive(fit, *settings, app="blind", scenario="truck_bench", signals=[name])
    values = result.signals[name].values
    assert values.max() < 1.05 * limit and 0.92 * limit < values[-1] < 1.01 * limit


def test_the_efficiency_is_learned_while_the_valve_is_shut(fit):
    settings = ["plant.filling_scale=0.95", "blocks.setpoints.burned_gas=0", "duration=8"]
    result = drive(fit, *settings, scenario="truck_bench", signals=["efficiency_factor"])
    assert result.passed
    assert np.mean(result.signals["efficiency_factor"].values[-50:]) == pytest.approx(
        0.95, abs=0.01
    )
