"""Simulated engines of several sizes, and their tooth logs run through an app."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hil.plants.crank_train import CAM, Build, CrankTrain, WheelGeometry
from rt.app.load import load_app
from rt.core.rows import split_rows
from rt.core.samples import SAMPLE
from rt.fit.fitting import Fitted, fit_app
from rt.run.controller import Controller

RIGID = {"shaft_frequency": 3000.0}
TWELVE = (1, 7, 5, 11, 3, 9, 6, 12, 2, 8, 4, 10)
ENGINES = {
    "0.5 L single": Build((1,), 0.086, 0.086, 0.14, 18, 0.7, 0.02, 0.3, **RIGID),
    "0.9 L twin": Build((1, 2), 0.08, 0.086, 0.137, 17, 0.5, 0.02, 0.15, **RIGID),
    "1.2 L three": Build((1, 2, 3), 0.075, 0.09, 0.146, 16, 0.45, 0.02, 0.11, 700),
    "2.2 L four": Build(),
    "2.5 L five": Build((1, 2, 4, 5, 3), 0.081, 0.0955, 0.144, 18, 0.8, 0.04, 0.2, 400),
    "12.9 L six": Build((1, 5, 3, 6, 2, 4), 0.13, 0.162, 0.262, 17, 5.0, 0.6, 2.4, 250),
    "5 L eight": Build((1, 5, 4, 8, 6, 3, 7, 2), 0.092, 0.093, 0.151, 15, 0.6, 0.07, 0.25, 450),
    "6 L twelve": Build(TWELVE, 0.089, 0.08, 0.14, 15, 0.5, 0.08, 0.25, 600),
}


def gap_wheel(pitches: int, missing: int, **settings) -> WheelGeometry:
    return WheelGeometry([360 * place / pitches for place in range(pitches - missing)], **settings)


@dataclass
class ToothLog:
    """Times in ns. `firings` has (time of its bottom dead centre, cylinder, IMEP, misfired)."""

    teeth: np.ndarray
    cam: np.ndarray
    firings: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    torque_curve: np.ndarray = field(default_factory=lambda: np.empty(0))
    tooth_errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    fuel: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Rows of seconds, the fuel for a stroke, and any shares of it."""

    def imep(self, cycles: int) -> np.ndarray:
        """Each cylinder's true mean over its last firings."""
        numbers = np.unique(self.firings[:, 1])
        return np.array(
            [self.firings[self.firings[:, 1] == n, 2][-cycles:].mean() for n in numbers]
        )


def simulate(
    build: Build,
    wheel: WheelGeometry,
    rpm: float | Callable[[float], float],
    imep: float | Callable[[float], float],
    cycles: int,
    *,
    shares: Sequence[float] | Callable[[float], Sequence[float]] = (),
    misfires: Mapping[int, Sequence[int]] | None = None,
    scatter: float = 0.01,
    retard: Sequence[float] = (),
    curve_cycles: int = 20,
    seed: int = 1,
) -> ToothLog:
    """`imep` is roughly what is wanted, in bar; it and `rpm` may depend on the cycle's number.

    `shares`, which scale each cylinder's fuel, may too. `misfires` names the cylinders that fail in
    each cycle. `retard` puts each cylinder's injection later by so many degrees.
    """
    train = CrankTrain(build, wheel, scatter=scatter, seed=seed)
    model, count = train.model, len(train.cylinders)
    swept = build.displacement / count
    edges, firings, fuel, seen = [], [], [], [0] * count
    cycle, started = -12.0, False
    while cycle < cycles:
        speed, load = (each(max(cycle, 0)) if callable(each) else each for each in (rpm, imep))
        model.speed_setpoint = speed * math.pi / 30
        model.intake_pressure = 1e5 * max(1.0, 0.6 + 0.11 * load)
        model.exhaust_pressure = model.intake_pressure + 1e4
        model.trapped_mass = 0.9 * swept * model.intake_pressure / (287 * 320)
        model.friction_torque = 1.2e5 * build.displacement / (4 * math.pi)
        model.expected_torque = (load - 1.5) / 1.2 * model.friction_torque
        present = shares(max(cycle, 0)) if callable(shares) else shares
        before = model.time
        for number, cylinder in enumerate(train.cylinders, 1):
            share = present[number - 1] if len(present) else 1.0
            late = retard[number - 1] if len(retard) else 0.0
            cylinder.fuel = share * load * 1e5 * swept / (0.45 * 42.7e6)
            cylinder.injection_angle = math.radians(late - 5 - speed / 350)
            cylinder.misfire_chance = number in (misfires or {}).get(cylinder.firings - 12, ())
        if not started:
            train.start()
            started = True
        if cycle < cycles - curve_cycles:
            train.take_torque_curve()
        new = train.advance(120 / max(speed, 100) / max(count, 4))
        cycle = model.crank_angle / (4 * math.pi) - 12 if speed else cycle + 1 / max(count, 4)
        if cycle < 0:
            began = model.time
            seen = [cylinder.firings for cylinder in train.cylinders]
            continue
        edges += new
        fuel.append([before - began, cylinder.fuel / share, *present])
        for place, cylinder in enumerate(train.cylinders):
            if cylinder.firings > seen[place]:
                seen[place] = cylinder.firings
                ago = (cylinder.angle - math.pi) % (4 * math.pi) / model.crank_speed
                time = (model.time - ago - began) * 1e9
                firings.append((time, place + 1, cylinder.imep, cylinder.misfired))
    seconds, kinds = np.array(edges).T
    times = np.round((seconds - began) * 1e7).astype(np.int64).clip(0) * 100
    curve = train.take_torque_curve()
    teeth, cam = times[kinds != CAM], times[kinds == CAM]
    return ToothLog(teeth, cam, np.array(firings), curve, train.tooth_errors, np.array(fuel))


def load_keys(build: Build) -> str:
    """The keys of [engine] that declare the first inertia behind the flywheel, and the wheel."""
    keys = 'wheel_position = "nose"\n' * build.wheel_on_nose
    if not build.driven:
        return keys + "load_inertia = 0\n"
    load = build.driven[0]
    return keys + (
        f"load_inertia = {load.inertia}\ncoupling_frequency = {load.frequency}\n"
        f"coupling_damping = {load.damping}\n"
    )


def engine_table(build: Build, *, shaft: bool = False) -> str:
    keys = ("bore", "stroke", "rod_length", "compression_ratio", "reciprocating_mass")
    keys += ("shaft_frequency", "shaft_damping") if shaft else ()
    return (
        f"[engine]\nfiring_order = {list(build.firing_order)}\n"
        f"inertia = {build.crank_inertia + build.flywheel_inertia}\n"
        + "".join(f"{key} = {getattr(build, key)}\n" for key in keys)
    )


def app_text(
    build: Build, crank: str = "", block: str = "", *, shaft: bool = False, engine: str = ""
) -> str:
    """`crank`, `block` and `engine` are more lines for those tables. The wheel is a 60-2."""
    crank = crank or 'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = "114 deg"'
    return (
        f'step = "20 ms"\n{engine_table(build, shaft=shaft)}{engine}'
        f'[crank]\ncolumn = "crank"\nedge = "row"\n{crank}\n'
        f'[blocks.torque]\ntype = "crank.torque_observer"\n{block}\n'
    )


@dataclass
class Outcome:
    """`signals` gives (ns, values) by name."""

    signals: dict[str, tuple[np.ndarray, np.ndarray]]
    controller: Controller

    @property
    def source(self):
        return self.controller.scheduler.angle

    def last(self, name: str) -> np.ndarray:
        """The last values of a signal that each cylinder has."""
        count = sum(other.removeprefix(f"{name}_").isdigit() for other in self.signals)
        return np.array([self.signals[f"{name}_{n}"][1][-1] for n in range(1, count + 1)])

    def torque_curve(self, cycles: int) -> np.ndarray:
        torque, angle = (self.signals[name][1] for name in ("gas_torque", "gas_torque_angle"))
        places = (angle[-120 * cycles :] / 6).astype(int)
        return np.bincount(places, torque[-120 * cycles :]) / cycles


def observe(log: ToothLog, text: str, files: Mapping[str, str] | None = None) -> Outcome:
    """Runs an app over a log, whose columns are called "crank" and "cam"."""
    with TemporaryDirectory() as folder:
        for name, content in {"app.toml": text, **(files or {})}.items():
            (Path(folder) / name).write_text(content)
        app = load_app(Path(folder) / "app.toml")
    samples = np.zeros(len(log.teeth) + len(log.cam), SAMPLE)
    samples["time"] = np.concatenate([log.teeth, log.cam])
    samples["index"] = app.columns.get("cam", 99)
    samples["index"][: len(log.teeth)] = app.columns["crank"]
    samples = samples[np.argsort(samples["time"], kind="stable")]
    controller = Controller(app, armed=False)
    ticks, starts = np.unique(-(-samples["time"] // app.step) * app.step, return_index=True)
    raw, bounds = samples.tobytes(), [*(starts * SAMPLE.itemsize).tolist(), None]
    for place, now in enumerate(ticks.tolist()):
        controller.idle_until(now)
        controller.tick(now, b"", raw[bounds[place] : bounds[place + 1]])
    signals = {
        signal.name: (times, values[:, column])
        for group, times, values in split_rows(app.layout, controller.drain()[1])
        for column, signal in enumerate(app.layout[group].signals)
    }
    return Outcome(signals, controller)


def score_misfires(log: ToothLog, outcome: Outcome) -> tuple[int, int, int, int]:
    """Misfires, those flagged on their cylinder within a cycle and a half, false alarms, firings.

    A single cylinder has a cycle more. Only what follows the observer's first verdicts counts.
    """
    counts = np.zeros(4, int)
    for number in np.unique(log.firings[:, 1]).astype(int):
        times, flags = outcome.signals[f"misfire_{number}"]
        rises = times[1:][(flags[1:] == 1) & (flags[:-1] != 1)]
        own = log.firings[log.firings[:, 1] == number]
        allowed = (2.5 if len(own) == len(log.firings) else 1.5) * np.gradient(own[:, 0])
        late = rises[:, None] - own[:, 0]
        explains = (late > 0) & (late < allowed) & (own[:, 3] == 1)
        judged = (own[:, 0] > times[~np.isnan(flags)][0]) & (own[:, 0] + allowed < times[-1])
        counts += [
            np.sum(judged & (own[:, 3] == 1)),
            np.sum(judged & explains.any(axis=0)),
            np.sum(~explains.any(axis=1)),
            np.sum(judged),
        ]
    return tuple(counts.tolist())


def simulate_imeps(
    build: Build,
    wheel: WheelGeometry,
    rpm: float,
    imeps: Sequence[float],
    cycles: int,
    seed: int = 1,
) -> ToothLog:
    """Finds the fuel that gives each cylinder its IMEP in bar, and runs the engine on it."""
    mean = float(np.mean(imeps))
    shares = np.divide(imeps, mean)
    for _ in range(3):
        trial = simulate(build, wheel, rpm, mean, 3, shares=shares, scatter=0.0)
        shares *= np.multiply(imeps, 1e5) / trial.imep(2)
    return simulate(build, wheel, rpm, mean, cycles, shares=shares, seed=seed)


def learn_wheel(build: Build, wheel: WheelGeometry, seed: int = 1, engine: str = "") -> str:
    """The file of tooth errors from a coast-down without fuel, from 3200 to 1500 rpm in 2 s."""
    log = simulate(build, wheel, lambda cycle: max(3200 - 42 * cycle, 1500), 0.0, 40, seed=seed)
    crank = 'wheel = "60-2"\ncam_column = "cam"\ngap_to_tdc = 114\nlearn_when_zero = "fuel"'
    text = app_text(build, crank, shaft=True, engine=engine) + "[inputs]\nfuel = { value = 0 }\n"
    return observe(log, text).source.files()["tooth-errors.toml"]


def curve_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """RMS of the difference over RMS of the truth, both less their means."""
    return float(np.std(estimate - truth) / np.std(truth))


def fit_trial(
    build: Build, wheel: WheelGeometry, rpm: float, imep: float, text: str, **settings
) -> Fitted:
    """Runs an injection-offset trial, of 16 cycles for each cylinder, and fits the app to its log.

    `wired` gives the cylinder whose offset each column holds.
    """
    count = len(build.firing_order)
    wired = settings.pop("wired", range(1, count + 1))

    def shares(cycle: float) -> np.ndarray:
        return 1 + np.where(np.arange(count) == cycle // 16 % count, 0.15, -0.15 / (count - 1))

    log = simulate(build, wheel, rpm, imep, settings.pop("cycles", 128), shares=shares, **settings)
    names = ["fuel", *(f"injection_offset_{number}" for number in range(1, count + 1))]
    rows = [(time / 1e9, "1,") for time in log.teeth] + [(time / 1e9, ",1") for time in log.cam]
    rows = [(time, cells + "," * len(names)) for time, cells in rows]
    for row in log.fuel:
        rows.append((row[0], ",," + ",".join(map(str, [row[1], *(row[1 + n] - 1 for n in wired)]))))
    lines = [f"{time:.8f},{cells}\n" for time, cells in sorted(rows)]
    units = ["kg", *"1" * count]
    inputs = (
        f'{n} = {{ column = "{n}", unit = "{u}" }}\n' for n, u in zip(names, units, strict=True)
    )
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "log.csv").write_text(f"time,crank,cam,{','.join(names)}\n" + "".join(lines))
        (folder / "app.toml").write_text(f"{text}[inputs]\n{''.join(inputs)}")
        return fit_app(folder / "app.toml", [folder / "log.csv"], folder)


def fitted_keys(fitted: Fitted) -> str:
    return "".join(f"{key} = {v}\n" for (_, key), v in fitted.findings["torque"].changes.items())
