"""An FMI 2 or 3 co-simulation FMU as a block."""

import keyword
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from rt.core.block import Block, Plot
from rt.core.errors import InputError
from rt.core.ports import ANY, Input, Output
from rt.io.fmu import FmuFile, FmuInstance

# Names that a block, its table or Python uses for itself.
_TAKEN = {*dir(Block), *vars(Block()), *keyword.kwlist, "type", "rate", "wire", "delayed"}
_TAKEN |= {"cylinders"}


class _FmuBlock(Block):
    """Each step sets the inputs, advances the FMU by `dt`, and reads the outputs.

    The FMU's own time starts at zero, and stands still during a gap.
    """

    _file: ClassVar[FmuFile]
    _folder: ClassVar[str]

    def start(self) -> None:
        # Its own copy of the library, since many FMUs keep their state in globals.
        self._fmu = FmuInstance(self._file, tempfile.mkdtemp(dir=self._folder))
        _when_gone(self, self._fmu.close, is_initialised=False)
        self._fmu.set_parameters(self)
        self._inputs = list(self.declared(Input))
        self._time: int | None = None  # ns; None until the first inputs have initialised it
        self._has_failed = False

    def take_over(self) -> None:
        if self._time is not None:
            self._fmu.reset()
        self._time, self._has_failed = None, False

    def retune(self) -> None:
        if not self._has_failed:
            self._fmu.set_parameters(self)

    def step(self, dt: float) -> None:
        if self._has_failed or not math.isfinite(sum([getattr(self, x) for x in self._inputs])):
            for name in self.declared(Output):
                setattr(self, name, math.nan)
            return
        # The standard allows no further step after an error, until a reset.
        self._has_failed = True
        if self._time is None:
            self._time, self._owed = 0, 0
            self._fixed_step, self._is_variable = _stepping(self._file)
            self._fmu.initialise(self)
        self._owed += round(dt * 1e9)
        if not (self._fixed_step or self._is_variable):
            self._fixed_step = self._owed
        while 0 < (length := self._fixed_step or self._owed) <= self._owed:
            self._fmu.step(self, self._time / 1e9, length / 1e9)
            self._time, self._owed = self._time + length, self._owed - length
        self._has_failed = False


def _stepping(file: FmuFile) -> tuple[int, bool]:
    """The only step that it takes, in ns, or else zero; and whether it says that it takes any."""
    abilities = file.description.coSimulation
    # Simulink's FMUs say that they do, but their solver has a fixed step.
    is_simulink = "simulink" in (file.description.generationTool or "").lower()
    is_variable = bool(abilities.canHandleVariableCommunicationStepSize)
    step = None
    if is_simulink or not is_variable:
        step = getattr(abilities, "fixedInternalStepSize", None) or file.step
    return round(float(step or 0) * 1e9), is_variable


def _when_gone(owner: object, action: Callable[..., None], *given: object, **named: object) -> None:
    """Only in this process: a forked helper must not clear away what the loop still uses."""
    process = os.getpid()
    weakref.finalize(owner, lambda: action(*given, **named) if os.getpid() == process else None)


def block_of_fmu(path: Path) -> type[Block]:
    """A class with the FMU's inputs, outputs and parameters. Its tunable parameters are live."""
    file = FmuFile(path, _TAKEN, lambda unit, doc, start: Input(unit, doc), ANY)
    outputs = [name for name, item in file.declarations.items() if isinstance(item, Output)]
    if not outputs:
        raise InputError(f"{path} has no output that is a number")
    usual = {
        "default_rate": file.step and f"{file.step} s",
        "plots": [Plot(f"{{block}}: {name}", "", [name]) for name in outputs[:4]],
        "__doc__": file.doc,
        "_file": file,
        "_folder": tempfile.mkdtemp(prefix="crankloop-fmu-"),
    }
    kind = type("Fmu", (_FmuBlock,), file.declarations | usual)
    _when_gone(kind, shutil.rmtree, usual["_folder"], ignore_errors=True)
    return kind
