"""The file that keeps a wheel's learned tooth errors."""

import textwrap
from pathlib import Path

import numpy as np

from rt.config.tables import Table, check_format, parse_toml, read_toml_text, validate
from rt.core.errors import InputError, located
from rt.core.ports import Array
from rt.crank.wheel import Wheel

NAME = "tooth-errors.toml"
_FORMAT = 1


class _WheelFile(Table):
    format: int = _FORMAT
    angles: list[float]
    errors: list[float]


def write_errors(wheel: Wheel, errors: Array, cycles: int) -> str:
    def listed(values: Array) -> str:
        text = " ".join(f"{round(value, 5) + 0.0:.5f}," for value in values.tolist())
        return textwrap.fill(text, 96, initial_indent="    ", subsequent_indent="    ")

    return (
        f"# Learned over {cycles} cycles without fuel. To use it, copy it beside the app file and\n"
        f'# write tooth_errors = "{NAME}" in [crank].\n'
        f"format = {_FORMAT}\n\n"
        "# Where the teeth should be, in degrees\n"
        f"angles = [\n{listed(np.array(wheel.angles))}\n]\n\n"
        f"# How much later each one comes\nerrors = [\n{listed(errors)}\n]\n"
    )


def read_errors(path: Path, wheel: Wheel) -> Array:
    text = read_toml_text(path)
    with located(path):
        table = parse_toml(text)
        check_format(table, _FORMAT)
        saved = validate(_WheelFile, table)
        same = len(saved.angles) == len(wheel.angles)
        if not (same and np.allclose(saved.angles, wheel.angles, rtol=0.0, atol=1e-3)):
            raise InputError(f"it is for another wheel than {wheel.name}")
        if len(saved.errors) != len(saved.angles):
            raise InputError(f"it has {len(saved.errors)} errors for {len(saved.angles)} teeth")
        errors = np.array(saved.errors)
        if not np.all(np.abs(errors) < wheel.pitch):
            raise InputError(f"every error must be less than a pitch, {wheel.pitch:g} deg")
    return errors
