"""Finds `self.comand = ...` in a user's block, which Python takes for a new attribute."""

import difflib
import dis
from collections.abc import Iterator
from pathlib import PurePath
from types import CodeType

from rt.app.block_table import BlockNode
from rt.core.block import Block


def misspelt_outputs(node: BlockNode) -> Iterator[str]:
    """A warning for each attribute that is set but never read, and is nearly an output's name."""
    if ":" not in node.type:
        return
    stored: dict[str, str] = {}
    known = {*node.ports, *node.cls.declarations, *dir(node.cls)}
    for code in _methods(node.cls):
        for each in dis.get_instructions(code):
            if each.opname == "STORE_ATTR" and each.positions:
                place = f"{PurePath(code.co_filename).name}, line {each.positions.lineno}"
                stored.setdefault(each.argval, place)
            elif each.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                known.add(each.argval)
    outputs = {name.lower(): name for name in node.outputs}
    for name, place in stored.items():
        # An output that nothing sets need not be as near.
        unset = [key for key, output in outputs.items() if output not in stored]
        near = difflib.get_close_matches(name.lower(), outputs, 1, 0.8)
        near = near or difflib.get_close_matches(name.lower(), unset, 1)
        if near and name not in known and not name.startswith("_"):
            yield (
                f"{node.place}: it assigns to '{name}' ({place}), which is not an output; "
                f"did you mean '{outputs[near[0]]}'?"
            )


def _methods(cls: type[Block]) -> Iterator[CodeType]:
    members = (item for base in cls.__mro__ if base is not Block for item in vars(base).values())
    functions = (item.fget if isinstance(item, property) else item for item in members)
    waiting = [getattr(function, "__code__", None) for function in functions]
    while waiting:
        if isinstance(code := waiting.pop(), CodeType):
            yield code
            waiting += code.co_consts
