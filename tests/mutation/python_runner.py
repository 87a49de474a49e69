"""Runs the tests against each Python mutant, in a fork.

mutmut's own runner starts pytest anew for each mutant, and runs every test of its function. This
one collects once, and runs only the tests that reach the changed line, the likeliest killer first.
"""

import gc
import importlib
import inspect
import io
import os
import resource
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import redirect_stdout, suppress
from functools import reduce
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType

import coverage
import pytest
from _pytest.runner import runtestprotocol

CPU_LIMIT, WALL_LIMIT = 2, 60  # s for one test; a mutant that hangs is killed
SURVIVED, KILLED = 70, 71  # any other exit status is a failure of this runner


def run(mutants, tests, killers, report):
    """Calls `report` with each mutant and the test that it failed, or None.

    `killers` has the test that killed a change in an earlier run.
    """
    in_bodies = [mutant for mutant in mutants if mutant.function]
    if in_bodies and _in_fork(lambda tell: _pytest(tests, _InBodies(in_bodies, killers, report))):
        raise SystemExit("the tests fail without any change")
    if at_import := [mutant for mutant in mutants if not mutant.function]:
        _import_libraries(tests)
    for mutant in at_import:
        report(mutant, _in_fork(_AtImport(mutant, tests, killers.get(mutant.change)).run))


def _import_libraries(tests):
    """Once, and not in every fork. The project's own modules are forgotten again."""
    before = set(sys.modules)
    with redirect_stdout(io.StringIO()):
        _pytest([*tests, "--collect-only"], _Plugin())
    for name in sys.modules.keys() - before:
        if name.split(".")[0] in ("rt", "hil", "tests") and not name.endswith("._kernels"):
            del sys.modules[name]
    gc.freeze()


def _in_fork(work):
    """What `work` last told before it ended its process. None if it returned."""
    sys.stdout.flush()
    with tempfile.TemporaryFile() as told:
        if not (child := os.fork()):
            status = 1
            os.setpgid(0, 0)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            try:
                work(lambda text: os.write(told.fileno(), f"{text}\n".encode()))
                status = SURVIVED
            except Exception:
                sys.excepthook(*sys.exc_info())
            finally:
                os._exit(status)
        try:
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)  # whatever a mutant may have started
        if status >= 0 and status not in (SURVIVED, KILLED):
            raise RuntimeError(f"a fork ended with status {status}")
        told.seek(0)
        return None if status == SURVIVED else (told.read().decode().splitlines() or ["?"])[-1]


def _pytest(tests, plugin):
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    options = ["--assert=plain", "--capture=sys", "-p", "no:cacheprovider", "-qq", "--no-summary"]
    options += ["-p", "no:faulthandler"]
    options += ["-W", "ignore::pytest.PytestConfigWarning", "--basetemp", str(plugin.scratch)]
    if pytest.main([*tests, *options], plugins=[plugin]):
        os._exit(KILLED)


class _Plugin:
    scratch = Path("build/mutate/scratch").resolve()
    is_mutated = False

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, item, call):
        if call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            if not self.is_mutated:
                print(f"{item.nodeid}: {call.excinfo.exconly()}", file=sys.__stderr__)
            os._exit(KILLED)

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.summary_stats = lambda: None

    def try_tests(self, items, tell):
        for item, following in zip(items, [*items[1:], None], strict=False):
            tell(item.nodeid)
            signal.setitimer(signal.ITIMER_PROF, CPU_LIMIT)
            signal.alarm(WALL_LIMIT)
            runtestprotocol(item, log=False, nextitem=following)


def _varied(items):
    """One case of every test comes before the second of any."""
    seen, rank = Counter(), {}
    for item in items:
        seen[item.function] += 1
        rank[item] = seen[item.function]
    return sorted(items, key=rank.get)


class _AtImport(_Plugin):
    """A change outside any function needs its module, and all that import it, loaded anew."""

    is_mutated = True

    def __init__(self, mutant, tests, killer):
        self.mutant, self.tests, self.killer = mutant, tests, killer

    def run(self, tell):
        path, get_code = Path(self.mutant.path).resolve(), SourceFileLoader.get_code

        def get_mutated_code(loader, name):
            if Path(loader.path) == path:
                return compile(self.mutant.source, path, "exec")
            return get_code(loader, name)

        SourceFileLoader.get_code, self.tell = get_mutated_code, tell
        sys.stdout = sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
        tell("(import)")
        _pytest(self.tests, self)

    def pytest_runtestloop(self, session):
        items = sorted(_varied(session.items), key=lambda item: item.nodeid != self.killer)
        self.try_tests(items, self.tell)
        return True


class _InBodies(_Plugin):
    def __init__(self, mutants, killers, report):
        self.mutants, self.killers, self.report = mutants, killers, report
        self.reach, self.cost = defaultdict(set), {}

    def pytest_runtestloop(self, session):
        self._find_reach(session.items)
        items, lately = _varied(sorted(session.items, key=self.cost.get)), {}
        gc.freeze()
        for number, mutant in enumerate(self.mutants, 1):
            for left in self.scratch.glob("*"):
                left.unlink() if left.is_symlink() else shutil.rmtree(left)
            reaching = set().union(*(self.reach[mutant.path, line] for line in mutant.lines))
            recent = lately.setdefault(mutant.change.place, {})
            known = self.killers.get(mutant.change)
            chosen = [item for item in items if item.nodeid in reaching]
            chosen.sort(key=lambda item: (item.nodeid != known, -recent.get(item.nodeid, 0)))
            killer = _in_fork(lambda tell, m=mutant, c=chosen: self._try_mutant(m, c, tell))
            recent[killer] = number
            self.report(mutant, killer)
        return True

    def _find_reach(self, items):
        """Runs every test on the unchanged code, and notes its lines."""
        paths = {str(Path(mutant.path).resolve()): mutant.path for mutant in self.mutants}
        tracer = coverage.Coverage(data_file=None, config_file=False, include=list(paths))
        tracer.start()
        for item, following in zip(items, [*items[1:], None], strict=True):
            tracer.switch_context(item.nodeid)
            began = time.process_time()
            runtestprotocol(item, log=False, nextitem=following)
            self.cost[item] = time.process_time() - began
        tracer.stop()
        for file, path in paths.items():
            for line, tests in tracer.get_data().contexts_by_lineno(file).items():
                self.reach[path, line] = set(tests)

    def _try_mutant(self, mutant, items, tell):
        module = importlib.import_module(mutant.path.removesuffix(".py").replace("/", "."))
        names = mutant.function.split(".")
        function = reduce(inspect.getattr_static, names, module)
        function = inspect.unwrap(getattr(function, "fget", function))
        code = compile(mutant.source, module.__file__, "exec")
        for name in names:
            code = next(x for x in code.co_consts if type(x) is CodeType and x.co_name == name)
        function.__code__, self.is_mutated = code, True
        self.try_tests(items, tell)
