"""Runs a sweep's jobs on a Dask cluster. Their files travel with them, so no disk is shared."""

import hashlib
import operator
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hil.sweep.job import JobOutcome, SweepJob
from hil.sweep.local import DIED
from rt.core.errors import InputError

# Loading a user's blocks changes the interpreter's import path, which threads share.
_one_at_a_time = threading.Lock()


class ClusterRunner:
    def __init__(self, address: str, notify: Callable[[str], None]) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
        self._address = address
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers ({error})"
            ) from None
        if not self._client.nthreads():
            notify(f"the scheduler at {address} has no workers yet; the sweep waits for one")
        self._contents: dict[str, Any] = {}
        self._captures: dict[Path, Any] = {}

    def run(self, jobs: Sequence[SweepJob]) -> Iterator[tuple[int, JobOutcome]]:
        """Each job's place and outcome, as they end."""
        from distributed import KilledWorker, as_completed

        futures = {}
        for place, job in enumerate(jobs):
            try:
                files = {name: self._share(content) for name, content in job.files().items()}
                capture = job.capture and self._share_capture(job.capture)
            except (InputError, OSError):
                yield place, job.run()  # fails at once, in the words of a local run
                continue
            # The scheduler unpickles every task, and would need crankloop for one that names it.
            packed = pickle.dumps(partial(run_packed, job))
            work = self._client.submit(pickle.loads, packed, pure=False)
            futures[self._client.submit(operator.call, work, files, capture, pure=False)] = place
        for future in as_completed(futures, loop=self._client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = DIED
            except Exception as error:
                raise InputError(
                    f"--scheduler {self._address}: the cluster failed ({error!r}); "
                    "its workers need this release of crankloop"
                ) from None
            yield futures[future], outcome

    def close(self) -> None:
        self._client.close()

    def _share_capture(self, path: Path) -> Any:
        if path not in self._captures:
            self._captures[path] = self._share(path.read_bytes())
        return self._captures[path]

    def _share(self, content: bytes) -> Any:
        """As a task, which the scheduler can give out again: scattered data dies with a worker."""
        key = f"crankloop-file-{hashlib.sha256(content).hexdigest()}"
        if key not in self._contents:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._contents[key] = self._client.submit(bytes, content, key=key)
        return self._contents[key]


def run_packed(job: SweepJob, files: Mapping[str, bytes], capture: bytes | None) -> JobOutcome:
    with _one_at_a_time, TemporaryDirectory(prefix="crankloop-") as scratch:
        folder, copy = Path(scratch, "app"), None
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        if job.capture and capture is not None:
            copy = Path(scratch, f"capture-{job.capture.name}")
            copy.write_bytes(capture)
        moved = job.moved(folder, copy)
        outcome = moved.run()
    # The note names the files as the user did.
    note = outcome.note.replace(str(moved.subject), str(job.subject))
    note = note.replace(str(copy), str(job.capture)) if copy else note
    return replace(outcome, note=note.replace(str(folder), str(job.subject.parent)))
