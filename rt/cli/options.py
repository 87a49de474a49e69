"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

AppFile = Annotated[Path, typer.Argument(metavar="APP", help="The app file.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="The run folder; by default a new one under runs/."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Changes a key, as in blocks.NAME.KEY=VALUE."),
]
