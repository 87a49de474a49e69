"""The JSON schema of scenario files, for editors."""

from hil.scenario.file_schema import PlantTable, ScenarioFile
from hil.scenario.plant_types import builtin_plants
from rt.tools.json_schema import Schema, allow_removal, finished, of_model, of_settings, of_typed

_KEYS = {
    "format": "The version of this format",
    "extends": "A scenario to start from",
    "title": "For the report",
    "app": "The app file, or the name of a shipped one",
    "set": "Changes to the app, as for --set",
    "duration": 'Such as "10 s"',
    "seed": "For all noise and chance",
    "plant": "What is simulated",
    "stimulus": "The plant's inputs over time",
    "sensors": 'What the ECU sends, by "Message.Signal"',
    "actuators": "The plant's inputs that the app commands",
    "messages": "The ECU's own periods, counters and checksums",
    "serial": "The instruments that the ECU plays",
    "faults": "What goes wrong, and when",
    "commands": "Changes of parameters, trips and re-arming, by time",
    "checks": "What the run must meet",
    "metrics": "Figures for the summary and for sweeps",
}


def scenario_schema() -> Schema:
    schema = of_model(ScenarioFile)
    keys = schema["properties"]
    plants = {name: of_settings(name, cls) for name, cls in builtin_plants().items()}
    for table in keys.values():
        allow_removal(table)
    keys["plant"] = of_typed(PlantTable, plants)
    return finished(schema, "crankloop scenario", _KEYS)
