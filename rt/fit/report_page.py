"""The fit's report: what was found, each map with its data, and the residuals."""

import math
from collections.abc import Sequence
from pathlib import Path

from rt.fit.fitting import Fitted
from rt.record.report.page import render_page


def report_page(fitted: Fitted, out: Path, captures: Sequence[Path]) -> str:
    """The page as HTML, or nothing if no fitter has a chart to show."""
    findings = fitted.findings.values()
    charts = [chart for finding in findings for chart in finding.charts]
    if not charts:
        return ""
    scores = [
        [name, *score]
        for name, finding in fitted.findings.items()
        for score in finding.scores
        if not math.isnan(score.after)
    ]
    notes = [[note] for finding in findings for note in finding.notes]
    tables = [{"title": "What was fitted", "rows": [[""], *notes], "wide": True}]
    if scores:
        rows = [["Block", "What", "Unit", "Before", "Fitted"], *scores]
        tables.append({"title": "Errors on data that was not fitted", "rows": rows, "wide": True})
    failures = [f"Not fitted: {finding.misfit}" for finding in findings if finding.misfit]
    summary = {
        "title": f"Fit of {out.name}",
        "passed": not failures,
        "failures": failures,
        "warnings": fitted.warnings,
        "charts": charts,
        "tables": [*tables, *(table for finding in findings for table in finding.tables)],
    }
    return render_page(summary, "From " + ", ".join(path.name for path in captures), {})
