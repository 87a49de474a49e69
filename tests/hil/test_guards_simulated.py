"""Guards and implausible inputs in lockstep, and in the replay of such a run."""

import pytest

from hil import run_scenario
from rt.offline.rerun import rerun

GUARDED = """
[inputs.watched]
from = "Reading.Count"
%s
[blocks.limit]
type = "control.limit"
wire.measurement = "watched"
"""
RANGED = """from rt import Block, Input, Output
class Ranged(Block):
    measurement = Input("degC", plausible=(%s))
    copy = Output("degC")
    def step(self, dt):
        self.copy = self.measurement
"""
RANGED_APP = '[blocks.ranged]\ntype = "ranged.py:Ranged"\n'


def test_a_guard_that_goes_blind_fails_the_run_and_does_so_in_its_replay(scenario, tmp_path):
    text = 'duration = "0.5 s"\n[[commands]]\nat = "0.2 s"\narm = true\n'
    result = run_scenario(scenario(text, app=GUARDED % "high = 9"), out=tmp_path / "run")
    reason = "the guard 'limit' cannot see: watched was outside its plausible range"
    assert not result.passed and [x["reason"] for x in result.summary["trips"]] == [reason] * 2
    again = rerun(tmp_path / "run")
    assert again.exact and again.summary["trips"] == result.summary["trips"]


def test_a_guard_that_never_sees_fails_a_run_whose_checks_all_pass(scenario):
    text = 'duration = "0.2 s"\n[[checks]]\nsignal = "supervisor.state"\nequals = "waiting"\n'
    result = run_scenario(scenario(text, app=GUARDED % "low = 99"))
    assert all(check.passed for check in result.checks) and not result.passed
    assert not result.signals["Drive.Power"].values.any()


@pytest.mark.parametrize(("bounds", "passed"), [("-50, 10", True), ("200, 300", False)])
def test_an_implausible_input_is_warned_of_and_fails_a_run_if_it_always_was(
    scenario, tmp_path, bounds, passed
):
    (tmp_path / "ranged.py").write_text(RANGED % bounds)
    result = run_scenario(scenario('duration = "0.3 s"', app=RANGED_APP))
    assert result.passed == passed
    assert result.summary["warnings"][0].startswith("inputs.measurement: Reading.Heat gives")


def test_the_command_says_so_before_the_run_is_over(scenario, tmp_path, crankloop):
    (tmp_path / "ranged.py").write_text(RANGED % "200, 300")
    outcome = crankloop("hil", "run", scenario('duration = "11 s"', app=RANGED_APP))
    assert outcome.status == 1 and "by 10.0 s, inputs.measurement" in outcome.err
