"""Calibrations in the DCM format (KONSERVIERUNG_FORMAT 2.0), as INCA and CANape exchange them.

The reader is our own: dcmReader, which the tests use as a peer, only logs a table of the wrong
size, and does not return from a file that was cut short.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rt.calibrate.labels import labels, quoted
from rt.calibrate.pages import Values
from rt.calibrate.values import brief, shown_unit
from rt.core.errors import InputError, located
from rt.core.lookup import Curve, Map
from rt.core.text import read_text
from rt.core.tuner import Parameter
from rt.core.units import conversion

_FORMAT = "KONSERVIERUNG_FORMAT"
_AXES = {"FESTWERT": 0, "TEXTSTRING": 0}
_AXES |= {prefix + "KENNLINIE": 1 for prefix in ("", "FEST", "GRUPPEN")}
_AXES |= {prefix + "KENNFELD": 2 for prefix in ("", "FEST", "GRUPPEN")}
_OTHER_ENTRIES = ("FESTWERTEBLOCK", "STUETZSTELLENVERTEILUNG")
_HEADERS = ("FUNKTIONEN", "VARIANTENKODIERUNG")
_REMARKS = ("LANGNAME", "DISPLAYNAME", "FUNKTION", "VAR", "ST_TX/X", "ST_TX/Y")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.I | re.A)
_LOGICAL = {"false": "0", "true": "1"}
_PER_LINE = 6


def format_dcm(parameters: Mapping[str, Parameter], values: Values) -> str:
    names = labels(name for name in values if parameters[name].param.kind != "text")
    lines = ["* Written by crankloop", "", f"{_FORMAT} 2.0", ""]
    for name, label in names.items():
        item, value = parameters[name], values[name]
        axes = value.axes if isinstance(value, Curve | Map) else ()
        kind = ("FESTWERT", "KENNLINIE", "KENNFELD")[len(axes)]
        body = [f"LANGNAME {quoted(item.param.doc)}"]
        for letter, axis in zip("XY", axes, strict=False):
            body.append(f"EINHEIT_{letter} {quoted(shown_unit(axis.unit))}")
        body.append(f"EINHEIT_W {quoted(shown_unit(item.unit))}")
        if isinstance(value, Curve):
            body += [*_rows("ST/X", value.x.points), *_rows("WERT", value.values)]
        elif isinstance(value, Map):
            body += _rows("ST/X", value.x.points)
            for point, column in zip(value.y.points, zip(*value.values, strict=True), strict=True):
                body += [*_rows("ST/Y", [point]), *_rows("WERT", column)]
        elif value is None or isinstance(value, bool | str):
            body.append(f"TEXT {quoted(brief(value))}")
        else:
            body += _rows("WERT", [value])
        sizes = (str(len(axis.points)) for axis in axes)
        lines += [" ".join([kind, label, *sizes]), *(f"   {line}" for line in body), "END", ""]
    return "\n".join(lines)


def _rows(key: str, numbers: Sequence[float]) -> Iterator[str]:
    for start in range(0, len(numbers), _PER_LINE):
        yield "   ".join([key, *map(repr, numbers[start : start + _PER_LINE])])


@dataclass
class _Entry:
    kind: str
    name: str
    sizes: list[str]
    line: int
    text: str | None = None
    fault: str = ""
    """Its first line that cannot be read, which matters only if the entry is used."""
    units: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, list[float]] = field(default_factory=dict)
    row_starts: list[int] = field(default_factory=list)
    """How many values had come before each point of the second axis."""


@dataclass(frozen=True)
class Imported:
    """`values` are in the parameters' own units. `unknown` names the entries that match none."""

    values: dict[str, Any]
    unknown: list[str]


def read_dcm(path: Path, parameters: Mapping[str, Parameter]) -> Imported:
    text = read_text(path)
    by_label = {label: name for name, label in labels(parameters).items()}
    result = Imported({}, [])
    with located(path):
        for entry in _entries(text):
            name = entry.name if entry.name in parameters else by_label.get(entry.name)
            if name is None:
                result.unknown.append(entry.name)
                continue
            if entry.fault:
                raise InputError(entry.fault)
            with located(f"line {entry.line}: {entry.name}"):
                if name in result.values:
                    raise InputError("it is in the file twice")
                result.values[name] = _value(entry, parameters[name])
    return result


def _entries(text: str) -> Iterator[_Entry]:
    entry: _Entry | None = None
    has_format = False
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0][0] in "*!.":
            continue
        key, rest = words[0].upper(), line.strip()[len(words[0]) :].strip()
        with located(f"line {number}"):
            if not has_format:
                _check_format(key, rest)
                has_format = True
            elif key in _AXES or key in _OTHER_ENTRIES or key in _HEADERS:
                if entry is not None:
                    raise InputError(f"the {entry.kind} from line {entry.line} has no END")
                if not rest and key not in _HEADERS:
                    raise InputError(f"{key} needs a name")
                entry = _Entry(key, "".join(words[1:2]), words[2:], number)
            elif entry is None:
                if key != "MODULKOPF":
                    raise InputError(f"{words[0][:40]!r} does not start an entry")
            elif key == "END":
                if entry.kind not in _HEADERS:
                    yield entry
                entry = None
            elif entry.kind not in _HEADERS:
                try:
                    _read_line(entry, key, rest)
                except InputError as error:
                    entry.fault = entry.fault or f"line {number}: {error}"
    if not has_format:
        raise InputError(f"this is not a DCM file: it has no {_FORMAT} line")
    if entry is not None:
        raise InputError(f"line {entry.line}: the file ends inside this {entry.kind}")


def _check_format(key: str, version: str) -> None:
    if key != _FORMAT:
        raise InputError(f"expected '{_FORMAT} 2.0', with which a DCM file begins")
    if not re.fullmatch(r"2([.,]\d+)?", version):
        raise InputError(f"DCM format {version[:20]!r} cannot be read, only format 2")


def _read_line(entry: _Entry, key: str, rest: str) -> None:
    if key in ("WERT", "ST/X", "ST/Y"):
        if key == "ST/Y":
            entry.row_starts.append(len(entry.numbers.get("WERT", ())))
        for given in rest.split():
            word = _LOGICAL.get(given.strip('"').lower(), given) if key == "WERT" else given
            if not _NUMBER.fullmatch(word):
                hint = "; DCM files have a decimal point" if "," in word else ""
                raise InputError(f"{word[:40]!r} is not a number{hint}")
            entry.numbers.setdefault(key, []).append(float(word))
    elif key in ("EINHEIT_W", "EINHEIT_X", "EINHEIT_Y"):
        entry.units[key[-1]] = rest.strip('"').strip()
    elif key == "TEXT":
        entry.text = rest.strip('"')
    elif key not in _REMARKS:
        raise InputError(f"{key[:40]!r} is not a key of a DCM entry")


def _value(entry: _Entry, parameter: Parameter) -> Any:
    like, param = parameter.value, parameter.param
    axes = like.axes if isinstance(like, Curve | Map) else ()
    if _AXES.get(entry.kind) != len(axes):
        raise InputError(f"a {entry.kind} cannot set a {param.kind}")
    if entry.text is not None and not axes:
        return next(
            (word for word in param.choices if quoted(word)[1:-1] == entry.text), entry.text
        )
    values = _converted(entry, "WERT", "W", parameter.unit)
    points = [
        _converted(entry, f"ST/{letter}", letter, axis.unit)
        for letter, axis in zip("XY", axes, strict=False)
    ]
    sizes = [len(row) for row in points]
    if [word for word in entry.sizes if word != "@"] != [str(size) for size in sizes]:
        found = " by ".join(map(str, sizes)) or "no"
        raise InputError(
            f"its head says '{' '.join(entry.sizes)}', but it has {found} break points"
        )
    if len(values) != math.prod(sizes):
        raise InputError(f"it has {len(values)} values, and needs {math.prod(sizes)}")
    if len(axes) == 2:
        if not values or entry.row_starts != list(range(0, len(values), sizes[0])):
            raise InputError(f"each ST/Y must be followed by {sizes[0]} values")
        rows = [values[start :: sizes[0]] for start in range(sizes[0])]
        return {"x": points[0], "y": points[1], "values": rows}
    if axes:
        return {"x": points[0], "values": values}
    if param.choices and values[0] in range(len(param.choices)):
        return param.choices[int(values[0])]
    return None if param.default is None and math.isnan(values[0]) else values[0]


def _converted(entry: _Entry, key: str, letter: str, unit: str) -> list[float]:
    numbers, given = entry.numbers.get(key, []), entry.units.get(letter, "")
    if given in ("", "-") or quoted(given) == quoted(unit):
        return numbers
    if not unit:
        raise InputError(f"it has no known unit, so a value in '{given}' cannot be converted")
    convert = conversion(given, unit)
    return [convert(number) for number in numbers]
