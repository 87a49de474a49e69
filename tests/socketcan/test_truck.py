"""A real truck's drive, played by canplayer into a live run."""

import signal
import time

import numpy as np
import pytest

from rt.core.shipped import EXAMPLES_FOLDER
from rt.fit.recordings import read_run
from rt.offline.replay import replay_captures
from rt.record.open_run import open_run
from tests.socketcan.peers import shell

APP = EXAMPLES_FOLDER / "truck.toml"


def flows(folder):
    """Our EGR flow and the ECU's in kg/h, from 5 s after the first frame to the drive's end."""
    first = next(frames for frames in open_run(folder).frames() if len(frames))["time"][0]
    run, times = read_run(folder), first / 1e9 + np.arange(5, 99.9, 0.01)
    return [run.signal(name, "kg/h").held(times) for name in ("egr_flow", "egr_flow_reference")]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.timeout(600)
def test_the_live_egr_flow_is_that_of_the_replay(vcan, launch, shared_data, tmp_path, capsys):
    capture = shared_data / "can" / "truck-drive.log"
    running = launch("run", APP, "--out", "live", "--set", f"bus.truck.channel={vcan.name}")
    running.says("Listening")
    time.sleep(0.2)
    shell(f"canplayer -I {capture} {vcan.name}=can0")
    time.sleep(0.1)
    status, text = running.ended(signal.SIGINT)
    assert status == 0, text
    bus = open_run(tmp_path / "live").summary["live"]["buses"]["truck"]
    assert (bus["received"], bus["problems"]) == (30_145, {})

    off_line, _ = replay_captures(APP, [capture], out=tmp_path / "replay", report=False)
    (live, live_ecu), (replayed, ecu) = flows(tmp_path / "live"), flows(off_line)
    with capsys.disabled():
        print(
            f"\nEGR flow, kg/h: mean {live.mean():.2f} live and {replayed.mean():.2f} replayed; "
            f"difference {rms(live - replayed):.2f} RMS, {np.abs(live - replayed).max():.1f} at "
            f"most; from the ECU's {rms(live - live_ecu):.2f} and {rms(replayed - ecu):.2f} RMS"
        )
    # canplayer moves each frame by up to a millisecond, and the ticks have another phase.
    assert live.mean() == pytest.approx(replayed.mean(), rel=0.002)
    assert rms(live - replayed) < 0.03 * rms(replayed)
