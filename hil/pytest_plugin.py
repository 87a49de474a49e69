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


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("crankloop").addoption(
        "--hil-out", metavar="FOLDER", type=Path, help="Keep a run folder for each hil_bench here."
    )


@pytest.fixture
def hil_bench(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Bench"]]:
    """Takes a scenario beside the test, and gives a `hil.Bench` that ends with the test."""
    from hil.run.bench import Bench

    def open_bench(
        scenario: Path | str, overrides: Sequence[str] = (), *, seed: int | None = None
    ) -> Bench:
        beside, out = request.path.parent / scenario, None
        if kept := request.config.getoption("--hil-out"):
            name = re.sub(r"[^\w.-]+", "-", f"{request.path.stem}-{request.node.name}").strip("-")
            candidates = (kept / (f"{name}-{n}" if n > 1 else name) for n in count(1))
            out = next(folder for folder in candidates if not folder.exists())
        bench = Bench(beside if beside.exists() else scenario, overrides, seed=seed, out=out)
        return benches.enter_context(bench)

    with ExitStack() as benches:
        yield open_bench
