"""An app file for a user's engine: the air-path observer on the signals that seem to fit."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rt.core.errors import listing
from rt.core.input_stage import timeout_for_cycle
from rt.tools.init.candidates import Candidate
from rt.tools.init.matching import QUANTITIES, Match, best_match, words

_GAS_CONSTANT = 287.0  # J/(kg K)
_EFFICIENCY = 0.9
_SEA_LEVEL = 101_325.0  # Pa
_MOST_RECORDED = 8
_ESSENTIAL = ("engine_speed", "intake_pressure", "air_flow")
_STAND_INS = {
    "intake_temperature": ('"40 degC"', "no signal was found"),
    "egr_position": ("0.3", "no signal was found, so the valve is taken to be always part open"),
    "exhaust_burned_fraction": ("0.5", "it scales the burned gas rate, and not the flows"),
}


class Proposal:
    """`guesses` has each guess with its reason; `missing`, what keeps the observer off."""

    def __init__(
        self, candidates: Sequence[Candidate], dbc_names: Sequence[str], devices: str = ""
    ) -> None:
        self._candidates, self._dbc_names, self._devices = candidates, dbc_names, devices
        found = {name: best_match(each, candidates) for name, each in QUANTITIES.items()}
        self.matches = {name: match for name, match in found.items() if match}
        self.missing = [name for name in _ESSENTIAL if name not in self.matches]
        self.guesses: list[tuple[str, str, str]] = []
        self._gauge_offset = self._find_gauge_offset()
        self.text = "\n".join(self._lines()) + "\n"

    def _guess(self, key: str, value: str, why: str) -> str:
        self.guesses.append((key, value, why))
        return f"{key} = {value}  # GUESS: {' '.join(why.split())}"

    def _lines(self) -> Iterator[str]:
        yield "# Check each line that is marked GUESS; `crankloop fit` can then refine [engine]."
        yield 'step = "10 ms"\n\n[engine]'
        yield from self._engine()
        if self._dbc_names:
            yield '\n[bus.engine]\ninterface = "socketcan"  # any python-can interface'
            yield f'channel = "can0"\ndbc = {_quoted(list(self._dbc_names))}'
        yield f"{self._devices}\n[inputs]"
        yield from (self._input(name, match) for name, match in self.matches.items())
        for name, (value, why) in _STAND_INS.items():
            if name not in self.matches:
                yield self._guess(name, f"{{ value = {value} }}", why)
        if self.missing:
            form = "engine:NAME" if self._devices else "Message.Signal"
            yield from (f'# {name} = "{form}"  # none was found' for name in self.missing)
            yield "# Some other signals, which are only recorded."
            yield from self._others()
            yield f"\n# This needs {listing(self.missing)}."
        off = "# " if self.missing else ""
        yield f'\n{off}[blocks.observer]\n{off}type = "airpath.isothermal_observer"'

    def _engine(self) -> Iterator[str]:
        litres, why = self._displacement(), "from the air flow in the capture"
        if litres is None:
            litres, why = 2.0, "nothing in the files tells"
        yield self._guess("cylinders", "6" if litres > 4.5 else "4", "usual for the size")
        yield self._guess("displacement", f'"{litres:.3g} L"', why)
        yield self._guess("manifold_volume", f'"{1.6 * litres:.2g} L"', "usual for the size")
        yield self._guess("volumetric_efficiency", str(_EFFICIENCY), "usual")

    def _displacement(self) -> float | None:
        """In litres, from the mass balance of a four-stroke engine."""
        if self.missing or (times := self.matches["air_flow"].candidate.times) is None:
            return None

        def at(name: str, default: float) -> np.ndarray:
            match = self.matches.get(name)
            if not match or match.candidate.times is None or match.candidate.values is None:
                return np.full(len(times), default)
            held = np.interp(times, match.candidate.times, match.candidate.values)
            return np.asarray(held * match.convert.scale + match.convert.offset)

        speed, pressure = at("engine_speed", 0), at("intake_pressure", 0) + self._gauge_offset
        flow, running = (
            at("air_flow", 0) + at("egr_flow_reference", 0),
            (speed > 400) & (pressure > 0),
        )
        if not running.any():
            return None
        density = pressure / (_GAS_CONSTANT * at("intake_temperature", 313.0))
        swept = flow[running] / (density * speed / 120)[running] / _EFFICIENCY
        # Where the EGR flow is not known, fresh air fills the cylinders only at its highest.
        litres = 1e3 * float(
            np.percentile(swept, 50 if "egr_flow_reference" in self.matches else 90)
        )
        return litres if 0.05 < litres < 200 else None

    def _find_gauge_offset(self) -> float:
        if not (match := self.matches.get("intake_pressure")):
            return 0.0
        told = f"{words(match.candidate.name)} {match.candidate.comment}".lower()
        is_gauge = bool(re.search(r"gauge|gage|boost|\brel", told)) and not re.search(
            r"\babs", told
        )
        if (values := match.candidate.values) is not None:
            # No engine runs below 15 kPa, and no gauge pressure stays above 80 kPa throughout.
            lowest = match.convert(float(np.percentile(values, 2)))
            is_gauge = lowest < 15e3 or (is_gauge and lowest < 80e3)
        ambient = self.matches.get("ambient_pressure")
        return ((ambient and ambient.median) or _SEA_LEVEL) if is_gauge else 0.0

    def _input(self, name: str, match: Match) -> str:
        candidate, keys = match.candidate, _source(match.candidate)
        why = ["by its name and unit" if candidate.unit else "by its name; it has no unit"]
        if not candidate.unit:
            keys["unit"] = match.unit
        if name == "intake_pressure" and self._gauge_offset:
            keys["offset"] = f"{self._gauge_offset / 1e3:.4g} kPa"
            why.append("a gauge pressure")
        if candidate.cycle_time and candidate.times is not None and len(candidate.times) > 2:
            spacing = int(np.median(np.diff(candidate.times)))
            if spacing > 1.5 * candidate.cycle_time:
                keys["timeout"] = f"{timeout_for_cycle(spacing) / 1e6:.0f} ms"
                why.append("slower than the DBC says")
        if match.rivals:
            why.append(f"or {listing(match.rivals, 3)}")
        return self._guess(name, _inline(keys), "; ".join(why))

    def _others(self) -> Iterator[str]:
        taken = {*QUANTITIES, *_STAND_INS}
        used = {match.candidate.name for match in self.matches.values()}
        varying = sorted(self._candidates, key=lambda x: x.values is None or not np.ptp(x.values))
        for candidate in [each for each in varying if each.name not in used][:_MOST_RECORDED]:
            name = words((*candidate.labels, candidate.name)[0]).replace(" ", "_") or "signal"
            name = next(each for each in (name, f"{name}_{len(taken)}") if each not in taken)
            taken.add(name)
            yield f"{name} = {_inline(_source(candidate))}"


def _source(candidate: Candidate) -> dict[str, str]:
    return {"column" if candidate.is_column else "from": candidate.name}


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _inline(keys: Mapping[str, str]) -> str:
    if list(keys) == ["from"]:
        return _quoted(keys["from"])
    return f"{{ {', '.join(f'{key} = {_quoted(value)}' for key, value in keys.items())} }}"
