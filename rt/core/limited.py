"""Tells the counts of commands that were limited, and still sent, from those of what was lost."""

from collections.abc import Mapping

# The words of the output stage. Stored summaries have them under "dropped", so they cannot change.
_LIMITED = " was held to its range", " was held to its rate"


def split_limited(counts: Mapping[str, int]) -> tuple[dict[str, int], dict[str, int]]:
    """Returns what was lost, and what was limited."""
    limited = {reason: count for reason, count in counts.items() if reason.endswith(_LIMITED)}
    return {reason: count for reason, count in counts.items() if reason not in limited}, limited
