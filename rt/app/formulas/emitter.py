"""Writes the lines of Python that compute a formula, with its units checked and converted.

No text of the user's goes into them: only our own names and operators, and the repr of floats.
A value that does not exist raises ArithmeticError or ValueError, which the step turns into NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from rt.app.formulas.operands import (
    Operand,
    checked_conversion,
    factors_of,
    fits,
    has_offset,
    is_temperature,
    multiply,
    unit_text,
)
from rt.core.errors import InputError
from rt.core.units import Conversion, conversion

_FROM_MATH = "sqrt exp log log2 log10 sin cos tan asin acos atan atan2 sinh cosh tanh hypot pow"
RUNTIME: dict[str, Any] = {
    "__builtins__": {},
    **{name: getattr(math, name) for name in [*_FROM_MATH.split(), "floor", "ceil", "copysign"]},
    **{each.__name__: each for each in (abs, float, ArithmeticError, ValueError)},
}
"""All that the lines can reach."""


def constant(number: float, unit: str = "") -> Operand:
    if not math.isfinite(number):
        raise InputError("the number is too large")
    return Operand(f"({number!r})", unit or "1", bare=not unit, number=number)


class Emitter:
    """`assumed` gathers the units that signals without one must have."""

    def __init__(self) -> None:
        self.assumed: dict[str, str] = {}
        self._numbers = count()

    def variable(self) -> str:
        return f"t{next(self._numbers)}"

    def compute(self, like: Operand, pattern: str, *parts: Operand) -> Operand:
        """The pattern, filled with the parts, in the unit of `like`. Constants are worked out."""
        code = pattern.format(*(part.code for part in parts))
        like = replace(like, bare=like.bare and all(part.bare for part in parts))
        if all(part.number is not None for part in parts):
            try:
                known = constant(float(eval(code, dict(RUNTIME))))
                return replace(like, code=known.code, lines=(), number=known.number)
            except (ArithmeticError, ValueError):
                pass
        name = self.variable()
        lines = (*(line for part in parts for line in part.lines), f"{name} = {code}")
        return replace(like, code=name, lines=lines, number=None)

    def defined(self, operand: Operand) -> Operand:
        """For what would swallow a NaN, such as a comparison. A signal is never NaN in a step."""
        if not operand.lines:
            return operand
        check = f"if {operand.code} != {operand.code}: raise ValueError"
        return replace(operand, lines=(*operand.lines, check))

    def _scaled(self, operand: Operand, convert: Conversion) -> Operand:
        scale, offset = (constant(float(each)).code for each in convert)
        pattern = f" * {scale}" * (convert.scale != 1) + f" + {offset}" * (convert.offset != 0)
        return self.compute(operand, "{}" + pattern, operand) if pattern else operand

    def convert(self, operand: Operand, unit: str, zeros: float | None = None) -> Operand:
        """`zeros` is for a temperature that has none of its own."""
        if not operand.unit or not unit or (operand.bare and operand.number == 0):
            if unit:
                self.assumed = dict.fromkeys(operand.unstated, unit) | self.assumed
            return operand.in_unit(unit) if unit else operand
        if operand.bare and not _is_ratio(operand, unit):
            shown = "1" if operand.number is None else f"{operand.number:g}"
            raise InputError(f"a number beside '{unit}' needs a unit, as in {shown} {unit}")
        zeros = zeros if operand.zeros is None else operand.zeros
        scaled = self._scaled(operand, checked_conversion(operand.unit, unit, zeros))
        return scaled if unit == operand.unit else scaled.in_unit(unit)

    def plain(self, operand: Operand) -> Operand:
        """As a pure number."""
        if operand.unit and not fits(operand.unit, "1"):
            raise InputError(f"a pure number is needed here, not '{operand.unit}'")
        return self.convert(operand, "1") if operand.unit else operand.in_unit("1")

    def truth(self, operand: Operand) -> Operand:
        if operand.unit and not fits(operand.unit, "1"):
            raise InputError(f"a value in '{operand.unit}' is no condition; compare it with one")
        return self.defined(operand)

    def alike(
        self, parts: Sequence[Operand], each: Callable[[int, Callable[[], Operand]], Operand]
    ) -> tuple[Operand, list[Operand]]:
        """Brings the parts to one unit, a signal's if possible, so that its value stays exact.

        Gives what they have in common too. `each` does the work for one part, by its index.
        """
        first = min(parts, key=lambda x: (x.bare, not x.unit, x.number is not None))
        zeros = next((part.zeros for part in (first, *parts) if part.zeros is not None), None)
        unstated = frozenset[str]().union(*(x.unstated for x in parts if not first.unit))
        unit = first.unit
        converted = [
            each(index, lambda part=part: self.convert(part, unit, zeros))  # type: ignore[misc]
            for index, part in enumerate(parts)
        ]
        return replace(first, zeros=zeros, unstated=unstated), converted

    def add(self, left: Operand, sign: str, right: Operand) -> Operand:
        if is_temperature(left.unit) and is_temperature(right.unit):
            return self._add_temperatures(left, sign, right)
        common, parts = self.alike((left, right), lambda _, convert: convert())
        return self.compute(common, f"{{}} {sign} {{}}", *parts)

    def _add_temperatures(self, left: Operand, sign: str, right: Operand) -> Operand:
        if left.number is not None and left.zeros is None and has_offset(left.unit):
            left = replace(left, zeros=1.0)
        if right.number is not None and right.zeros is None:
            # t + 5 degC is five degrees more, and t - 20 degC is the rise above 20 °C.
            is_level = has_offset(right.unit) and (sign == "-") != (left.zeros == 0)
            right = replace(right, zeros=float(is_level))
        zeros: float | None
        if left.zeros is not None and right.zeros is not None:
            zeros = left.zeros + (right.zeros if sign == "+" else -right.zeros)
        elif sign == "+" or right.zeros == 0:
            zeros = None
        else:
            zeros = math.nan if right.zeros is None else 0.0
        is_settled = left.zeros is not None and right.zeros is not None
        unit = left.unit if is_settled and (right.zeros == 0 or right.unit == left.unit) else "K"
        if is_settled and left.zeros == 0:
            unit = right.unit
        parts = self.convert(left, unit), self.convert(right, unit)
        return self.compute(Operand("", unit, zeros=zeros), f"{{}} {sign} {{}}", *parts)

    def times(self, left: Operand, sign: str, right: Operand) -> Operand:
        pattern = f"{{}} {sign} {{}}"
        for kept, factor in ((left, right), (right, left))[: 1 + (sign == "*")]:
            if factor.bare and (factor.number or not has_offset(kept.unit)):
                kept = replace(kept, zeros=1.0) if _is_level(kept) else kept
                by = (factor.number or 1.0) ** (1 if sign == "*" else -1)
                zeros = None if kept.zeros is None else kept.zeros * by
                like = replace(kept, zeros=zeros, unstated=frozenset())
                return self.compute(like, pattern, left, right)
        if all(part.bare or not part.unit for part in (left, right)):
            return self.compute(Operand("", ""), pattern, left, right)
        left, right = self._absolute(left), self._absolute(right)
        factors, scale = multiply(factors_of(left), factors_of(right), 1 if sign == "*" else -1)
        like = Operand("", unit_text(factors), factors=factors)
        if is_temperature(like.unit) and 0 in (left.zeros, right.zeros):
            like = replace(like, zeros=0.0)
        return self._scaled(self.compute(like, pattern, left, right), Conversion(scale))

    def power(self, base: Operand, exponent: Operand) -> Operand:
        exponent, like, scale = self.plain(exponent), Operand("", "", bare=base.bare), 1.0
        if base.unit and fits(base.unit, "1"):
            base = like = self.plain(base)
        elif base.unit:
            if exponent.number is None:
                raise InputError(f"the power of a value in '{base.unit}' must be a constant")
            base = self._absolute(base)
            factors, scale = multiply({}, factors_of(base), exponent.number)
            like = Operand("", unit_text(factors), factors=factors)
        parts = self.defined(base), self.defined(exponent)
        pattern = {2.0: "{0} * {0}", 0.5: "sqrt({0})"}.get(exponent.number or 0, "pow({0}, {1})")
        return self._scaled(self.compute(like, pattern, *parts), Conversion(scale))

    def _absolute(self, operand: Operand) -> Operand:
        """In a product, a temperature counts from absolute zero."""
        return self.convert(operand, "K") if has_offset(operand.unit) else operand

    def branch(self, like: Operand, condition: Operand, yes: Operand, no: Operand) -> Operand:
        """Computes only the side that is chosen."""
        name = self.variable()
        lines = [*condition.lines]
        for head, side in ((f"if {condition.code}:", yes), ("else:", no)):
            lines += [head, *(f" {line}" for line in (*side.lines, f"{name} = {side.code}"))]
        return replace(like, code=name, lines=tuple(lines), number=None)

    def logic(self, word: str, parts: Sequence[Operand]) -> Operand:
        """Stops at the first part that decides."""
        name, lines = self.variable(), list[str]()
        for index, part in enumerate(parts):
            own = [*part.lines, f"{name} = 1.0 if {part.code} else 0.0"]
            head = f"if {name}:" if word == "and" else f"if not {name}:"
            lines += [head, *(f" {line}" for line in own)] if index else own
        return Operand(name, "1", tuple(lines))


def _is_ratio(bare: Operand, unit: str) -> bool:
    """Beside %, the 1 of `1 - rate` is clear. The 50 of `valve > 50` is more likely a slip."""
    if not fits("1", unit):
        return False
    is_small = bare.number is not None and abs(bare.number) <= 1
    return is_small or conversion("1", unit).scale == 1


def _is_level(operand: Operand) -> bool:
    return operand.zeros is None and has_offset(operand.unit)
