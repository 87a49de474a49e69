"""From a formula's tree to the lines that compute it: its operators and its functions."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from rt.app.formulas.emitter import Emitter, constant
from rt.app.formulas.operands import Operand, checked_conversion, fits, natural_unit
from rt.app.formulas.syntax import Term, mistake
from rt.core.errors import InputError, suggest

CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}

_OF_NUMBERS = ("exp", "log", "log2", "log10", "sinh", "cosh", "tanh")
_OF_ANGLES = ("sin", "cos", "tan")
_TO_ANGLES = ("asin", "acos", "atan", "atan2")
# Those whose arguments share a unit.
_PATTERNS = {
    "abs": "abs({0})",
    "floor": "float(floor({0}))",
    "ceil": "float(ceil({0}))",
    "round": "copysign(floor(abs({0}) + 0.5), {0})",
    "sign": "1.0 if {0} > 0.0 else -1.0 if {0} < 0.0 else 0.0",
    "min": "{0} if {0} < {1} else {1}",
    "max": "{0} if {0} > {1} else {1}",
    "mod": "{0} % {1}",
    "hypot": "hypot({0}, {1})",
    "atan2": "atan2({0}, {1})",
    "clamp": "{2} if {0} > {2} or {1} > {2} else {1} if {0} < {1} else {0}",
}
FUNCTIONS = {
    **dict.fromkeys((*_OF_NUMBERS, *_OF_ANGLES, *_TO_ANGLES, *_PATTERNS, "sqrt"), 1),
    **dict.fromkeys(("min", "max", "mod", "hypot", "atan2", "pow"), 2),
    **dict.fromkeys(("clamp", "where"), 3),
}
"""Each with the number of its arguments. min and max also take more."""
_OTHER_NAMES = {"ln": "log", "clip": "clamp", "limit": "clamp", "sat": "clamp", "select": "where"}
_TRUTH = Operand("", "1")


class _Placed(InputError):
    """It shows its place in the formula already."""


class Compiler(Emitter):
    """`signals` has an operand for each signal that the formula reads."""

    def __init__(self, text: str, signals: Mapping[str, Operand]) -> None:
        super().__init__()
        self._text, self._signals = text, signals

    def result(self, tree: Term, unit: str | None, read_in: str = "") -> Operand:
        """In `unit`, or else in its own. One that has none is taken to be as it is `read_in`."""
        value = self._operand(tree)
        with self._at(tree.start, tree.end):
            if value.bare:
                return value.in_unit(unit or "")
            if unit and value.unit and not fits(value.unit, unit):
                raise InputError(f"the formula gives '{value.unit}', which is not its '{unit}'")
            value = self.convert(value, unit or natural_unit(value) or read_in)
            if read_in and fits(value.unit, read_in):
                # The port takes it for a temperature, whatever it is.
                checked_conversion(value.unit, read_in, math.nan if value.zeros == 0 else None)
            return value

    @contextmanager
    def _at(self, start: int, end: int) -> Iterator[None]:
        try:
            yield
        except _Placed:
            raise
        except (InputError, ArithmeticError) as error:
            cause = str(error) if isinstance(error, InputError) else "the number is too large"
            if unstated := [name for name, each in self._signals.items() if not each.unit]:
                cause += f" ('{unstated[0]}' has no unit)" * ("needs a unit" not in cause)
            raise _Placed(mistake(self._text, start, end, cause)) from None

    def _operand(self, term: Term) -> Operand:
        if term.kind == "call":
            self._check_call(term)
        parts = [self._operand(part) for part in term.parts]
        with self._at(term.start, term.end):
            match term.kind:
                case "number":
                    return constant(term.number, term.word)
                case "name":
                    return self._signals.get(term.word) or constant(CONSTANTS[term.word])
                case "negative":
                    zeros = parts[0].zeros and -parts[0].zeros
                    return self.compute(replace(parts[0], zeros=zeros), "-{}", *parts)
                case "not":
                    return self.compute(_TRUTH, "0.0 if {} else 1.0", self.truth(parts[0]))
                case "power":
                    return self.power(*parts)
                case "choice":
                    return self._choice(term.parts, parts)
                case "call":
                    return self._call(term, parts)
                case "chain":
                    return self._chain(term, parts)

    def _alike(
        self, terms: Sequence[Term], parts: Sequence[Operand]
    ) -> tuple[Operand, list[Operand]]:
        def each(index: int, convert: Callable[[], Operand]) -> Operand:
            with self._at(terms[index].start, terms[index].end):
                return convert()

        return self.alike(parts, each)

    def _truth(self, term: Term, part: Operand) -> Operand:
        with self._at(term.start, term.end):
            return self.truth(part)

    def _choice(self, terms: Sequence[Term], parts: Sequence[Operand]) -> Operand:
        common, sides = self._alike(terms[1:], parts[1:])
        return self.branch(common, self._truth(terms[0], parts[0]), *sides)

    def _chain(self, term: Term, parts: Sequence[Operand]) -> Operand:
        if term.signs[0] in ("and", "or"):
            return self.logic(term.signs[0], list(map(self._truth, term.parts, parts)))
        if term.signs[0] not in "+-*/":
            _, parts = self._alike(term.parts, parts)
            pairs = zip(term.signs, pairwise(range(len(parts))), strict=True)
            pattern = " and ".join(f"{{{a}}} {sign} {{{b}}}" for sign, (a, b) in pairs)
            return self.compute(_TRUTH, f"1.0 if {pattern} else 0.0", *map(self.defined, parts))
        value = parts[0]
        for sign, part, written in zip(term.signs, parts[1:], term.parts[1:], strict=True):
            blamed = term.parts[0] if value.bare and sign in "+-" else written
            with self._at(blamed.start, blamed.end):
                value = (self.add if sign in "+-" else self.times)(value, sign, part)
        return value

    def _check_call(self, term: Term) -> None:
        name, given = term.word, len(term.parts)
        if name not in FUNCTIONS:
            cause = (
                f"there is no function '{name}'{suggest(_OTHER_NAMES.get(name, name), FUNCTIONS)}"
            )
            raise _Placed(mistake(self._text, term.start, term.start + len(name), cause))
        wanted, takes_more = FUNCTIONS[name], name in ("min", "max")
        if given < wanted or (given > wanted and not takes_more):
            count = f"{wanted}{' or more' * takes_more} argument{'s' * (wanted > 1)}"
            cause = f"{name} takes {count}, not {given}"
            raise _Placed(mistake(self._text, term.start, term.end, cause))

    def _call(self, term: Term, parts: Sequence[Operand]) -> Operand:
        name, first = term.word, parts[0]
        if name == "where":
            return self._choice(term.parts, parts)
        if name in ("sqrt", "pow"):
            return self.power(first, parts[1] if name == "pow" else constant(0.5))
        if name not in _PATTERNS:
            is_angle = name in _OF_ANGLES and first.unit and fits(first.unit, "rad")
            value = self.convert(first, "rad") if is_angle else self.plain(first)
            like = Operand("", "rad") if name in _TO_ANGLES else Operand("", "1", bare=first.bare)
            return self.compute(like, f"{name}({{}})", value)
        common, parts = self._alike(term.parts, parts)
        like = {"sign": _TRUTH, "atan2": Operand("", "rad")}.get(name, common)
        taken = FUNCTIONS[name]
        value = self.compute(like, _PATTERNS[name], *map(self.defined, parts[:taken]))
        for part in parts[taken:]:
            value = self.compute(like, _PATTERNS[name], value, self.defined(part))
        return value
