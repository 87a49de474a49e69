"""Looks over a tooth log before it is replayed or described: its levels, its wheel, its cam."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rt.app.crank_table import DETECT, CrankTable
from rt.core.ports import Array
from rt.core.rows import Times
from rt.crank.identify import WheelSurvey, survey_edges
from rt.crank.levels import Levels, find_edges, find_levels, is_logic
from rt.io.captures import TableSource
from rt.io.captures.tables.tooth_intervals import ToothIntervals

_FIRST_LOOK = 5000  # values
_MOST_VALUES = 3_000_000  # of all columns together
_MOST_COLUMNS = 17  # a wider table is no tooth log
_MOST_EDGES = 30_000
_LARGEST = 1e30  # beyond it a value marks a fault
_SLOWEST_TEETH = 0.2e9  # ns
_SENSOR_NAME = re.compile(r"crank|ckp|t(oo|ee)th|trig|encod|pri|^(ch(annel)?|d|analog) ?\d", re.I)


class _Column(NamedTuple):
    name: str
    times: Times
    values: Array


class _Sensor(NamedTuple):
    """A column with the keys of [crank] that read it."""

    column: _Column
    edge: str
    levels: Levels

    def edges(self) -> list[int]:
        _, times, values = self.column
        return list(find_edges(times, values, self.levels, self.edge)[:_MOST_EDGES].tolist())


def settings_from_log(table: CrankTable, log: TableSource) -> list[str]:
    """Overrides for what [crank] leaves open and the log shows. The log notes what was assumed."""
    assert table.column is not None
    given, found = table.model_fields_set, dict[str, object]()
    edge = table.edge
    if "edge" not in given and isinstance(log, ToothIntervals):
        found["edge"] = edge = "row"
    detects = table.wheel == DETECT
    wanted = {"": (table.column, edge)}
    if table.cam_column is not None and table.cam_column in log.columns:
        wanted["cam_"] = table.cam_column, table.cam_edge or edge
    if not detects and all(each == "row" for _, each in wanted.values()):
        return _as_overrides(found)
    names = [name for name, _ in wanted.values()]
    columns = _read(log, names, _FIRST_LOOK)
    if detects or not all(len(set(each.values.tolist())) == 2 for each in columns):
        columns = _read(log, names, _MOST_VALUES)
    sensors = []
    for (prefix, (_, edge)), column in zip(wanted.items(), columns, strict=True):
        levels, assumed = _levels(table, prefix, column, edge)
        sensors.append(_Sensor(column, edge, levels))
        if assumed:
            found |= assumed
            log.note(f"the column '{column.name}' was read with {_as_keys(assumed)} in [crank]")
    if detects:
        found["wheel"] = _detect(log, *sensors)
    return _as_overrides(found)


def describe_log(log: TableSource) -> Iterator[str]:
    """Lines on the wheel and the cams; none if no column has the edges of a wheel."""
    if len(log.columns) > _MOST_COLUMNS:
        return
    names = list(log.columns)[: 1 if isinstance(log, ToothIntervals) else None]
    columns = [each for each in _read(log, names, _MOST_VALUES) if len(each.values) > 3]
    sensors = [(len((sensor := _guess(log, each)).edges()), sensor) for each in columns]
    sensors.sort(key=lambda pair: -pair[0])
    for place, (_, crank) in enumerate(sensors):
        others = [sensor for count, sensor in sensors[place + 1 :] if count > 2]
        if lines := _describe(_sharper(crank), others):
            yield from lines
            return


def _describe(crank: _Sensor, others: list[_Sensor]) -> list[str]:
    edges = crank.edges()
    if len(edges) < 3 or np.median(np.diff(edges)) > _SLOWEST_TEETH:
        return []
    alone = survey_edges(edges)
    if not alone.teeth:
        return []
    cams = [found for sensor in others if (found := _best_cam(edges, sensor))]
    survey = max((survey for _, survey in cams), key=_cam_period, default=alone)
    if not (survey.runs or _SENSOR_NAME.search(crank.column.name)):
        return []  # any signal that swings
    lines = ["", f"Crank wheel in '{crank.column.name}': {survey.describe()}."]
    lines.append(f"  In [crank]: {_as_keys(_keys(crank, '', 'rising'))}")
    for cam, own in cams:
        own.choices = survey.choices
        lines.append(f"Cam in '{cam.column.name}': {own.describe_cam()}.")
        lines.append(f"  In [crank]: {_as_keys(_keys(cam, 'cam_', crank.edge))}")
    return lines


def _cam_period(survey: WheelSurvey) -> int:
    return round(survey.cam.period) if survey.cam else 0


def _best_cam(edges: list[int], cam: _Sensor) -> tuple[_Sensor, WheelSurvey] | None:
    """With the edge whose pattern is the longer, since one of them may be evenly spaced."""
    survey = survey_edges(edges, cam.edges())
    if cam.edge != "row":
        other = survey_edges(edges, (falling := cam._replace(edge="falling")).edges())
        if _cam_period(other) > 1.3 * _cam_period(survey):
            cam, survey = falling, other
    return (cam, survey) if survey.cam else None


def _sharper(sensor: _Sensor) -> _Sensor:
    """One edge of an inductive sensor's voltage lies in the middle of a gap, and splits it."""
    if not sensor.levels.hysteresis:
        return sensor

    def contrast(each: _Sensor) -> float:
        intervals = np.diff(each.edges())
        ratios = intervals[2:] / np.maximum(intervals[:-2], 1)
        return float(np.quantile(ratios, 0.995)) if len(ratios) else 0.0

    other = sensor._replace(edge="falling")
    return other if contrast(other) > 1.15 * contrast(sensor) else sensor


def _guess(log: TableSource, column: _Column) -> _Sensor:
    if isinstance(log, ToothIntervals) or np.ptp(column.values) == 0.0:
        # A constant other than 1 is a signal that stands still, unless its rows come as teeth do.
        spacing = np.diff(column.times)
        is_teeth = column.values[0] == 1.0 or np.ptp(spacing) > 0.2 * np.median(spacing)
        is_teeth = is_teeth or isinstance(log, ToothIntervals)
        return _Sensor(column, "row" if is_teeth else "rising", Levels(0.5, 0.0))
    if is_logic(column.values) and column.values.min() <= 0.5 < column.values.max():
        return _Sensor(column, "rising", Levels(0.5, 0.0))
    return _Sensor(column, "rising", find_levels(column.values))


def _keys(sensor: _Sensor, prefix: str, usual_edge: str) -> dict[str, object]:
    keys: dict[str, object] = {f"{prefix}column": sensor.column.name}
    if sensor.edge != usual_edge:
        keys[f"{prefix}edge"] = sensor.edge
    if sensor.levels != (0.5, 0.0):
        keys |= {f"{prefix}{name}": value for name, value in sensor.levels._asdict().items()}
    return keys


def _levels(
    table: CrankTable, prefix: str, column: _Column, edge: str
) -> tuple[Levels, dict[str, object]]:
    """A column's levels, and the keys for those of them that the table does not give."""
    given, values = table.model_fields_set, column.values
    levels = table.cam_levels if prefix else Levels(table.threshold, table.hysteresis or 0.0)
    if edge == "row" or len(values) < 3 or np.ptp(values) == 0.0:
        return levels, {}
    separates = values.min() <= levels.threshold < values.max()
    fixed = f"{prefix}threshold" in given or ("threshold" in given and separates)
    if is_logic(values) and (separates or fixed):
        return levels, {}
    found = find_levels(values, levels.threshold if fixed else None)
    keys: dict[str, object] = {} if fixed else {f"{prefix}threshold": found.threshold}
    if f"{prefix}hysteresis" in given or not found.hysteresis:
        return Levels(found.threshold, levels.hysteresis), keys
    return found, keys | {f"{prefix}hysteresis": found.hysteresis}


def _detect(log: TableSource, crank: _Sensor, cam: _Sensor | None = None) -> object:
    survey = survey_edges(crank.edges(), cam.edges() if cam else ())
    column = f"the column '{crank.column.name}'"
    if not survey.found:
        raise log.refuse(f"crank: the wheel in {column} cannot be detected: {survey.describe()}")
    log.note(f"the wheel in {column} was detected: {survey.describe()}")
    if cam:
        log.note(f"the cam in the column '{cam.column.name}' has {survey.describe_cam()}")
    return survey.found.value


def _read(log: TableSource, names: Sequence[str], most: int) -> list[_Column]:
    """The columns' first values, about `most` together."""
    chunks, count = [], 0
    for chunk in log.chunks({name: index for index, name in enumerate(names)}):
        chunks.append(chunk[np.abs(chunk["value"]) < _LARGEST])
        if (count := count + len(chunk)) >= most:
            break
    if not chunks:
        return [_Column(name, np.empty(0, np.int64), np.empty(0)) for name in names]
    samples = np.concatenate(chunks)
    own = [samples[samples["index"] == index] for index in range(len(names))]
    return [
        _Column(name, each["time"], each["value"]) for name, each in zip(names, own, strict=True)
    ]


def _as_keys(keys: dict[str, object]) -> str:
    return ", ".join(f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in keys.items())


def _as_overrides(keys: dict[str, object]) -> list[str]:
    return [f"crank.{key}={json.dumps(value)}" for key, value in keys.items()]
