"""A project from one of the examples: app.toml, scenario.toml, and the files that they name."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rt.app.app_text import app_text, with_files_renamed
from rt.app.load import load_app
from rt.config.tables import parse_toml
from rt.core.errors import InputError, suggest
from rt.core.shipped import EXAMPLES_FOLDER

APP, SCENARIO = "app.toml", "scenario.toml"


def example_files(name: str) -> dict[str, bytes]:
    """`name` is that of a scenario, which brings its app along, of an app, or of a project."""
    projects = {path.parent.name: path.parent for path in EXAMPLES_FOLDER.glob(f"*/{APP}")}
    names = sorted([*projects, *(path.stem for path in EXAMPLES_FOLDER.glob("*.toml"))])
    if (name := name.removesuffix(".toml").rstrip("/")) not in names:
        raise InputError(f"there is no example '{name}'{suggest(name, names)}")
    if name in projects:
        own = {path.name: path for path in sorted(projects[name].iterdir()) if path.is_file()}
        own |= load_app(projects[name] / APP).files
        return {name: path.read_bytes() for name, path in own.items()}
    chain = list(_chain(EXAMPLES_FOLDER / f"{name}.toml"))
    apps = [table["app"] for _, table in chain if "app" in table]
    scenarios = chain if apps else []
    app = EXAMPLES_FOLDER / (apps[0] if apps else f"{name}.toml")
    renamed = {f"{name}.toml": SCENARIO} | dict.fromkeys([app.name, *apps], APP)

    def adapted(text: str) -> bytes:
        # Commands in comments name the files too.
        text = re.sub(r"examples/([\w.]+\w)", lambda found: renamed.get(found[1], found[1]), text)
        return with_files_renamed(text, renamed).encode()

    files = {APP: adapted(app_text(app))}
    files |= {name: path.read_bytes() for name, path in load_app(app).files.items()}
    for path, table in scenarios:
        files[renamed.get(path.name, path.name)] = adapted(path.read_text("utf-8"))
        for text in _texts(table):
            other = EXAMPLES_FOLDER / text.partition(":")[0]
            if len(text) < 100 and other.suffix != ".toml" and other.is_file():
                files[other.name] = other.read_bytes()
    return files


def _chain(path: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A file, then those that it extends."""
    table = parse_toml(path.read_text("utf-8"))
    yield path, table
    if "extends" in table:
        yield from _chain(EXAMPLES_FOLDER / table["extends"])


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
