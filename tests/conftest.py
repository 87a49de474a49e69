import gc
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from rt.cli.main import main
from tests.rig import capture, frame, rig, wire, write_app  # noqa: F401 (fixtures)

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


# A fault of ours must fail a test, and not pass for a refusal of bad input.
os.environ["CRANKLOOP_TRACEBACK"] = "1"


def pytest_collection_finish():
    """Or every full collection of garbage would search all that the tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real data in ../shared/data, which is not part of the project")
    return SHARED_DATA


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium. It lasts for one module, since playwright occupies asyncio's loop."""
    from benchmarks.browser import CHROMIUM, chromium

    if CHROMIUM is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs chromium on the PATH")
    with chromium() as browser:
        yield browser


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def crankloop(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["crankloop", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def launch(tmp_path):
    """Like `spawn`, but a second sooner, and only where there is a fork."""
    from tests.live.running import Running

    with ExitStack() as stack:
        yield lambda *words, **options: stack.enter_context(Running(tmp_path, *words, **options))


@pytest.fixture
def spawn(tmp_path):
    """Starts the command in a process of its own, which ends with the test at the latest."""
    started = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "rt", *map(str, arguments)]
        started.append(subprocess.Popen(command, **{"cwd": tmp_path, **pipes, **options}))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()
