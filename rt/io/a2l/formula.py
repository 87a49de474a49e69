"""The formula of a FORM conversion, in the notation of C. It is parsed, and never run as code."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from rt.core.errors import InputError
from rt.core.limits import MOST_NESTING
from rt.io.a2l.syntax import number

MOST_TOKENS = 256

Function = Callable[[float], float]

_TOKEN = re.compile(
    r"sysc\s*\([^)]*\)|0[xX][\da-fA-F]+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+|<<|>>|&&|\|\||\S"
)


def _on_bits(operation: Callable[[int, int], int]) -> Callable[[float, float], float]:
    return lambda left, right: float(operation(int(left), int(right)))


_POWER = 9, math.pow
_BINARY: dict[str, tuple[int, Callable[[float, float], float]]] = {
    "||": (1, lambda left, right: float(bool(left or right))),
    "&&": (2, lambda left, right: float(bool(left and right))),
    "|": (3, _on_bits(operator.or_)),
    "^": (4, _on_bits(operator.xor)),
    "xor": (4, _on_bits(operator.xor)),
    "&": (5, _on_bits(operator.and_)),
    "<<": (6, _on_bits(lambda bits, places: bits << min(places, 2048))),
    ">>": (6, _on_bits(operator.rshift)),
    "+": (7, operator.add),
    "-": (7, operator.sub),
    "*": (8, operator.mul),
    "/": (8, operator.truediv),
}
_UNARY: dict[str, Function] = {
    "-": operator.neg,
    "+": operator.pos,
    "~": lambda value: float(~int(value)),
    "!": lambda value: float(not value),
}
_SAME_NAMES = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
_FUNCTIONS: dict[str, Any] = {name: getattr(math, name) for name in (*_SAME_NAMES, "log10", "pow")}
_FUNCTIONS |= {"abs": abs, "ln": math.log, "log": math.log}
_FUNCTIONS |= {"arcsin": math.asin, "arccos": math.acos, "arctan": math.atan}


def read_formula(text: str, constants: Mapping[str, str], *, old_notation: bool) -> Function:
    """A function of X1, which gives NaN where it has no value.

    Before ASAP2 1.6, `^` was the power and `log` had the base 10.
    """
    inner = _Formula(text, constants, old_notation).function

    def evaluate(value: float) -> float:
        try:
            return inner(value)
        except (ArithmeticError, ValueError):
            return math.nan

    return evaluate


class _Formula:
    def __init__(self, text: str, constants: Mapping[str, str], old_notation: bool) -> None:
        self._text, self._constants = text, constants
        self._binary = _BINARY | ({"^": _POWER} if old_notation else {})
        self._functions = _FUNCTIONS | ({"log": math.log10} if old_notation else {})
        self._tokens = _TOKEN.findall(text)[::-1]
        if len(self._tokens) > MOST_TOKENS:
            raise InputError(f"its formula has more than {MOST_TOKENS} parts")
        self.function = self._expression(0, 0)
        self._expect("")

    def _next(self) -> str:
        return self._tokens[-1].lower() if self._tokens else ""

    def _expect(self, token: str) -> None:
        if self._next() != token:
            raise self._mistake()
        del self._tokens[-1:]

    def _mistake(self) -> InputError:
        where = f"'{self._tokens[-1][:20]}'" if self._tokens else "its end"
        return InputError(f'its formula "{self._text[:80]}" cannot be read at {where}')

    def _expression(self, above: int, depth: int) -> Function:
        if depth > MOST_NESTING:
            raise InputError(f"its formula is nested over {MOST_NESTING} deep")
        left = self._operand(depth + 1)
        while (found := self._binary.get(self._next())) and found[0] > above:
            self._tokens.pop()
            left = _applied(found[1], left, self._expression(found[0], depth + 1))
        return left

    def _operand(self, depth: int) -> Function:
        token = self._next()
        is_number = token[:1].isdigit() or token.startswith((".", "sysc"))
        if not (is_number or token in ("x", "x1", "(", *_UNARY, *self._functions)):
            raise self._mistake()
        spelled = self._tokens.pop()
        if is_number:
            name = spelled.partition("(")[2].rstrip(")").strip('" ')
            value = number(self._constants.get(name, spelled))
            return lambda _: value
        if token in _UNARY:
            return _applied(_UNARY[token], self._expression(_POWER[0] - 1, depth))
        if token.startswith("x"):
            return float
        if token != "(":
            self._expect("(")
        arguments = [self._expression(0, depth)]
        if token == "pow":
            self._expect(",")
            arguments.append(self._expression(0, depth))
        self._expect(")")
        return arguments[0] if token == "(" else _applied(self._functions[token], *arguments)


def _applied(operation: Callable[..., float], *arguments: Function) -> Function:
    return lambda value: operation(*[each(value) for each in arguments])
