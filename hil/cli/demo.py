"""crankloop demo"""

import typer

from rt.cli.options import Out, Overrides


def demo(out: Out = None, overrides: Overrides = None) -> None:
    """Close the loop against the simulated engine; needs no file and no hardware."""
    from hil.scenario import load_scenario
    from hil.suite import run_one
    from rt.core.shipped import EXAMPLES_FOLDER

    result = run_one(load_scenario(EXAMPLES_FOLDER / "demo.toml", overrides or []), out)
    raise typer.Exit(0 if result.passed else 1)


def register(app: typer.Typer) -> None:
    app.command()(demo)
