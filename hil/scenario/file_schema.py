"""The shape of a scenario file. What a key means is worked out by the module of its table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rt.app.file_schema import MessageTable, OpenTable, refuse_unquoted_keys
from rt.config.tables import Duration, Table
from rt.core.errors import InputError
from rt.core.store import NEVER
from rt.core.units import nanoseconds

SCENARIO_FORMAT = 1


def read_time(value: object) -> int:
    if (time := nanoseconds(value)) < 0:
        raise InputError(f"{value!r} is before the start")
    return time


def _windows(given: object) -> list[tuple[int, int]]:
    """One [start, end], or a list of them."""
    pairs = given if isinstance(given, list) and given and isinstance(given[0], list) else [given]
    windows: list[tuple[int, int]] = []
    for pair in pairs:
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError('must be a start and an end, as in ["4 s", "5 s"], or a list of those')
        start, end = read_time(pair[0]), NEVER if pair[1] == "end" else read_time(pair[1])
        if end <= start or (windows and start < windows[-1][1]):
            raise InputError(f"{pair} must end after it starts, and follow the window before it")
        windows.append((start, end))
    return windows


def _short_link(value: object) -> object:
    return {"from": value} if isinstance(value, str) else value


def _short_stimulus(value: object) -> object:
    return value if isinstance(value, dict) else {"value": value}


Time = Annotated[int, BeforeValidator(read_time)]
"""From the start of the run, in ns."""


def one_of(table: Table, *keys: str, **spelled: str) -> str:
    """The only one of these keys that the table has. `spelled` gives a key's name in the file."""
    given = [key for key in keys if getattr(table, key) is not None]
    if len(given) != 1:
        names = ", ".join(f"'{spelled.get(key, key)}'" for key in keys[:-1])
        either = f"exactly one of the keys {names} and" if names else "the key"
        raise InputError(f"needs {either} '{keys[-1]}'")
    return given[0]


class PlantTable(OpenTable):
    type: str
    step: Duration | None = None
    record: Duration | None = None


class StimulusTable(Table):
    value: Any = None
    steps: list[Any] | None = Field(None, min_length=1)
    ramps: list[Any] | None = Field(None, min_length=1)
    trace: str | None = None
    column: str | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    time_step: Any = None
    date_order: str | None = None
    decimal_mark: str | None = None
    unit: str | None = None
    repeat: Duration | None = None


class SensorTable(Table):
    port: str | None = Field(None, alias="from")
    value: Any = None
    bus: str | None = None
    unit: str | None = None
    offset: Any = 0.0


class ActuatorTable(Table):
    signal: str = Field(alias="from")
    bus: str | None = None
    unit: str | None = None
    timeout: Duration | None = None
    fallback: Any = None


class SerialTable(Table):
    columns: dict[str, str]
    period: Duration | None = None
    when: str | None = None
    line: str | None = None


class FaultTable(Table):
    type: str
    name: str | None = None
    at: Time = 0
    until: Time | None = None
    message: str | None = None
    bus: str | None = None
    instrument: str | None = None
    ecu: str | None = None
    signal: str | None = None
    actuator: str | None = None
    by: Any = None
    value: Any = None
    std: Any = None
    share: float | None = Field(None, gt=0, le=1)
    every: int | None = Field(None, ge=1)
    length: int | None = Field(None, ge=0, le=63)
    jump: int | None = Field(None, ge=0, le=1 << 30)


class CommandTable(Table):
    at: Time
    set: dict[str, Any] | None = None
    trip: str | None = None
    arm: bool | None = None
    override: dict[str, Any] | None = None
    release: str | list[str] | None = None
    mark: str | None = None

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        if (
            one_of(self, "set", "override", "release", "mark", "trip", "arm") == "arm"
            and not self.arm
        ):
            raise InputError("'arm' can only be true; leave control with 'trip'")
        return self


class Condition(Table):
    signal: str
    above: Any = None
    below: Any = None
    equals: Any = None


class MeasureTable(Table):
    signal: str | None = None
    minus: Any = None
    unit: str | None = None
    during: Annotated[list[tuple[int, int]], BeforeValidator(_windows)] | None = None
    when: Condition | None = None
    measure: str | None = None
    band: Any = None
    allow_nan: bool = False


class CheckTable(MeasureTable):
    name: str | None = None
    at_most: Any = None
    at_least: Any = None
    equals: Any = None
    safe_within: Duration | None = None
    of: Any = None


class ScenarioFile(Table):
    format: int = SCENARIO_FORMAT
    extends: str | None = None
    title: str | None = None
    app: str
    set: dict[str, Any] = Field(default_factory=dict)
    duration: Duration | None = None
    seed: int = Field(0, ge=0, lt=1 << 63)
    plant: PlantTable
    stimulus: dict[str, Annotated[StimulusTable, BeforeValidator(_short_stimulus)]] = Field(
        default_factory=dict
    )
    sensors: Annotated[
        dict[str, Annotated[SensorTable, BeforeValidator(_short_link)]],
        refuse_unquoted_keys(SensorTable),
    ] = Field(default_factory=dict)
    actuators: dict[str, Annotated[ActuatorTable, BeforeValidator(_short_link)]] = Field(
        default_factory=dict
    )
    messages: dict[str, MessageTable] = Field(default_factory=dict)
    serial: dict[str, SerialTable] = Field(default_factory=dict)
    twins: dict[str, dict[str, Any]] = Field(default_factory=dict)
    faults: list[FaultTable] = Field(default_factory=list)
    commands: list[CommandTable] = Field(default_factory=list)
    checks: list[CheckTable] = Field(default_factory=list)
    metrics: dict[str, MeasureTable] = Field(default_factory=dict)
