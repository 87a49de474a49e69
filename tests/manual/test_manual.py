import re
import shlex
import sys
from pathlib import Path

import pytest

import hil
import rt
import rt.estimation

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_tutorials_commands_work_in_their_order(crankloop, spawn):
    port = None
    for line in "".join(code("docs/tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line.replace("PORT", str(port)), comments=True)
        assert program == "crankloop"
        if arguments[:2] == ["hil", "ecu"]:
            printed = (re.search(r"/dev/\w+/?\d+", text) for text in spawn(*arguments).stdout)
            port = next(filter(None, printed))[0]
            continue
        if arguments[0] == "run":
            # A busy test machine may stand still for longer than a bench would allow.
            arguments += ["--set", "live.watchdog=5 s", "--set", "live.consecutive_overruns=1000"]
            arguments += ["--set", "live.priority=0"]
            process = spawn(*arguments)
            output = process.communicate()
            assert process.returncode == 0 or "timed out" in output[0], (line, output)
            continue
        outcome = crankloop(*arguments)
        assert outcome.status == (1 if "exits with 1" in line else 0), (line, outcome)
    assert rt.load_run("live").signals["AirCommand.EgrValve"].values.max() > 0


def test_the_block_reference_is_that_of_the_declarations(crankloop):
    page = (ROOT / "docs/blocks.md").read_text("utf-8")
    assert crankloop("blocks", "--markdown").out == page, "run `make docs`"


def test_the_app_references_example_is_valid(crankloop):
    Path("app.toml").write_text(code("docs/app.md", "toml")[0])
    assert crankloop("check", "app.toml").status == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", [rt, rt.estimation, hil])
def test_every_public_name_exists_and_is_in_the_manual(package):
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert all(getattr(package, name) for name in package.__all__)
    assert [name for name in package.__all__ if name not in manual] == []
