"""The air path against the simulated diesel's truth, and against a real truck's ECU."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.table import SHARED_DATA, Row
from hil import run_scenario
from rt.app.load import load_app
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES
from rt.fit.fitting import fit_app
from rt.fit.recordings import read_run
from rt.offline.replay import replay_captures

TRUCK = SHARED_DATA / "can" / "truck-drive.log"
ISOTHERMAL = "blocks.observer.type=airpath.isothermal_observer"


def control_rows(name: str, title: str) -> Iterator[Row]:
    ours = run_scenario(EXAMPLES / f"{name}.toml", signals=())
    plain = run_scenario(EXAMPLES / f"{name}_baseline.toml", signals=())
    overshoot, margin = ours.checks[:2]
    yield Row(f"{title}: overshoot", f"{overshoot.value:.2f} points", "", "≤ 2", overshoot.passed)
    least = f"{round(margin.value, 6) + 0.0:g} kg/h"
    yield Row(f"{title}: least margin of the planned flows", least, "", "≥ 0", margin.passed)
    error, beside = ours.metrics["burned_gas_error"], plain.metrics["burned_gas_error"]
    measured = f"{error:.0f} %·s, a ratio of {error / beside:.2f}"
    what = f"{title}: integrated error of the"
    yield Row(f"{what} burned gas rate", measured, f"PI {beside:.0f}", "≤ 0.5", error <= beside / 2)
    error, beside = ours.metrics["pressure_error"], plain.metrics["pressure_error"]
    yield Row(f"{what} pressure", f"{error:.2f} bar·s", f"PI {beside:.2f}")
    error, beside = ours.metrics["imep_deficit"], plain.metrics["imep_deficit"]
    yield Row(f"{what} IMEP", f"{error:.2f} bar·s", f"PI {beside:.2f}")


def steady_offset(speed: int, imep: int, *overrides: str) -> float:
    """Estimate minus truth of the burned gas rate, in points, from 25 to 30 s at one load."""
    point = [f"stimulus.engine_speed={speed} rpm", f"stimulus.imep_demand={imep} bar"]
    names = ("burned_gas_rate", "plant.burned_gas_rate")
    settings = [*point, "duration=30 s", "plant.step=10 ms", *overrides]
    signals = run_scenario(EXAMPLES / "diesel_bench.toml", settings, signals=names).signals
    estimate, truth = (signals[name].values[signals[name].time > 25].mean() for name in names)
    return 100 * (estimate - truth)


def observer_rows() -> Iterator[Row]:
    points = ((850, 2), (1500, 2), (1500, 4), (1500, 9), (2200, 5), (3000, 7))
    worst = max(abs(steady_offset(*point, ISOTHERMAL)) for point in points)
    yield Row(
        "Isothermal estimate, worst of 6 points", f"{worst:.2f} points", "", "≤ 2", worst <= 2
    )
    left = []
    for imep, true in ((2, 0.890), (5, 0.892), (9, 0.904)):
        for factor in (0.95, 1.05):
            wrong = f"engine.volumetric_efficiency={true * factor}"
            offsets = steady_offset(1500, imep, wrong), steady_offset(1500, imep, wrong, ISOTHERMAL)
            left.append(abs(offsets[0] / offsets[1]))
    what = "Offset that the adiabatic observer removes, map ±5% off, worst of 6"
    yield Row(what, f"{1 - max(left):.0%}", "", "≥ 75%", max(left) <= 0.25)


def truck_errors(app: Path, folder: Path, start: float) -> tuple[float, float]:
    """RMS kg/h from the ECU's EGR flow: the observer's, and the static mass balance's, which is
    zero while the valve is shut."""
    run = read_run(replay_captures(app, [TRUCK], out=folder, report=False)[0])
    times = np.arange(start, 99.9, 0.01)

    def held(name: str, unit: str) -> np.ndarray:
        return run.signal(name, unit).held(times)

    speed, pressure = held("engine_speed", "rpm"), held("intake_pressure", "Pa")
    efficiency = np.vectorize(load_app(app).facts["volumetric_efficiency"])(speed, pressure)
    density = pressure / (287.05 * held("intake_temperature", "K"))
    balance = 3600 * efficiency * 12.9e-3 * speed / 120 * density - held("air_flow", "kg/h")
    static = np.maximum(balance, 0) * (held("egr_position", "1") > 0)
    errors = np.array([held("egr_flow", "kg/h"), static]) - held("egr_flow_reference", "kg/h")
    observer, plain = np.sqrt(np.mean(errors**2, axis=1))
    return observer, plain


def truck_rows(folder: Path) -> Iterator[Row]:
    if not TRUCK.exists():
        yield Row("Real truck", "needs ../shared/data")
        return
    app, fitted = EXAMPLES / "truck.toml", folder / "truck.toml"
    error, static = truck_errors(app, folder / "default", 5.0)
    what = "Real truck, from 5 s, default gains"
    yield Row(what, f"{error:.1f} kg/h", f"static balance {static:.1f}", "≤ 20", error <= 20)
    fitted.write_text(fit_app(app, [TRUCK], folder, until=60.0).text, "utf-8")
    _, static = truck_errors(app, folder / "prior", 60.0)
    error, mapped = truck_errors(fitted, folder / "fitted", 60.0)
    beside = f"static balance {static:.1f}; with the fitted map {mapped:.1f}"
    what = "Real truck, fitted on 60 s, on the rest"
    yield Row(what, f"{error:.1f} kg/h", beside, "beats the static balance", error < static)


def fit_rows(folder: Path) -> Iterator[Row]:
    names = [f"plant.{x}" for x in ("engine_speed", "intake_pressure", "volumetric_efficiency")]
    result = run_scenario(EXAMPLES / "identification.toml", out=folder / "tour", signals=names)
    speed, pressure, truth = (result.signals[name].values for name in names)
    wrong = ["engine.volumetric_efficiency=0.8", "engine.manifold_volume=10 L"]
    for title, reference, end in (("valve shut", "", 60), ("reference", "plant.egr_flow", 120)):
        app, new = EXAMPLES / "airpath.toml", folder / "fitted.toml"
        found = fit_app(app, [folder / "tour"], folder, overrides=wrong, reference=reference)
        new.write_text(found.text, "utf-8")
        facts, used = load_app(new).facts, result.signals[names[0]].time < end
        fitted = np.vectorize(facts["volumetric_efficiency"])(speed[used], pressure[used])
        errors = 100 * np.abs(fitted / truth[used] - 1)
        measured = f"{errors.max():.2f}% at worst, {errors.mean():.2f}% on average"
        yield Row(f"Fitted efficiency, {title}", measured, "prior 0.8", "≤ 1%", errors.max() <= 1)
        yield Row(f"Fitted volume, {title}", f"{facts['manifold_volume'] * 1e3:.2f} L", "true 6 L")


def rows() -> Iterator[Row]:
    yield from control_rows("torque_steps", "Torque steps")
    yield from control_rows("ece", "ECE cycle")
    yield from observer_rows()
    with tempfile.TemporaryDirectory() as folder:
        yield from truck_rows(Path(folder))
        yield from fit_rows(Path(folder))
