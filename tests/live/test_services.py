from itertools import groupby

import pytest

from rt.app.load import load_app
from rt.live import system
from rt.live.session import run_live
from rt.offline.rerun import rerun
from rt.record.open_run import open_run
from tests.live.bench import SAFE, until, write_app
from tests.live.engineer import Broken, Operator


@pytest.mark.parametrize("forks", [True, False], ids=["forked", "spawned as on Windows"])
def test_a_service_tunes_trips_and_rearms_and_the_run_replays(forks, ecu, tmp_path, monkeypatch):
    monkeypatch.setattr(system, "FORKS", forks)
    app = load_app(write_app(tmp_path, ecu.port))
    services = [Broken(), Operator()]
    outcome = run_live(app, out=tmp_path / "run", armed=True, duration=None, services=services)

    until(lambda: ecu.valves[-1] == SAFE)
    assert [value for value, _ in groupby(ecu.valves)][-5:] == [100, 150, SAFE, 150, SAFE]
    assert ecu.other_frames == [b"t7E0101"]
    summary = outcome.summary
    assert outcome.failed
    assert [trip["reason"] for trip in summary["trips"]] == ["the button"]
    assert summary["operator"]["heard"] == [0x100]
    assert len(summary["operator"]["refusals"]) == 2
    assert "a bug" in summary["checks"][0]["detail"]
    assert any(0x7E0 in frames["id"] for frames in open_run(outcome.folder).frames())
    assert rerun(outcome.folder).exact
