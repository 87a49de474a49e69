"""Runs the app's code once before it matters, so that the first real tick is like any other."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Timer

from rt.app.controller import Controller
from rt.app.model import App
from rt.core.errors import InputError
from rt.core.samples import SAMPLE_STRUCT
from rt.io.encoder import Encoder

# Python specialises a function after eight calls.
_TICKS = 10
_PATIENCE = 10.0  # s
_STUCK = (
    "warning: a block has not returned from its trial steps on the DBC's start values; "
    "nothing has been sent, and Ctrl-C ends the run"
)


@contextmanager
def _warning_if_stuck() -> Iterator[None]:
    timer = Timer(_PATIENCE, print, [_STUCK], {"file": sys.stderr, "flush": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # the helpers are forked next


@_warning_if_stuck()
def warm_up(app: App) -> Controller:
    """Feeds the DBC's start values to a spare controller, whose frames go nowhere."""
    encoders = {}
    for each in app.receptions:
        message, channel = each.signal.message, each.bus.channel
        with suppress(InputError):  # such as a message too long for one frame
            encoder = Encoder(message, [], channel, each.protection, each.source_address)
            encoders[channel, message.name] = encoder
    scratch = Controller(app, armed=True)
    for _ in range(_TICKS):
        now = scratch.next_due() if app.outputs else scratch.now + app.step
        frames = b"".join(encoder.encode(now, []) for encoder in encoders.values())
        samples = b"".join(SAMPLE_STRUCT.pack(now, 0.0, i, 1) for i in app.columns.values())
        scratch.tick(now, frames, samples)
        scratch.drain()
    return scratch
