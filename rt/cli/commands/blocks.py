"""crankloop blocks"""

from typing import Annotated

import typer


def blocks(
    types: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TYPE]...", help="Such as control.pi, airpath or mine.py:MyBlock."),
    ] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Prints Markdown.")] = False,
) -> None:
    """List the types of block, with their ports and parameters."""
    from pathlib import Path

    from rt.app.block_types import BlockTypes, builtin_types
    from rt.cli.terminal import console, print_table
    from rt.tools import block_reference as reference

    ours = builtin_types()
    chosen = {} if types else ours
    for wanted in types or ():
        family = {name: cls for name, cls in ours.items() if name.startswith(f"{wanted}.")}
        chosen |= family or {wanted: BlockTypes(Path).find(wanted)}
    if markdown:
        console.print(reference.markdown(chosen), end="")
        return
    for name, cls in chosen.items():
        console.print(name, style="bold")
        console.print(reference.description(cls) if types else reference.purpose(cls))
        console.print(reference.needs(cls))
        print_table(reference.PORT_HEAD, reference.port_rows(cls))
        if parameters := list(reference.parameter_rows(cls)):
            print_table(reference.PARAMETER_HEAD, parameters)
        console.print()


def register(app: typer.Typer) -> None:
    app.command()(blocks)
