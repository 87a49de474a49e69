"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rt.core.errors import InputError

AppFile = Annotated[Path, typer.Argument(metavar="APP", help="The app file.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="The run folder; by default a new one under runs/."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Changes a key, as in blocks.NAME.KEY=VALUE."),
]
AsJ1939 = Annotated[
    bool, typer.Option("--j1939", help="Takes the databases as J1939, though they do not say so.")
]
Channels = Annotated[
    list[str] | None,
    typer.Option(metavar="CHANNEL=BUS", help="Which bus a channel of the captures was."),
]


def read_channels(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"--channel {pair}: write it as CHANNEL=BUS")
    return dict(pair.rsplit("=", 1) for pair in pairs or ())


_FILE_SETTINGS = {
    "time_column": ("NAME", "A table's time column, by its name or its number."),
    "time_unit": ("UNIT", "Of a table's time column, such as ms."),
    "time_step": ("TIME", "The rows' interval or rate, in place of a time column."),
    "time_zone": ("ZONE", "Of dates that state none, such as +01:00 or Europe/Berlin."),
    "time_offset": ("TIME", "Is added to a file's times."),
    "date_order": ("ORDER", "day-first or month-first, for dates such as 01/02/2024."),
    "decimal_mark": ("MARK", "A comma or a point, for numbers such as 1,234."),
}
Command = Callable[..., None]


def with_file_settings(*keys: str) -> Callable[[Command], Command]:
    """Gives a command the flags that overrule what a file shows of its time: all, or these.

    The command takes them as one keyword argument, `settings`, a `SettingsByFile`.
    """
    keys = keys or tuple(_FILE_SETTINGS)

    def flag(key: str) -> inspect.Parameter:
        metavar, text = _FILE_SETTINGS[key]
        option = typer.Option(metavar=f"[FILE=]{metavar}", help=text, rich_help_panel="Files")
        kind = Annotated[list[str] | None, option]
        return inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            from rt.io.captures import SettingsByFile

            flags = {key: arguments.pop(key) for key in keys}
            command(**arguments, settings=SettingsByFile.from_flags(flags))

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "settings"]
        signature = inspect.Signature([*own, *map(flag, keys)])
        run.__signature__ = signature  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
        return run

    return decorate
