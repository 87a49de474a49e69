"""The fixture `hil_bench`, which pytest finds through an entry point."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hil.run.bench import Bench
    from rt.tools.attached_run import AttachedRun


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("crankloop").addoption(
        "--hil-out", metavar="FOLDER", type=Path, help="Keep a run folder for each hil_bench here."
    )
    parser.getgroup("crankloop").addoption(
        "--hil-attach",
        metavar="RUN_FOLDER",
        type=Path,
        help="Let every hil_bench drive this live run, in place of its scenario.",
    )


@pytest.fixture
def hil_bench(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Bench | AttachedRun"]]:
    """Takes a scenario beside the test, and gives a `hil.Bench` that ends with the test."""
    from hil.run.bench import Bench

    def open_bench(
        scenario: Path | str, overrides: Sequence[str] = (), *, seed: int | None = None
    ) -> "Bench | AttachedRun":
        if live := request.config.getoption("--hil-attach"):
            return benches.enter_context(_attach(live, overrides, request.node.name))
        beside, out = request.path.parent / scenario, None
        if kept := request.config.getoption("--hil-out"):
            name = re.sub(r"[^\w.-]+", "-", f"{request.path.stem}-{request.node.name}").strip("-")
            candidates = (kept / (f"{name}-{n}" if n > 1 else name) for n in count(1))
            out = next(folder for folder in candidates if not folder.exists())
        bench = Bench(beside if beside.exists() else scenario, overrides, seed=seed, out=out)
        return benches.enter_context(bench)

    with ExitStack() as benches:
        yield open_bench


def _attach(folder: Path, overrides: Sequence[str], test: str) -> "AttachedRun":
    """A test that needs the simulation is skipped."""
    from rt.tools.attached_run import attach

    if overrides:
        pytest.skip("it changes its scenario, which a live run does not have")
    run = attach(folder)
    vars(run)["inject"] = lambda *_, **__: pytest.skip("it injects a fault")
    run.mark(test[:200])
    return run
