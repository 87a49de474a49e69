"""A block's ports joined to signals, and the code that copies between them.

That code is generated for each block: a loop over its ports took longer than most blocks' steps.
"""

import math
from collections.abc import Callable, MutableSequence, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rt.core.block import Block
from rt.core.ports import UNBOUNDED, Array, Per
from rt.core.units import Conversion


@dataclass(frozen=True)
class Link:
    """A port and its signals: none if it is unwired, one for each cylinder, or else one.

    `stand_in` takes the place of NaN on a delayed input.
    """

    port: str
    unit: str
    signals: tuple[str, ...]
    per: Per | None = None
    conversions: tuple[Conversion, ...] = ()
    required: bool = False
    delayed: bool = False
    stand_in: float = math.nan
    plausible: tuple[float, float] = UNBOUNDED


def output_array(block: Block, port: str, size: int) -> Array:
    values = np.asarray(getattr(block, port), np.float64)
    if values.shape != (size,):
        raise ValueError(f"the output '{port}' must have {size} values, not {values.shape}")
    return values


def make_reader(
    block: Block, values: Sequence[float], reads: Sequence[tuple[Link, Sequence[int]]]
) -> Callable[[], int | None]:
    """From links with their slots: sets the inputs, or returns a required slot that is NaN."""
    checks, copies = [], []
    for link, slots in reads:
        terms = []
        for slot, (scale, offset) in zip(slots, link.conversions, strict=True):
            checks.append(f"v{slot} = values[{slot}]")
            if link.required and not link.delayed:
                checks.append(f"if v{slot} != v{slot}: return {slot}")
            term = f"v{slot}" + f" * {scale!r}" * (scale != 1) + f" + {offset!r}" * (offset != 0)
            if link.stand_in == link.stand_in:
                term = f"{term} if v{slot} == v{slot} else {link.stand_in!r}"
            terms.append(term)
        if terms and link.per != "sample":
            value = f"array([{', '.join(terms)}])" if link.per else terms[0]
            copies.append(f"block.{link.port} = {value}")
    lines = [*checks, *copies, "return None"]
    return _define(lines, block=block, values=values, array=np.array, inf=math.inf)


def make_writer(
    block: Block, values: MutableSequence[float], writes: Sequence[tuple[Link, Sequence[int]]]
) -> Callable[[], None]:
    """Puts the outputs in their slots, but for those with a value for each crank sample."""
    lines = [
        f"{', '.join(f'values[{slot}]' for slot in slots)}, = "
        f"output_array(block, {link.port!r}, {len(slots)}).tolist()"
        if link.per
        else f"values[{slots[0]}] = block.{link.port}"
        for link, slots in writes
        if link.per != "sample"
    ]
    return _define([*lines, "return None"], block=block, values=values, output_array=output_array)


def _define(lines: Sequence[str], **names: Any) -> Callable[[], Any]:
    exec("\n    ".join(["def generated():", *lines]), names)
    function: Callable[[], Any] = names["generated"]
    return function
