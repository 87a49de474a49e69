"""From a scenario file to a Scenario. Every mistake is found here, before anything runs."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hil.ecu.ecu import Ecu
from hil.ecu.plant_ports import PlantPorts
from hil.judge.checks import Judge
from hil.plant import Plant
from hil.scenario.file import find_scenario, read_table
from hil.scenario.file_schema import CommandTable, ScenarioFile
from hil.scenario.plant_types import read_plant
from hil.scenario.scenario import Scenario
from hil.scenario.stimulus import Profile, read_profile
from rt.app.app import App
from rt.app.file_schema import AppFile
from rt.app.load import load_app
from rt.app.load_context import AppContext
from rt.app.override_plans import OverridePlans
from rt.config.files import find_beside
from rt.config.overrides import as_overrides, split_override
from rt.config.quantities import read_param
from rt.config.tables import dotted, parse_toml, usable_period, validate
from rt.core.errors import InputError, listing, located, suggest
from rt.core.events import check_mark
from rt.core.failures import as_input_error
from rt.core.shipped import EXAMPLES_FOLDER
from rt.core.tuner import to_json

# `--set` of any other key changes the app.
_OWN_KEYS = ScenarioFile.model_fields.keys() - AppFile.model_fields.keys()


def load_scenario(
    name: Path | str, overrides: Sequence[str] = (), seed: int | None = None
) -> Scenario:
    """`overrides` are as for --set, and change the scenario or its app. Starts no plant."""
    path = find_scenario(name)
    overrides = [*overrides] if seed is None else [*overrides, f"seed={seed}"]
    own = [each for each in overrides if split_override(each)[0][0] in _OWN_KEYS]
    table = read_table(path, own)

    def folders(file: str) -> tuple[Path, ...]:
        """A name that was typed after --set is first looked for where it was typed."""
        return (Path(), path.parent) if any(file in each for each in own) else (path.parent,)

    with located(path):
        if "step" in table and "plant" not in table:
            raise InputError("this is an app, not a scenario; a scenario names it with 'app'")
        spec = validate(ScenarioFile, table)
        with located("app"):
            app_path = find_beside(spec.app, *folders(spec.app), EXAMPLES_FOLDER)
    app_overrides = [*as_overrides(spec.set), *(each for each in overrides if each not in own)]
    app = load_app(app_path, app_overrides)
    files: dict[str, Path] = {}

    def find_file(file: str) -> Path:
        return files.setdefault(file, find_beside(file, *folders(file)))

    with located(path):
        make_plant = read_plant(spec.plant, find_file)
        warnings = list(app.warnings)
        profiles = _read_stimulus(spec, make_plant, find_file, warnings)
        network = _network(app, spec)
        parts = (table, files, spec, app, network, make_plant, profiles, warnings)
        scenario = Scenario(path, overrides, app_overrides, *parts)
        _check(scenario)
    return scenario


def _read_stimulus(
    spec: ScenarioFile,
    make_plant: Callable[..., Plant],
    find_file: Callable[[str], Path],
    warnings: list[str],
) -> dict[str, Profile]:
    with located("plant"), as_input_error():
        terminals = PlantPorts(make_plant(seed=spec.seed))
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


def _network(app: App, spec: ScenarioFile) -> AppContext:
    """The app's buses as the ECU knows them: the scenario's [messages] stand over the app's."""
    table = parse_toml(app.text)
    messages = table.setdefault("messages", {})
    for name, settings in spec.messages.items():
        given = settings.model_dump(exclude_unset=True)
        period = {"period": f"{settings.period} ns"} if settings.period else {}
        messages[name] = messages.get(name, {}) | given | period
    return AppContext(validate(AppFile, table), app.path.parent, app.facts)


def _check(scenario: Scenario) -> None:
    ecu = Ecu(scenario)
    scenario.truth = list(ecu.terminals.infos.values())
    scenario.plant_plots = ecu.plant.plots
    periods = {"the app's step": scenario.app.step, "the plant's step": ecu.step}
    periods |= {f"the period of {each.message.name}": each.period for each in ecu.sensors}
    periods |= {f"the period of {x.device.name}": x.period for x in ecu.twins if x.period}
    for what, period in periods.items():
        with located(what):
            scenario.periods[what] = usable_period(period)
    for number, table in enumerate(scenario.spec.commands, 1):
        with located(dotted("commands", number)):
            scenario.commands.append((table.at, read_command(table, scenario.app)))
    scenario.commands.sort(key=lambda command: command[0])
    for time, _ in scenario.commands:
        if time > (scenario.spec.duration or time):
            scenario.warnings.append(f"the run ends before the command at {time / 1e9:g} s")
    undriven = [name for name in ecu.terminals.inputs if name not in scenario.spec.stimulus]
    if scenario.app.outputs and not scenario.spec.actuators and undriven:
        output = scenario.app.outputs[0].drives[0].name
        scenario.warnings.append(
            "the scenario wires no actuator, so no command of the app reaches the plant; "
            f'add [actuators], with a line such as NAME = "{output}" for one of {listing(undriven)}'
        )
    Judge(scenario, ecu.faults)


def _by_dotted_name(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a bare Message.Signal as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key
        flat |= _by_dotted_name(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def read_command(table: CommandTable, app: App) -> dict[str, Any]:
    """As `Controller.command` takes it."""
    if table.override is not None:
        return {"override": OverridePlans(app).read(_by_dotted_name(table.override))[0]}
    if table.release is not None:
        plans = OverridePlans(app)
        names = [table.release] if isinstance(table.release, str) else table.release
        return {"release": [plans.plan(plans.signal_of(name)).info.name for name in names]}
    if table.mark is not None:
        return {"mark": check_mark(table.mark)}
    if table.set is None:
        return {"arm": True} if table.trip is None else {"trip": table.trip}
    changes = {}
    for override in as_overrides(table.set):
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
