"""An FMI 2 or 3 co-simulation FMU as a plant."""

import shutil
import tempfile
from pathlib import Path
from typing import ClassVar

from hil.plant import Plant, PlantInput
from rt.core.errors import InputError
from rt.io.fmu import FmuFile, FmuInstance

# Names that a plant or its table uses for itself.
_TAKEN = {*dir(Plant), *vars(Plant()), "type", "rate", "wire", "delayed", "record", "cylinders"}


class _FmuPlant(Plant):
    _file: ClassVar[FmuFile]

    def start(self) -> None:
        self._fmu: FmuInstance | None = None
        self._folder = tempfile.mkdtemp(prefix="crankloop-fmu-")
        try:
            self._fmu = FmuInstance(self._file, self._folder)
            self._fmu.initialise(self)
        except InputError:
            self.close()
            raise

    def step(self, dt: float) -> None:
        assert self._fmu is not None
        self._fmu.step(self, (self.time - round(dt * 1e9)) / 1e9, dt)

    def close(self) -> None:
        fmu, self._fmu = self._fmu, None
        if fmu is not None:
            fmu.close()
        shutil.rmtree(self._folder, ignore_errors=True)


def plant_of_fmu(path: Path) -> type[Plant]:
    """A class with the FMU's inputs, outputs and parameters."""
    file = FmuFile(path, _TAKEN, lambda unit, doc, start: PlantInput(unit, doc, default=start))
    usual = {"default_step": file.step and f"{file.step} s", "__doc__": file.doc, "_file": file}
    return type("Fmu", (_FmuPlant,), file.declarations | usual)
