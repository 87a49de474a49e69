"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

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
Channels = Annotated[
    list[str] | None,
    typer.Option(metavar="CHANNEL=BUS", help="Which bus a channel of the captures was."),
]


def read_channels(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"--channel {pair}: write it as CHANNEL=BUS")
    return dict(pair.rsplit("=", 1) for pair in pairs or ())
