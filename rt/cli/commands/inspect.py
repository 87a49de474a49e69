"""crankloop inspect"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.cli.options import AsJ1939, with_file_settings

if TYPE_CHECKING:
    from rt.io.captures import SettingsByFile


def register(app: typer.Typer) -> None:
    app.command()(inspect)


@with_file_settings()
def inspect(
    captures: Annotated[
        list[Path], typer.Argument(metavar="CAPTURE...", help="CAN captures, or tables.")
    ],
    dbc: Annotated[
        list[str] | None,
        typer.Option(metavar="[CHANNEL=]FILE", help="A database to check. May be repeated."),
    ] = None,
    bitrate: Annotated[
        str | None, typer.Option(metavar="RATE", help="For the bus load, such as 250k.")
    ] = None,
    data_bitrate: Annotated[
        str, typer.Option(metavar="RATE", help="Of CAN FD's data phase.")
    ] = "2M",
    j1939: AsJ1939 = False,
    *,
    settings: "SettingsByFile",
) -> None:
    """Show a capture's IDs, rates, gaps, bus load and errors."""
    from collections import Counter

    from rt.cli.terminal import console, print_dropped, progress, warn
    from rt.io.captures import FrameSource, TableSource, open_source
    from rt.io.captures.joined import JoinedCaptures
    from rt.tools.captures.choices import bit_rate, load_databases
    from rt.tools.captures.inspection import CaptureInspection, table_lines

    nominal = None if bitrate is None else bit_rate("--bitrate", bitrate)
    fast = bit_rate("--data-bitrate", data_bitrate)
    settings.check_files(captures)
    sources = [open_source(path, settings.of(path)) for path in captures]
    sources += [s.signals for s in sources if isinstance(s, FrameSource) and s.signals]
    databases = load_databases(dbc or (), as_j1939=j1939)
    warnings = [warning for database in databases.values() for warning in database.warnings]
    dropped: Counter[str] = Counter()
    lines: list[str] = []
    with progress("Reading") as advance:
        if logs := [source for source in sources if isinstance(source, FrameSource)]:
            joined = JoinedCaptures(logs)
            lines += [*CaptureInspection(joined, databases, nominal, fast, advance).lines(), ""]
            warnings += joined.warnings
            dropped += joined.dropped
        for table in (source for source in sources if isinstance(source, TableSource)):
            lines += [*table_lines(table, advance), ""]
            warnings += table.warnings
            dropped += table.dropped
    console.out("\n".join(lines))
    for warning in warnings:
        warn(warning)
    print_dropped(dropped)
