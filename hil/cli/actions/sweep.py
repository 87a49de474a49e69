"""A whole sweep, with what it says on the terminal."""

from contextlib import closing
from dataclasses import asdict
from pathlib import Path

from hil.sweep.best_runs import record_best
from hil.sweep.cluster import ClusterRunner
from hil.sweep.ledger import SweepFolder
from hil.sweep.local import LocalRunner
from hil.sweep.plan import Plan, Request
from hil.sweep.ranking import rank
from hil.sweep.results import best_flags, is_good, make_table, unmet_bounds, write_results
from hil.sweep.sweep import Runner, Sweep
from rt.cli.terminal import console, notices, print_table, progress, warn
from rt.record.report.page import show

_ROWS_SHOWN = 20


def run_sweep(request: Request, out: Path | None, processes: int, scheduler: str | None) -> bool:
    plan = Plan(request)
    runner: Runner = ClusterRunner(scheduler, warn) if scheduler else LocalRunner(processes)
    with closing(runner):
        ledger = SweepFolder(out, asdict(request))
        try:
            with progress("Sweeping") as advance:
                sweep = Sweep(plan, ledger, runner, advance)
                sweep.run()
            rows = rank(sweep.outcomes, plan.metrics[0] if plan.metrics else None, plan.bounds)
            # A cluster shares no disk with us, so the best runs are recorded here.
            with closing(LocalRunner(processes) if scheduler else runner) as local:
                best = record_best(ledger.folder, plan, rows, local)
        except BaseException:
            notices.print(f"To go on, give the same command with --out {ledger.folder}")
            raise
    write_results(ledger.folder, plan, sweep.outcomes, rows, best)
    outcomes = [row.outcome for row in rows]
    lacking = (x for x in outcomes if x.status == "error" or None in x.metrics.values())
    for note in dict.fromkeys(each.note for each in lacking if each.note):
        warn(note)
    head, *body = ([show(cell) for cell in row[:-1]] for row in make_table(plan, rows))
    print_table(head, body[:_ROWS_SHOWN])
    if len(body) > _ROWS_SHOWN:
        console.print(f"  and {len(body) - _ROWS_SHOWN} more")
    if flags := best_flags(plan, rows):
        console.print(f"Best: {flags}")
    if unmet := unmet_bounds(plan, rows):
        warn(unmet)
    resumed = f", {sweep.resumed} of them from before" if sweep.resumed else ""
    console.print(f"{len(rows)} runs{resumed}. See results.csv and report.html in {ledger.folder}")
    return is_good(rows)
