"""Overrides and marks, as every client of a live run gives them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from rt.calibrate.pages import Calibration, Command
from rt.core.events import EventLog, check_mark, quantity
from rt.core.summary import OverrideEntry

LEASE = 2_000_000_000  # ns after its last word in which a script's overrides end
_ENDINGS = {"trip": "the run tripped", "lease": "its script fell silent"}


@dataclass
class Hands:
    """`read` turns a user's names and values into the controller's, with remarks.

    `log` has each event before the command that caused it returns. `latest` gives recorded values.
    """

    calibration: Calibration
    command: Command
    read: Callable[[Mapping[str, object]], tuple[dict[str, float], list[str]]]
    log: EventLog
    latest: Callable[[], Mapping[str, float]]

    @property
    def in_force(self) -> list[OverrideEntry]:
        return list(self.log.in_force.values())

    def override(self, given: Mapping[str, object], client: str, owner: str = "") -> list[str]:
        """Returns remarks for the user. Those of an `owner` last only while it calls `renew`."""
        with self.calibration.refusals_noted(client):
            values, notes = self.read(given)
            lease = {"owner": owner, "lease": LEASE} if owner else {}
            self.command({"override": values, "by": client, **lease})
        return notes

    def renew(self, owner: str) -> None:
        self.command({"renew": owner})

    def release(self, signals: Sequence[str], client: str, owner: str = "") -> None:
        """All, if none is named. With an `owner`, only those that it holds."""
        before = self.log.in_force
        with self.calibration.refusals_noted(client):
            self.command({"release": list(signals), **({"owner": owner} if owner else {})})
        for signal in (name for name in before if name not in self.log.in_force):
            self.calibration.note(client, f"released {signal}")

    def mark(self, text: object, client: str) -> float:
        """Returns its time, in s."""
        with self.calibration.refusals_noted(client):
            self.command({"mark": (line := check_mark(text))})
        self.calibration.note(client, f"mark: {line}")
        return next(x["time"] for x in reversed(self.log.summary()["marks"]) if x["text"] == line)

    def follow_log(self) -> None:
        """Notes every override, and each end of one that no client asked for."""
        for event in self.log.take_news():
            if event["kind"] == "override":
                shown = self.calibration.units.of_signal(event["signal"], event["unit"])
                held = quantity(shown(event["value"]), shown.unit)
                self.calibration.note(event["by"], f"overrides {event['signal']} with {held}")
            elif cause := _ENDINGS.get(event.get("cause", "")):
                self.calibration.note("the run", f"released {event['signal']}, as {cause}")
