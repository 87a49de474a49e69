"""A project from a user's DBC files and a capture, or from an A2L file."""

import json
from collections.abc import Sequence
from pathlib import Path

from rt.core.errors import InputError, listing
from rt.io.a2l.description import A2l
from rt.io.can.database import find_dbc, load_database
from rt.io.captures import FrameSource, SettingsByFile, TableSource, open_source
from rt.io.captures.joined import describe_times
from rt.offline.channel_map import describe_content
from rt.tools.init.candidates import from_a2l, from_database, from_table
from rt.tools.init.example import APP
from rt.tools.init.proposal import Proposal


def engine_files(
    dbc_names: Sequence[str], capture: Path | None, settings: SettingsByFile
) -> tuple[dict[str, bytes], Proposal, list[str], list[str]]:
    """The project's files, the proposal in its app, warnings, and what was taken as the time.

    With no DBC, J1939 is tried. The app keeps the settings.
    """
    source = open_source(capture, settings.of(capture)) if capture else None
    if isinstance(source, FrameSource) and not dbc_names:
        source = source.signals or source
    time_axes = describe_times([source] if source else [])
    keys = {key: json.dumps(value, ensure_ascii=False) for _, key, value in settings.entries}
    kept = "".join(f"{key} = {value}\n" for key, value in keys.items())
    kept = f"\n[captures]\n{kept}" if kept else ""
    if isinstance(source, TableSource):
        if dbc_names:
            raise source.refuse("it is a table of signals, which needs no --dbc")
        proposal = Proposal(from_table(source), [])
        return {APP: (proposal.text + kept).encode()}, proposal, source.warnings, time_axes
    paths = [find_dbc(name, Path()) for name in dbc_names or ["j1939.dbc"]]
    files = {path.name: path.read_bytes() for path in paths}
    if len(files) < len(set(paths)):
        raise InputError("--dbc: two of the files have the same name; rename one")
    database = load_database(paths)
    candidates = from_database(database, source)
    if source and not candidates:
        advice = "" if dbc_names else "; give its DBC file with --dbc"
        content = describe_content([source])
        raise source.refuse(f"it has no signal of {listing(files)}; {content}{advice}")
    proposal = Proposal(candidates, list(files))
    warnings = [*database.warnings, *(source.warnings if source else ())]
    return {APP: (proposal.text + kept).encode(), **files}, proposal, warnings, time_axes


def ecu_files(path: Path) -> tuple[dict[str, bytes], Proposal, list[str]]:
    """The project's files, the proposal in its app, and warnings."""
    a2l = A2l(path)
    if not (candidates := from_a2l(a2l, "engine")):
        raise InputError(f"{path}: it has no measurement that can be read")
    lines = ["", "[ecu.engine]", f"a2l = {json.dumps(path.name, ensure_ascii=False)}"]
    first = next((x for x in a2l.transports if x.host or x.command_id), None)
    if first and first.kind == "can":
        bus = ["", "[bus.can]", 'interface = "socketcan"  # any python-can interface']
        bus += ['channel = "can0"', f"bitrate = {first.bitrate or 500_000}"]
        bus += ["fd = true"] * bool(first.fd_length)
        lines = [*bus, *lines, 'xcp = "can://can"']
    elif not first:
        lines.append('xcp = "tcp://127.0.0.1:5555"  # GUESS: the A2L does not say')
    proposal = Proposal(candidates, [], "\n".join(lines) + "\n")
    files = {name: each.read_bytes() for name, each in {path.name: path, **a2l.includes}.items()}
    return {APP: proposal.text.encode(), **files}, proposal, a2l.warnings
