"""Writes samples as a wide table: a time, then a cell for each signal, which may be empty."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from rt.core.errors import InputError
from rt.io.captures.order import Records
from rt.record.mf4_writer import Channel

_CELLS_AT_ONCE = 8_000_000
_SAMPLES_AT_ONCE = 200_000


def write_table(
    path: Path,
    channels: Sequence[Channel],
    chunks: Iterable[Records],
    start_time: int,
    *,
    units: bool = False,
) -> None:
    """A sample's index is its place in `channels`, and its `first` begins a row.

    With `units`, a CSV's headings are `name [unit]`.
    """
    rows = max(_CELLS_AT_ONCE // (len(channels) + 1), 1)
    parts = (part for samples in chunks for part in _split(samples, rows))
    if path.suffix.lower() == ".csv":
        _write_csv(path, channels, parts, units)
    else:
        _write_parquet(path, channels, parts, start_time)


def _split(samples: Records, rows: int) -> list[Records]:
    starts = np.flatnonzero(samples["first"])
    if not len(starts):
        return []
    rows = max(min(rows, _SAMPLES_AT_ONCE * len(starts) // len(samples)), 1)
    return np.split(samples, starts[rows::rows])


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _with_unit(channel: Channel) -> str:
    unit = "-" if channel.unit == "1" else channel.unit  # [1] would read as an array's index
    return f"{channel.name} [{unit}]" if unit else channel.name


def _write_csv(
    path: Path, channels: Sequence[Channel], parts: Iterable[Records], units: bool
) -> None:
    commas = np.array(["," * count for count in range(len(channels) + 1)], object)
    with path.open("w", encoding="utf-8", newline="") as file:
        names = [
            as_text(_with_unit(each) if units else each.name)
            for each in (Channel("time", "s"), *channels)
        ]
        csv.writer(file, lineterminator="\n").writerow(names)
        for samples in parts:
            file.write(_csv_rows(samples, commas))


def _csv_rows(samples: Records, commas: np.ndarray) -> str:
    first = samples["first"] != 0
    last = np.append(first[1:], True)
    order = np.argsort(np.cumsum(first) * len(commas) + samples["index"], kind="stable")
    columns = samples["index"][order] + 1
    distinct, places = np.unique(samples["value"][order], return_inverse=True)
    texts = [
        "NaN" if value != value else repr(value).removesuffix(".0") for value in distinct.tolist()
    ]
    pieces = np.full((len(samples), 5), "", object)
    pieces[first, 0] = [repr(time) for time in (samples["time"][first] / 1e9).tolist()]
    pieces[:, 1] = commas[np.where(first, columns, np.diff(columns, prepend=0))]
    pieces[:, 2] = np.array(texts, object)[places]
    pieces[last, 3] = commas[len(commas) - 1 - columns[last]]
    pieces[last, 4] = "\n"
    return "".join(pieces.ravel().tolist())


def _write_parquet(
    path: Path, channels: Sequence[Channel], parts: Iterable[Records], start_time: int
) -> None:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install pyarrow") from None

    fields = [
        pyarrow.field(
            c.name, pyarrow.float64(), metadata={"unit": c.unit, "comment": c.description}
        )
        for c in (Channel("time", "s"), *channels)
    ]
    schema = pyarrow.schema(fields, {"start_time_ns": str(start_time)})
    with pyarrow.parquet.ParquetWriter(path, schema) as writer:
        for samples in parts:
            first = samples["first"] != 0
            cells = samples["index"], np.cumsum(first) - 1
            values = np.zeros((len(channels), np.count_nonzero(first)))
            empty = np.ones(values.shape, bool)
            values[cells], empty[cells] = samples["value"], False
            columns = [pyarrow.array(v, mask=e) for v, e in zip(values, empty, strict=True)]
            times = pyarrow.array(samples["time"][first] / 1e9)
            writer.write_table(pyarrow.Table.from_arrays([times, *columns], schema=schema))
