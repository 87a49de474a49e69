"""The loop's timing and the ports' counts, for the status line, the summary and the report."""

from collections import deque
from itertools import pairwise
from typing import Any

from rt.app.app import App
from rt.core.summary import CheckEntry, Summary
from rt.live.ipc import shared as sh
from rt.live.ipc.shared import MS, Shared

_RATE_WINDOW = 1000 * MS
_CHART_LIMITS_US = [10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000]
_DURATIONS = {
    "lateness_us": "Lateness of a tick",
    "compute_us": "Work of a tick",
    "latency_us": "From a sensor's frame to its command",
}

Counts = dict[tuple[str, str], list[int]]


class Health:
    def __init__(self, app: App, shared: Shared) -> None:
        self._step, self._shared = app.step, shared
        self._devices, self._ports = app.devices, shared.ports
        self._start = 0, {key: [0] * len(words.at) for key, words in self._ports.items()}
        self._history: deque[tuple[int, Counts]] = deque([self._start])

    def status(self) -> dict[str, Any]:
        """Rates and loads are those of the last second or so."""
        now, history = self._shared.now(), self._history
        if now - history[-1][0] > _RATE_WINDOW // 4:
            history.append((now, {key: words.at.tolist() for key, words in self._ports.items()}))
        while len(history) > 1 and now - history[1][0] > _RATE_WINDOW:
            history.popleft()
        return self._since(*history[0], now)

    def summary(self, end: int) -> Summary:
        """For a run that ended at the time `end`."""
        live = self._since(*self._start, end)
        return {
            "live": live,
            "checks": self._final_values_check(),
            "dropped": {
                f"{name}: {problem}": count
                for name, port in (*live["buses"].items(), *live["instruments"].items())
                for problem, count in port["problems"].items()
            }
            | ({"ticks skipped after a stall": live["skipped"]} if live["skipped"] else {}),
            "tables": [_timing_table(live), *_port_tables(live)],
            "charts": [self._lateness_chart()],
        }

    def _final_values_check(self) -> list[CheckEntry]:
        owing = [x.title for x in self._devices if self._shared.counts_of(x)[sh.SAFE_OWED]]
        detail = (
            f"they are not known to have left on {' and '.join(owing)}; "
            "the ECU may still hold the last command"
        )
        check: CheckEntry = {
            "name": "The final safe values were sent",
            "passed": False,
            "detail": detail,
        }
        return [check] if owing else []

    def _since(self, then: int, before: Counts, now: int) -> dict[str, Any]:
        shared, words = self._shared, self._shared.words.at
        status: dict[str, Any] = {
            "time": now / 1e9,
            "step": self._step / 1e9,
            "ticks": words[sh.TICKS],
            "overruns": words[sh.OVERRUNS],
            "skipped": words[sh.SKIPPED],
            "lateness_us": shared.lateness.microseconds(),
            "compute_us": shared.compute.microseconds(),
            "latency_us": shared.latency.microseconds(),
            "buses": {},
            "instruments": {},
        }
        for (kind, name), port in self._ports.items():
            status[kind][name] = _port(port.at.tolist(), before[kind, name], max(now - then, MS))
        return status

    def _lateness_chart(self) -> dict[str, Any]:
        spans = [f"{low} to {high}" for low, high in pairwise([0, *_CHART_LIMITS_US])]
        return {
            "title": "Lateness of the ticks",
            "kind": "bar",
            "x_label": "lateness (µs)",
            "y_label": "ticks",
            "x": [*spans, f"over {_CHART_LIMITS_US[-1]}"],
            "series": {"ticks": self._shared.lateness.counts_up_to(_CHART_LIMITS_US)},
        }


def _port(counts: list[int], before: list[int], span: int) -> dict[str, Any]:
    def growth(*places: int) -> int:
        return sum(counts[place] - before[place] for place in places)

    load_known = counts[sh.RECEIVING_NS] or counts[sh.SENDING_NS]
    problems = zip(sh.PROBLEMS, counts[sh.DAMAGED :], strict=True)
    return {
        "connected": bool(counts[sh.CONNECTED]),
        "received": counts[sh.RECEIVED],
        "sent": counts[sh.SENT],
        "safe_frames_from_gateway": counts[sh.SENT_BY_GATEWAY],
        "rate": round(growth(sh.RECEIVED, sh.SENT) * 1e9 / span, 1),
        "load": round(growth(sh.RECEIVING_NS, sh.SENDING_NS) / span, 4) if load_known else None,
        "problems": {problem: count for problem, count in problems if count},
    }


def _timing_table(live: dict[str, Any]) -> dict[str, Any]:
    keys = "mean", "p50", "p99", "p99.9", "max"
    rows = [
        [title, *(live[name][key] for key in keys)]
        for name, title in _DURATIONS.items()
        if live[name]["max"] is not None
    ]
    counted = f"{live['ticks']:,} ticks, {live['overruns']:,} overran, {live['skipped']:,} skipped"
    head = ["µs", "Mean", "Median", "99%", "99.9%", "Most"]
    return {"title": f"Timing: {counted}", "rows": [head, *rows]}


def _port_tables(live: dict[str, Any]) -> list[dict[str, Any]]:
    rows = [
        [
            name,
            port["received"],
            port["sent"],
            "" if port["load"] is None else f"{port['load']:.1%}",
            describe_problems(port) or "none",
        ]
        for name, port in (*live["buses"].items(), *live["instruments"].items())
    ]
    head = ["Port", "Received", "Sent", "Load", "Problems"]
    return [{"title": "Buses and instruments", "rows": [head, *rows]}] if rows else []


def describe_problems(port: dict[str, Any]) -> str:
    return "; ".join(f"{problem}: {count:,}" for problem, count in port["problems"].items())
