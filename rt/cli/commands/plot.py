"""crankloop plot"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.cli.options import AsJ1939, with_file_settings

if TYPE_CHECKING:
    from rt.io.captures import SettingsByFile


def register(app: typer.Typer) -> None:
    app.command()(plot)


@with_file_settings()
def plot(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE_OR_RUN...", help="Run folders, CAN captures or tables."),
    ],
    dbc: Annotated[
        list[str] | None,
        typer.Option(metavar="[CHANNEL=]FILE", help="A database for captures. May be repeated."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page.")] = Path("plot.html"),
    signal: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this signal, message or pattern. May be repeated."),
    ] = None,
    align: Annotated[
        str,
        typer.Option(metavar="WAY", help="time, clock, mark, trip, change, or a mark's text."),
    ] = "time",
    j1939: AsJ1939 = False,
    *,
    settings: "SettingsByFile",
) -> None:
    """Plot runs, captures and tables in one page. Several are laid over each other."""
    from tempfile import TemporaryDirectory

    from rt.cli.terminal import console, print_dropped, progress, warn
    from rt.record.report.page import dropped_tables, render_page
    from rt.record.report.viewer import render_viewer
    from rt.tools.captures.choices import check_suffix, counted, load_databases, replacing
    from rt.tools.captures.layers import LayerReader

    check_suffix(out, (".html", ".htm"))
    with (
        TemporaryDirectory(prefix="crankloop-") as scratch,
        progress("Reading") as advance,
        replacing(out, files) as draft,
    ):
        reader = LayerReader(
            Path(scratch),
            settings,
            load_databases(dbc or (), as_j1939=j1939),
            signal or (),
            advance,
        )
        layers = reader.read(files)
        viewer, beside = render_viewer(out, layers, align=align, show_all=bool(signal))
        count = counted(len({name for layer in layers for name in layer.units}), "signal")
        summary = {
            "title": ", ".join(layer.label for layer in layers),
            "warnings": reader.warnings,
            "tables": list(dropped_tables(reader.dropped)) if reader.dropped else [],
        }
        page = render_page(summary, " · ".join([count, *reader.notes]), {}, viewer)
        draft.write_text(page, "utf-8")
    for note in reader.notes:
        console.print(note)
    for warning in reader.warnings:
        warn(warning)
    print_dropped(reader.dropped)
    if beside:
        console.print(f"Keep {beside} beside the page: it has the samples that did not fit.")
    console.print(f"Plotted {count}. The page is {out}")
