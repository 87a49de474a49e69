"""FMUs that are built here: as a plant against the same heater in Python, and as a block."""

import gc
import math
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hil
from rt import InputError
from rt.offline.rerun import rerun
from rt.run.recorded_run import Run
from tests.blocks.control.loop_rig import Loop, block, uneven_times

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("cc"), reason="builds an FMU with cc"
)

SOURCE = Path(__file__).with_name("heater_fmu.c")
VARIABLES = [
    ("power", 'causality="input"', 'start="0" unit="1"'),
    ("heat", 'causality="output"', 'unit="K"'),
    ("wall.lag", 'causality="parameter" variability="tunable"', 'start="0.2" unit="s" min="0.01"'),
    ("breaks_at", 'causality="parameter" variability="fixed"', 'start="1e9" unit="s"'),
]
ELEMENT = {
    2: '<ScalarVariable name="{}" valueReference="{}" {}><{kind} {}/></ScalarVariable>',
    3: '<{kind} name="{}" valueReference="{}" {} {}/>',
}
ARRAY = (
    '<Float64 name="range" valueReference="5" causality="output"><Dimension start="2"/></Float64>'
)


def describe(version):
    kind, element = {2: "Real", 3: "Float64"}[version], ELEMENT[version]
    variables = [element.format(v[0], n, *v[1:], kind=kind) for n, v in enumerate(VARIABLES)]
    switch = element.format(
        "time", 4, 'causality="output" variability="discrete"', "", kind="Boolean"
    )
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="heater"
        {"guid" if version == 2 else "instantiationToken"}="1">
        <CoSimulation modelIdentifier="heater" canHandleVariableCommunicationStepSize="true"/>
        <ModelVariables>{"".join(variables)}{switch}{ARRAY * (version == 3)}</ModelVariables>
        <ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module", params=[2, 3])
def fmu(request, tmp_path_factory):
    version, folder = request.param, tmp_path_factory.mktemp("fmu")
    # FMPy wants every function of the standard to be there; the rest do nothing.
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version}Functions.h"
    names = set(re.findall(rf"FullName\((fmi{version}\w+)\)", header.read_text()))
    rest = names - set(re.findall(r"fmi\d\w+", SOURCE.read_text()))
    (folder / "rest.c").write_text("".join(f"int {name}() {{ return 0; }}\n" for name in rest))
    flags = ["-shared", "-fPIC", f"-DFMI={version}", "-o", folder / "library", "-lm"]
    subprocess.run(["cc", SOURCE, folder / "rest.c", *flags], check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(folder / "heater.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", describe(version))
        archive.write(
            folder / "library", f"binaries/{platform}/heater{fmpy.sharedLibraryExtension}"
        )
    return folder / "heater.fmu"


def test_an_fmu_gives_the_same_run_as_the_python_plant(scenario, fmu):
    expected = hil.run_scenario(scenario("plant.lag = 0.1")).signals["plant.heat"].values
    text = f"[plant]\ntype = '{fmu}'\nwall_lag = '100 ms'"
    signals = hil.run_scenario(scenario(text)).signals
    assert signals["plant.heat"].values == pytest.approx(expected, rel=1e-12)
    assert list(signals["plant.time_"].values) == list(expected > 303.15)
    if fmpy.read_model_description(fmu, validate=False).fmiVersion == "3.0":
        assert signals["plant.range_2"].values[-1] == pytest.approx(expected.max())


def test_an_fmu_that_fails_is_quoted_and_leaves_no_files(scenario, fmu, tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    result = hil.run_scenario(scenario(f"[plant]\ntype = '{fmu}'\nbreaks_at = 1"))
    assert re.search(r"at 1\.005 s: heater\.fmu: .*it said: melted", result.checks[0].detail)
    assert not any((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({}, "is not an FMU"),
        ({"modelDescription.xml": describe(2)}, "has no binary for"),
        ({"modelDescription.xml": describe(2).replace("CoSim", "Other")}, "not for co-simulation"),
        (
            {
                "modelDescription.xml": describe(2),
                f"binaries/{fmpy.platform}/heater{fmpy.sharedLibraryExtension}": "not a library",
            },
            "cannot start",
        ),
    ],
)
def test_an_fmu_that_cannot_run_is_refused(scenario, tmp_path, files, words):
    with zipfile.ZipFile(tmp_path / "bad.fmu", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    before = Path.cwd()
    with pytest.raises(InputError, match=words):
        hil.run_scenario(scenario('plant.type = "bad.fmu"'))
    assert Path.cwd() == before


def heat(time, lag=0.2):
    return 273.15 + 50 * -np.expm1(-np.asarray(time) / lag)


def test_as_a_block_it_steps_at_any_rate_is_calibrated_and_starts_afresh(fmu, tmp_path):
    loop, times = Loop(tmp_path, block(fmu, 'rate = "sample"'), power="%"), uneven_times(30)
    assert loop.run("heat", times=times, power=50) == pytest.approx(heat(times))
    assert loop.unit("heat") == "K"
    loop.set(wall_lag=1e9)
    found = loop.run("heat", power=[50, math.nan, 50])
    assert found == pytest.approx([heat(times[-1]), math.nan, heat(times[-1])], nan_ok=True)
    with pytest.raises(InputError, match="breaks_at: it cannot change during a run"):
        loop.set(breaks_at=5)
    loop.set(wall_lag=0.05)
    loop.rearm()
    assert loop.run("heat", 2, power=50) == pytest.approx(heat([0.01, 0.02], 0.05))


def test_a_fixed_step_as_simulinks_is_taken_as_often_as_it_is_due(fmu, tmp_path):
    with zipfile.ZipFile(fmu) as old, zipfile.ZipFile(tmp_path / "fixed.fmu", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b" modelName", b' generationTool="Simulink" modelName')
            step = b'<DefaultExperiment stepSize="0.004"/><ModelVariables>'
            new.writestr(name, content.replace(b"<ModelVariables>", step))
    found = Loop(tmp_path, block("fixed.fmu"), power="1").run("heat", 3, power=0.5)
    assert found == pytest.approx(heat([0.008, 0.02, 0.028]))


def test_a_failed_block_trips_and_a_run_replays_without_the_original(fmu, tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    copy = Path(shutil.copy(fmu, tmp_path))
    loop = Loop(tmp_path, block("heater.fmu", "breaks_at = 0.2"), power="1")
    with Run(loop.app, tmp_path / "run", "live", armed=True) as run:
        loop.controller = run.controller
        loop.run("heat", 10, power=0.5)
        loop.set(wall_lag=0.1)
        for _ in range(20):
            loop.tick(power=0.7)
        assert "it said: melted" in run.controller.supervisor.trips[0].reason
        assert run.controller.scheduler.tasks[0].failures == 1
        run.controller.command({"arm": True})
        loop.tick(power=0.5)
        assert run.controller.value("heat") == pytest.approx(heat(0.01, 0.1))
        run.finish(report=False)
    copy.unlink()
    assert rerun(tmp_path / "run").exact
    del loop, run
    gc.collect()
    gc.collect()  # the class goes after its blocks
    assert not list((tmp_path / "scratch").glob("crankloop-fmu-*"))
