"""The safety state machine. Only CONTROLLING and WAITING ever let a computed command out."""

from enum import IntEnum
from typing import Literal, NamedTuple, TypeAlias


class State(IntEnum):
    DISARMED = 0  # sends nothing, for the whole run
    WAITING = 1  # some outputs have had no valid value yet, and send their safe one
    CONTROLLING = 2
    TRIPPED = 3  # sends the safe values, until it is armed again
    STOPPED = 4  # sends the safe values, for good

    def __str__(self) -> str:
        return self.name.lower()


Event: TypeAlias = Literal["ready", "fault", "arm", "stop"]

# Any other pair leaves the state as it is.
TRANSITIONS: dict[tuple[State, Event], State] = {
    (State.WAITING, "ready"): State.CONTROLLING,
    (State.WAITING, "fault"): State.TRIPPED,
    (State.WAITING, "stop"): State.STOPPED,
    (State.CONTROLLING, "fault"): State.TRIPPED,
    (State.CONTROLLING, "stop"): State.STOPPED,
    (State.TRIPPED, "arm"): State.WAITING,
    (State.TRIPPED, "stop"): State.STOPPED,
}

STATE_SIGNAL = "supervisor.state"


class TripRecord(NamedTuple):
    time: int
    reason: str


class Supervisor:
    def __init__(self, *, armed: bool) -> None:
        self.state = State.WAITING if armed else State.DISARMED
        self.reason = ""
        """The first fault since it was last armed."""
        self.trips: list[TripRecord] = []

    def handle(self, event: Event, now: int, reason: str = "") -> bool:
        """Returns whether the state changed."""
        following = TRANSITIONS.get((self.state, event))
        if following is None:
            return False
        self.state = following
        if event == "fault":
            self.reason = reason
            self.trips.append(TripRecord(now, reason))
        elif event == "arm":
            self.reason = ""
        return True
