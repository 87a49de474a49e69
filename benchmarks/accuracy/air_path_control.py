"""Survey, fit and run on both engines, on cycles that nothing was tuned on."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.table import SHARED_DATA, Row
from hil import Result, run_scenario
from rt.core.shipped import EXAMPLES_FOLDER as EXAMPLES
from rt.fit.fitting import fit_app

TRUCK = SHARED_DATA.parent / "engines" / "truck"
METRICS = {
    "burned_gas_error": "burned gas",
    "pressure_error": "pressure",
    "imep_deficit": "IMEP deficit",
    "valve_travel": "valve travel",
    "peak_exhaust_pressure": "peak exhaust",
}
SCALES = ("delay", "egr_area", "turbine_area", "volume", "inertia")
TRUCKS = {
    "Truck": (1, 1, 1, 1, 1),
    "Slow truck": (3, 1, 1, 1, 1),
    "Large truck": (2, 1.5, 1.15, 2, 1.6),
    "Small truck": (0.5, 0.7, 0.85, 0.6, 0.6),
}
TARGETS = {"burned_gas_error": 0.45, "pressure_error": 1.1, "valve_travel": 1.25}
TARGETS |= {"peak_exhaust_pressure": 1.1}
SURVEY_APP = """\
extends = "unfitted.toml"
inputs.exhaust_pressure = "ExhaustSensors.ExhaustPressure"
[blocks]
planner = false
egr_loop = false
turbine_loop = false
survey.type = "airpath.survey"
"""
# Two walks of the dynamometer: ramps, and a grid of points held for 20 s each.
_GRID = [
    (n, p) for k, n in enumerate(range(600, 2100, 300)) for p in (2, 5, 9, 13, 17, 20)[:: (-1) ** k]
]
_SPEEDS = [[20 * k + time, speed] for k, (speed, _) in enumerate(_GRID) for time in (1.5, 20)]
_LOADS = [[20 * k, load] for k, (_, load) in enumerate(_GRID)]
WALKS = (
    (
        "stimulus.engine_speed={ ramps = [[0, 550], [30, 1950], [60, 550]], repeat = 60 }",
        'stimulus.imep_demand={ unit = "bar", ramps = [[0, 1], [7, 20], [15, 1]], repeat = 15 }',
    ),
    (
        f"stimulus.engine_speed={{ ramps = {_SPEEDS} }}",
        f'stimulus.imep_demand={{ unit = "bar", steps = {_LOADS} }}',
    ),
)
UNSATURATED = (
    'metrics.overshoot={ signal = "plant.burned_gas_rate", minus = "burned_gas_setpoint", '
    'measure = "overshoot", unit = "%", during = ["3 s", "end"], '
    'when = { signal = "plant.egr_position", below = 0.65 } }'
)


def compared(what: str, ours: Result, plain: Result, targets: Mapping[str, float]) -> Row:
    """Every figure as a ratio to the baseline's, so that a gain stands beside its cost."""
    keys = [key for key in METRICS if key in ours.metrics]
    ratios = {key: ours.metrics[key] / plain.metrics[key] for key in keys}
    measured = ", ".join(f"{METRICS[key]} {ratios[key]:.2f}" for key in keys)
    measured += "".join(f"; {text}" for text in troubles(ours))
    beside = "PI: " + ", ".join(f"{plain.metrics[key]:.3g}" for key in keys)
    target = ", ".join(f"{METRICS[key]} ≤ {most}" for key, most in targets.items())
    met = all(ratios[key] <= most for key, most in targets.items()) and not troubles(ours)
    return Row(what, measured, beside, target, met if targets else None)


def troubles(result: Result) -> list[str]:
    hunts = [text for text in result.summary["warnings"] if "hunts" in text]
    return [trip["reason"] for trip in result.summary["trips"]] + hunts


def fitted(app: Path, survey: Path, name: str, overrides: Sequence[str] = ()) -> Path:
    new = survey.parent / name
    new.write_text(fit_app(app, [survey], survey.parent, overrides=overrides).text, "utf-8")
    return new


class Truck:
    """The published engine's apps and scenarios, on our own transcription of it."""

    def __init__(self, folder: Path, scales: Sequence[float]) -> None:
        self.folder = folder
        self.plant = [f"plant.{name}_scale={x}" for name, x in zip(SCALES, scales, strict=True)]
        shutil.copytree(TRUCK, folder, copy_function=shutil.copyfile)
        folder.chmod(0o755)
        (folder / "sensor.toml").write_text(SURVEY_APP)
        (folder / "blind.toml").write_text(
            'extends = "sensor.toml"\ninputs.exhaust_pressure = false'
        )

    def run(self, scenario: str, app: str, *settings: str, **options: object) -> Result:
        settings = ("plant.type=truck_engine", f"app={app}.toml", *self.plant, *settings)
        return run_scenario(self.folder / f"{scenario}.toml", settings, **{"signals": ()} | options)

    def commission(self, app: str, walk: int) -> Result:
        survey = self.run("_bench", app, "duration=600", *WALKS[walk % 2], out=self.folder / app)
        fitted(self.folder / f"{app}.toml", self.folder / app, f"fitted_{app}.toml")
        return survey


def truck_rows(truck: Truck, title: str, walk: int) -> Iterator[Row]:
    peaks = [truck.commission(app, walk + k) for k, app in enumerate(("sensor", "blind"))]
    seen = " and ".join(f"{each.metrics['peak_exhaust_pressure']:.2f}" for each in peaks)
    yield Row(
        f"{title}: survey's peak exhaust, with and without the sensor", f"{seen} bar", "limit 4"
    )
    plain = truck.run("whtc", "baseline_tuned")
    yield compared(f"{title}, WHTC", truck.run("whtc", "fitted_sensor"), plain, TARGETS)
    ours = truck.run("whtc", "fitted_sensor", "blocks.planner.torque_first=true")
    targets = {"burned_gas_error": 0.6, "imep_deficit": 1.15}
    yield compared(f"{title}, torque first", ours, plain, targets)
    targets = {"burned_gas_error": 0.5, "valve_travel": 1.25}
    yield compared(f"{title}, no exhaust sensor", truck.run("whtc", "fitted_blind"), plain, targets)
    ours = truck.run("whtc", "planner", 'blocks.monitor={ type = "airpath.monitor" }')
    row = compared(f"{title}, no survey and no gains", ours, plain, {})
    yield Row(row.what, row.measured, row.beside, "no hunting, no trip", not troubles(ours))


def wrong_map_rows(truck: Truck) -> Iterator[Row]:
    later = [f'metrics.{key}.during=["130 s", "end"]' for key in METRICS]
    for scale in (0.95, 1.05):
        settings = (f"plant.filling_scale={scale}", *later)
        ours, plain = (
            truck.run("whtc", app, *settings) for app in ("fitted_sensor", "baseline_tuned")
        )
        what = f"Truck, efficiency {scale} of the map, after two minutes"
        yield compared(what, ours, plain, {"burned_gas_error": 0.7})


def fault_rows(truck: Truck) -> Iterator[Row]:
    for scenario, what in (
        ("stuck_boost_sensor", "frozen boost sensor"),
        ("stuck_valve", "stuck valve"),
    ):
        monitor = 'blocks.monitor={ type = "airpath.monitor" }'
        runs = [
            truck.run(scenario, app, monitor)
            for app in ("fitted_sensor", "fitted_blind", "planner")
        ]
        delays = np.array(
            [[*run.summary["trips"], {"time": np.inf}][0]["time"] - 10 for run in runs]
        )
        measured = ", ".join(f"{delay:.2f} s" for delay in delays)
        what = f"Truck, {what} to the trip: with the sensor, without, unfitted"
        yield Row(what, measured, "", "≤ 2 s", bool(np.all((delays > 0) & (delays <= 2))))


def healthy_row(what: str, runs: Sequence[Result]) -> Row:
    seconds = sum(run.summary["duration"] for run in runs)
    found = [text for run in runs for text in troubles(run)]
    tests = [
        run.summary["blocks"]["monitor"]["results"]["seconds_beyond_the_tolerance"] for run in runs
    ]
    longest = max(max(each.values()) for each in tests)
    measured = "; ".join(found) or f"no trip and no hunting in {seconds:.0f} s"
    beside = f"at most {longest:.2f} s beyond a tolerance, of 0.6"
    return Row(f"{what}, healthy", measured, beside, "an hour", seconds >= 3600 and not found)


def healthy_truck(truck: Truck) -> Row:
    again = [f"stimulus.{key}.repeat=311" for key in ("engine_speed", "imep_demand")]
    runs = [
        truck.run("whtc", app, *again, "duration=933", seed=7)
        for app in ("fitted_sensor", "fitted_blind")
    ]
    for app, walk in zip(("fitted_blind", "fitted_sensor"), WALKS, strict=True):
        runs.append(truck.run("_bench", app, "duration=600", *walk, seed=8))
    for speed in range(550, 2001, 125):
        runs.append(truck.run("steps", "fitted_sensor", f"stimulus.engine_speed={speed}"))
    return healthy_row("Truck", runs)


def car_rows(folder: Path) -> Iterator[Row]:
    run_scenario(EXAMPLES / "survey.toml", signals=(), out=folder / "survey")
    app, healthy = fitted(EXAMPLES / "survey_app.toml", folder / "survey", "car.toml"), []
    for title, name in (("US06", "us06"), ("WLTC", "wltc_3b"), ("UDDS", "udds")):
        trace = (SHARED_DATA / "cycles" / f"{name}.csv").as_posix()
        cycle = f'stimulus.target_speed={{ trace = "{trace}", column = "cycMps", unit = "m/s" }}'
        ours = run_scenario(EXAMPLES / "ece.toml", [cycle, f"app={app}", UNSATURATED], signals=())
        healthy.append(ours)
        if name == "udds":  # it was tuned on
            continue
        plain = run_scenario(EXAMPLES / "ece_baseline.toml", [cycle], signals=())
        settings = [cycle, 'blocks.monitor={ type = "airpath.monitor" }', UNSATURATED]
        healthy.append(run_scenario(EXAMPLES / "ece.toml", settings, signals=()))
        for run, how in ((ours, "fitted"), (healthy[-1], "no survey")):
            what, (overshoot, _, smoke) = f"2.2 L, {title}, {how}", run.checks[:3]
            yield compared(what, run, plain, {})
            beside = f"{run.metrics['overshoot']:.1f} with the valve under 65% open"
            yield Row(
                f"{what}: overshoot",
                f"{overshoot.value:.1f} points",
                beside,
                "≤ 2",
                overshoot.passed,
            )
            yield Row(
                f"{what}: equivalence ratio", f"{smoke.value:.3f}", "", "≤ 0.95", smoke.passed
            )
    yield healthy_row("2.2 L", healthy)


def rows() -> Iterator[Row]:
    if not TRUCK.exists():
        yield Row("Survey, fit and run", "needs ../shared")
        return
    with tempfile.TemporaryDirectory() as scratch:
        for number, (title, scales) in enumerate(TRUCKS.items()):
            truck = Truck(Path(scratch, str(number)), scales)
            yield from truck_rows(truck, title, number)
            if not number:
                yield from wrong_map_rows(truck)
                yield from fault_rows(truck)
                yield healthy_truck(truck)
        yield from car_rows(Path(scratch))
