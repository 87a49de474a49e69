"""The air/fuel observers for each 6° sample, beside the same ones in NumPy."""

import numpy as np

from benchmarks.afr_rig import Trial
from benchmarks.table import Row, best_seconds
from rt._kernels import ffi, lib
from rt.blocks.crank.afr import AfrObserver
from rt.crank.mechanics import SAMPLES

CYLINDERS = 4
PATH = {"cylinders": CYLINDERS, "mixing": 0.01, "first_lag": 37.5, "second_lag": 30, "noise": 1e-7}
MIXING = PATH["mixing"] / (1 + PATH["mixing"] / 2)


def _table(rows) -> np.ndarray:
    return np.array([list(row)[:CYLINDERS] for row in rows])


def _phasors(pairs) -> np.ndarray:
    return np.array([pair.re + 1j * pair.im for pair in pairs][: CYLINDERS // 2])


def nonlinear_in_numpy(design, readings):
    pulse, correction = _table(design.pulse), _table(design.correction)
    turn, gain = _phasors(design.turn), _phasors(design.gain)
    frequency = 2j * np.pi * np.arange(1, len(turn) + 1) / SAMPLES
    inverse = (1 + frequency * PATH["first_lag"]) * (1 + frequency * PATH["second_lag"])
    level, slope, ripple, drive = readings[0], 0.0, 0.0, MIXING * readings[0]
    harmonics, deviations = np.zeros_like(turn), np.zeros(CYLINDERS)
    level_gain, slope_gain, tracking = design.level_gain, design.slope_gain, design.tracking
    for sample, reading in enumerate(readings.tolist()):
        innovation = reading - level - harmonics.sum().real
        level += slope + level_gain * innovation
        slope += slope_gain * innovation
        expected = (1 - MIXING) * ripple + drive * (pulse[sample % SAMPLES] @ deviations)
        error = (inverse @ harmonics).real - expected
        harmonics = turn * harmonics + gain * innovation
        ripple = expected + tracking * error
        deviations += correction[sample % SAMPLES] * (error / drive)
    return deviations


def kalman_in_numpy(design, readings):
    """The states are the reading, the first lag, the manifold, the level and the deviations."""
    shares, size = MIXING * _table(design.pulse), 4 + CYLINDERS
    first, second, mix = np.eye(size), np.eye(size), np.eye(size)
    first[1, 1:3] += np.array([-1, 1]) / (PATH["first_lag"] + 0.5)
    second[0, :2] += np.array([-1, 1]) / (PATH["second_lag"] + 0.5)
    lags, level_drift = second @ first, design.level_drift
    x, P = np.r_[np.full(4, readings[0]), np.zeros(CYLINDERS)], np.zeros((size, size))
    P[4:, 4:] = len(readings) * design.deviation_drift * (np.eye(CYLINDERS) - 1 / CYLINDERS)
    for sample, reading in enumerate(readings.tolist()):
        share = shares[sample % SAMPLES]
        renewed, uneven = share.sum(), share @ x[4:]
        mix[2, 2], mix[2, 3], mix[2, 4:] = 1 - renewed, renewed + uneven, share * x[3]
        x[2] += renewed * (x[3] - x[2]) + x[3] * uneven
        x, A = lags @ x, lags @ mix
        P = A @ P @ A.T
        P[3, 3] += level_drift
        gain = P[0] / (P[0, 0] + PATH["noise"])
        x += gain * (reading - x[0])
        P -= gain[:, None] * P[0]
    return x[4:]


def in_c(method, design, readings):
    state = ffi.addressof(design)
    getattr(lib, f"cl_afr_{method}_reset")(state, readings[0])
    path, sums = ffi.new("cl_afr_path *", PATH), ffi.new("cl_afr_sums *")
    advance = getattr(lib, f"cl_afr_{method}_advance")
    advance(state, path, ffi.from_buffer("double[]", readings), len(readings), sums)
    return list(design.state)[4:8] if method == "kalman" else list(design.deviation)[:4]


def measure(trial: Trial, method: str) -> tuple[Row, float]:
    """The observer's row, and the seconds that the whole block takes for a sample."""
    block = AfrObserver(**trial.settings | {"method": method})
    block.start()
    steady = [inputs for inputs, at in zip(trial.inputs, trial.cycles, strict=True) if at > 0]
    vars(block).update(steady[0])
    for port in ("crank_speed", "crank_angle", "fast_oxygen"):
        joined = np.concatenate([inputs[port] for inputs in steady])
        setattr(block, port, joined[: len(joined) // SAMPLES * SAMPLES])
    readings, design = block.fast_oxygen[:1200], getattr(block.chain, method)
    in_numpy = {"nonlinear": nonlinear_in_numpy, "kalman": kalman_in_numpy}[method]
    expected = in_numpy(design, readings)
    np.testing.assert_allclose(in_c(method, design, readings), expected, atol=1e-7)
    ours = best_seconds(lambda: in_c(method, design, readings), 25) / len(readings)
    theirs = best_seconds(lambda: in_numpy(design, readings), 15) / len(readings)
    whole = best_seconds(lambda: block.step(1.0), 15) / len(block.fast_oxygen)
    assert np.isfinite(block.equivalence_ratio).all()
    what = f"Air/fuel observer, {method}, for each sample"
    measured = f"{ours * 1e9:.1f} ns, {theirs / ours:.0f} times faster"
    beside = f"NumPy: {theirs * 1e6:.2f} µs"
    return Row(what, measured, beside, "100 times", theirs > 100 * ours), whole
