"""The `[live]` table of an app file."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from rt.config.tables import Duration, Table, validate
from rt.core.errors import InputError
from rt.core.units import nanoseconds

_MS = 1_000_000
# Leaves a quarter of 100 ms to get the safe values out.
_WATCHDOG = 75 * _MS
_SHORTEST_WATCHDOG = 20 * _MS
# A laptop or a virtual machine stands still for tens of milliseconds now and then.
_TOLERATED_STALL = 250 * _MS
_SPIN = 100_000  # covers the usual delay of the kernel in waking a thread


class LiveTable(Table):
    consecutive_overruns: int | None = Field(None, ge=0)
    total_overruns: int | None = Field(None, ge=0)
    watchdog: Duration | None = None
    priority: int = Field(49, ge=0, le=98)  # below the kernel's interrupt threads, at 50
    cpu: Any = True
    lock_memory: bool = True
    spin: Annotated[int, BeforeValidator(nanoseconds)] | None = None
    show: list[str] | None = None


@dataclass(frozen=True)
class LiveSpec:
    consecutive_overruns: int
    total_overruns: int | None
    watchdog: int  # ns
    priority: int  # 0 for none
    cpu: int | bool  # True: the last one that the process may use
    lock_memory: bool
    spin: int  # ns
    show: list[str] | None  # signals on the terminal

    @property
    def hung_after(self) -> int:
        """How long a stop waits for a tick to end, in ns."""
        return self.watchdog + 500 * _MS


def read_live(live: object, step: int) -> LiveSpec:
    table = validate(LiveTable, {} if live is None else live, "live")
    if not isinstance(table.cpu, int) or table.cpu < 0:
        raise InputError(f"live.cpu: must be a core's number, true or false, not {table.cpu!r}")
    if not 0 <= (table.spin or 0) <= step // 2:
        raise InputError("live.spin: must be from 0 to half of the step")
    if table.watchdog is not None and table.watchdog < _SHORTEST_WATCHDOG:
        raise InputError(f"live.watchdog: must be {_SHORTEST_WATCHDOG // _MS} ms or more")
    in_a_row = table.consecutive_overruns
    return LiveSpec(
        consecutive_overruns=max(5, _TOLERATED_STALL // step) if in_a_row is None else in_a_row,
        total_overruns=table.total_overruns,
        watchdog=table.watchdog or max(_WATCHDOG, step),
        priority=table.priority,
        cpu=table.cpu,
        lock_memory=table.lock_memory,
        spin=min(_SPIN, step // 10) if table.spin is None else table.spin,
        show=table.show,
    )
