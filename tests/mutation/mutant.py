"""One small change to a source file, and the list of those that change no behaviour."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

DELETED = "(deleted)"


class Change(NamedTuple):
    """It has no line number, so that it outlasts edits elsewhere in the file."""

    place: str  # the file and the function
    old: str
    new: str

    def __str__(self):
        return f"{self.place}\n- {self.old}\n+ {self.new}"


@dataclass(frozen=True)
class Mutant:
    """A test can notice it only by running one of `lines`. `function` is "" outside any body."""

    path: str
    function: str
    lines: range
    source: str
    change: Change


def make_mutant(path, function, lines, original, source, new=None):
    before, after = (
        [" ".join(line.split()) for line in text.splitlines()] for text in (original, source)
    )
    first = next(n for n, pair in enumerate(zip(before, after, strict=False)) if len({*pair}) > 1)
    change = Change(f"{path} {function}".strip(), before[first], new or after[first] or DELETED)
    return Mutant(path, function, lines, source, change)


def tell_apart(mutants):
    """Where a function has the same line twice, the second is marked."""
    seen = Counter()
    for mutant in mutants:
        seen[mutant.change] += 1
        if (count := seen[mutant.change]) > 1:
            old = f"{mutant.change.old} (occurrence {count})"
            mutant = replace(mutant, change=mutant.change._replace(old=old))
        yield mutant


def read_equivalents(path: Path) -> set[Change]:
    """Each paragraph has a place, "-" lines with their "+" lines, and last the reason."""
    changes = set()
    for paragraph in path.read_text().strip().split("\n\n"):
        place, *lines = paragraph.splitlines()
        if place.startswith("#"):
            continue
        if not lines or not lines[0].startswith("- ") or lines[-1].startswith(("- ", "+ ")):
            raise SystemExit(f"{path}: an entry of '{place}' lacks its change or its reason")
        for line in lines:
            if line.startswith("- "):
                old = line[2:]
            elif line.startswith("+ "):
                changes.add(Change(place, old, line[2:]))
    return changes
