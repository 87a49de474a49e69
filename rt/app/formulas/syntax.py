"""From a formula's text to its tree.

Python's own parser would not do: it has no quantities such as `150 kPa`, and admits far more.
"""

import math
import re
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple, NoReturn

from rt.core.errors import InputError
from rt.core.limits import MOST_NESTING
from rt.core.units import check_unit, split_quantity

LONGEST_FORMULA = 2000  # characters
WORDS = ("and", "or", "not", "if", "else")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)?)"
    r"""|(?P<quoted>'[^']*'|"[^"]*")"""
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||.)|$"
)
_UNIT_NAME = r"([%‰]|°?[^\W\d]\w*|°)(?:\^-?[0-9](?:\.[0-9]+)?)?"
_FIRST_UNIT, _FURTHER_UNIT = re.compile(rf" *{_UNIT_NAME}"), re.compile(rf"[*/·]{_UNIT_NAME}")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_INSTEAD = {
    "&&": "and",
    "&": "and",
    "||": "or",
    "|": "or",
    "!": "not",
    "~": "not",
    "=": "==",
    "%": "mod(a, b)",
    "?": "a if condition else b",
    "if": "a if condition else b",
}
_SHOWN = 72  # characters of a formula in a message

Kind = Literal["number", "name", "call", "negative", "not", "power", "choice", "chain"]


class Term(NamedTuple):
    """A part of a formula, from `start` to `end` of its text.

    `word` is a name, or a number's unit. A chain has one of `signs` between each two `parts`.
    """

    kind: Kind
    start: int
    end: int
    parts: tuple["Term", ...] = ()
    word: str = ""
    number: float = 0.0
    signs: tuple[str, ...] = ()

    def walk(self) -> Iterator["Term"]:
        yield self
        for part in self.parts:
            yield from part.walk()


def mistake(text: str, start: int, end: int, cause: str) -> InputError:
    """The cause, over the formula with its place marked."""
    first = max(min(start - _SHOWN // 3, len(text) - _SHOWN), 0)
    lead, rest = "... " * (first > 0), " ..." * (len(text) > first + _SHOWN)
    marks = "^" * max(min(end, first + _SHOWN) - start, 1)
    return InputError(
        f"at column {start + 1}, {cause}\n"
        f"    {lead}{text[first : first + _SHOWN]}{rest}\n"
        f"    {' ' * (len(lead) + start - first)}{marks}"
    )


def one_line(text: str) -> str:
    if len(text) > LONGEST_FORMULA:
        raise InputError(f"it has {len(text)} characters; the limit is {LONGEST_FORMULA}")
    return re.sub(r"\s", " ", text)


def parse(text: str, signals: Container[str]) -> Term:
    """`signals` tell where a unit ends, as in `100 kPa/ambient`."""
    parser = _Parser(text, signals)
    tree = parser.choice()
    if parser.token:
        parser.refuse("an operator")
    return tree


class _Parser:
    def __init__(self, text: str, signals: Container[str]) -> None:
        self._text, self._signals = text, signals
        self._depth = self._end = 0
        self._advance()

    def _advance(self) -> None:
        self._taken = self._end
        self._start = len(self._text) - len(self._text[self._end :].lstrip())
        found = _TOKEN.match(self._text, self._start)
        assert found
        self.token, self._kind, self._end = found[0], found.lastgroup, found.end()

    def _take(self, *tokens: str) -> str:
        if (token := self.token) not in tokens:
            return ""
        self._advance()
        return token

    def _expect(self, token: str) -> None:
        if not self._take(token):
            self.refuse(f"'{token}'")

    def refuse(self, wanted: str) -> NoReturn:
        cause = f"'{self.token}' stands where {wanted} should"
        if not self.token:
            cause = f"the formula ends where {wanted} should follow"
        elif self.token in _INSTEAD:
            cause += f"; write '{_INSTEAD[self.token]}'"
        raise mistake(self._text, self._start, self._end, cause)

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MOST_NESTING:
            cause = f"it is nested too deeply; the limit is {MOST_NESTING} levels"
            raise mistake(self._text, self._start, self._end, cause)
        yield
        self._depth -= 1

    def choice(self) -> Term:
        chosen = self._either()
        if not self._take("if"):
            return chosen
        with self._nested():
            condition = self._either()
            self._expect("else")
            other = self.choice()
        return Term("choice", chosen.start, other.end, (condition, chosen, other))

    def _chain(self, operand: Callable[[], Term], *among: str) -> Term:
        parts, signs = [operand()], []
        while sign := self._take(*among):
            signs.append(sign)
            parts.append(operand())
        if not signs:
            return parts[0]
        return Term("chain", parts[0].start, parts[-1].end, tuple(parts), signs=tuple(signs))

    def _either(self) -> Term:
        return self._chain(lambda: self._chain(self._negation, "and"), "or")

    def _negation(self) -> Term:
        start = self._start
        if not self._take("not"):
            return self._chain(self._sum, *_COMPARISONS)
        with self._nested():
            return Term("not", start, (part := self._negation()).end, (part,))

    def _sum(self) -> Term:
        return self._chain(lambda: self._chain(self._signed, "*", "/"), "+", "-")

    def _signed(self) -> Term:
        start = self._start
        if sign := self._take("-", "+"):
            with self._nested():
                part = self._signed()
            return Term("negative", start, part.end, (part,)) if sign == "-" else part
        base = self._value()
        if not self._take("^", "**"):
            return base
        with self._nested():
            return Term("power", start, (power := self._signed()).end, (base, power))

    def _value(self) -> Term:
        start, token = self._start, self.token
        if self._kind in ("number", "quoted"):
            return self._quantity()
        if self._take("("):
            with self._nested():
                inner = self.choice()
            self._expect(")")
            return inner._replace(start=start, end=self._taken)
        if self._kind != "name" or token in WORDS:
            self.refuse("a signal or a number")
        self._advance()
        if not self._take("("):
            return Term("name", start, self._taken, word=token)
        with self._nested():
            parts = [] if self.token == ")" else [self.choice()]
            while self._take(","):
                parts.append(self.choice())
        self._expect(")")
        return Term("call", start, self._taken, tuple(parts), token)

    def _quantity(self) -> Term:
        start = self._start
        if self._kind == "number":
            self._end = self._end_of_unit(self._end)
        written = self._text[start : self._end].strip("'\"")
        try:
            number, unit = split_quantity(written)
            if not math.isfinite(number):
                raise InputError(f"{written} is not a finite number")
            check_unit(unit or "1")
        except InputError as error:
            word = re.sub(r"^[\d. ]*", "", written)
            hint = "; write * to multiply" if word in self._signals else ""
            raise mistake(self._text, start, self._end, f"{error}{hint}") from None
        self._advance()
        return Term("number", start, self._taken, word=unit or "", number=number)

    def _end_of_unit(self, end: int) -> int:
        """A unit has no space in it, and stops before a signal or a function."""
        found = _FIRST_UNIT.match(self._text, end)
        if not found or found[1] in WORDS:
            return end
        while further := _FURTHER_UNIT.match(self._text, found.end()):
            name = further[1]
            if self._text[further.end(1) :].lstrip()[:1] == "(" or not _is_unit(name):
                break
            if name in self._signals:
                cause = (
                    f"'{name}' is both a unit and a signal; put the quantity in quotes, "
                    f"or spaces around the '{further[0][0]}'"
                )
                raise mistake(self._text, *further.span(1), cause)
            found = further
        return found.end()


def _is_unit(name: str) -> bool:
    try:
        check_unit(name)
    except InputError:
        return False
    return True
