"""Says in one line what went wrong in a block's own code, and where. Reads no file."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath

from rt.core.errors import InputError

_RUNTIME = tuple(
    str(PurePath(__file__).parents[1] / part)
    for part in ("core", "config", "app", "run", "offline", "live", "fit", "tools")
)
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")


def text_of(error: BaseException) -> str:
    """Empty for one whose own `__str__` fails."""
    try:
        return str(error.msg if isinstance(error, SyntaxError) else error)
    except Exception:
        return ""


def describe(error: BaseException) -> str:
    """Such as "ZeroDivisionError: division by zero (mine.py, line 12)"."""
    text = " ".join(text_of(error).split())
    what = f"{type(error).__name__}: {text}" if text else type(error).__name__
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith(_RUNTIME)
    ]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno or 0))
    # The deepest line in the user's own files; for an installed block, its outermost line.
    own = [place for place in places if not place[0].startswith(_LIBRARIES)]
    for file, line in own[-1:] or [place for place in places if place[0][0] != "<"][:1]:
        return f"{what} ({PurePath(file).name}, line {line})"
    return what


@contextmanager
def as_input_error() -> Iterator[None]:
    """Around a block's code outside `step`, where any exception refuses the settings."""
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        raise InputError(describe(error)) from None
