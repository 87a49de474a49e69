"""crankloop cal"""

from pathlib import Path
from typing import Annotated

import typer

Run = Annotated[
    Path | None,
    typer.Option(
        metavar="FOLDER", help="The run's folder. Default: the one run below this folder."
    ),
]
AppFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Work on this app file, in place of a run.")
]
Reference = Annotated[bool, typer.Option("--reference", help="Use the reference page.")]

cal = typer.Typer(no_args_is_help=True, rich_markup_mode=None)


def register(app: typer.Typer) -> None:
    app.add_typer(cal, name="cal", help="Read, change and save the parameters of a live run.")


@cal.command("list")
def list_(
    pattern: Annotated[str, typer.Argument(help="Part of a name, or a pattern with *.")] = "",
    run: Run = None,
    app: AppFile = None,
) -> None:
    """List the parameters, with their values, units and limits."""
    from rt.cli import calibrating

    calibrating.list_parameters(calibrating.open_target(run, app), pattern)


@cal.command()
def get(
    names: Annotated[list[str], typer.Argument(metavar="BLOCK.KEY...")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    reference: Reference = False,
    run: Run = None,
    app: AppFile = None,
) -> None:
    """Print values, curves and maps."""
    from rt.cli import calibrating

    calibrating.show(calibrating.open_target(run, app), names, reference, as_json)


@cal.command("set")
def set_(
    changes: Annotated[list[str], typer.Argument(metavar="BLOCK.KEY=VALUE...")],
    run: Run = None,
    app: AppFile = None,
) -> None:
    """Change parameters, all in one tick or not at all.

    A value may have a unit, as in 'pi.high=80 %'. A cell is 'BLOCK.KEY[i,j]', counted from 0.
    A constant of [inputs] is 'inputs.NAME'.
    """
    from rt.cli import calibrating

    given = calibrating.read_assignments(changes)
    calibrating.change(calibrating.open_target(run, app), given)


@cal.command()
def override(
    values: Annotated[list[str], typer.Argument(metavar="SIGNAL=VALUE...")], run: Run = None
) -> None:
    """Hold signals by hand, until they are released or the run trips.

    The outputs keep to their limits and rates, and the guards still see the true values.
    """
    from rt.cli import calibrating

    given = calibrating.read_assignments(values, "SIGNAL")
    calibrating.override(calibrating.open_run(run), given)


@cal.command()
def release(
    signals: Annotated[
        list[str] | None, typer.Argument(metavar="SIGNAL...", help="Default: all.")
    ] = None,
    run: Run = None,
) -> None:
    """Hand overridden signals back to the controller, without a bump."""
    from rt.cli import calibrating

    calibrating.release(calibrating.open_run(run), signals or [])


@cal.command()
def mark(text: Annotated[list[str], typer.Argument(metavar="TEXT")], run: Run = None) -> None:
    """Mark this moment in the recording."""
    from rt.cli import calibrating

    answer = calibrating.open_run(run).request("mark", {"text": " ".join(text)})
    print(f"Marked at {answer['time']:.3f} s.")


@cal.command()
def diff(
    file: Annotated[Path | None, typer.Argument(help="An app or DCM file to compare with.")] = None,
    run: Run = None,
    app: AppFile = None,
) -> None:
    """Compare the working page with the reference page, or a file."""
    from rt.cli import calibrating

    calibrating.diff(calibrating.open_target(run, app), file)


@cal.command()
def save(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a new file.")] = None,
    run: Run = None,
) -> None:
    """Write the working page into the app file. Its comments and units are kept.

    It also saves the tuning of a run that has ended or was killed.
    """
    from rt.cli import calibrating

    calibrating.save_any(run, out)


@cal.command()
def page(
    name: Annotated[str, typer.Argument(metavar="working|reference")], run: Run = None
) -> None:
    """Choose the page that the controller runs on."""
    from rt.cli import calibrating

    calibrating.open_run(run).request("page", {"page": name})
    print(f"The controller runs on the {name} page.")


@cal.command()
def revert(run: Run = None) -> None:
    """Copy the reference page to the working page."""
    from rt.cli import calibrating

    target = calibrating.open_run(run)
    calibrating.print_changes(target, target.revert())


@cal.command("import")
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE.dcm")],
    skip_unknown: Annotated[
        bool, typer.Option("--skip-unknown", help="Pass over entries that match no parameter.")
    ] = False,
    run: Run = None,
    app: AppFile = None,
) -> None:
    """Set the parameters of a DCM file, all in one tick or none."""
    from rt.cli import calibrating

    calibrating.import_dcm(calibrating.open_target(run, app), file, skip_unknown)


@cal.command()
def export(
    file: Annotated[Path, typer.Argument(metavar="FILE.dcm")],
    reference: Reference = False,
    run: Run = None,
    app: AppFile = None,
) -> None:
    """Write the working page to a new DCM file."""
    from rt.cli import calibrating

    calibrating.export_dcm(calibrating.open_target(run, app), file, reference)


@cal.command()
def status(run: Run = None) -> None:
    """Show the state, the overrides, the page, and the latest changes and refusals."""
    from rt.cli import calibrating

    calibrating.print_status(calibrating.open_run(run))


@cal.command()
def safe(run: Run = None) -> None:
    """Trip the safe state."""
    from rt.cli import calibrating

    calibrating.open_run(run).request("trip", {})
    print("The controller sends its safe values.")


@cal.command()
def arm(run: Run = None) -> None:
    """Leave the safe state after a trip."""
    from rt.cli import calibrating

    calibrating.rearm(calibrating.open_run(run))
