"""The entry point: gathers the commands, and turns bad input into one sentence and status 2."""

import os
import pkgutil
import sys
from importlib import import_module
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from rt.core.errors import InputError


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"crankloop {version('crankloop')}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Show the release and exit.")


def _options(_version: Annotated[bool, _VERSION] = False) -> None:
    pass


def build() -> typer.Typer:
    app = typer.Typer(
        help="Engine control on a bench, against a simulated ECU, or over a capture.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    joined = [point.value for point in entry_points(group="crankloop.commands")]
    for package in dict.fromkeys(["rt.cli.commands", *joined]):
        for module in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build()(prog_name="crankloop")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if os.environ.get("CRANKLOOP_TRACEBACK"):
            raise
        from rt.core.failures import describe

        advice = "this is a fault in crankloop, and CRANKLOOP_TRACEBACK=1 shows where"
        print(f"error: {describe(error)}; {advice}", file=sys.stderr)
        sys.exit(2)
