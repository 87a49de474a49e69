"""The pages of `crankloop plot` and of reports, used in headless Chromium."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from rt.record.report import samples

HOSTILE = "</script><img src=x onerror=alert(1)>"
APP = """
    [inputs]
    pressure = "Sensors.Pressure"
    [blocks.smooth]
    type = "control.linear"
    wire = { input = "pressure", output = "twice" }
    numerator = [2]
    denominator = [1]
"""


@pytest.fixture
def visit(browser):
    page = browser.new_page(viewport={"width": 1300, "height": 1400})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda x: x.url.startswith(("file:", "data:")) or faults.append(x.url))
    expect.set_options(timeout=30_000)

    def go(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield go
    page.close()
    assert not faults


def set_cursors(page, *times):
    for letter, time in zip("AB", times, strict=False):
        page.get_by_label(f"Cursor {letter}, s").fill(str(time))


def readings(page, kind="time", chart=0):
    return page.locator(f".chart.{kind}").nth(chart).locator("td.number")


def add_events(folder, **keys):
    path = Path(folder, "summary.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def test_a_table_lies_over_a_capture_in_its_unit(crankloop, write_app, capture, visit):
    # The capture rises from 100 kPa by 10 kPa a second, and the table is 5 kPa above it.
    Path("cell.csv").write_text(
        f"time [s],Pressure [bar],{HOSTILE}\n"
        + "".join(f"{t},{1.05 + t / 10},1\n" for t in range(3))
    )
    assert crankloop("plot", capture(), "cell.csv", "--dbc", "rig.dbc").status == 0
    page = visit("plot.html")
    set_cursors(page, 1, 2)
    expect(readings(page)).to_have_text(["110", "120", "10", "115", "125", "10"])
    expect(page.locator("#interval")).to_have_text("B − A = 1 s, 1 Hz")
    page.get_by_role("button", name="Difference").first.click()
    expect(readings(page, "difference").first).to_have_text("5")
    expect(page.locator(".chart h2", has_text=HOSTILE)).to_have_count(1)

    page.get_by_role("button", name="XY plot").click()
    page.get_by_label("X", exact=True).select_option("Sensors.Speed")
    page.get_by_label("Y", exact=True).select_option("Sensors.Pressure")
    expect(readings(page, "xy").first).to_have_text("1500")
    page.wait_for_function(
        """() => document.querySelector(".xy canvas").getContext("2d").getImageData(0, 0, 900, 380)
        .data.filter((blue, at, all) => at % 4 == 2 && blue > 220 && all[at - 2] < 60)
        .length > 300"""
    )


def test_a_message_that_falls_silent_is_a_gap(crankloop, write_app, capture, visit):
    log = capture(skip=(500, 1500))
    crankloop("plot", log, "--dbc", "rig.dbc", "--signal", "Pressure", "--time-offset", "10 s")
    page = visit("plot.html")
    set_cursors(page, 10.55, 11)
    expect(readings(page)).to_have_text(["105", "–", "–"])


def test_one_sample_is_reached_also_beside_the_page(crankloop, visit, monkeypatch):
    monkeypatch.setattr(samples, "PAGE_BYTES", 1000)
    values = np.arange(20_000) % 7.0
    values[12_345], values[12_346] = 99, np.nan
    rows = (f"{at / 1000},{value}\n" for at, value in enumerate(values))
    Path("fast.csv").write_text("time [s],knock [V]\n" + "".join(rows))
    assert "plot_samples" in crankloop("plot", "fast.csv").out
    page = visit("plot.html")
    expect(page.locator(".chart")).to_have_attribute("data-state", "whole")
    box = page.locator("canvas").bounding_box()
    for _ in range(2):
        start, end = map(float, page.locator("#viewer").get_attribute("data-view").split())
        x = box["x"] + 72 + (12.345 - start) / (end - start) * (box["width"] - 82)
        page.mouse.move(x - 10, box["y"] + 60)
        page.mouse.down()
        page.mouse.move(x + 10, box["y"] + 60)
        page.mouse.up()
        expect(page.locator("#viewer")).not_to_have_attribute(
            "data-view", f"{start:.15g} {end:.15g}"
        )
    start, end = map(float, page.locator("#viewer").get_attribute("data-view").split())
    assert 12.32 < start < 12.345 < end < 12.37
    page.mouse.click(
        box["x"] + 72 + (12.345 - start) / (end - start) * (box["width"] - 82), box["y"] + 60
    )
    expect(readings(page).first).to_have_text("99")
    for shown in ("–", str(12_347 % 7)):
        page.keyboard.press("ArrowRight")
        expect(readings(page).first).to_have_text(shown)

    shutil.rmtree("plot_samples")
    page.reload()
    expect(page.locator(".note")).to_contain_text("Only an outline")
    expect(readings(page)).to_have_text(["0", "99", "99"])


def test_runs_line_up_at_a_mark_and_reports_show_events(crankloop, write_app, capture, visit):
    app, log = write_app(APP), capture()
    for folder, time in (("one", 0.5), ("two", 1.5)):
        assert crankloop("replay", app, log, "--out", folder).status == 0
        add_events(folder, marks=[{"time": time, "text": HOSTILE}])
    assert crankloop("plot", "one", "two", "--align", HOSTILE, "--signal", "pressure").status == 0
    page = visit("plot.html")
    set_cursors(page, 0, 0.5)
    expect(readings(page)).to_have_text(["105", "110", "5", "115", "120", "5"])
    expect(page.locator("#events td", has_text=HOSTILE)).to_have_count(2)

    add_events(
        "one",
        trips=[{"time": 1.8, "reason": "too hot"}],
        changes=[{"time": 1.0, "parameter": "pi.kp", "old": 1.0, "new": 2.0, "unit": "1"}],
        overrides=[{"signal": "twice", "value": 3.0, "unit": "kPa", "start": 1.2, "end": None}],
    )
    crankloop("report", "one")
    page = visit("one/report.html")
    signs = page.locator("#panels .plot").first.locator(".annotation-text")
    expect(signs).to_have_text([HOSTILE[:17] + "…", "Δ", "held", "trip"])
    expect(page.locator("td", has_text="pi.kp: 1 → 2")).to_have_count(1)


def test_a_what_if_shows_old_new_and_even_a_tiny_difference(crankloop, write_app, capture, visit):
    crankloop("replay", write_app(APP), capture(), "--out", "old")
    change = "blocks.smooth.numerator=[2.000000001]"
    assert crankloop("replay", "old", "--set", change, "--out", "new").status == 1
    page = visit("new/report.html")
    set_cursors(page, 1)
    expect(readings(page).first).to_have_text("220")
    expect(readings(page, "difference").first).to_have_text("1.1e-7")
    shutil.rmtree("old")
    crankloop("report", "new")
    assert "the original run cannot be read" in Path("new/report.html").read_text("utf-8")
