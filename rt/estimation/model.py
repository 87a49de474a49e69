"""A nonlinear model, from Python functions or from C."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rt._kernels import ffi, lib
from rt.core.errors import InputError
from rt.estimation.arrays import Floats, floats, whole_number

Function = Callable[[Floats, Floats], ArrayLike]


@dataclass(frozen=True)
class Model:
    """A nonlinear model: x ← transition(x, u) and z = measure(x, u).

    Args:
        transition, measure: each a Python function, or a `cl_model_function` of any cffi library.
        transition_jacobian, measure_jacobian: likewise. By default, central differences are taken.
        inputs: the length of u.
        parameters: how many of the last states are constants to estimate. The transition and its
            Jacobian leave out their rows.
        context: a cffi pointer that the C functions receive.

    Example:
        >>> decay = Model(lambda x, u: [x[1] * x[0]], lambda x, u: [x[0]], parameters=1)
    """

    transition: Function
    measure: Function
    transition_jacobian: Function | None = None
    measure_jacobian: Function | None = None
    _: KW_ONLY
    inputs: int = 0
    parameters: int = 0
    context: Any = None

    def __post_init__(self) -> None:
        whole_number("inputs", self.inputs)
        whole_number("parameters", self.parameters)
        if not callable(self.transition) or not callable(self.measure):
            raise InputError("a model's transition and measure must be functions of (x, u)")
        if self.context is not None and not isinstance(self.context, ffi.CData):
            raise InputError("a model's context must be a cffi pointer")


class BoundModel:
    """Fills a `cl_model`, and owns the callbacks that it points to."""

    def __init__(self, model: Model, target: Any, states: int, measurements: int) -> None:
        if model.parameters > states:
            raise InputError(f"the model has {model.parameters} parameters, but x has {states}")
        self._model = model
        self._states = states
        self._failure: BaseException | None = None
        self._callbacks: list[Any] = []
        moving = states - model.parameters
        shapes = {
            "transition": (moving,),
            "measure": (measurements,),
            "transition_jacobian": (moving, states),
            "measure_jacobian": (measurements, states),
        }
        for name, shape in shapes.items():
            if (function := getattr(model, name)) is not None:
                setattr(target, name, _c_function(function) or self._wrap(name, function, shape))
        if model.context is not None:
            target.context = ffi.cast("void *", model.context)

    def raise_failure(self) -> None:
        """Raises what a Python function raised, which could not pass through the C."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def _wrap(self, name: str, function: Function, shape: tuple[int, ...]) -> Any:
        size, inputs = math.prod(shape), self._model.inputs
        squeezed = tuple(length for length in shape if length != 1)

        def evaluate(x: Any, u: Any) -> Floats:
            arguments = ffi.unpack(x, self._states), ffi.unpack(u, inputs) if inputs else []
            result = floats(f"the result of {name}", function(*map(np.array, arguments)))
            if result.squeeze().shape != squeezed:
                raise InputError(f"{name} must return the shape {shape}, not {result.shape}")
            return result

        def call(_context: Any, x: Any, u: Any, out: Any) -> None:
            if self._failure is None:
                try:
                    ffi.memmove(out, evaluate(x, u), 8 * size)
                    return
                except BaseException as failure:
                    self._failure = failure
            out[0] = math.nan

        self._callbacks.append(ffi.callback("cl_model_function", call))
        return self._callbacks[-1]


def _c_function(function: Any) -> Any:
    """The address of a function of a cffi library, or None for a Python function."""
    library = getattr(function, "__self__", None)
    if type(library) is type(lib):
        function = ffi.addressof(library, function.__name__)
    if not isinstance(function, ffi.CData):
        return None
    kind = ffi.typeof(function)
    if kind.kind != "function" or [each.kind for each in kind.args] != ["pointer"] * 4:
        raise InputError(f"a model's C function must be a cl_model_function, not {kind.cname}")
    return ffi.cast("cl_model_function", function)
