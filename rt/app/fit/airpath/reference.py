"""Finds the signal that gives the true EGR flow."""

from collections.abc import Iterable

from rt.app.model import App
from rt.core.errors import InputError, listing
from rt.core.units import conversion

NAME = "egr_flow_reference"
_NOT_MEASURED = ("command", "cmd", "demand", "desired", "plan", "request", "set", "target", "max")


def is_mass_flow(unit: str) -> bool:
    try:
        conversion(unit, "kg/s")
    except InputError:
        return False
    return True


def among_inputs(app: App) -> str | None:
    """A mass flow input, with EGR in its name or its source's, that no block reads."""
    if any(source.name == NAME for source in app.sources):
        return NAME
    read = {signal for task in app.tasks for link in task.reads for signal in link.signals}
    return _only(
        source.name
        for source in app.sources
        if source.name not in read and _is_egr_flow(f"{source.name} {source.origin}", source.unit)
    )


def among_messages(app: App) -> str | None:
    """Such a signal of the app's DBC files, as Message.Signal."""
    used = {reception.signal.name for reception in app.receptions}
    return _only(
        signal.name
        for bus in app.buses
        for message in bus.database.messages.values()
        for signal in message.signals.values()
        if signal.name not in used and _is_egr_flow(signal.short_name, signal.unit)
    )


def _is_egr_flow(name: str, unit: str) -> bool:
    name = name.lower()
    is_egr = "egr" in name or "recirc" in name
    return is_egr and not any(word in name for word in _NOT_MEASURED) and is_mass_flow(unit)


def _only(names: Iterable[str]) -> str | None:
    found = list(dict.fromkeys(names))
    if len(found) > 1:
        raise InputError(
            f"{listing(found)} could each be the true EGR flow; choose with --reference NAME, "
            "or --reference none"
        )
    return found[0] if found else None
