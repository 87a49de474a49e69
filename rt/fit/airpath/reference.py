"""Finds the signal that gives the true EGR flow."""

import numpy as np

from rt.app.app import App
from rt.core.errors import InputError, listing, located
from rt.core.units import conversion
from rt.fit.job import Job

NAME = "egr_flow_reference"
_NOT_MEASURED = ("command", "cmd", "demand", "desired", "plan", "request", "set", "target", "max")


def extra_inputs(app: App, chosen: str | None) -> dict[str, dict[str, str]]:
    """Inputs for what may be the reference, where only a DBC file has it."""
    if chosen is not None:
        return {NAME: {"from": chosen}} if _is_of_message(chosen) else {}
    if _candidates(app):
        return {}
    used = {reception.signal.name for reception in app.receptions}
    found = [
        {"from": signal.name, "bus": bus.name}
        for bus in app.buses
        for message in bus.database.messages.values()
        for signal in message.signals.values()
        if signal.name not in used and _is_egr_flow(signal.short_name, signal.unit)
    ]
    return {f"{NAME}_{number}": table for number, table in enumerate(found, 1)}


def find_reference(job: Job) -> str | None:
    """The recorded signal's name. One that never moves is taken only if it was asked for."""
    if job.reference is not None:
        name = NAME if _is_of_message(job.reference) else job.reference
        with located(f"--reference {job.reference}"):
            flows = [each.signal(name, "kg/s").values for each in job.recordings if name]
            if name and not any(np.isfinite(flow).any() for flow in flows):
                raise InputError("the captures have no value of it")
        return name or None
    found = [name for name in _candidates(job.app) if _moves(job, name)]
    if len(found) > 1:
        raise InputError(
            f"{listing(describe(job.app, name) for name in found)} could each be the true EGR "
            "flow; choose with --reference"
        )
    return found[0] if found else None


def describe(app: App, name: str) -> str:
    origins = (source.origin for source in app.sources if source.name == name)
    return next(origins, name)


def _candidates(app: App) -> list[str]:
    """Mass flow inputs, with EGR in their name or their source's, that no block reads."""
    if any(source.name == NAME for source in app.sources):
        return [NAME]
    read = {signal for task in app.tasks for link in task.reads for signal in link.signals}
    return [
        source.name
        for source in app.sources
        if source.name not in read and _is_egr_flow(f"{source.name} {source.origin}", source.unit)
    ]


def _moves(job: Job, name: str) -> bool:
    with located(f"inputs.{name}"):
        flows = [x.signal(name, "kg/s").values for x in job.recordings if name in x.signals]
    values = np.concatenate([np.empty(0), *flows])
    return len(np.unique(values[np.isfinite(values)])) > 1


def _is_of_message(name: str) -> bool:
    return "." in name and not name.startswith("plant.")


def _is_egr_flow(name: str, unit: str) -> bool:
    name = name.lower()
    if not ("egr" in name or "recirc" in name) or any(word in name for word in _NOT_MEASURED):
        return False
    try:
        conversion(unit, "kg/s")
    except InputError:
        return False
    return True
