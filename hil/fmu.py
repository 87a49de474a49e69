"""An FMI 2 or 3 co-simulation FMU as a plant, through FMPy."""

import math
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from hil.plant import Plant, PlantInput
from rt.core.declarations import Param
from rt.core.errors import InputError
from rt.core.ports import Declaration, Output
from rt.core.units import check_unit

_FLOATS = ("Real", "Float64", "Float32")
_NOT_NUMBERS = ("String", "Binary", "Clock")
# Names that a plant or its table uses for itself.
_TAKEN = {*dir(Plant), *vars(Plant()), "type", "rate", "wire", "delayed", "record", "cylinders"}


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


class _FmuPlant(Plant):
    _path: ClassVar[Path]
    _description: ClassVar[Any]
    _variables: ClassVar[list[_Variable]]

    def start(self) -> None:
        import fmpy
        from fmpy.simulation import instantiate_fmu

        self._fmu: Any = None
        self._said = ""
        self._folder = tempfile.mkdtemp(prefix="crankloop-fmu-")
        self._inputs, self._outputs = self._batches("input"), self._batches("output")
        try:
            fmpy.extract(str(self._path), self._folder)
            # FMPy changes the working folder to load the library, and stays there if that fails.
            with chdir(Path.cwd()):
                self._fmu = instantiate_fmu(
                    self._folder, self._description, "CoSimulation", logger=self._hear
                )
            self._initialise()
        except Exception as error:  # FMPy raises plain exceptions
            self.close()
            raise InputError(f"{self._path.name} cannot start: {self._cause(error)}") from None

    def _initialise(self) -> None:
        for variable in self._variables:
            values = [getattr(self, name) for name in variable.names]
            if variable.causality == "parameter" and values != self._defaults(variable):
                self._set([(variable.kind, [variable])])
        if self._description.fmiVersion.startswith("2"):
            self._fmu.setupExperiment(startTime=0.0)
        self._fmu.enterInitializationMode()
        self._set(self._inputs)
        self._fmu.exitInitializationMode()
        self._get()

    def _defaults(self, variable: _Variable) -> list[Any]:
        return [self.declared(Param)[name].default for name in variable.names]

    def step(self, dt: float) -> None:
        try:
            self._set(self._inputs)
            outcome = self._fmu.doStep((self.time - round(dt * 1e9)) / 1e9, dt)
            self._get()
        except Exception as error:
            raise InputError(f"{self._path.name}: {self._cause(error)}") from None
        if isinstance(outcome, tuple) and outcome[1]:
            raise InputError(f"{self._path.name} ended the simulation")

    def close(self) -> None:
        fmu, self._fmu = self._fmu, None
        if fmu is not None:
            with suppress(Exception):  # one that has failed may refuse
                fmu.terminate()
            fmu.freeInstance()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _batches(self, causality: str) -> list[tuple[str, list[_Variable]]]:
        by_kind: dict[str, list[_Variable]] = {}
        for variable in self._variables:
            if variable.causality == causality:
                by_kind.setdefault(variable.kind, []).append(variable)
        return list(by_kind.items())

    def _set(self, batches: list[tuple[str, list[_Variable]]]) -> None:
        for kind, variables in batches:
            values = [each.typed(getattr(self, name)) for each in variables for name in each.names]
            getattr(self._fmu, f"set{kind}")([each.reference for each in variables], values)

    def _get(self) -> None:
        for kind, variables in self._outputs:
            names = [name for each in variables for name in each.names]
            sized = [len(names)] if len(names) != len(variables) else []
            values = getattr(self._fmu, f"get{kind}")(
                [each.reference for each in variables], *sized
            )
            for name, value in zip(names, values, strict=True):
                setattr(self, name, float(value))

    def _hear(self, *arguments: Any) -> None:
        """The FMU's log. The text comes last in both versions."""
        self._said = " ".join((arguments[-1] or b"").decode(errors="replace").split())

    def _cause(self, error: Exception) -> str:
        cause = " ".join(str(error).split()).rstrip(".")
        return f"{cause} (it said: {self._said})" if self._said else cause


def plant_of_fmu(path: Path) -> type[Plant]:
    """A class with the FMU's inputs, outputs and parameters, under names that TOML can write."""
    description = _describe(path)
    declarations: dict[str, Any] = {}
    variables = []
    for source in description.modelVariables:
        is_text = source.type == "String" and source.causality == "parameter" and not source.shape
        if source.causality not in ("input", "output", "parameter"):
            continue
        if source.type in _NOT_NUMBERS and not is_text:
            continue
        names = []
        for name, declared in _declare(source):
            while name in _TAKEN or name in declarations:
                name += "_"
            declarations[name] = declared
            names.append(name)
        is_second = description.fmiVersion.startswith("2")
        kind = source.type.replace("Enumeration", "Integer" if is_second else "Int64")
        variables.append(_Variable(names, source.valueReference, kind, source.causality))
    step = description.defaultExperiment and description.defaultExperiment.stepSize
    facts = {"_path": path.resolve(), "_description": description, "_variables": variables}
    usual = {
        "default_step": f"{step} s" if step and float(step) > 0 else None,
        "__doc__": description.description or description.modelName,
    }
    return type("Fmu", (_FmuPlant,), declarations | facts | usual)


def _describe(path: Path) -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError("an FMU needs FMPy: pip install 'crankloop[fmu]'") from None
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


def _declare(source: Any) -> Iterator[tuple[str, Declaration[Any]]]:
    name = re.sub(r"\W+", "_", source.name, flags=re.ASCII).strip("_")
    name = name if name[:1].isalpha() else f"v{name}"
    unit, doc = _unit(source), source.description or source.name
    if source.type == "String":
        yield name, Param(source.start or "", "", doc)
        return
    size = math.prod(source.shape or ())
    words = str(source.start if source.start is not None else 0).lower().split() or ["0"]
    starts = [float({"true": "1", "false": "0"}.get(word, word)) for word in words]
    for place in range(size):
        cell, start = f"{name}_{place + 1}" if source.shape else name, starts[place % len(starts)]
        if source.causality == "output":
            yield cell, Output(unit, doc)
        elif source.causality == "input":
            yield cell, PlantInput(unit, doc, default=start)
        elif source.type == "Boolean":
            yield cell, Param(bool(start), "", doc)
        else:
            low, high = float(source.min or -math.inf), float(source.max or math.inf)
            limits: dict[str, Any] = {"low": min(low, start), "high": max(high, start)}
            limits["whole"] = source.type not in _FLOATS
            yield cell, Param(start, unit, doc, **limits)


def _unit(source: Any) -> str:
    """Modelica joins units with a point. One that is not known counts as none."""
    written = source.unit or (source.declaredType and source.declaredType.unit) or ""
    unit = re.sub(r"\.(?=[A-Za-z])", "*", written)
    try:
        check_unit(unit)
    except InputError:
        return ""
    return unit
