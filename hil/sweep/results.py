"""A sweep's one table, as results.csv and as report.html."""

import csv
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

from hil.sweep.best_runs import BestRuns, plot_best
from hil.sweep.plan import Plan, Values
from hil.sweep.ranking import Outcomes, Row, broken_bounds
from rt.core.errors import InputError, listing
from rt.core.printable import printable
from rt.core.shipped import EXAMPLES_FOLDER
from rt.core.units import split_quantity
from rt.record.report import render_page
from rt.tools.captures.tables import as_text

Cell = str | int | float | None


def make_table(plan: Plan, rows: Sequence[Row]) -> list[list[Cell]]:
    """The head, then a row for each run."""
    seeded = any(case.seed is not None for case in plan.cases)
    averaged = len(plan.cases) > 1 and bool(plan.metrics and plan.varied)
    head = ["rank", *(each.key for each in plan.varied), "case", *["seed"] * seeded, "status"]
    head += [*plan.metrics, *(f"mean {name}" for name in plan.metrics[:averaged]), "note"]
    body: list[list[Cell]] = [
        [
            row.rank,
            *row.values,
            _name(row.case.path),
            *[row.case.seed] * seeded,
            _status(plan, row),
            *(row.outcome.metrics.get(name) for name in plan.metrics),
            *[_finite(row.score.mean)] * averaged,
            _note(plan, row),
        ]
        for row in rows
    ]
    return [[*head], *body]


def _status(plan: Plan, row: Row) -> str:
    outside = row.outcome.status == "passed" and broken_bounds(row.outcome, plan.bounds)
    return "out of bounds" if outside else row.outcome.status


def _note(plan: Plan, row: Row) -> str:
    broken = broken_bounds(row.outcome, plan.bounds) if row.outcome.status != "error" else []
    return "; ".join(filter(None, [row.outcome.note, *(f"wanted {each}" for each in broken)]))


def unmet_bounds(plan: Plan, rows: Sequence[Row]) -> str:
    """A sentence if even the best values break a bound."""
    best = (x.outcome for x in rows if x.values == rows[0].values and x.outcome.status != "error")
    broken = dict.fromkeys(str(x) for run in best for x in broken_bounds(run, plan.bounds))
    return f"the best values that were tried do not meet {listing(broken)}" if broken else ""


def _name(path: Path) -> str:
    return path.stem if path.parent == EXAMPLES_FOLDER else str(path)


def best_flags(plan: Plan, rows: Sequence[Row]) -> str:
    """The winning values, as flags for any command that runs an app."""
    if rows[0].score.mean == math.inf:
        return ""
    changes = (
        f"{each.key}={value}" for each, value in zip(plan.varied, rows[0].values, strict=True)
    )
    return " ".join(f"--set '{each}'" if " " in each else f"--set {each}" for each in changes)


def write_results(
    folder: Path, plan: Plan, outcomes: Outcomes, rows: Sequence[Row], best: BestRuns
) -> None:
    table = make_table(plan, rows)
    with (folder / "results.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([map(_csv_cell, row) for row in table])
    errors = dict.fromkeys(row.outcome.note for row in rows if row.outcome.status == "error")
    checks = [{"name": "A run gave no result", "passed": False, "detail": note} for note in errors]
    if flags := best_flags(plan, rows):
        name = "The best values" + " still fail a check" * bool(rows[0].score.faults)
        checks.append({"name": name, "passed": rows[0].score.is_good, "detail": flags})
    if plan.bounds:
        unmet = unmet_bounds(plan, rows)
        detail = unmet or listing(map(str, plan.bounds))
        checks.append({"name": "The bounds", "passed": not unmet, "detail": detail})
    viewer, warnings = plot_best(folder / "report.html", plan, best)
    kept = [[label, place.relative_to(folder).as_posix()] for place, label in best.items()]
    tables = [{"title": "Runs, best first", "rows": table, "wide": True}]
    if kept:
        tables.append({"title": "The plotted runs", "rows": [["Run", "Folder"], *kept]})
    summary = {
        "warnings": warnings,
        "title": f"Sweep of {(plan.app or plan.cases[0].path).name}",
        "passed": is_good(rows),
        "checks": checks,
        "charts": list(_charts(plan, outcomes, rows)),
        "tables": tables,
    }
    subtitle = f"{len(rows)} runs · {len(outcomes)} sets of values · {len(plan.cases)} cases"
    (folder / "report.html").write_text(render_page(summary, subtitle, {}, viewer), "utf-8")


def is_good(rows: Sequence[Row]) -> bool:
    """Whether every run gave a result, and the best values pass everywhere, within bounds."""
    best = [row.outcome.status for row in rows if row.values == rows[0].values]
    complete = all(row.outcome.status != "error" for row in rows)
    return complete and set(best) == {"passed"} and not rows[0].score.excess


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, str) and _number(cell, bare=True) is None:
        return as_text(printable(cell))
    return cell


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _number(text: str, *, bare: bool = False) -> float | None:
    try:
        number, unit = split_quantity(text)
    except InputError:
        return None
    return None if bare and unit else number


def _charts(plan: Plan, outcomes: Outcomes, rows: Sequence[Row]) -> Iterator[dict[str, Any]]:
    if not plan.metrics:
        return
    metric, scores = plan.metrics[0], {row.values: row.score for row in rows}

    def chart(title: str, kind: str, label: str, x: list[Any], **series: Any) -> dict[str, Any]:
        return {"title": title, "kind": kind, "x_label": label, "x": x, "series": series}

    def means(sets: Sequence[Values], *, passing: bool) -> list[float | None]:
        return [scores[x].mean if scores[x].is_good == passing else None for x in sets]

    sets = list(outcomes)
    for place, each in enumerate(plan.varied):
        numbers = [_number(values[place]) for values in sets]
        x: list[Any] = [values[place] for values in sets] if None in numbers else numbers
        series = {"passed": means(sets, passing=True), "failed": means(sets, passing=False)}
        yield chart(metric, "points", each.key, x, **series)
    for name in dict.fromkeys(bound.metric for bound in plan.bounds if bound.metric != metric):
        known = [row for row in rows if None not in map(row.outcome.metrics.get, (name, metric))]
        series = {
            label: [x.outcome.metrics[metric] if x.score.is_good == good else None for x in known]
            for label, good in (("passed", True), ("failed", False))
        }
        yield chart(metric, "points", name, [row.outcome.metrics[name] for row in known], **series)
    if plan.request.search:
        best = [each.mean for each in accumulate((scores[values] for values in sets), min)]
        yield chart(
            f"{metric} as the search goes", "line", "try", [*range(1, len(sets) + 1)], best=best
        )
    if not plan.varied:
        names = [f"{row.case.path.name} {row.case.seed or ''}".strip() for row in rows]
        yield chart(metric, "bar", "", names, run=[row.outcome.metrics.get(metric) for row in rows])
