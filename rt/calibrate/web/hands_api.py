"""The routes for overrides, marks and scripts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rt.calibrate.hands import Hands
from rt.core.errors import InputError, suggest

_LONGEST_OWNER = 64


@dataclass
class HandsApi:
    """`status` gives the time and the state, and `latest` each signal's value and unit."""

    hands: Hands
    status: Callable[[], dict[str, Any]]
    latest: Callable[[], Mapping[str, tuple[float, str]]]

    def readers(self) -> dict[str, Callable[[Mapping[str, list[str]]], dict[str, Any]]]:
        return {"/api/events": self._events, "/api/values": self._values}

    def writers(self) -> dict[str, Callable[[dict[str, Any], str], dict[str, Any]]]:
        return {
            "/api/override": self._override,
            "/api/release": self._release,
            "/api/renew": self._renew,
            "/api/mark": self._mark,
        }

    def _events(self, _query: Mapping[str, list[str]]) -> dict[str, Any]:
        return dict(self.hands.log.summary())

    def _values(self, query: Mapping[str, list[str]]) -> dict[str, Any]:
        names, signals = query.get("signal", []), {}
        latest = self.latest() if names else {}
        for name in names:
            if name not in latest:
                raise InputError(f"there is no signal '{name}'{suggest(name, latest)}")
            signals[name] = dict(zip(("value", "unit"), latest[name], strict=True))
        page, lapsed = self.hands.calibration.active, self.hands.log.lapsed
        return self.status() | {"page": page, "lapsed": lapsed, "signals": signals}

    def _override(self, body: dict[str, Any], client: str) -> dict[str, Any]:
        if not isinstance(body.get("values"), dict):
            raise InputError("'values' must be an object of signals' names and values")
        notes = self.hands.override(body["values"], client, _owner(body))
        return {"overrides": self.hands.in_force, "notes": notes}

    def _release(self, body: dict[str, Any], client: str) -> dict[str, Any]:
        signals = body.get("signals", [])
        if not (isinstance(signals, list) and all(isinstance(name, str) for name in signals)):
            raise InputError("'signals' must be a list of signals' names")
        known = self.latest() if signals else {}
        for name in signals:
            if name not in known:
                raise InputError(f"there is no signal '{name}'{suggest(name, known)}")
        self.hands.release(list(dict.fromkeys(signals)), client, _owner(body))
        return {"overrides": self.hands.in_force}

    def _renew(self, body: dict[str, Any], _client: str) -> dict[str, Any]:
        if self.hands.in_force:
            self.hands.renew(_owner(body))
        return {}

    def _mark(self, body: dict[str, Any], client: str) -> dict[str, Any]:
        return {"time": self.hands.mark(body.get("text"), client)}


def _owner(body: Mapping[str, Any]) -> str:
    owner = body.get("owner", "")
    if not isinstance(owner, str) or len(owner) > _LONGEST_OWNER:
        raise InputError(f"'owner' must be a text of at most {_LONGEST_OWNER} characters")
    return owner
