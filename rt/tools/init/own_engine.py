"""A project from a user's DBC files, a capture, or both."""

import json
from collections.abc import Sequence
from pathlib import Path

from rt.core.errors import InputError, listing
from rt.io.can.database import find_dbc, load_database
from rt.io.captures import FrameSource, SettingsByFile, TableSource, open_source
from rt.io.captures.joined import describe_times
from rt.offline.channel_map import describe_content
from rt.tools.init.candidates import from_database, from_table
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
