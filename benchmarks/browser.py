"""Headless Chromium on a dashboard. `python -m benchmarks.browser` makes the docs' picture."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

from rt.calibrate.web.client import RemoteRun
from rt.calibrate.web.wire import CONTACT_FILE

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "dashboard.png"


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def running(folder: Path, *arguments: object) -> Iterator[RemoteRun]:
    """A live command of crankloop in its own process, from its first tick on."""
    command = [sys.executable, "-m", "rt", *map(str, arguments), "--out", folder.name]
    with subprocess.Popen(command, cwd=folder.parent, stdout=subprocess.DEVNULL) as process:
        try:
            while not (folder / CONTACT_FILE).exists():
                if process.poll() is not None:
                    raise RuntimeError(f"the run ended with status {process.returncode}")
                time.sleep(0.01)
            run = RemoteRun(folder)
            while not run.request("live")["ticks"]:
                time.sleep(0.01)
            yield run
        finally:
            process.terminate()


def take_picture(target: Path = PICTURE) -> None:
    flags = "--live", "--dashboard-address", ":0", "--xcp", "tcp://:0"
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        with running(Path(scratch, "demo"), "demo", *flags) as run:
            page.goto(run.dashboard)
            page.locator('[data-name="setpoints.burned_gas"] button').first.click()
            page.wait_for_timeout(9000)
            for label, text in ("inputs.speed", "1800"), ("Comment for a mark", "at 1800 rpm"):
                page.get_by_label(label).fill(text)
                page.keyboard.press("Enter")
                page.wait_for_timeout(2000)
            page.get_by_label("setpoints.burned_gas[2,3]").click()
            page.get_by_label("Raise the selected cells").click()
            page.get_by_label("Override turbine_command").click()
            page.keyboard.type("25\n")
            page.mouse.move(0, 0)
            page.wait_for_timeout(3000)
            page.screenshot(path=target)


if __name__ == "__main__":
    take_picture(*map(Path, sys.argv[1:]))
