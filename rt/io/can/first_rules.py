"""A database as the first release read it, so that the runs of that release replay exactly."""

from rt.io.can.database import Database
from rt.io.can.j1939 import DIAGNOSTIC_GROUPS
from rt.io.can.messages import ALL_ONES, Message
from rt.io.can.states import NO_VALUE


def restore_first_rules(database: Database) -> None:
    for message in database.messages.values():
        message.lacking_protection, message.unused_bits = "", 0
        message.by_transport = False
        keys = message.protection_keys
        if "data_length" in keys:  # only ARXML gives it
            kept = ("protection", "data_id") if keys["protection"] in ("e2e1", "e2e2") else ()
            message.protection_keys = {key: keys[key] for key in kept if key in keys}
        if message.j1939 and message.pgn not in DIAGNOSTIC_GROUPS:
            _restore_two_bits(message)


def _restore_two_bits(message: Message) -> None:
    """Only 3 was "not available", in commands too."""
    selectors = {signal.multiplexer for signal in message.signals.values()}
    for signal in message.signals.values():
        if signal.bits.length == 2 and signal.kind == "unsigned" and signal not in selectors:
            top = 3 if 3 in signal.named_values else 2
            while top > 0 and NO_VALUE.search(signal.named_values.get(top, "")):
                top -= 1
            signal.highest_valid = ALL_ONES if top == 3 else top
