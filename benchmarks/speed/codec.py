"""The C codec beside cantools, on the shipped J1939 and bench databases."""

from collections.abc import Iterator

import cantools
import numpy as np

from benchmarks.table import Row, best_seconds
from rt.core.shipped import DBC_FOLDER
from rt.io.can.database import load_database
from rt.io.can.decoder import Decoder
from rt.io.can.encoder import Encoder
from rt.io.can.frames import EXTENDED, FRAME

FRAMES = 100_000
CALLS = 2000


def _row(what: str, ours: float, theirs: float) -> Row:
    measured = f"{ours * 1e6:.3g} µs, {theirs / ours:.0f} times faster"
    return Row(what, measured, f"cantools: {theirs * 1e6:.3g} µs")


def _each(work) -> float:
    return best_seconds(lambda: [work() for _ in range(CALLS)]) / CALLS


def rows() -> Iterator[Row]:
    database = load_database([DBC_FOLDER / "j1939.dbc"])
    messages = [each for each in database.messages.values() if each.length <= 8]
    peer = cantools.database.load_file(DBC_FOLDER / "j1939.dbc")
    decoder, rng = Decoder(), np.random.default_rng(0)
    for index, signal in enumerate(s for each in messages for s in each.signals.values()):
        decoder.add(0, signal, index)
    frames = np.zeros(FRAMES, FRAME)
    frames["id"] = rng.choice([message.id for message in messages], FRAMES)
    frames["flags"], frames["length"] = EXTENDED, 8
    frames["data"][:, :8] = rng.integers(0, 0xFB, (FRAMES, 8))
    pairs = [(int(frame["id"]), frame["data"][:8].tobytes()) for frame in frames[:CALLS]]
    theirs = best_seconds(lambda: [peer.decode_message(*pair) for pair in pairs]) / CALLS
    bulk = best_seconds(lambda: decoder.decode_columns(frames)) / FRAMES
    yield _row("Decoding in bulk into columns, a frame", bulk, theirs)
    tick = frames[:4].tobytes()
    yield _row("Decoding a tick's four frames", _each(lambda: decoder.decode(tick)), 4 * theirs)

    message = load_database([DBC_FOLDER / "bench.dbc"]).messages["AirCommand"]
    values = {"EgrValve": 12.5, "TurbineVanes": 40.0}
    encoder = Encoder(message, [message.signals[name] for name in values], 0, message.protection)
    plain = cantools.database.load_file(DBC_FOLDER / "bench.dbc").get_message_by_name("AirCommand")
    numbers, whole = list(values.values()), values | {"Checksum": 0, "Counter": 0}
    ours, theirs = _each(lambda: encoder.encode(0, numbers)), _each(lambda: plain.encode(whole))
    yield _row("Encoding a frame; only ours adds E2E profile 1", ours, theirs)
