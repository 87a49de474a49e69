"""What may run beside the recorder in the third process: calibration, a dashboard, a bench."""

from collections.abc import Set
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from rt.live.recorder.run_handle import Link

CanAddress: TypeAlias = tuple[int, int, bool]  # channel, identifier, whether it is extended


class Service:
    """Built in the first process, where it opens nothing. Every method runs in the third."""

    listens: Set[CanAddress] = frozenset()
    sends: Set[CanAddress] = frozenset()  # armed or not; the gateway refuses any other

    def start(self, link: "Link") -> None:
        """Called before any bus opens. An InputError or OSError ends the run as bad input."""

    def rows(self, rows: bytes) -> None:
        """Takes the newest recorded values, every few milliseconds. Must not block."""

    def frames(self, frames: bytes) -> None:
        """Takes the packed frames that it listens to. Must not block."""

    def finish(self) -> dict[str, Any]:
        """Called once the loop has ended. What it returns joins the summary."""
        return {}
