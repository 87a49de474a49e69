"""The constants of `[inputs]` as live parameters, named inputs.NAME."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from rt.app.inputs import InputSource
from rt.app.outputs import OutputMessage
from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.input_stage import Route
from rt.core.output_stage import OutputPlan
from rt.core.tuner import Parameter, TunedSettings
from rt.core.units import split_quantity

HOLDER = "inputs"


@dataclass(frozen=True)
class Constant:
    """The parameter is the number as the app has it, which `route` turns into the signal."""

    parameter: Parameter
    route: Route
    states: Sequence[OutputPlan]  # the outputs that send it as a state


def read_constants(
    routes: Mapping[InputSource, Route], units: Mapping[str, str], outputs: Sequence[OutputMessage]
) -> dict[str, Constant]:
    """By the names of their signals. `units` are those of the inputs' sources."""
    drives = [drive for output in outputs for drive in output.drives if drive.state_step]
    constants = {}
    for source, route in routes.items():
        if route.index < 0:
            value, unit = float(split_quantity(source.table.value)[0]), units[source.name]
            scale, offset = route.convert
            ends = [(x - offset) / scale for x in (route.low, route.high)] if scale else []
            # The conversion's rounding must not put the app's own value outside.
            low, high = (min(*ends, value), max(*ends, value)) if ends else (-math.inf, math.inf)
            param = Param(value, unit, "a constant input", low=low, high=high)
            states = [drive for drive in drives if drive.source == source.name]
            constants[source.name] = Constant(Parameter(param, unit, value), route, states)
    return constants


class ConstantInputs(TunedSettings):
    """Holds the parameters for the tuner, and gives `write` each signal whose value has changed."""

    def __init__(
        self,
        constants: Mapping[str, Constant],
        write: Callable[[str, float], None] = lambda signal, value: None,
    ) -> None:
        self._constants, self._write = constants, write
        self.given = {name: each.parameter.value for name, each in constants.items()}
        self._written = dict(self.given)

    def retune(self) -> None:
        new = {}
        for name, given in self.given.items():
            if given != self._written[name]:
                assert isinstance(given, float)
                new[name] = value = self._constants[name].route.convert(given)
                if not math.isfinite(value):
                    raise InputError(f"{name}: the number is too large")
                for drive in self._constants[name].states:
                    if not drive.is_valid_state(drive.convert(value)):
                        raise InputError(
                            f"{name} is sent as {drive.name}, and {given:g} is none of "
                            f"{drive.describe_states()}"
                        )
        self._written = dict(self.given)
        for name, value in new.items():
            self._write(name, value)
