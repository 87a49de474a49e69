"""The errors that users see, and the help that goes into their text."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The text is one plain sentence that names the file, the place and the cause.

    Example:
        >>> rt.load_run("no such folder")
        Traceback (most recent call last):
        rt.core.errors.InputError: no such folder: ...
    """


class Trip(Exception):
    """Raised in a block's step to ask for the safe state. The text is the reason.

    Example:
        >>> class Overspeed(Block):
        ...     engine_speed = Input("rpm")
        ...
        ...     def step(self, dt):
        ...         if self.engine_speed > 4500:
        ...             raise Trip("the engine is too fast")
    """


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts a file or a key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: its nearest spelling, or what there is."""
    by_lower = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"; did you mean '{by_lower[nearest[0]]}'?"
    if not by_lower:
        return "; there are none"
    return f"; choose from {listing(sorted(by_lower.values()))}"


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
