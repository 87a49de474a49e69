"""The air path and the crank observers live, against the simulated ECU in another process."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
CRANKLOOP = [sys.executable, "-m", "rt"]


@contextmanager
def _process(*arguments: object, **options: Any) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([*CRANKLOOP, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def simulated_ecu() -> Iterator[str]:
    """Gives its slcan port."""
    with _process("hil", "ecu", EXAMPLES / "crank_bench.toml", stdout=subprocess.PIPE) as ecu:
        yield next(found[0] for line in ecu.stdout if (found := re.search(r"/dev/\S+\d", line)))


def live_run(port: str, out: Path, seconds: float, *settings: str):
    keys = ["bus.bench.interface=slcan", f"bus.bench.channel={port}", *settings]
    flags = ["--arm", "--duration", seconds, "--out", out, *(f"--set={key}" for key in keys)]
    return _process("run", EXAMPLES / "engine.toml", *flags, stdout=subprocess.DEVNULL)


def summary_of(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text("utf-8"))
