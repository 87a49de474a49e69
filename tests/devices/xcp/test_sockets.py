"""The twin on real sockets: under pyxcp, and under a live run in its three processes."""

import logging
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest
from pyxcp.config import create_application_from_config, set_application
from pyxcp.master import Master
from pyxcp.types import XcpResponseError

from benchmarks.xcp_master import DaqList, Samples
from hil.ecu.server import EcuServer
from hil.run.load import load_scenario
from tests.calibrate.rig import until
from tests.devices.xcp.rig import UDP, write_project
from tests.devices.xcp.test_bypass import STAMPS


@contextmanager
def served(*overrides):
    server, done = EcuServer(load_scenario("scenario.toml", overrides), {}), threading.Event()
    arguments = time.monotonic_ns(), lambda now: not done.is_set()
    thread = threading.Thread(target=server.serve, args=arguments)
    thread.start()
    try:
        yield server
    finally:
        done.set()
        thread.join()
        server.close()


@contextmanager
def pyxcp_master(server, policy=None):
    protocol, _, place = server.keys["ecu.engine.xcp"].partition("://")
    eth = {"protocol": protocol.upper(), "host": "127.0.0.1", "port": int(place.split(":")[1])}
    settings = {"Transport": {"Eth": eth}, "General": {"disable_error_handling": True}}
    config = create_application_from_config(settings, log_level=logging.CRITICAL)
    config.transport.layer, config.transport.timeout = "ETH", 10.0
    set_application(config)
    with Master("ETH", config, policy=policy) as master:
        master.connect()
        yield master


def test_pyxcp_unlocks_and_calibrates_a_big_endian_twin():
    write_project(order="MSB_FIRST")
    with served("twins.engine.key=key.py:key") as server, pyxcp_master(server) as master:
        assert master.shortUpload(7, 0x8000, 0) == b"SW_1.20"
        seed = bytes(master.getSeed(0, 1).seed)
        master.unlock(len(seed), bytes(x ^ 1 for x in reversed(seed)))
        master.setMta(0x2000, 0)
        with pytest.raises(XcpResponseError, match="WRITE_PROTECTED"):
            master.download(b"\1\0")
        master.setCalPage(3, 0, 1)
        master.download(b"\1\0")
        assert master.getCalPage(1, 0) == 1
        assert master.shortUpload(4, 0x1008, 0) == struct.pack(">f", 1234.5)
        assert server.ecu.plant.trim == pytest.approx(25.6)


@pytest.mark.parametrize("identification", ["ABSOLUTE", "RELATIVE_WORD_ALIGNED"])
def test_pyxcp_measures_the_twin(identification):
    write_project(identification=identification, stamps=STAMPS.format("DWORD", "1US", ""))
    variables = [("Speed", 0x1008, 0, "F32"), ("Gear", 0x100D, 3, "I8")]
    samples = Samples(DaqList("fast", 0, False, True, variables, 0, 1))
    with served(f"ecu.engine.xcp={UDP}") as server, pyxcp_master(server, samples):
        samples.setup()
        samples.start()
        until(lambda: len(samples.rows[0]) >= 3)
        samples.stop()
    (first, values), (second, _), *_ = samples.rows[0]
    assert values == {"Speed": 1234.5, "Gear": -1} and second - first == 10_000_000


def test_a_live_run_ends_with_the_safe_values_in_the_ecu(tmp_path):
    with served() as server:
        flags = [part for each in server.overrides for part in ("--set", each)]
        patient = ["live.watchdog=2 s", "live.consecutive_overruns=1000", "ecu.engine.timeout=5 s"]
        flags += [
            x
            for each in (*patient, "inputs.torque={from='engine:Torque', timeout='5 s'}")
            for x in ("--set", each)
        ]
        command = [sys.executable, "-m", "rt", "run", "app.toml", "--arm", "--out", "run", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                plant = server.ecu.plant
                until(lambda: (plant.load, plant.trim) == (60, 20))
            finally:
                process.terminate()
            assert process.wait() == 0, process.stdout.read()
        until(lambda: (plant.load, plant.trim) == (7, 3.5))
