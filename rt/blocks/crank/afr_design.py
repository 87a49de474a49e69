"""The tables and gains of cl_afr.h. They hold for every operating point."""

import math
from typing import Any

import numpy as np

from rt.core.ports import Array
from rt.crank.mechanics import SAMPLES, Phasors

_FINE = 720  # points in a cycle
_BLOWDOWN_SHARE = 0.45
_BLOWDOWN_ENDS = 0.35  # shares of the width
_SWEEP_BEGINS = 0.2
_CENTRE = 0.41
_CHARGE_OVER_MANIFOLD = 1.3  # the gas of one cycle, over what the manifold holds
_OUTFLOW_SLOPE = 2.5  # relative change of the turbine's flow with the pressure

_FOURIER_CYCLES = 0.4  # time constants
_MIXING_CYCLES = 1.3
_TRACKING = 0.7
_LEVEL_DRIFT = 0.003  # standard deviations in a cycle
_DEVIATION_DRIFT = 0.035


def open_loop_mass(inflow: Array) -> Array:
    """The manifold's mass, and so its pressure, over its mean: the limit cycle of (5.1), with the
    outflow linear about the mean. `inflow` covers one cycle, and has a mean of 1."""
    harmonics = np.fft.rfft(inflow - 1.0)
    storage = 2j * math.pi * np.arange(len(harmonics)) / _CHARGE_OVER_MANIFOLD
    return np.asarray(1.0 + np.fft.irfft(harmonics / (storage + _OUTFLOW_SLOPE), len(inflow)))


def pulse_harmonics(cylinders: int, centre: float, width: float) -> Phasors:
    """Of a cylinder's outflow over the manifold's mass, from its firing TDC. The first is 1."""
    through = (np.arange(float(_FINE)) - centre) / width + _CENTRE
    blowdown = np.sin(math.pi * np.clip(through / _BLOWDOWN_ENDS, 0, 1)) ** 2
    sweep = np.sin(math.pi * np.clip((through - _SWEEP_BEGINS) / (1.0 - _SWEEP_BEGINS), 0, 1))
    pulse = _BLOWDOWN_SHARE * blowdown / blowdown.mean()
    pulse += (1.0 - _BLOWDOWN_SHARE) * sweep / sweep.mean()
    shifts = np.arange(cylinders) * _FINE // cylinders
    inflow = np.mean([np.roll(pulse, shift) for shift in shifts], axis=0)
    harmonics = np.fft.rfft(pulse / open_loop_mass(inflow))[: SAMPLES // 4]
    return np.asarray(harmonics / harmonics[0])


def design(cylinders: int, centre: float, width: float) -> dict[str, Any]:
    """The fields of a `cl_afr`, for both observers."""
    pulse = pulse_harmonics(cylinders, centre, width)
    orders = np.arange(len(pulse))
    telling = (orders >= 1) & (2 * orders <= cylinders)
    power = np.abs(pulse) ** 2
    # (5.8) corrects along the pulse. Dividing by each harmonic's power makes all settle alike.
    # The last harmonic of an even engine is its own mirror image, and so counts twice.
    rate = np.where(2 * orders == cylinders, 0.5, 1.0) / (_MIXING_CYCLES * SAMPLES)
    correction = telling * pulse / (power + 1e-3) * rate * _TRACKING * cylinders
    return {
        "nonlinear": {
            "pulse": _table(pulse * telling, cylinders),
            "correction": _table(correction, cylinders),
            "tracking": _TRACKING,
            **_fourier_gains(cylinders // 2),
        },
        "kalman": {
            "pulse": _table(pulse, cylinders),
            "level_drift": _LEVEL_DRIFT**2 / SAMPLES,
            "deviation_drift": _DEVIATION_DRIFT**2 / SAMPLES,
        },
        "root": _pairs(np.exp(2j * math.pi * np.arange(cylinders) / cylinders)),
        "pulse_power": power[telling].tolist(),
        "path": {"cylinders": cylinders},
    }


def _table(harmonics: Phasors, cylinders: int) -> Any:
    """A wave by place and by cylinder, shared between the cylinders."""
    turns = np.arange(SAMPLES + 1)[:, None] / SAMPLES - np.arange(cylinders) / cylinders
    waves = np.exp(2j * math.pi * turns[..., None] * np.arange(len(harmonics)))
    return ((2.0 * (waves @ harmonics).real - harmonics[0].real) / cylinders).tolist()


def _fourier_gains(harmonics: int) -> dict[str, Any]:
    """Draws the poles of a level, a slope and the harmonics inwards alike, by partial fractions."""
    turn = np.exp(2j * math.pi * np.arange(1, harmonics + 1) / SAMPLES)
    waves = np.concatenate([turn, turn.conj()])
    poles = np.concatenate([waves, [1.0, 1.0]])
    wanted = poles * math.exp(-1.0 / (_FOURIER_CYCLES * SAMPLES))
    gain = [
        2.0 * np.prod(pole - wanted) / np.prod(pole - np.delete(poles, place))
        for place, pole in enumerate(turn)
    ]
    slope_gain = np.prod(1.0 - wanted) / np.prod(1.0 - waves)
    level_gain = slope_gain * (np.sum(1.0 / (1.0 - wanted)) - np.sum(1.0 / (1.0 - waves)))
    return {
        "turn": _pairs(turn),
        "gain": _pairs(np.array(gain)),
        "level_gain": float(level_gain.real),
        "slope_gain": float(slope_gain.real),
    }


def _pairs(values: Phasors) -> list[tuple[float, float]]:
    return [(value.real, value.imag) for value in values.tolist()]
