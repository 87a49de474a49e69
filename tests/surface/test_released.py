"""What a release offered, every later one offers. Never edit a file in `released/`."""

import re
from pathlib import Path

import pytest

from tests.surface.inventory import inventory

RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
BOUND = re.compile(r"(.*): (low|high) (\S+)")


def breaks(released, current):
    """The surface may grow and its bounds may widen, but nothing may go or become required."""
    known = {line.partition(":")[0] for line in released}
    bounds = dict(_bounds(released))
    for line in released:
        if line not in current and not _is_a_demand(line):
            yield f"gone: {line}"
    for line in current:
        if ": needs " in line and line not in released and line.partition(":")[0] in known:
            yield f"newly required: {line}"
    for (owner, side), bound in _bounds(current):
        block, _, key = owner.rpartition(".")
        existed = any(
            line.startswith(f"{block}: has the ") and f" {key} " in line for line in released
        )
        before = bounds.get((owner, side))
        if existed and (before is None or (bound > before if side == "low" else bound < before)):
            yield f"narrowed: {owner}: {side} {bound:g}"


def _is_a_demand(line):
    return ": needs " in line or BOUND.fullmatch(line)


def _bounds(lines):
    found = filter(None, map(BOUND.fullmatch, lines))
    return (((owner, side), float(bound)) for owner, side, bound in (x.groups() for x in found))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_surface_stands(release):
    released = set(release.read_text(encoding="utf-8").splitlines())
    assert sorted(breaks(released, set(inventory()))) == []


def test_each_kind_of_break_is_noticed_and_growth_is_not():
    released = {"b x: exists", "b x: has the number k in '1'", "b x.k: low 0", "b x: reads u"}
    grown = released - {"b x.k: low 0"} | {"b x.k: low -1", "b x: reads v", "b y: needs w"}
    assert list(breaks(released, grown)) == []
    broken = released - {"b x: reads u"} | {"b x: needs v", "b x.k: high 5"}
    assert sorted(breaks(released, broken)) == [
        "gone: b x: reads u",
        "narrowed: b x.k: high 5",
        "newly required: b x: needs v",
    ]
