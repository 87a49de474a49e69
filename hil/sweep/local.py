"""Runs a sweep's jobs in this process, or in several on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from hil.sweep.job import JobOutcome, SweepJob

DIED = JobOutcome("error", "the process that ran it died")


class LocalRunner:
    def __init__(self, processes: int) -> None:
        self._processes = processes
        self._pool: ProcessPoolExecutor | None = None

    def run(self, jobs: Sequence[SweepJob]) -> Iterator[tuple[int, JobOutcome]]:
        """Each job's place and outcome, as they end."""
        if self._processes == 1:
            yield from enumerate(job.run() for job in jobs)
            return
        waiting = dict(enumerate(jobs))
        while waiting:
            yield from self._attempt(waiting, list(waiting))
            # Only a job that ran when the pool broke can be to blame: try the first ones alone.
            for place in list(waiting)[: 2 * self._processes + 1]:
                yield from self._attempt(waiting, [place])
                if waiting.pop(place, None):
                    yield place, DIED

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _attempt(
        self, waiting: dict[int, SweepJob], places: list[int]
    ) -> Iterator[tuple[int, JobOutcome]]:
        self._pool = self._pool or _new_pool(self._processes)
        try:
            futures = {self._pool.submit(waiting[place].run): place for place in places}
            for future in as_completed(futures):
                outcome = future.result()
                del waiting[futures[future]]
                yield futures[future], outcome
        except BrokenProcessPool:
            self.close()


def _new_pool(processes: int) -> ProcessPoolExecutor:
    # A plain fork would copy the progress bar's locks in whatever state they are.
    can_serve = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_serve else "spawn")
    context.set_forkserver_preload(["hil.sweep.job"])
    return ProcessPoolExecutor(processes, context, _follow_parent)


def _follow_parent() -> None:
    """A worker ends quietly on Ctrl-C, and with the sweep however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
