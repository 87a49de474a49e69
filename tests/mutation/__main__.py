"""`make mutate`: fails if a small change to the safety code passes its tests.

A change that alters no behaviour goes in equivalent.txt, with the reason. An entry there that is
killed, or whose line is gone, fails the run too.
"""

import argparse
import json
from collections import Counter
from pathlib import Path

from tests.mutation import c_mutants, python_mutants, python_runner
from tests.mutation.mutant import Change, read_equivalents

CORE = ("supervisor", "output_stage", "guards", "input_stage", "task", "port_copy", "fused")
CORE_TESTS = ("safety", "output_stage", "guards", "rearming", "stale", "scheduler", "task", "fused")
GATEWAY = ("process", "sender", "command_gate", "delivery", "final_values")
GATEWAY_TESTS = [
    *("tests/live/gateway", "tests/live/test_children.py", "tests/devices/test_new_kind.py"),
    "tests/io/j1939/test_node.py::test_the_gateway_sends_nothing_from_a_lost_address",
    *("-k", "not (socketcan or twin or lockstep or check_shows or mistake)"),
]
# Files, and the tests that must notice. None of those reads the wall clock.
SCOPE = [
    (["c_kernels/src/core/store.c"], ["c_kernels/tests/test_store.c"]),
    (
        [*(f"rt/core/{name}.py" for name in CORE), "rt/blocks/control/limit.py"],
        [
            *(f"tests/core/test_{x}.py" for x in CORE_TESTS),
            "tests/blocks/control/test_limit.py",
            *("tests/core/test_overrides.py", "tests/run/test_trigger.py"),
            *("-k", "not (live_run or in_lockstep or xcp_event)"),
        ],
    ),
    (
        [*(f"rt/live/gateway/{name}.py" for name in GATEWAY), "rt/live/children.py"],
        GATEWAY_TESTS,
    ),
]
EQUIVALENT = Path(__file__).with_name("equivalent.txt")
VERDICTS = Path("build/mutate/verdicts.jsonl")
NO_MUTANTS = ("(does not compile)", "(same machine code)")


def read_verdicts():
    """The test that last killed each change, or None."""
    lines = VERDICTS.read_text().splitlines() if VERDICTS.exists() else []
    return {Change(*change): killer for change, killer in map(json.loads, lines)}


def record(mutant, killer):
    with VERDICTS.open("a") as file:
        print(json.dumps([mutant.change, killer]), file=file)


def judge(path, changes, verdicts, equivalent):
    """Prints the counts of one file, and what is wrong. Returns whether all is well."""
    survivors = [change for change in changes if not verdicts[change]]
    unlisted = [change for change in survivors if change not in equivalent]
    stale = sorted(x for x in equivalent if x.place.split()[0] == path and x not in survivors)
    killers = Counter(verdicts[change] for change in changes)
    total = len(changes) - sum(killers[each] for each in NO_MUTANTS)
    print(
        f"{path}: {total} mutants, {total - len(survivors)} killed, "
        f"{len(survivors) - len(unlisted)} equivalent, {len(unlisted)} survived"
    )
    for change in unlisted:
        print(f"\n{change}")
    for change in stale:
        print(f"\nlisted in {EQUIVALENT.name}, but killed or gone: {change}")
    return not unlisted and not stale


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="a part of the path of each file to change")
    parser.add_argument("--again", action="store_true", help="try only what is new or survived")
    options = parser.parse_args()
    VERDICTS.parent.mkdir(parents=True, exist_ok=True)
    equivalent, earlier, changes = read_equivalents(EQUIVALENT), read_verdicts(), {}
    for paths, tests in SCOPE:
        is_c, mutants = paths[0].endswith(".c"), []
        for path in paths:
            if not options.only or any(part in path for part in options.only):
                found = (c_mutants if is_c else python_mutants).mutants_of(path)
                changes[path] = [mutant.change for mutant in found]
                mutants += found
        if options.again:
            settled = {x for x, killer in earlier.items() if killer or x in equivalent}
            mutants = [mutant for mutant in mutants if mutant.change not in settled]
        if mutants:
            print(f"trying {len(mutants)} changes against {tests[0]}", flush=True)
            (c_mutants if is_c else python_runner).run(mutants, tests, earlier, record)
    if not changes:
        raise SystemExit(f"no file in the scope has '{' '.join(options.only)}' in its path")
    verdicts = read_verdicts()
    results = [judge(path, each, verdicts, equivalent) for path, each in changes.items()]
    raise SystemExit(not all(results))


if __name__ == "__main__":
    main()
