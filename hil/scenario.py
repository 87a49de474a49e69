"""From a scenario file to a Scenario. Every mistake is found here, before anything runs."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil.catalog import read_plant
from hil.checks import Judge
from hil.ecu import Ecu
from hil.plant import Plant
from hil.spec import SCENARIO_FORMAT, CommandTable, ScenarioFile
from hil.stimulus import Profile, read_profile
from hil.terminals import Terminals
from rt.app.loading import load_app
from rt.app.model import App
from rt.app.schema import (
    check_format,
    dotted,
    parse_toml,
    read_toml_text,
    split_override,
    validate,
)
from rt.app.spec import AppFile
from rt.app.surroundings import Surroundings
from rt.app.values import read_param
from rt.core.block import Plot
from rt.core.errors import InputError, located, suggest
from rt.core.failures import as_input_error
from rt.core.parameters import to_json
from rt.core.rows import SignalInfo
from rt.core.shipped import EXAMPLES_FOLDER

# `--set` of any other key changes the app.
_OWN_KEYS = ScenarioFile.model_fields.keys() - AppFile.model_fields.keys()
_DEEPEST = 16


@dataclass
class Scenario:
    """Holds no state of a run, so it may be run many times."""

    path: Path
    overrides: Sequence[str]
    table: dict[str, Any]
    spec: ScenarioFile
    app: App
    network: Surroundings
    make_plant: Callable[..., Plant]
    profiles: dict[str, Profile]
    warnings: list[str]
    truth: list[SignalInfo] = field(default_factory=list)
    plant_plots: Sequence[Plot] = ()
    commands: list[tuple[int, dict[str, Any]]] = field(default_factory=list)

    @property
    def title(self) -> str:
        return self.spec.title or self.path.stem

    @property
    def signals(self) -> dict[str, SignalInfo]:
        own = [signal for group in self.app.layout for signal in group.signals]
        return {signal.name: signal for signal in (*own, *self.truth)}

    @property
    def duration(self) -> int:
        """In ns: the file's own, or else that of its longest trace."""
        traced = [name for name, table in self.spec.stimulus.items() if table.trace]
        longest = max((self.profiles[name].times[-1] for name in traced), default=0)
        if not (duration := self.spec.duration or longest):
            raise InputError(f"{self.path}: the key 'duration' is missing")
        return duration

    def save(self, folder: Path) -> None:
        """Leaves a copy in a run folder, which runs against that folder's app."""
        import tomlkit

        def copied(name: str) -> str:
            kept = folder / "scenario_files" / Path(name).name
            kept.parent.mkdir(exist_ok=True)
            shutil.copyfile(self.path.parent / name, kept)
            return kept.relative_to(folder).as_posix()

        table = {key: deepcopy(x) for key, x in self.table.items() if key not in ("app", "set")}
        _map_files(table, copied)
        table = {"format": SCENARIO_FORMAT, "app": "app.toml"} | table
        (folder / "scenario.toml").write_text(tomlkit.dumps(table), encoding="utf-8")


def find_scenario(name: Path | str) -> Path:
    """The path as given, or else the example of that name."""
    path = Path(name)
    for candidate in (path, EXAMPLES_FOLDER / path, EXAMPLES_FOLDER / f"{path}.toml"):
        if candidate.exists():
            return candidate
    near = [each.name for place in (path.parent, EXAMPLES_FOLDER) for each in place.glob("*.toml")]
    raise InputError(f"there is no file {path}{suggest(path.name, near)}")


def load_scenario(
    path: Path | str, overrides: Sequence[str] = (), seed: int | None = None
) -> Scenario:
    """`overrides` are as for --set, and change the scenario or its app. Starts no plant."""
    path = find_scenario(path)
    overrides = [*overrides] if seed is None else [*overrides, f"seed={seed}"]
    own = [each for each in overrides if split_override(each)[0][0] in _OWN_KEYS]
    table = _read_table(path, 0)
    for override in own:
        _apply(table, override)
    with located(path):
        if "step" in table and "plant" not in table:
            raise InputError("this is an app, not a scenario; a scenario names it with 'app'")
        spec = validate(ScenarioFile, table)
        find_file = _finder(path.parent)
        with located("app"):
            app_path = find_file(spec.app) if (path.parent / spec.app).exists() else None
            app_path = app_path or _finder(EXAMPLES_FOLDER, path.parent)(spec.app)
    app = load_app(app_path, [*_as_overrides(spec.set), *(x for x in overrides if x not in own)])
    with located(path):
        make_plant = read_plant(spec.plant, find_file)
        warnings = list(app.warnings)
        profiles = _read_stimulus(spec, make_plant, find_file, warnings)
        network = _network(app, spec)
        parts = (table, spec, app, network, make_plant, profiles, warnings)
        scenario = Scenario(path, overrides, *parts)
        _check(scenario)
    return scenario


def _finder(folder: Path, shown: Path | None = None) -> Callable[[str], Path]:
    def find_file(name: str) -> Path:
        if not (folder / name).is_file():
            path = (shown or folder) / name
            near = [each.name for each in path.parent.glob(f"*{path.suffix}")]
            raise InputError(f"there is no file {path}{suggest(path.name, near) if near else ''}")
        return folder / name

    return find_file


def _read_table(path: Path, depth: int) -> dict[str, Any]:
    """The file's table over that of the file which it extends, merged two levels deep."""
    table = parse_toml(read_toml_text(path))
    with located(path):
        check_format(table, SCENARIO_FORMAT)
        if (name := table.pop("extends", None)) is None:
            return table
        if depth == _DEEPEST:
            raise InputError("extends: the files extend each other in a circle")
        with located("extends"):
            beside = (path.parent / str(name)).exists()
            base_path = _finder(path.parent if beside else EXAMPLES_FOLDER, path.parent)(str(name))
    base = _read_table(base_path, depth + 1)
    if base_path.parent != path.parent:
        _map_files(base, lambda file: str((base_path.parent / file).resolve()))
    base.pop("title", None)
    for key, value in table.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        base[key] = base[key] | value if both else value
    return base


def _map_files(table: dict[str, Any], change: Callable[[str], str]) -> None:
    """Changes every name of a file. The table is not checked yet."""
    if isinstance(table.get("app"), str):
        table["app"] = change(table["app"])
    stimuli, plant = table.get("stimulus"), table.get("plant")
    for stimulus in stimuli.values() if isinstance(stimuli, dict) else ():
        if isinstance(stimulus, dict) and isinstance(stimulus.get("trace"), str):
            stimulus["trace"] = change(stimulus["trace"])
    if isinstance(plant, dict) and isinstance(kind := plant.get("type"), str):
        file, colon, name = kind.rpartition(":")
        if kind.lower().endswith(".fmu"):
            plant["type"] = change(kind)
        elif file.endswith(".py"):
            plant["type"] = change(file) + colon + name


def _apply(table: dict[str, Any], override: str) -> None:
    keys, value = split_override(override)
    holder: Any = table
    for depth, key in enumerate(keys, 1):
        is_last, place = depth == len(keys), dotted(*keys[: depth - 1])
        index: Any = key
        if isinstance(holder, list):
            if not (key.isdecimal() and 1 <= int(key) <= len(holder)):
                raise InputError(f"--set {override}: {place} has entries 1 to {len(holder)}")
            index = int(key) - 1
        elif not isinstance(holder, dict):
            raise InputError(f"--set {override}: {place} is not a table")
        elif not is_last:
            holder.setdefault(key, {})
        if is_last:
            holder[index] = value
        holder = holder[index]


def _as_overrides(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        is_map = isinstance(value, dict) and ("values" in value or "." in key)
        if isinstance(value, dict) and not is_map:
            yield from _as_overrides(value, f"{prefix}{dotted(key) if prefix else key}.")
        else:
            yield f"{prefix}{dotted(key) if prefix else key}={_as_toml(value)}"


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(k)} = {_as_toml(x)}' for k, x in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _read_stimulus(
    spec: ScenarioFile,
    make_plant: Callable[..., Plant],
    find_file: Callable[[str], Path],
    warnings: list[str],
) -> dict[str, Profile]:
    with located("plant"), as_input_error():
        terminals = Terminals(make_plant(seed=spec.seed))
    used = {table.port for table in spec.sensors.values()}
    used |= {port for each in spec.serial.values() for port in (*each.columns.values(), each.when)}
    for table in (*spec.checks, *spec.metrics.values()):
        names = (table.signal, table.minus, table.when and table.when.signal)
        used |= {name.removeprefix("plant.") for name in names if isinstance(name, str)}
    profiles = {}
    for name, stimulus in spec.stimulus.items():
        if name not in terminals.infos and name not in used:
            raise InputError(
                f"stimulus: '{name}' is no input of the plant, and nothing sends or checks it"
                f"{suggest(name, terminals.inputs)}"
            )
        with located(dotted("stimulus", name)):
            unit = terminals.unit(name) if name in terminals.infos else None
            profiles[name] = read_profile(stimulus, unit, find_file, warnings)
    return profiles


def _network(app: App, spec: ScenarioFile) -> Surroundings:
    """The app's buses as the ECU knows them: the scenario's [messages] stand over the app's."""
    table = parse_toml(app.text)
    messages = table.setdefault("messages", {})
    for name, settings in spec.messages.items():
        given = settings.model_dump(exclude_unset=True)
        period = {"period": f"{settings.period} ns"} if settings.period else {}
        messages[name] = messages.get(name, {}) | given | period
    return Surroundings(validate(AppFile, table), app.path.parent, app.facts)


def _check(scenario: Scenario) -> None:
    ecu = Ecu(scenario)
    scenario.truth = list(ecu.terminals.infos.values())
    scenario.plant_plots = ecu.plant.plots
    for number, table in enumerate(scenario.spec.commands, 1):
        with located(dotted("commands", number)):
            scenario.commands.append((table.at, read_command(table, scenario.app)))
    scenario.commands.sort(key=lambda command: command[0])
    Judge(scenario, ecu.faults)


def read_command(table: CommandTable, app: App) -> dict[str, Any]:
    """As `Controller.command` takes it."""
    if table.set is None:
        return {"arm": True} if table.trip is None else {"trip": table.trip}
    changes = {}
    for override in _as_overrides(table.set):
        keys, given = split_override(override)
        name = ".".join(keys).removeprefix("blocks.")
        if name not in app.parameters:
            raise InputError(f"'{name}' is not a parameter{suggest(name, app.parameters)}")
        parameter = app.parameters[name]
        with located(name):
            if not parameter.param.live:
                raise InputError("it cannot change during a run")
            changes[name] = to_json(read_param(parameter.param, parameter.unit, given))
    return {"set": changes}
