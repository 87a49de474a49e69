"""Every public function says what it takes, and has an example, which runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import hil
import rt
import rt.estimation

MODULES = (rt, rt.estimation, hil)
NAMES = {name: getattr(module, name) for module in MODULES for name in module.__all__}
# What users override, or what only the loader calls. The class's own example stands for them.
WITHOUT_EXAMPLES = ("Block.", "Plant.", "Kernel.", "Param.")


def public_functions():
    found = dict(NAMES)
    for item in NAMES.values():
        for name, member in inspect.getmembers(item, inspect.isfunction):
            if not name.startswith("_") and member.__module__.partition(".")[0] in ("rt", "hil"):
                found[member.__qualname__] = member
    return found


@pytest.mark.parametrize(("name", "item"), public_functions().items(), ids=public_functions())
def test_the_docstring_names_the_parameters_and_its_example_runs(name, item, tmp_path, monkeypatch):
    text = inspect.getdoc(item)
    assert text
    described = item.__init__ if inspect.isclass(item) else item
    if inspect.isfunction(described):
        prose = text.partition("Example:")[0]
        parameters = inspect.signature(described).parameters.values()
        named = [x.name for x in parameters if x.name != "self" and x.kind is not x.VAR_KEYWORD]
        assert [each for each in named if not re.search(rf"\b{each}\b", prose)] == []
    if name.startswith(WITHOUT_EXAMPLES):
        return
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "rt": rt, "hil": hil, **NAMES}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
