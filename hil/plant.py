"""The base class of plants: the simulated physics behind the ECU."""

import math
from typing import ClassVar, overload

import numpy as np

from rt.core.block import Block
from rt.core.ports import Array, Input, Per, Value


class PlantInput(Input[Value]):
    """What drives a plant: an actuator's command, or a stimulus of the scenario.

    Args:
        unit: the unit in which the plant reads it.
        doc: a few words for the reference and the recording.
        default: its value until something sets it.
        per: "cylinder" makes it an array, whose cells a scenario names `NAME_1`, `NAME_2`…

    Example:
        >>> power = PlantInput("W", "the heater's power", default=0.0)
    """

    @overload
    def __init__(
        self: "PlantInput[float]", unit: str, doc: str = "", *, default: float = ...
    ) -> None: ...
    @overload
    def __init__(
        self: "PlantInput[Array]", unit: str, doc: str = "", *, default: float = ..., per: Per
    ) -> None: ...
    def __init__(
        self, unit: str, doc: str = "", *, default: float = math.nan, per: Per | None = None
    ) -> None:
        self.unit = unit
        self.doc = doc
        self.per = per
        self.optional = True
        self.delayed = False
        self.default = default


class Plant(Block):
    """Simulated physics. Declare `PlantInput`, `Output` and `Param` in the class; write `step`.

    A scenario's `[plant]` table sets the parameters. Every port is recorded as `plant.NAME`, so an
    `Output` is either a sensor's reading or a truth to judge the controller by. The controller
    sees only the outputs that the scenario maps to CAN signals or serial lines.

    `start` runs once, with the stimulus of time zero already on the inputs, and should give every
    output its first value. `step(dt)` then advances from `time - dt` to `time`.

    Args:
        seed: for all noise. Other keyword arguments set parameters, in their declared units.

    Example:
        >>> class Tank(Plant):
        ...     inflow = PlantInput("kg/s", default=2.0)
        ...     mass = Output("kg")
        ...
        ...     def start(self):
        ...         self.mass = 0.0
        ...
        ...     def step(self, dt):
        ...         self.mass += self.inflow * dt
    """

    default_step: ClassVar[str | None] = None
    """How often `step` is called where the scenario does not say; None is the app's step."""

    def __init__(self, *, seed: int = 0, **settings: object) -> None:
        super().__init__(**settings)
        self.seed = seed
        """The only source of chance: the same seed must give the same run."""
        self.time = 0
        """The end of the current step, in ns."""
        self.channel = 0
        """The number of the bus for the plant's own frames."""
        self.frames: list[bytes] = []
        """Append packed frames here, such as teeth, in time order and stamped up to `time`."""
        self.lines: list[tuple[str, int, str]] = []
        """Append serial lines here as (instrument's name, time in ns, text without a line end)."""
        cylinders = int(getattr(self, "cylinders", 0) or 0)
        for name, port in self.ports.items():
            value = port.default if isinstance(port, PlantInput) else math.nan
            setattr(self, name, np.full(cylinders, value) if port.per else value)

    def close(self) -> None:
        """Frees whatever `start` took. Called once, however the run ends."""
