import itertools
import shutil
import tomllib

import pytest

from rt.app.load import load_app
from rt.app.rewrite import rewrite
from rt.config.extends import overlay
from rt.core.shipped import EXAMPLES_FOLDER

BASE = """\
# The base
step = "10 ms"  # a tick

[engine]
cylinders = 4

# From the bench
[engine.efficiency]
values = [
    1,  # at idle
    2,
]

[blocks.first]
type = "a#b"

# About the second
[blocks.second]
type = "b"

# About the third
[blocks.third]
type = "c"
"""
VARIANT = """\
# The variant
extends = "base.toml"
step = "5 ms"
engine.bore = "87 mm"

[blocks]
# Why it is rewired
first.wire.x = "y"
second = false
fourth.type = "d"
"""
MERGED = """\
# The variant
step = "5 ms"  # a tick

[engine]
cylinders = 4
bore = "87 mm"

# From the bench
[engine.efficiency]
values = [
    1,  # at idle
    2,
]

[blocks.first]
type = "a#b"
# Why it is rewired
wire.x = "y"

# About the third
[blocks.third]
type = "c"

[blocks.fourth]
type = "d"
"""
LAYOUTS = (
    "[blocks.a]\n{0} = 1\n[blocks.a.wire]\n{0} = 2\n",
    "[blocks.a]\n{0} = 1\nwire = {{ {0} = 2 }}\n",
    "[blocks]\na.{0} = 1\na.wire.{0} = 2\n",
    "[blocks]\na = {{ {0} = 1, wire = {{ {0} = 2 }} }}\n",
    "blocks = {{ a = {{ {0} = 1, wire = {{ {0} = 2 }} }} }}\n",
    "[ blocks . 'a' . wire ]\r\n{0} = 2\r\n[blocks.a]\r\n'{0}'=1",
)


def test_comments_stay_with_what_they_describe():
    assert overlay(BASE, VARIANT) == MERGED


@pytest.mark.parametrize(("base", "variant"), list(itertools.product(LAYOUTS, repeat=2)))
def test_tables_merge_however_they_are_written(base, variant):
    text = overlay("# kept\n" + base.format("x"), variant.format("y"))
    assert tomllib.loads(text) == {"blocks": {"a": {"x": 1, "y": 1, "wire": {"x": 2, "y": 2}}}}
    assert "# kept" in text


def test_a_list_of_tables_keeps_its_meaning():
    text = overlay("[[a]]\nx = 1\n[[a]]\nx = 2\n", "b = 3")
    assert tomllib.loads(text) == {"a": [{"x": 1}, {"x": 2}], "b": 3}


def test_a_fitted_value_keeps_its_unit_and_is_no_longer_a_guess(tmp_path):
    (tmp_path / "app.toml").write_text(
        'extends = "engine.toml"\n[blocks.afr]\npipe_volume = "0.5 L"  # GUESS: by eye\n'
    )
    changes = {("blocks", "afr", "pipe_volume"): 0.000578}
    text = rewrite(load_app(tmp_path / "app.toml"), changes, tmp_path)
    assert 'pipe_volume = "0.578 L"  # fitted\n' in text


def test_a_file_named_on_the_command_line_may_be_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES_FOLDER / "demand_shaper.py", "mine.py")
    app = load_app(
        EXAMPLES_FOLDER / "own_block_app.toml", ["blocks.shaper.type=mine.py:DemandShaper"]
    )
    assert tmp_path / "mine.py" in app.files.values()
