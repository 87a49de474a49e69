"""`python -m benchmarks.pictures` makes the pictures of the README."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.browser import PICTURE, chromium, take_picture


def take_report_picture(target: Path) -> None:
    with TemporaryDirectory() as scratch, chromium() as browser:
        folder = Path(scratch, "demo")
        subprocess.run([sys.executable, "-m", "rt", "demo", "--out", str(folder)], check=True)
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.goto((folder / "report.html").as_uri())
        page.wait_for_timeout(2000)
        page.screenshot(path=target)


if __name__ == "__main__":
    take_report_picture(PICTURE.with_name("demo.png"))
    take_picture()
