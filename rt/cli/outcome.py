"""The short summary with which a run ends."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rt.cli.terminal import console, print_dropped, warn
from rt.core.summary import OverrideEntry


def print_outcome(folder: Path, summary: Mapping[str, Any], report: Path | None = None) -> None:
    for line in summary.get("time_axes", ()):
        console.print(line)
    for warning in summary["warnings"]:
        warn(warning)
    for check in summary["checks"]:
        console.print(
            "pass" if check["passed"] else "FAIL",
            style="green" if check["passed"] else "red",
            end="  ",
        )
        console.print(": ".join(filter(None, (check["name"], check.get("detail")))))
    _print_overrides(summary.get("overrides", ()))
    print_faults(summary)
    print_dropped(summary["dropped"])
    report = report or folder / "report.html"
    where = f"The report is {report}" if report.exists() else "There is no report."
    console.print(f"Ran {summary['duration']:,.1f} s. {where}")


def _print_overrides(entries: Sequence[OverrideEntry]) -> None:
    for signal in dict.fromkeys(entry["signal"] for entry in entries):
        own = [entry for entry in entries if entry["signal"] == signal]
        first, last = own[0], own[-1]
        end = "the end" if last["end"] is None else f"{last['end']:.3f} s"
        spells = 1 + sum(entry["ended_by"] != "new value" for entry in own[:-1])
        what = "Override" if spells == 1 else f"{spells} overrides"
        console.print(f"{what} of {signal} between {first['start']:.3f} s and {end}.")


def print_faults(summary: Mapping[str, Any]) -> None:
    for trip in summary["trips"]:
        console.print(f"Tripped at {trip['time']:.3f} s: {trip['reason']}", style="red")
    for failure in summary["failures"]:
        console.print(f"Failed: {failure}", style="red")
