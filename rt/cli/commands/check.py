"""crankloop check"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.cli.options import AppFile, Overrides

if TYPE_CHECKING:
    from rt.app.app import App


def check(
    app: AppFile,
    overrides: Overrides = None,
    draw: Annotated[Path | None, typer.Option(metavar="FILE.svg", help="Draws the wiring.")] = None,
) -> None:
    """Check an app file, and print its schedule and its wiring."""
    from rt.app.load import load_app
    from rt.cli.terminal import console, print_table, warn
    from rt.core.rates import show_time
    from rt.live.setup import device_warnings
    from rt.tools.app_overview import overview

    loaded = load_app(app, overrides or ())
    for warning in (*loaded.warnings, *device_warnings(loaded)):
        warn(warning)
    for title, head, rows in overview(loaded):
        if rows:
            console.print(title, style="bold")
            print_table(head, rows)
            console.print()
    if draw:
        _draw(loaded, draw)
        console.print(f"Wrote {draw}")
    console.print(f"{app} is valid. Its step is {show_time(loaded.step)}.")


def _draw(app: "App", out: Path) -> None:
    from rt.record.report.wiring import draw_wiring
    from rt.run.wiring_graph import wiring_graph
    from rt.tools.captures.choices import check_suffix, replacing

    check_suffix(out, (".svg",))
    with replacing(out, [app.path]) as draft:
        draft.write_text(draw_wiring(wiring_graph(app)), "utf-8")


def register(app: typer.Typer) -> None:
    app.command()(check)
