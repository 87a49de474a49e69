"""The base class of blocks. Wiring, unit checks, recording and calibration read its declaration."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np

from rt.core.declarations import Fact, FileParam, Param, ParamGroup, ParamValue
from rt.core.errors import InputError, located, suggest
from rt.core.kernel import Kernel
from rt.core.lookup import Curve, Map
from rt.core.matrices import as_array
from rt.core.ports import Declaration, Input, Output, Port

Declared = TypeVar("Declared")


@dataclass(frozen=True)
class Plot:
    """One panel of the report, with signals over time.

    Args:
        title: panels of one title merge. "{block}" in it stands for the block's name.
        unit: in which they are shown. An empty one is the first signal's own.
        signals: ports or signals; those that a run does not have are left out. `NAME_std` is drawn
            as a band around `NAME`.
        span: the lowest and highest value in view, for signals whose peaks would hide the rest.

    Example:
        >>> plots = [Plot("Boost", "bar", ["setpoint", "measurement"])]
    """

    title: str
    unit: str
    signals: Sequence[str]
    span: tuple[float, float] | None = None


class Block:
    """A step of computation. Declare ports and parameters in the class, and write `step`.

    Keyword arguments set parameters and facts, in their declared units. Use `start`, not
    `__init__`, to set up state.

    Example:
        >>> class Gain(Block):
        ...     demand = Input("bar")
        ...     command = Output("%")
        ...     gain = Param(5.0, "%/bar")
        ...
        ...     def step(self, dt):
        ...         self.command = self.gain * self.demand
        >>> block = Gain(gain=10)
        >>> block.demand = 4.0
        >>> block.step(0.01)
        >>> block.command
        40.0
    """

    declarations: ClassVar[dict[str, Declaration[Any]]] = {}
    default_rate: ClassVar[str | None] = None
    """The rate where the app gives none; None is every tick."""
    every_sample: ClassVar[bool] = False
    """Whether it runs at the rate "sample" whatever the app says, as a held value is no new one."""
    guard: ClassVar[bool] = False
    """Whether it watches over the run, so that no command may go out while it cannot step."""
    plots: ClassVar[Sequence[Plot]] = ()

    def __init_subclass__(cls) -> None:
        own = {name: item for name, item in vars(cls).items() if isinstance(item, Declaration)}
        inherited: dict[str, Declaration[Any]] = {}
        for base in reversed(cls.__mro__[1:]):
            inherited |= vars(base).get("declarations", {})
        for name in own:
            if name in _RESERVED or (hasattr(Block, name) and name != "guard"):
                raise InputError(f"{cls.__name__} declares '{name}', a name that is reserved")
            # With nothing of this name in the class, reading the attribute is at its fastest.
            delattr(cls, name)
        cls.declarations = inherited | own

    def __init__(self, **settings: Any) -> None:
        self.counts: Counter[str] = Counter()
        """What the block dropped or rejected, by reason. The run's summary lists it."""
        self._schedules: dict[str, Curve | Map] = {}
        self._delayed_inputs: frozenset[str] = frozenset()
        known = [name for name, item in self.declarations.items() if not _is_port(item)]
        for name in settings.keys() - set(known):
            raise InputError(f"'{name}' is not a parameter{suggest(name, known)}")
        for name in known:
            with located(name):
                assign(self, name, _setting(self.declarations[name], settings.get(name)))
        self.ports: dict[str, Port] = {
            **self.declared(Input),
            **self.declared(Output),
            **self.extra_ports(),
        }
        cylinders = int(settings.get("cylinders") or 0)
        for name, port in self.ports.items():
            size = cylinders if port.per == "cylinder" else 0
            unwired = port.unwired if isinstance(port, Input) else None
            value = math.nan if unwired is None else unwired
            setattr(self, name, np.full(size, value) if port.per else value)

    @classmethod
    def declared(cls, kind: type[Declared]) -> dict[str, Declared]:
        """The declarations of one `kind`, such as `Input`, by name."""
        return {name: item for name, item in cls.declarations.items() if isinstance(item, kind)}

    def extra_ports(self) -> Mapping[str, Port]:
        """Ports that depend on the parameters."""
        return {}

    def start(self) -> None:
        """Sets up state before the loop. Raise InputError to refuse the settings.

        Re-arming calls it again on a guard, and on a block between a controller and an output,
        unless the block has a `take_over`.
        """

    def step(self, dt: float) -> None:
        """Reads the inputs and writes the outputs. `dt` is the time since the last step, in s.

        At the rate "sample", the first step has a `dt` of zero.
        """
        raise NotImplementedError(f"{type(self).__name__} has no step method")

    def resume(self, gap: float) -> None:
        """Called before the step that follows `gap` seconds in which the block could not step."""

    def take_over(self) -> None:
        """Called when a tripped run is armed again. The actuators have stood at their safe values
        meanwhile, so a controller must forget what it has integrated."""

    def retune(self) -> None:
        """Called between two ticks after parameters changed. Raise InputError to refuse them."""

    def results(self) -> Mapping[str, Any]:
        """Findings for the run's summary, as JSON can hold them. Called after the loop."""
        return {}

    def files(self) -> Mapping[str, str]:
        """Text files to leave in the run folder, by name. Called after the loop."""
        return {}


_RESERVED = {"type", "rate", "wire", "delayed", "counts", "ports"}


def assign(block: Block, name: str, value: Any) -> None:
    """Gives a block a checked setting, in the form in which it reads it."""
    item = block.declarations[name]
    if isinstance(item, Param) and item.dimensions:
        value = as_array(value, item.dimensions)
    elif isinstance(item, Param) and item.scheduled and isinstance(value, Curve | Map):
        block._schedules[name] = value
        value = getattr(block, name, math.nan)  # until it is looked up for the next step
    setattr(block, name, value)


def has_own(kind: type[Block], method: str) -> bool:
    return getattr(kind, method) is not getattr(Block, method)


def is_guard(kind: type[Block], has_outputs: bool) -> bool:
    """A block that gives nothing at all can only exist to trip."""
    gives = has_outputs or has_own(kind, "results") or has_own(kind, "files")
    # A block may use the name for a port, a parameter or a method of its own.
    return kind.guard is True or not gives


def _is_port(item: Declaration[Any]) -> bool:
    return isinstance(item, Input | Output)


def _checked(param: Param[Any], given: ParamValue) -> ParamValue:
    return param.default if given is None else param.check(given)


def _setting(item: Declaration[Any], given: Any) -> Any:
    if isinstance(item, Param):
        return _checked(item, given)
    if isinstance(item, ParamGroup):
        return {
            name: SimpleNamespace(
                **{key: _checked(param, entry.get(key)) for key, param in item.members.items()}
            )
            for name, entry in (given or {}).items()
        }
    if isinstance(item, Kernel):
        return item.load()
    if isinstance(item, Fact) and given is None and not item.optional:
        raise InputError("the block needs this key in [engine]")
    assert isinstance(item, Fact | FileParam)
    return given
