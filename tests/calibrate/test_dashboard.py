"""The dashboard of a real run, used in headless Chromium."""

import functools
import re
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.calibrate.rig import live_run, until

expect.set_options(timeout=30_000)
COLOURED_PIXELS = """canvas => canvas.getContext("2d")
    .getImageData(0, 0, canvas.width, canvas.height).data
    .filter((blue, at, all) => at % 4 == 2 && blue > 240 && all[at - 2] < 100).length"""
MATRIX_BLOCK = """
from rt import Block, Output, Param
class Gains(Block):
    corner = Output("1")
    K = Param([[1.0]])
    def step(self, dt):
        self.corner = self.K[0, 2]
"""
MATRIX = '[blocks.gains]\ntype = "gains.py:Gains"\nK = [[1, 2, 3], [4, 5, 6]]\n'
PASTE = """text => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    document.activeElement.dispatchEvent(new ClipboardEvent("paste", { clipboardData }));
}"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    (folder / "gains.py").write_text(MATRIX_BLOCK)
    with live_run(folder, "--arm", "--dashboard-address", ":0", more=MATRIX) as run:
        yield run


@pytest.fixture
def page(browser, run):
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.on("dialog", lambda dialog: dialog.accept())
    yield page
    page.close()
    run.post("revert", {})
    assert not faults
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def visit(page, run):
    page.goto(f"{run.url}#token={run.contact['token']}")
    expect(page.locator("#state")).to_have_text("controlling")


def in_view(page):
    """The first and the last second that the plots show."""
    page.evaluate("new Promise(requestAnimationFrame)")
    label = page.locator("#time-axis").get_attribute("aria-label")
    return [float(each) for each in re.findall(r"-?[\d.]+", label)]


def test_an_engineer_tunes_watches_and_trips(page, run):
    visit(page, run)
    demand = page.locator('#signals [data-name="demand"] .number')
    expect(demand).to_have_text("2.600")
    assert "token" not in page.url
    until(lambda: page.locator("canvas").first.evaluate(COLOURED_PIXELS) > 0)
    expect(page.locator(".cylinder .number")).to_have_text(["0.100", "-0.200", "0.300", "0.400"])
    expect(page.locator("#timing")).to_contain_text("Lateness")
    page.locator('#signals [data-name="engine_speed"] .signal').click()
    expect(page.locator(".legend").last).to_contain_text("engine_speed1500")
    # The app's own text stays text.
    assert "<img src=x" in page.locator('[data-name="boost.gain"]').get_attribute("title")
    assert page.locator("img").count() == 1

    enter(page, "boost.gain", "11")
    expect(page.locator("#refusal")).to_contain_text("above the highest allowed, 10")
    expect(page.get_by_label("boost.gain")).to_have_value("2")
    page.keyboard.press("ArrowUp")
    expect(demand).to_have_text("2.730")
    page.get_by_label("boost.gain").fill("9")  # typed, and left without Enter

    page.get_by_role("button", name="3 × 2 map").click()
    expect(page.locator("#table-title")).to_contain_text("speed 1500 rpm, load 1.500 bar")
    expect(page.locator("#table td.near")).to_have_count(4)
    page.locator("#hold").click()
    page.get_by_label("boost.target[0,0]").click()
    page.get_by_label("boost.target[1,1]").click(modifiers=["Shift"])
    page.locator("#table-operand").fill("2")
    page.get_by_role("button", name="Scale").click()
    assert run.get("pages")["working"]["boost.gain"] == 2.1
    enter(page, "boost.gain", "1.5")
    expect(page.locator("#held-count")).to_have_text("5 held")
    expect(demand).to_have_text("2.730")
    page.locator("#apply").click()
    expect(demand).to_have_text("3.900")
    page.get_by_role("button", name="Reference").click()
    expect(demand).to_have_text("2.600")
    page.get_by_role("button", name="Working").click()
    # Numbers are shown and typed in the app file's units.
    expect(page.get_by_label("boost.floor")).to_have_value("0.5")
    enter(page, "boost.target y[1]", "3")
    enter(page, "boost.floor", "0.75")
    until(lambda: run.get("pages")["working"]["boost.floor"] == 75_000)
    assert run.get("pages")["working"]["boost.target"]["y"] == [1e5, 3e5]
    page.locator('[data-name="boost.floor"] .undo').click()
    expect(page.get_by_label("boost.floor")).to_have_value("0.5")

    page.locator("#safe").click()
    expect(page.locator("#state")).to_have_text("tripped")
    expect(page.locator("#reason")).to_contain_text("requested from the dashboard")
    page.locator("#arm").click()
    expect(page.locator("#state")).to_have_text("controlling")
    page.context.set_offline(True)
    expect(page.locator("#banner")).to_contain_text("does not answer")


def test_without_the_token_or_from_another_origin_nothing_changes(page, run, tmp_path):
    page.goto(run.url)
    expect(page.locator("#banner")).to_contain_text("Read-only")
    expect(page.locator("#safe")).to_be_disabled()
    revision = run.get("pages")["revision"]
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, args=[0.02], daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    outcomes = page.evaluate(
        """([url, token]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
            fetch(url, { method: "POST", mode, headers: { Authorization: `Bearer ${token}` } })))
            .then((all) => all.map((each) => each.status))""",
        [f"{run.url}api/trip", run.contact["token"]],
    )
    assert outcomes[0] == "rejected"
    assert run.get("pages")["revision"] == revision


def test_a_map_is_edited_like_a_spreadsheet_and_every_edit_can_be_undone(page, run):
    def cell(place):
        return page.get_by_label(f"boost.target[{place}]")

    def holds(*columns):
        wanted = [pytest.approx([1e5 * bar for bar in column]) for column in columns]
        until(lambda: run.get("pages")["working"]["boost.target"]["values"] == wanted)
        for place, bar in ("0,0", columns[0][0]), ("1,0", columns[1][0]), ("1,1", columns[1][1]):
            expect(cell(place)).to_have_value(f"{bar:g}")

    visit(page, run)
    page.get_by_role("button", name="3 × 2 map").click()
    revision = run.get("pages")["revision"]
    cell("0,0").click()
    page.keyboard.type("4")  # left without Enter
    for key in "Down", "Right", "Right", "Right", "Up", "Left":
        page.keyboard.press(f"Arrow{key}")
    expect(cell("1,0")).to_be_focused()
    page.keyboard.press("Shift+ArrowDown")
    expect(page.locator("#table td.selected")).to_have_count(2)
    for text, reason in [
        ("1\t2\t3", "do not fit"),
        ("1,234\t2", "thousands"),
        ("1\t#N/A", "no number"),
        ("1\t\n2\t3", "is empty"),
    ]:
        page.evaluate(PASTE, text)
        expect(page.locator("#refusal")).to_contain_text(reason)
    assert run.get("pages")["revision"] == revision

    page.evaluate(PASTE, "2,5\t3\r\n2\t4\r\n")
    holds([1, 1.2], [2.5, 2], [3, 4])
    page.keyboard.press("Control+z")
    holds([1, 1.2], [1.4, 1.6], [1.8, 2])
    for key in "Control+c", "ArrowLeft", "Control+v":
        page.keyboard.press(key)
    holds([1.4, 1.6], [1.8, 2], [1.8, 2])
    # With its break points, which are uneven: 1500 rpm is a quarter of the way.
    page.evaluate(PASTE, "\t1000\t1500\t3000\n1\t1\t3\t5\n2\t2\t2\t2\n")
    holds([1, 2], [3, 2], [5, 2])
    page.get_by_role("button", name="Smooth").click()
    holds([1, 2], [2.5, 2], [5, 2])
    page.get_by_role("button", name="Interpolate").click()
    holds([1, 2], [2, 2], [5, 2])
    expect(page.locator("#notes li").first).to_contain_text("target[1,0] 2.5 bar → 2 bar")
    page.locator("#undo").click()
    holds([1, 2], [2.5, 2], [5, 2])
    page.locator("#redo").click()
    holds([1, 2], [2, 2], [5, 2])

    # Another client's work is never undone, and nothing is while edits are held.
    page.locator("#hold").click()
    enter(page, "boost.gain", "3")
    page.locator("#undo").click()
    expect(page.locator("#held-count")).to_have_text("0 held")
    expect(page.locator("#undo")).to_be_disabled()
    page.locator("#discard").click()
    run.post("set", {"values": {"boost.target[0,0]": "0.5 bar"}})
    page.locator("#undo").click()
    expect(page.locator("#refusal")).to_contain_text("changed from elsewhere")
    holds([0.5, 2], [2, 2], [5, 2])

    page.get_by_role("button", name="2 × 3 matrix").click()
    first_row = page.locator("#table tr").nth(1).locator("input")
    assert first_row.evaluate_all("all => all.map((each) => each.value)") == ["1", "2", "3"]
    first_row.last.click()
    page.keyboard.type("7\n")
    expect(page.locator('#signals [data-name="corner"] .number')).to_have_text("7.000")


def test_hands_on_and_a_look_back_on_a_telephone(page, run):
    page.set_viewport_size({"width": 390, "height": 500})
    visit(page, run)
    expect(page.locator("#time-axis")).to_be_in_viewport(ratio=0.9)
    demand = page.locator('#signals [data-name="demand"] .signal')
    enter(page, "inputs.load", "2")
    expect(demand).to_have_text("demand2.800bar")
    expect(page.locator(".legend").first).to_contain_text(re.compile("bar.*demand2.800"))
    page.get_by_label("Override engine_speed").click()
    enter(page, "Value for engine_speed", "3000")
    expect(demand).to_have_text("demand4.000bar")
    page.get_by_label("Override demand").click()
    enter(page, "Value for demand", "1.25")
    expect(page.locator("#overrides")).to_contain_text("demand = 1.25 bar")
    assert [each["value"] for each in run.get("live")["overrides"]] == [3000, 125_000]
    expect(page.locator("#notes")).to_contain_text("overrides demand with 1.25 bar")
    enter(page, "Comment for a mark", "<b>knock</b>")
    expect(page.locator("#notes")).to_contain_text("mark: <b>knock</b>")
    page.reload()
    expect(page.locator(".overridden")).to_have_count(2)
    page.get_by_role("button", name="3 × 2 map").click()
    for always in "#overrides", "#safe":
        expect(page.locator(always)).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.get_by_label("Release demand").click()
    expect(page.locator(".overridden")).to_have_count(1)
    page.get_by_label("Release engine_speed").click()
    expect(page.locator("#overrides")).to_be_hidden()

    page.get_by_role("button", name="All", exact=True).click()
    assert in_view(page)[0] == 0
    page.locator("#pause").click()
    _, now = in_view(page)
    plot = page.locator(".panel canvas").first
    plot.hover(position={"x": 54 + (plot.bounding_box()["width"] - 66) / 2, "y": 40})
    page.mouse.wheel(0, -600)
    until(lambda: in_view(page) == pytest.approx([3 / 8 * now, 5 / 8 * now], rel=0.02))
    page.mouse.down()
    page.mouse.move(385, plot.bounding_box()["y"] + 40)
    page.mouse.up()
    assert in_view(page)[0] < now / 3
    page.keyboard.press("Home")
    assert in_view(page)[0] == 0
    page.get_by_role("button", name="All", exact=True).click()
    page.locator("#xy").click()
    page.get_by_label("Signal across").select_option("steps")
    expect(page.locator("#xy-count")).to_have_text(re.compile(r"\d{3,} points"))
    assert page.locator("#xy-canvas").evaluate(COLOURED_PIXELS) > 0
