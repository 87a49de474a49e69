"""`crankloop` in a process of its own, forked from one that has done the second of imports."""

import multiprocessing
import os
import resource
import signal
import sys
from contextlib import chdir, suppress
from multiprocessing import forkserver
from pathlib import Path

from rt.cli.main import main


def _run(arguments, folder, pipe, largest_file):
    os.setsid()
    os.chdir(folder)
    for descriptor in (1, 2):
        os.dup2(pipe.fileno(), descriptor)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.argv = ["crankloop", *arguments]
    main()


class Running:
    """As a context, it leaves none of the command's processes behind."""

    def __init__(self, folder, *arguments, largest_file=None):
        forkserver.set_forkserver_preload(["tests.live.preload"])
        with chdir(Path(__file__).parents[2]):
            forkserver.ensure_running()
        near, far = multiprocessing.Pipe(duplex=False)
        self._process = multiprocessing.get_context("forkserver").Process(
            target=_run, args=(list(map(str, arguments)), folder, far, largest_file)
        )
        with near, far:
            self._process.start()
            self._output = os.fdopen(os.dup(near.fileno()), encoding="utf-8")
        self.pid = self._process.pid
        self._lines = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if not self._output.closed:
            self._process.kill()
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self._process.join()
            self._output.close()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def says(self, words):
        """Waits for a line with these words, on either stream, and returns it."""
        while not (found := [line for line in self._lines if words in line]):
            self._lines.append(self._output.readline())
            assert self._lines[-1], f"it ended without '{words}':\n{''.join(self._lines)}"
        return found[0]

    def ended(self, stop=None):
        """The exit status and all that it printed, once all its processes are gone."""
        if stop:
            self.send_signal(stop)
        text = "".join(self._lines) + self._output.read()
        self._output.close()
        self._process.join()
        assert "Traceback" not in text, text
        return self._process.exitcode, text
