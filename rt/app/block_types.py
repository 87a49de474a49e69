"""Finds a block's class from its type: one of ours, "file.py:Class", "module:Class" or an FMU."""

import pkgutil
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module, invalidate_caches
from itertools import count
from pathlib import Path
from types import ModuleType

import rt.blocks
from rt.app.fmu_block import block_of_fmu
from rt.core.block import Block
from rt.core.errors import InputError, suggest
from rt.core.failures import as_input_error
from rt.core.kernel import Kernel

_loaded = count()


def builtin_types() -> dict[str, type[Block]]:
    families = [found.name for found in pkgutil.iter_modules(rt.blocks.__path__)]
    return {name: cls for family in families for name, cls in sorted(_family(family).items())}


@cache
def _family(family: str) -> dict[str, type[Block]]:
    package = import_module(f"rt.blocks.{family}")
    types = {}
    for found in pkgutil.iter_modules(getattr(package, "__path__", [])):
        module = import_module(f"{package.__name__}.{found.name}")
        for name, cls in blocks_in(module).items():
            if cls.__module__ == module.__name__:
                types[f"{family}.{re.sub('(?<=.)(?=[A-Z])', '_', name).lower()}"] = cls
    return types


def blocks_in(module: ModuleType) -> dict[str, type[Block]]:
    return {
        name: item
        for name, item in vars(module).items()
        if isinstance(item, type) and issubclass(item, Block)
        if item.step is not Block.step and not name.startswith("_")
    }


class BlockTypes:
    """`find_file` gives the path of a file that the app names, and notes that it is needed."""

    def __init__(self, find_file: Callable[[str], Path]) -> None:
        self._find_file = find_file
        self._modules: dict[str, ModuleType] = {}

    def find(self, name: str) -> type[Block]:
        if name.lower().endswith(".fmu"):
            return block_of_fmu(self._find_file(name))
        place, colon, class_name = name.rpartition(":")
        if not colon:
            return _builtin(name)
        module = self.module(place)
        found = blocks_in(module)
        if class_name in found:
            if place.endswith(".py"):
                self._note_kernels(found[class_name], place)
            return found[class_name]
        if hasattr(module, class_name):
            raise InputError(f"'{class_name}' is not a subclass of rt.Block with a step method")
        raise InputError(f"{place} has no block '{class_name}'{suggest(class_name, found)}")

    def module(self, place: str) -> ModuleType:
        if place not in self._modules:
            with as_input_error():
                local = place.endswith(".py")
                self._modules[place] = self._run_file(place) if local else import_module(place)
        return self._modules[place]

    def _note_kernels(self, cls: type[Block], place: str) -> None:
        folder = self._find_file(place).resolve().parent
        for kernel in cls.declared(Kernel).values():
            for file in kernel.files():
                if file.is_relative_to(folder):
                    self._find_file((Path(place).parent / file.relative_to(folder)).as_posix())

    def _run_file(self, name: str) -> ModuleType:
        """Runs the file anew at each load, with its neighbours importable, and notes those too."""
        path = self._find_file(name).resolve()
        module = ModuleType(f"_crankloop_blocks_{next(_loaded)}")
        module.__file__ = str(path)
        before, cached = set(sys.modules), sys.dont_write_bytecode
        sys.modules[module.__name__] = module
        sys.path.insert(0, str(path.parent))
        # A cached copy is told from its source by size and second alone, and so can be out of date.
        sys.dont_write_bytecode = True
        invalidate_caches()
        try:
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        finally:
            sys.dont_write_bytecode = cached
            sys.path.remove(str(path.parent))
            for imported in set(sys.modules) - before - {module.__name__}:
                self._forget_neighbour(imported, path.parent, Path(name).parent)
        return module

    def _forget_neighbour(self, imported: str, folder: Path, as_named: Path) -> None:
        file = Path(getattr(sys.modules[imported], "__file__", None) or "/")
        top = imported.partition(".")[0]
        if file.is_relative_to(folder) and file.relative_to(folder).parts[0] in (top, f"{top}.py"):
            self._find_file((as_named / file.relative_to(folder)).as_posix())
            del sys.modules[imported]


def _builtin(name: str) -> type[Block]:
    family = name.partition(".")[0]
    families = [found.name for found in pkgutil.iter_modules(rt.blocks.__path__)]
    if family in families and name in _family(family):
        return _family(family)[name]
    if name.endswith(".py"):
        raise InputError(f'name the class too, as in "{name}:MyBlock"')
    raise InputError(f"'{name}' is not a type of block{suggest(name, builtin_types())}")
