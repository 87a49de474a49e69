"""The signals that a user's files offer, with what a capture shows of each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rt.core.ports import Array
from rt.core.rows import Times
from rt.io.a2l.description import A2l
from rt.io.can.database import Database
from rt.io.can.decoder import Decoder
from rt.io.captures import FrameSource, TableSource

_MOST_CHUNKS = 8  # the start of a capture is enough to judge by


@dataclass(frozen=True)
class Candidate:
    """`times` and `values` are the valid samples; None where there is no capture."""

    name: str
    unit: str
    comment: str = ""
    is_column: bool = False
    cycle_time: int | None = None
    times: Times | None = None
    values: Array | None = None
    labels: tuple[str, ...] = ()  # to judge it by, in place of its name


def from_a2l(a2l: A2l, device: str) -> list[Candidate]:
    """An ECU's names are terse, so the description is tried too."""
    variables = map(a2l.variable_or_cause, a2l.names())
    return [
        Candidate(
            f"{device}:{each.name}",
            each.unit,
            each.description,
            labels=(each.name.replace(".", " "), each.description.replace(".", " ")),
        )
        for each in variables
        if not (isinstance(each, str) or each.is_characteristic)
    ]


def from_database(database: Database, capture: FrameSource | None) -> list[Candidate]:
    """With a capture, only the signals that have values in it."""
    signals = [each for message in database.messages.values() for each in message.signals.values()]
    facts = [
        (each.name, each.unit, each.comment, False, each.message.cycle_time) for each in signals
    ]
    if capture is None:
        return [Candidate(*each) for each in facts]
    decoder = Decoder()
    for index, signal in enumerate(signals):
        decoder.add(None, signal, index)
    parts = (decoder.decode_columns(chunk).items() for chunk in capture.chunks())
    return [Candidate(*facts[index], *column) for index, column in _gather(parts)]


def from_table(table: TableSource) -> list[Candidate]:
    names = list(table.columns)

    def split(samples: np.ndarray) -> Iterator[tuple[int, tuple[Times, Array]]]:
        for index in np.unique(samples["index"]).tolist():
            own = samples[samples["index"] == index]
            yield index, (own["time"], own["value"])

    parts = map(split, table.chunks({name: index for index, name in enumerate(names)}))
    return [
        Candidate(names[index], table.columns[names[index]], "", True, None, *column)
        for index, column in _gather(parts)
    ]


def _gather(
    parts: Iterable[Iterable[tuple[int, tuple[Times, Array]]]],
) -> Iterator[tuple[int, tuple[Times, Array]]]:
    found: dict[int, list[tuple[Times, Array]]] = {}
    for part in islice(parts, _MOST_CHUNKS):
        for index, (times, values) in part:
            valid = np.isfinite(values)
            found.setdefault(index, []).append((times[valid], values[valid]))
    for index, pieces in sorted(found.items()):
        times, values = (np.concatenate(each) for each in zip(*pieces, strict=True))
        if len(values):
            yield index, (times, values)
