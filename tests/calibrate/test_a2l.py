"""Our A2L file, read by a2ltool: an independent parser that also checks IF_DATA against A2ML."""

import re
import shutil
import subprocess
import sysconfig

import pytest

from rt.app.load import load_app
from rt.calibrate.labels import labels, quoted
from rt.calibrate.pages import Calibration
from rt.calibrate.xcp.memory import AddressSpace
from tests.calibrate.test_pyxcp import TRANSPORTS, connect, served


def a2ltool(*arguments):
    tool = shutil.which("a2ltool", path=sysconfig.get_path("scripts")) or shutil.which("a2ltool")
    if tool is None:
        pytest.skip("needs a2ltool, from the dev extra")
    done = subprocess.run([tool, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def block(text, head):
    tag = head.split()[0]
    return " ".join(re.search(rf"/begin {head}\s.*?/end {tag}", text, re.S)[0].split())


@pytest.mark.parametrize("url", TRANSPORTS)
def test_a_strict_parser_finds_no_fault(rig, tmp_path, url):
    with served(rig, url, tmp_path) as (server, a2l, _):
        pass
    copy = tmp_path / "copy.a2l"
    options = "--strict", "--check", "--ifdata-cleanup", "--show-xcp", "-v", "--output", copy
    report = a2ltool(tmp_path / "app.a2l", *options)
    assert "No problems found" in report
    assert follows_its_grammar(a2l.text, tmp_path)
    if url.startswith("can"):
        assert f"{server.where.command_id:x}" in report.lower()
    else:
        assert str(server.where.endpoint.port) in report


def follows_its_grammar(text, folder):
    """a2ltool falls back on a newer grammar of its own for XCP, so the tag gets another name."""
    given, copy = folder / "given.a2l", folder / "copy.a2l"
    given.write_text(re.sub(r'(?<=IF_DATA )XCP|(?<=")XCP(?=")', "OURS", text), "utf-8")
    a2ltool(given, "--strict", "--ifdata-cleanup", "--output", copy)
    return copy.read_text("utf-8").count("/begin IF_DATA") == text.count("/begin IF_DATA")


@pytest.mark.parametrize("url", [url for url in TRANSPORTS if "fd=1" not in url])
def test_it_is_valid_under_the_grammar_of_asams_own_example(rig, shared_data, tmp_path, url):
    """That grammar is XCP 1.0's, as older tools have it built in. It has no CAN FD."""
    grammar = re.compile(r"/begin A2ML.*?/end A2ML", re.S)
    theirs = grammar.search((shared_data / "a2l/ASAP2_Demo_V161.a2l").read_text("latin-1"))[0]
    with served(rig, url, tmp_path) as (_, a2l, _):
        text = grammar.sub(lambda _: theirs, a2l.text)
    assert follows_its_grammar(text, tmp_path)
    assert not follows_its_grammar(
        text.replace("CMD WRITE_DAQ", "CMD WRITE_DAQ_MULTIPLE"), tmp_path
    )


def test_the_epk_is_served_and_changes_with_the_layout_but_not_with_a_value(rig, tmp_path):
    with served(rig, TRANSPORTS[0], tmp_path) as (_, a2l, _), connect(a2l) as master:
        epk, address = re.search(r'EPK "(.+)"\s+ADDR_EPK (\w+)', a2l.text).groups()
        master.setMta(int(address, 16))
        assert master.fetch(len(epk)) == epk.encode()
        assert master.identifier(5) == epk

    def epk_with(change):
        app = load_app(rig.app.path, [change])
        return AddressSpace(Calibration(app.parameters, print), app.layout, 8).epk.decode()

    assert epk_with("blocks.boost.gain=3") == epk != epk_with("engine.cylinders=6")


def test_units_limits_axes_and_names_are_the_declared_ones(rig, tmp_path):
    with served(rig, TRANSPORTS[0], tmp_path) as (_, a2l, _):
        text = a2l.text
    curve = block(text, "CHARACTERISTIC boost.warm")
    assert re.search(r'CURVE 0x\w+ \w+ 0 \w+ 200.0 400.0 PHYS_UNIT "K"', curve)
    axes = re.findall(r"STD_AXIS (\w+) \w+ (\d)", block(text, "CHARACTERISTIC boost.target"))
    assert axes == [("NO_INPUT_QUANTITY", "3"), ("load", "2")]
    assert "READ_ONLY" in block(text, "CHARACTERISTIC boost.order")
    assert 'TAB_VERB 2 0 "soft" 1 "hard"' in " ".join(text.split())
    assert "FLOAT64_IEEE" in block(text, "MEASUREMENT demand")
    assert f"EVENT {a2l.events['tdc']} " in block(text, "MEASUREMENT share_4")
    assert set(rig.app.parameters) < a2l.addresses.keys()


def test_any_text_stays_one_string_and_any_name_becomes_its_own_identifier():
    assert quoted('20 °C,\n"é" \\ 温＂') == "\"20 degC, 'e' / ??\""
    names = labels(["a b", "a_b", "2x.y-z", "ok.fine"], taken=["ok.fine"])
    assert names == {"a b": "a_b_", "a_b": "a_b", "2x.y-z": "_2x.y_z", "ok.fine": "ok.fine_"}
