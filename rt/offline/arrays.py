"""Runs from Python, as NumPy arrays: for notebooks and for users' own tests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rt.core.errors import InputError, located, suggest
from rt.core.ports import Array
from rt.core.resampling import make_grid, to_nanoseconds
from rt.offline.replay import replay_captures
from rt.record.open_run import open_run

if TYPE_CHECKING:
    import pandas


class Series(NamedTuple):
    """One signal at its own rate: `time` in s, and `values` in `unit`."""

    time: Array
    values: Array
    unit: str


@dataclass(frozen=True, repr=False)
class Recording:
    """`summary` is what summary.json holds. `folder` is None if no run folder was asked for."""

    summary: Mapping[str, Any]
    folder: Path | None = None
    signals: Mapping[str, Series] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return bool(self.summary["passed"])

    def to_dataframe(
        self, signals: Iterable[str] | None = None, *, step: str | float | None = None
    ) -> "pandas.DataFrame":
        """The signals as columns over one index of time, in s.

        Each value holds until the signal's next one. So a cell is NaN only before the signal's
        first value, and while it was missing.

        Args:
            signals: the names of the columns; by default all.
            step: the rows' interval, such as "10 ms"; by default there is a row for each time at
                which any of the signals has a value.

        Returns:
            A pandas DataFrame, with the columns' units in `attrs["units"]`.

        Example:
            >>> result = hil.run_scenario("diesel_bench", ["duration=0.1 s"])
            >>> frame = result.to_dataframe(["engine_speed"], step="50 ms")
            >>> list(frame.index), frame.attrs["units"]
            ([0.0, 0.05, 0.1], {'engine_speed': 'rpm'})
        """
        import pandas

        chosen = {name: self.signals[name] for name in _known(signals, self.signals)}
        times = {name: to_nanoseconds(series.time) for name, series in chosen.items()}
        if step is None:
            grid = np.unique(np.concatenate([np.empty(0, np.int64), *times.values()]))
        else:
            with located("step"):
                steps = make_grid(step, 0, round(self.summary["duration"] * 1e9))
            grid = np.arange(steps.start, steps.stop, steps.step)
        columns = {
            name: np.append(np.nan, series.values)[times[name].searchsorted(grid, "right")]
            for name, series in chosen.items()
        }
        frame = pandas.DataFrame(columns, pandas.Index(grid / 1e9, name="time"))
        frame.attrs["units"] = {name: series.unit for name, series in chosen.items()}
        return frame

    def __repr__(self) -> str:
        title, duration = self.summary["title"], self.summary.get("duration", 0)
        return f"<{title}: {len(self.signals)} signals over {duration:.1f} s>"


def _known(wanted: Iterable[str] | None, known: Mapping[str, object]) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(known if wanted is None else wanted)
    for name in names:
        if name not in known:
            raise InputError(f"there is no signal '{name}'{suggest(name, known)}")
    return names


def load_run(folder: Path | str, *, signals: Iterable[str] | None = None) -> Recording:
    """Reads a run folder.

    Args:
        folder: where the run was recorded.
        signals: the names of those to keep in memory; by default all.

    Returns:
        The run's `summary`, whether it `passed`, and its `signals`, each with `time`, `values` and
        `unit`.

    Example:
        >>> _ = hil.run_scenario("diesel_bench", ["duration=0.1 s"], out="run")
        >>> rt.load_run("run").signals["engine_speed"].unit
        'rpm'
    """
    run = open_run(folder)
    names = _known(signals, run.signals)
    series = {name: Series(*run.signals[name].read(), run.signals[name].unit) for name in names}
    return Recording(run.summary, run.path, series)


def replay(
    app: Path | str,
    captures: Path | str | Sequence[Path | str],
    overrides: Sequence[str] = (),
    *,
    channels: Mapping[str, str] | None = None,
    out: Path | str | None = None,
    signals: Iterable[str] | None = None,
) -> Recording:
    """Runs an app over recorded data, as `crankloop replay` does.

    Args:
        app: the app file.
        captures: one capture or table, or several to merge by time.
        overrides: changes to the app, as for --set.
        channels: the bus for each of the captures' channels, by name.
        out: a folder in which to keep the run; by default none is kept.
        signals: the names of those to keep in memory; by default all.

    Returns:
        The same as `load_run`.

    Raises:
        rt.InputError: for a mistake in the files.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("app.toml").write_text("step = '1 s'\\ninputs.boost.column = 'p'")
        >>> _ = Path("log.csv").write_text("time [s],p [kPa]\\n0,100\\n1,150\\n")
        >>> rt.replay("app.toml", "log.csv").signals["boost"].values
        array([100., 150.])
    """
    paths = [Path(each) for each in ([captures] if isinstance(captures, Path | str) else captures)]
    if not paths:
        raise InputError("a replay needs at least one capture")
    with TemporaryDirectory(prefix="crankloop-") as scratch:
        folder, kept = Path(scratch if out is None else out), out is not None
        replay_captures(
            Path(app), paths, out=folder, overrides=overrides, channels=channels, report=kept
        )
        recording = load_run(folder, signals=signals)
    return recording if kept else Recording(recording.summary, None, recording.signals)
