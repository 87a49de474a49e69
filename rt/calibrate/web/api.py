"""The routes of the HTTP service. A GET only reads; every change is a POST."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from rt.calibrate.pages import PAGES, Calibration, Command, Values
from rt.calibrate.web.hands_api import HandsApi
from rt.calibrate.web.history import History
from rt.calibrate.web.wire import FORMAT, pack_page, pack_parameter
from rt.core.errors import InputError

Json: TypeAlias = dict[str, Any]
Query: TypeAlias = Mapping[str, list[str]]
MOST_TRACES = 48
_END_OF_TIME = 1 << 62


@dataclass
class Api:
    """`about` holds what never changes. Without a `history` there is no dashboard."""

    calibration: Calibration
    command: Command
    status: Callable[[], Json]
    save: Callable[[Values], tuple[Path, list[str]]]
    about: Json
    history: History | None = None
    hands: HandsApi | None = None
    run: str = field(default_factory=lambda: secrets.token_hex(8))

    def readers(self) -> dict[str, Callable[[Query], Json]]:
        own = {"/api/app": self._app, "/api/pages": self._pages, "/api/live": self._live}
        own["/api/pairs"] = self._pairs
        return {**own, **(self.hands.readers() if self.hands else {})}

    def writers(self) -> dict[str, Callable[[Json, str], Json]]:
        """Each takes the request's body and the name of the client."""
        return {
            "/api/set": self._set,
            "/api/page": self._switch,
            "/api/revert": self._revert,
            "/api/save": self._save,
            "/api/trip": self._trip,
            "/api/arm": self._arm,
            **(self.hands.writers() if self.hands else {}),
        }

    def _app(self, _query: Query) -> Json:
        parameters = self.calibration.parameters
        packed = {name: pack_parameter(item) for name, item in parameters.items()}
        return {"format": FORMAT, "run": self.run, "parameters": packed, **self.about}

    def _pages(self, _query: Query) -> Json:
        calibration = self.calibration
        return {
            "revision": calibration.revision,
            "active": calibration.active,
            "working": pack_page(calibration.working),
            "notes": [note._asdict() for note in calibration.notes.copy()],
        }

    def _live(self, query: Query) -> Json:
        answer = {"run": self.run, "revision": self.calibration.revision, **self.status()}
        if self.history is None:
            return answer
        names = query.get("signal", [])
        bucket = _times(query, "bucket", [1])[0]
        afters, until = _times(query, "after", [-1] * len(names)), _times(query, "until", [])
        if len(afters) != len(names) or len(names) > MOST_TRACES:
            raise InputError(f"ask for at most {MOST_TRACES} signals, each with its 'after'")
        traces = {
            name: self.history.window(name, after, until[0], bucket)
            if until
            else self.history.trace(name, after, bucket)
            for name, after in zip(names, afters, strict=True)
        }
        return answer | {"latest": self.history.latest(), "traces": traces}

    def _pairs(self, query: Query) -> Json:
        if self.history is None:
            raise InputError("the run keeps no history without --dashboard")
        if not ("x" in query and "y" in query):
            raise InputError("name two signals, as 'x' and 'y'")
        after, until = _times(query, "after", [-1])[0], _times(query, "until", [_END_OF_TIME])[0]
        return self.history.pairs(query["x"][0], query["y"][0], after, until)

    def _set(self, body: Json, client: str) -> Json:
        if not isinstance(body.get("values"), dict):
            raise InputError("'values' must be an object of parameters' names and values")
        return {"changed": pack_page(self.calibration.change(body["values"], client))}

    def _switch(self, body: Json, client: str) -> Json:
        if body.get("page") not in PAGES:
            raise InputError("the page must be 'working' or 'reference'")
        self.calibration.switch(body["page"], client)
        return {}

    def _revert(self, _body: Json, client: str) -> Json:
        return {"changed": pack_page(self.calibration.revert(client))}

    def _save(self, _body: Json, client: str) -> Json:
        with self.calibration.refusals_noted(client):
            path, names = self.save(self.calibration.working)
        self.calibration.note(client, f"saved {len(names)} to {path.name}")
        return {"path": str(path), "saved": names}

    def _trip(self, _body: Json, client: str) -> Json:
        if self.status()["state"] == "disarmed":
            raise InputError("this run was started without --arm, and so sends nothing")
        # It takes no lock, so that no other client's change can hold it up.
        self.command({"trip": f"the safe state was requested from {client}"})
        self.calibration.note(client, "requested the safe state")
        return {}

    def _arm(self, _body: Json, client: str) -> Json:
        with self.calibration.refusals_noted(client):
            self.command({"arm": True})
        self.calibration.note(client, "re-armed")
        return {}


def _times(query: Query, key: str, default: list[int]) -> list[int]:
    try:
        return [max(-1, min(int(text), _END_OF_TIME)) for text in query.get(key, [])] or default
    except ValueError:
        raise InputError(f"'{key}' must be in whole numbers of nanoseconds") from None
