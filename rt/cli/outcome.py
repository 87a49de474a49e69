"""The short summary with which a run ends."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rt.cli.terminal import console, print_dropped, warn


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
    print_faults(summary)
    print_dropped(summary["dropped"])
    report = report or folder / "report.html"
    where = f"The report is {report}" if report.exists() else "There is no report."
    console.print(f"Ran {summary['duration']:,.1f} s. {where}")


def print_faults(summary: Mapping[str, Any]) -> None:
    for trip in summary["trips"]:
        console.print(f"Tripped at {trip['time']:.3f} s: {trip['reason']}", style="red")
    for failure in summary["failures"]:
        console.print(f"Failed: {failure}", style="red")
