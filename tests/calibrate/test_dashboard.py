"""The dashboard of a real run, used in headless Chromium."""

import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from playwright.sync_api import expect

from rt.calibrate.web.history import KEPT_ROWS, History
from rt.core.rows import Group, SignalInfo, pack_rows
from tests.calibrate.rig import until

expect.set_options(timeout=30_000)
COLOURED_PIXELS = """canvas => canvas.getContext("2d")
    .getImageData(0, 0, canvas.width, canvas.height).data
    .filter((blue, at, all) => at % 4 == 2 && blue > 240 && all[at - 2] < 100).length"""


@pytest.fixture
def page(browser, shared_run):
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.on("dialog", lambda dialog: dialog.accept())
    yield page
    page.close()
    shared_run.post("revert", {})
    assert not faults
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def test_an_engineer_tunes_watches_and_trips(page, shared_run):
    page.goto(f"{shared_run.url}#token={shared_run.contact['token']}")
    demand = page.locator('#signals [data-name="demand"] .number')
    expect(page.locator("#state")).to_have_text("controlling")
    expect(demand).to_have_text("260000")
    assert "token" not in page.url
    assert page.locator("canvas").first.evaluate(COLOURED_PIXELS) > 0
    expect(page.locator(".cylinder .number")).to_have_text(["0.100", "-0.200", "0.300", "0.400"])
    expect(page.locator("#timing")).to_contain_text("Lateness")
    page.locator('#signals [data-name="engine_speed"]').click()
    expect(page.locator(".legend").last).to_contain_text("engine_speed1500")
    # The app's own text stays text.
    assert "<img src=x" in page.locator('[data-name="boost.gain"]').get_attribute("title")
    assert page.locator("img").count() == 1

    enter(page, "boost.gain", "11")
    expect(page.locator("#refusal")).to_contain_text("above the highest allowed, 10")
    expect(page.get_by_label("boost.gain")).to_have_value("2")
    page.keyboard.press("ArrowUp")
    expect(demand).to_have_text("273000")
    page.get_by_label("boost.gain").fill("9")  # typed, and left without Enter

    page.get_by_role("button", name="3 × 2 map").click()
    expect(page.locator("#table-title")).to_contain_text("speed 1500 rpm, load 1.500 bar")
    expect(page.locator("#table td.near")).to_have_count(4)
    page.locator("#hold").click()
    page.get_by_label("boost.target[0,0]").click()
    page.get_by_label("boost.target[1,1]").click(modifiers=["Shift"])
    page.locator("#table-operand").fill("2")
    page.get_by_role("button", name="Scale").click()
    assert shared_run.get("pages")["working"]["boost.gain"] == 2.1
    enter(page, "boost.gain", "1.5")
    expect(page.locator("#held-count")).to_have_text("5 held")
    expect(demand).to_have_text("273000")
    page.locator("#apply").click()
    expect(demand).to_have_text("390000")
    page.get_by_role("button", name="Reference").click()
    expect(demand).to_have_text("260000")
    page.get_by_role("button", name="Working").click()
    # Numbers are shown and typed in the app file's units.
    expect(page.get_by_label("boost.floor")).to_have_value("0.5")
    enter(page, "boost.target y[1]", "3")
    enter(page, "boost.floor", "0.75")
    until(lambda: shared_run.get("pages")["working"]["boost.floor"] == 75_000)
    assert shared_run.get("pages")["working"]["boost.target"]["y"] == [1e5, 3e5]
    page.locator('[data-name="boost.floor"] .undo').click()
    expect(page.get_by_label("boost.floor")).to_have_value("0.5")

    page.locator("#safe").click()
    expect(page.locator("#state")).to_have_text("tripped")
    expect(page.locator("#reason")).to_contain_text("requested from the dashboard")
    page.locator("#arm").click()
    expect(page.locator("#state")).to_have_text("controlling")
    page.context.set_offline(True)
    expect(page.locator("#banner")).to_contain_text("does not answer")


def test_without_the_token_or_from_another_origin_nothing_changes(page, shared_run, tmp_path):
    page.goto(shared_run.url)
    expect(page.locator("#banner")).to_contain_text("Read-only")
    expect(page.locator("#safe")).to_be_disabled()
    revision = shared_run.get("pages")["revision"]
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, args=[0.02], daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    outcomes = page.evaluate(
        """([url, token]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
            fetch(url, { method: "POST", mode, headers: { Authorization: `Bearer ${token}` } })))
            .then((all) => all.map((each) => each.status))""",
        [f"{shared_run.url}api/trip", shared_run.contact["token"]],
    )
    assert outcomes[0] == "rejected"
    assert shared_run.get("pages")["revision"] == revision


def test_a_plot_keeps_spikes_and_gaps_after_the_history_wraps():
    history = History([Group("g", "1 ms", [SignalInfo("x")])])
    count = KEPT_ROWS + 1000
    values = np.zeros((count, 1))
    values[-150], values[-50] = 9, np.nan
    for part in np.array_split(np.arange(count), 7):
        history.feed(pack_rows(0, part - count + 10**6, values[part]))
    trace = history.trace("x", 10**6 - 1101, 100)
    assert trace["time"] == list(range(10**6 - 1001, 10**6, 100))
    np.testing.assert_array_equal(trace["high"], [0] * 9 + [9, np.nan])
