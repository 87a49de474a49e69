"""An app file, checked and resolved. It holds no state of a run, so it may be run many times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.app.inputs import Reception, Source
from rt.app.live_table import LiveSpec
from rt.app.load_context import Bus
from rt.app.outputs import OutputMessage
from rt.core.input_stage import Route
from rt.core.rows import Group
from rt.core.scheduler import AnglePlan
from rt.core.task import TaskPlan
from rt.core.tuner import Parameter
from rt.io.can.decoder import Decoder
from rt.io.can.messages import Message

RULES = 2
"""The version of the rules by which the loop waits, trips and re-arms. A journal names its own."""


@dataclass(frozen=True)
class App:
    path: Path
    text: str  # with the overrides written in
    files: Mapping[str, Path]  # all that it needs, by their names in the text
    warnings: Sequence[str]
    step: int
    facts: Mapping[str, Any]
    buses: Sequence[Bus]
    sources: Sequence[Source]
    raw_messages: Sequence[tuple[Bus, Message]]  # read as frames, such as those with teeth
    routes: Sequence[Route]
    constants: Mapping[str, float]
    columns: Mapping[str, int]  # the sample index of each column that it reads
    column_units: Mapping[str, str]  # the unit for each of `sample_indices`; empty for any
    crank: Any  # what rt.app.crank_table makes of [crank], or None
    angle: AnglePlan | None
    tasks: Sequence[TaskPlan]  # in the order in which they step
    outputs: Sequence[OutputMessage]
    layout: Sequence[Group]
    parameters: Mapping[str, Parameter]
    live: LiveSpec
    rules: int = RULES

    @property
    def receptions(self) -> list[Reception]:
        """Each signal that is decoded, once."""
        found = (source.reception for source in self.sources)
        return list({each.index: each for each in found if each}.values())

    @property
    def sample_indices(self) -> dict[str, int]:
        """Of the columns, and of the CAN signals, which a table of decoded values may give."""
        return {each.signal.name: each.index for each in self.receptions} | dict(self.columns)

    def decoder(self) -> Decoder:
        decoder, protected = Decoder(), set()
        for each in self.receptions:
            channel, message = each.bus.channel, each.signal.message
            decoder.add(
                channel, each.signal, each.index, each.source_address, each.destination_address
            )
            if each.protection and (channel, message.name) not in protected:
                protected.add((channel, message.name))
                decoder.protect(channel, message, each.protection)
        return decoder
