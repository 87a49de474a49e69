"""What the commands share on the terminal: one console, a progress bar, a closing count."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from rt.core.console import PlainConsole
from rt.core.limited import split_limited
from rt.core.printable import printable

console = PlainConsole(soft_wrap=True)
notices = PlainConsole(soft_wrap=True, stderr=True)


def warn(text: str) -> None:
    notices.print(f"warning: {text}", style="yellow")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Shows a bar on a terminal. Call what it yields with the share of the work that is done."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    hidden = not notices.is_terminal
    with Progress(
        *columns, TimeRemainingColumn(), console=notices, transient=True, disable=hidden
    ) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)


def print_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Cells wrap to fit a terminal, and stay whole in a file or a pipe."""
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for title in head:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    wide = console if console.is_terminal else PlainConsole(width=10_000)
    with wide.capture() as captured:
        wide.print(table)
    try:
        print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)
    except BrokenPipeError:
        console.on_broken_pipe()


def print_dropped(dropped: Mapping[str, int]) -> None:
    """Ends a command with what it dropped, and why."""
    lost, limited = split_limited({reason: count for reason, count in dropped.items() if count})
    if limited:
        _print_counts("Limited, and sent:", limited)
    _print_counts("Dropped:" if lost else "Nothing was dropped.", lost)


def _print_counts(title: str, counts: Mapping[str, int]) -> None:
    console.print(title)
    for reason, count in counts.items():
        console.print(f"  {count:>9,}  {reason}")
