"""A sweep's folder, with each outcome written down as it comes, so that the sweep can resume."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hil.sweep.job import JobOutcome
from rt.config.tables import check_format
from rt.core.errors import InputError, located
from rt.core.limits import load_json
from rt.run.create_folder import new_folder

SWEEP_FORMAT = 1
_PLAN, _OUTCOMES = "sweep.json", "outcomes.jsonl"


class SweepFolder:
    """Opens `out` again if it holds a sweep of this `plan`, and else makes a new folder."""

    def __init__(self, out: Path | None, plan: Mapping[str, Any]) -> None:
        wanted = json.loads(json.dumps({"format": SWEEP_FORMAT, **plan}))
        self.known: dict[str, JobOutcome] = {}
        if out and (out / _PLAN).is_file():
            self.folder = out
            self._resume(wanted)
        else:
            self.folder = new_folder(out, "sweep")
            (self.folder / _PLAN).write_text(json.dumps(wanted, indent=1) + "\n", "utf-8")

    def _resume(self, wanted: Mapping[str, Any]) -> None:
        with located(self.folder / _PLAN):
            try:
                stored = dict(load_json((self.folder / _PLAN).read_text("utf-8")))
            except (ValueError, TypeError):
                raise InputError("it is damaged") from None
            check_format(stored, SWEEP_FORMAT)
        stored.setdefault("bounds", [])  # the first release had none
        if other := [key for key in wanted if stored.get(key) != wanted[key]]:
            raise InputError(
                f"{self.folder}: it holds a sweep with other {other[0]}, and is never "
                "overwritten; choose another --out"
            )
        path = self.folder / _OUTCOMES
        for line in path.read_bytes().splitlines() if path.exists() else ():
            try:
                entry = load_json(line)
                self.known[entry["key"]] = JobOutcome(**entry["outcome"])
            except (ValueError, KeyError, TypeError):
                continue  # cut off by a kill, so that job runs again

    def add(self, key: str, outcome: JobOutcome) -> None:
        """An error is tried again when the sweep resumes."""
        self.known[key] = outcome
        if outcome.status != "error":
            with (self.folder / _OUTCOMES).open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps({"key": key, "outcome": asdict(outcome)}))
