"""The shape of an app file. What a key means is worked out by the module of its table."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from rt.app.device_kinds import DEVICE_KINDS
from rt.config.tables import Duration, Period, Table
from rt.core.errors import InputError, suggest
from rt.core.store import NEVER
from rt.core.units import nanoseconds

APP_FORMAT = 1

SourceAddress = Annotated[int, Field(ge=0, le=253)]
DestinationAddress = Annotated[int, Field(ge=0, le=255)]


def _timeout(value: object) -> int:
    return NEVER if value == "never" else nanoseconds(value)


def _short_input(value: object) -> object:
    """Takes "Message.Signal" and a bare constant for the tables that they stand for."""
    if isinstance(value, str) and value.lstrip("+-.")[:1] not in "0123456789":
        return {"from": value}
    if isinstance(value, str) and re.fullmatch(r"\d+[^\W\d][\w-]*\.[\w-]+", value):  # 4WD.Speed
        return {"from": value}
    return {"value": value} if isinstance(value, str | int | float) else value


def refuse_unquoted_keys(entry: type[Table]) -> BeforeValidator:
    """For a table whose keys are "Message.Signal": without quotes, TOML makes two levels of one."""
    known = {field.alias or name for name, field in entry.model_fields.items()}

    def check(given: object) -> object:
        for name, inner in given.items() if isinstance(given, dict) else ():
            if isinstance(inner, dict) and inner and "." not in name and known.isdisjoint(inner):
                key = f"{name}.{next(iter(inner))}"
                raise InputError(f'the key {key} needs quotes, as in "{key}" = ...')
        return given

    return BeforeValidator(check)


class OpenTable(Table):
    """A table whose other keys belong to someone else."""

    model_config = ConfigDict(extra="allow")

    @property
    def others(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class MessageTable(OpenTable):
    period: Duration | None = None
    source_address: SourceAddress | None = None
    destination_address: DestinationAddress | None = None


class InputTable(Table):
    signal: str | None = Field(None, alias="from")
    column: str | None = None
    value: Any = None
    bus: str | None = None
    source_address: SourceAddress | None = None
    destination_address: DestinationAddress | None = None
    unit: str | None = None
    scale: float = Field(1.0, allow_inf_nan=False)
    offset: Any = 0.0
    low: Any = None
    high: Any = None
    timeout: Annotated[int, BeforeValidator(_timeout), Field(gt=0)] | None = None


class OutputTable(Table):
    signal: str | None = Field(None, alias="from")
    value: Any = None
    safe: Any
    bus: str | None = None
    unit: str | None = None
    low: Any = None
    high: Any = None
    rate: Any = None
    state: bool | None = None


class BlockTable(OpenTable):
    type: str
    rate: Any = None
    wire: dict[str, str] = Field(default_factory=dict)
    delayed: Any = Field(default_factory=list)


class FormulaTable(Table):
    formula: str
    unit: str | None = None
    rate: Any = None
    delayed: dict[str, Any] = Field(default_factory=dict)


def _short_formula(value: object) -> object:
    return {"formula": value} if isinstance(value, str) else value


class AppFile(OpenTable):
    """Its other keys are the kinds of device."""

    format: int = APP_FORMAT
    extends: str | None = None
    step: Period
    trigger: str | None = None
    engine: dict[str, Any] = Field(default_factory=dict)
    messages: dict[str, MessageTable] = Field(default_factory=dict)
    inputs: dict[str, Annotated[InputTable, BeforeValidator(_short_input)]] = Field(
        default_factory=dict
    )
    derived: dict[str, Annotated[FormulaTable, BeforeValidator(_short_formula)]] = Field(
        default_factory=dict
    )
    crank: dict[str, Any] | None = None
    blocks: dict[str, BlockTable] = Field(default_factory=dict)
    outputs: Annotated[dict[str, OutputTable], refuse_unquoted_keys(OutputTable)] = Field(
        default_factory=dict
    )
    live: dict[str, Any] | None = None
    captures: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_tables(cls, given: Any) -> Any:
        known = [*cls.model_fields, *DEVICE_KINDS]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                raise InputError(f"'{key}' is not a known key{suggest(key, known)}")
        return given

    def device_tables(self, kind: str) -> dict[str, Any]:
        """The tables `[KIND.NAME]`, by name."""
        if not isinstance(tables := self.others.get(kind, {}), dict):
            raise InputError(f"{kind}: must be a table, not {tables!r}")
        return tables
