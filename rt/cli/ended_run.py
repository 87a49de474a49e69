"""The tuning of a run that has ended or was killed, for `crankloop cal save`."""

from pathlib import Path
from typing import Any

from rt.app.load import load_app
from rt.calibrate.pages import Values
from rt.calibrate.tuning_file import TUNING_FILE, read_tuning
from rt.calibrate.web.wire import unpack_page
from rt.core.errors import InputError, located
from rt.record import files as layout
from rt.record.journal import COMMAND, Journal


def newest_tuned_run(here: Path) -> Path | None:
    """In this folder, or up to two folders below it."""
    found = [path for depth in ("", "*/", "*/*/") for path in here.glob(depth + TUNING_FILE)]
    return max(found, key=lambda path: path.stat().st_mtime).parent if found else None


def tuning_of(folder: Path) -> tuple[Path | None, Values]:
    """The run's app file if that is known, and the parameters that were changed during the run."""
    if not (folder / layout.JOURNAL).is_file():
        raise InputError(f"{folder}: this is not a run folder")
    app_path, given = None, dict[str, Any]()
    if (folder / TUNING_FILE).is_file():
        app_path, given = read_tuning(folder)
    else:
        for entry in Journal(folder / layout.JOURNAL).entries():
            if entry.kind == COMMAND and not (command := entry.command).get("refused"):
                given |= command.get("set", {})
    parameters = load_app(folder / layout.APP, recorded=True).parameters
    with located(folder):
        try:
            return app_path, unpack_page(given, parameters)
        except (LookupError, TypeError, ValueError):
            raise InputError("its tuning does not fit its app") from None
