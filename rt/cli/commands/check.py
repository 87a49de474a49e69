"""crankloop check"""

import typer

from rt.cli.options import AppFile, Overrides


def check(app: AppFile, overrides: Overrides = None) -> None:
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
    console.print(f"{app} is valid. Its step is {show_time(loaded.step)}.")


def register(app: typer.Typer) -> None:
    app.command()(check)
