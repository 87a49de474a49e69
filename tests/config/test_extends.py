import itertools
import shutil
import tomllib

import pytest

from rt.app.app_text import APP_FILES, app_text
from rt.app.load import load_app
from rt.app.rewrite import rewrite
from rt.config.editing import edited
from rt.config.extends import merge
from rt.core.errors import InputError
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
wire = { x = "y" }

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


def overlay(base, variant):
    table, changes = tomllib.loads(base), tomllib.loads(variant)
    changes.pop("extends", None)
    merge(table, changes, APP_FILES)
    return edited(base, table, [variant])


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


def test_an_app_in_another_folder_keeps_its_own_files(tmp_path):
    (tmp_path / "base").mkdir()
    for name in ("own_block_app.toml", "demand_shaper.py"):
        shutil.copy(EXAMPLES_FOLDER / name, tmp_path / "base")
    (tmp_path / "demand_shaper.py").write_text("raise RuntimeError('the wrong file')")
    (tmp_path / "app.toml").write_text('extends = "base/own_block_app.toml"')
    assert tmp_path / "base/demand_shaper.py" in load_app(tmp_path / "app.toml").files.values()


def test_an_override_changes_its_value_and_nothing_else(tmp_path):
    (tmp_path / "app.toml").write_text(BASE)
    changed = app_text(tmp_path / "app.toml", ["engine.efficiency.values.1=7", "step=5 ms"])
    assert changed == BASE.replace("1,  # at", "7,  # at").replace("10 ms", "5 ms")
    with pytest.raises(InputError, match="values has entries 1 to 2"):
        app_text(tmp_path / "app.toml", ["engine.efficiency.values.3=7"])


@pytest.mark.parametrize(("value", "written"), [(1.0, "1.0"), (True, "true"), (1, "0x1")])
def test_an_edit_tells_equal_values_of_other_types_apart(value, written):
    text = edited("a = 0x1  # kept\nb = nan\n", {"a": value, "b": float("nan")})
    assert text == f"a = {written}  # kept\nb = nan\n"


def test_a_block_of_another_type_has_none_of_the_old_ones_comments():
    text = overlay(BASE, '[blocks.second]\ntype = "x"\n')
    assert text == BASE.replace("# About the second\n", "").replace('"b"', '"x"')
