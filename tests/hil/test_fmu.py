"""FMUs that are built here, against the same heater as a Python plant."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import hil
from rt import InputError

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("cc"), reason="builds an FMU with cc"
)

SOURCE = Path(__file__).with_name("heater_fmu.c")
VARIABLES = [
    ("power", 'causality="input"', 'start="0" unit="1"'),
    ("heat", 'causality="output"', 'unit="K"'),
    ("wall.lag", 'causality="parameter" variability="fixed"', 'start="0.2" unit="s" min="0.01"'),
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
        <CoSimulation modelIdentifier="heater"/>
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
