"""FMI 2 and 3 co-simulation FMUs, through FMPy: their variables, and one running instance."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.ports import Declaration, Output
from rt.core.units import check_unit

_FLOATS = ("Real", "Float64", "Float32")
_NOT_NUMBERS = ("String", "Binary", "Clock")

MakeInput = Callable[[str, str, float], Declaration[Any]]
"""The declaration of an input, from its unit, its description and its start value."""


@dataclass(frozen=True)
class _Variable:
    """`names` has one name for each cell of an array. `kind` ends FMPy's get and set methods."""

    names: list[str]
    reference: int
    kind: str
    causality: str

    def typed(self, value: Any) -> Any:
        if self.kind == "String" or self.kind in _FLOATS:
            return value
        return bool(round(value)) if self.kind == "Boolean" else round(value)


class FmuFile:
    """An FMU's inputs, outputs and parameters, under names that TOML and Python can write.

    A name that is `taken` gets a trailing underscore. A port without a unit gets `no_unit`.
    """

    def __init__(
        self, path: Path, taken: Collection[str], make_input: MakeInput, no_unit: str = ""
    ) -> None:
        self.path, self.description = path.resolve(), _describe(path)
        self.is_second = self.description.fmiVersion.startswith("2")
        self.declarations: dict[str, Any] = {}
        self.variables: list[_Variable] = []
        for source in filter(_is_usable, self.description.modelVariables):
            names = []
            for name, declared in _declare(source, make_input, no_unit):
                while name in taken or name in self.declarations:
                    name += "_"
                self.declarations[name] = declared
                names.append(name)
            kind = source.type.replace("Enumeration", "Integer" if self.is_second else "Int64")
            self.variables.append(_Variable(names, source.valueReference, kind, source.causality))

    @property
    def doc(self) -> str:
        return str(self.description.description or self.description.modelName)

    @property
    def step(self) -> float | None:
        """The step that it proposes, in s."""
        step = self.description.defaultExperiment and self.description.defaultExperiment.stepSize
        return float(step) if step and float(step) > 0 else None


class FmuInstance:
    """One running FMU, unpacked into `folder`. Its variables are attributes of a `holder`.

    Every failure is an InputError that quotes the FMU's last message.
    """

    def __init__(self, file: FmuFile, folder: str) -> None:
        import fmpy
        from fmpy.simulation import instantiate_fmu

        self._file, self._said = file, ""
        self._inputs, self._outputs = self._batches("input"), self._batches("output")
        self._parameters: dict[str, Any] = {}  # those that it has been given
        with self._failing(" cannot start"):
            fmpy.extract(str(file.path), folder)
            # FMPy changes the working folder to load the library, and stays there if that fails.
            with chdir(Path.cwd()):
                self._fmu = instantiate_fmu(
                    folder, file.description, "CoSimulation", logger=self._hear
                )

    def set_parameters(self, holder: object) -> None:
        """Those that differ from what the FMU has."""
        declared = self._file.declarations
        for variable in (x for x in self._file.variables if x.causality == "parameter"):
            values = {name: getattr(holder, name) for name in variable.names}
            if any(self._parameters.get(x, declared[x].default) != values[x] for x in values):
                with self._failing(f" refuses {variable.names[0]}"):
                    self._set(holder, [(variable.kind, [variable])])
                self._parameters |= values

    def initialise(self, holder: object) -> None:
        """At time zero, with the holder's parameters and inputs."""
        self.set_parameters(holder)
        with self._failing(" cannot start"):
            if self._file.is_second:
                self._fmu.setupExperiment(startTime=0.0)
            self._fmu.enterInitializationMode()
            self._set(holder, self._inputs)
            self._fmu.exitInitializationMode()
            self._get(holder)

    def step(self, holder: object, time: float, dt: float) -> None:
        """From `time` to `time + dt`, with the holder's inputs."""
        try:
            self._set(holder, self._inputs)
            outcome = self._fmu.doStep(time, dt)
            self._get(holder)
        except Exception as error:
            raise InputError(f"{self._file.path.name}: {self._cause(error)}") from None
        if isinstance(outcome, tuple) and outcome[1]:
            raise InputError(f"{self._file.path.name} ended the simulation")

    def reset(self) -> None:
        """Back to before `initialise`."""
        self._parameters, self._said = {}, ""
        with self._failing(" cannot start again"):
            self._fmu.reset()

    def close(self, *, is_initialised: bool = True) -> None:
        with suppress(Exception):  # one that has failed may refuse
            if is_initialised:
                self._fmu.terminate()
        self._fmu.freeInstance()

    def _batches(self, causality: str) -> list[tuple[str, list[_Variable]]]:
        by_kind: dict[str, list[_Variable]] = {}
        for variable in self._file.variables:
            if variable.causality == causality:
                by_kind.setdefault(variable.kind, []).append(variable)
        return list(by_kind.items())

    def _set(self, holder: object, batches: list[tuple[str, list[_Variable]]]) -> None:
        for kind, variables in batches:
            values = [x.typed(getattr(holder, name)) for x in variables for name in x.names]
            getattr(self._fmu, f"set{kind}")([each.reference for each in variables], values)

    def _get(self, holder: object) -> None:
        for kind, variables in self._outputs:
            names = [name for each in variables for name in each.names]
            sized = [len(names)] if len(names) != len(variables) else []
            values = getattr(self._fmu, f"get{kind}")(
                [each.reference for each in variables], *sized
            )
            for name, value in zip(names, values, strict=True):
                setattr(holder, name, float(value))

    def _hear(self, *arguments: Any) -> None:
        """The FMU's log. The text comes last in both versions."""
        self._said = " ".join((arguments[-1] or b"").decode(errors="replace").split())

    @contextmanager
    def _failing(self, how: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(f"{self._file.path.name}{how}: {self._cause(error)}") from None

    def _cause(self, error: Exception) -> str:
        cause = " ".join(str(error).split()).rstrip(".")
        return f"{cause} (it said: {self._said})" if self._said else cause


def _is_usable(source: Any) -> bool:
    is_text = source.type == "String" and source.causality == "parameter" and not source.shape
    is_open = source.causality in ("input", "output", "parameter")
    return is_open and (is_text or source.type not in _NOT_NUMBERS)


def _describe(path: Path) -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError("an FMU needs FMPy: pip install fmpy") from None
    try:
        # Many exporters break a rule or two of the standard, and their FMUs run all the same.
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:
        raise InputError(f"{path} is not an FMU: {' '.join(str(error).split())}") from None
    if not description.fmiVersion.startswith(("2", "3")):
        raise InputError(f"{path} is of FMI {description.fmiVersion}; export it for FMI 2 or 3")
    if description.coSimulation is None:
        raise InputError(f"{path} is not for co-simulation; export it with its own solver")
    if fmpy.platform not in platforms and fmpy.platform_tuple not in platforms:
        has = ", ".join(platforms) or "nothing"
        raise InputError(f"{path} has no binary for {fmpy.platform}; it has {has}")
    return description


def _declare(
    source: Any, make_input: MakeInput, no_unit: str
) -> Iterator[tuple[str, Declaration[Any]]]:
    name = re.sub(r"\W+", "_", source.name, flags=re.ASCII).strip("_")
    name = name if name[:1].isalpha() else f"v{name}"
    unit, doc = _unit(source), source.description or source.name
    if source.type == "String":
        yield name, Param(source.start or "", "", doc)
        return
    live = source.variability == "tunable"
    size = math.prod(source.shape or ())
    words = str(source.start if source.start is not None else 0).lower().split() or ["0"]
    starts = [float({"true": "1", "false": "0"}.get(word, word)) for word in words]
    for place in range(size):
        cell, start = f"{name}_{place + 1}" if source.shape else name, starts[place % len(starts)]
        if source.causality == "output":
            yield cell, Output(unit or no_unit, doc)
        elif source.causality == "input":
            yield cell, make_input(unit or no_unit, doc, start)
        elif source.type == "Boolean":
            yield cell, Param(bool(start), "", doc, live=live)
        else:
            low, high = float(source.min or -math.inf), float(source.max or math.inf)
            limits: dict[str, Any] = {"low": min(low, start), "high": max(high, start)}
            limits["whole"] = source.type not in _FLOATS
            yield cell, Param(start, unit, doc, live=live, **limits)


def _unit(source: Any) -> str:
    """Modelica joins units with a point. One that is not known counts as none."""
    written = source.unit or (source.declaredType and source.declaredType.unit) or ""
    unit = re.sub(r"\.(?=[A-Za-z])", "*", written)
    try:
        check_unit(unit)
    except InputError:
        return ""
    return unit
