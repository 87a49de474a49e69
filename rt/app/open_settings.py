"""What a block's settings say of its ports: their units, and the signals that its tables read."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from rt.config.quantities import axis_names, written_unit
from rt.core.block import Block
from rt.core.declarations import Param
from rt.core.errors import InputError, located
from rt.core.open_units import read_like
from rt.core.ports import ANY, Input, Port
from rt.core.units import check_unit


class OpenSettings:
    """`given` is the block's table at `place`, and `ports` are those that the block declares."""

    def __init__(
        self, cls: type[Block], given: Mapping[str, Any], ports: Mapping[str, Port], place: str
    ) -> None:
        self.stated: dict[str, str] = {}
        """By port, the unit of a setting that is "like" it, as a limit is like the command."""
        self.implied: dict[str, str] = {}
        """By port, a unit that follows from a gain or an axis. It counts if nothing else tells."""
        self.fallbacks: dict[str, str] = {}
        """By declared unit, what stands for it if the wiring leaves it open."""
        self._is_guard = cls.guard is True
        self.axes: dict[str, list[tuple[str, int, str]]] = {}
        """By port, the scheduled parameters that read it, with the axis's number and unit."""
        self.ports = dict(ports)
        """With an input for each axis."""
        self.axis_ports: set[str] = set()
        """The inputs that only tables read, and of which the block knows nothing."""
        for key, param in cls.declared(Param).items():
            with located(f"{place}.{key}"):
                if param.unit.startswith("like ") and (written := written_unit(given.get(key))):
                    self._take_unit(param.unit, written)
                for number, name in enumerate(
                    axis_names(given.get(key)) if param.scheduled else ()
                ):
                    self._add_axis(key, number, name, written_unit(given[key], name))

    def _take_unit(self, declared: str, written: str) -> None:
        like = read_like(declared)
        for port in (port for port in like.ports if port not in self.ports):
            raise InputError(f"its unit is '{declared}', but the block has no port '{port}'")
        check_unit(written)
        self.fallbacks[declared] = like.time_part(written)
        found = self.implied if like.factors or like.is_difference else self.stated
        for port, unit in like.implied(written).items():
            # A guard must not guess: a source in bar would never reach a limit in kPa.
            if not (self._is_guard and isinstance(self.ports[port], Input)):
                found.setdefault(port, unit)

    def _add_axis(self, key: str, number: int, name: str, unit: str) -> None:
        if name not in self.ports:
            self.ports[name] = Input(ANY, f"an axis of {key}")
            self.axis_ports.add(name)
        port = self.ports[name]
        if not isinstance(port, Input) or port.per:
            raise InputError(
                f"the axis '{name}' has the name of one of the block's outputs or arrays; "
                f'name it otherwise, and join it to its signal with wire = {{ NAME = "{name}" }}'
            )
        self.ports[name] = needed = copy(port)
        needed.optional = False
        self.axes.setdefault(name, []).append((key, number, unit))
        if unit:
            with located(f"units.{name}"):
                check_unit(unit)
            self.implied.setdefault(name, unit)
