"""A block's own C: compiled when the app loads, and kept in the user's cache by its content."""

import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

from rt.core.errors import InputError
from rt.core.headers import LOCAL_INCLUDE
from rt.core.ports import Array, Declaration
from rt.core.shipped import INCLUDE_FOLDER
from rt.core.user_cache import cache_folder

_SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
_modules: dict[str, Any] = {}


class Compiled:
    """`lib` has what the headers declare, and `ffi` is cffi's."""

    def __init__(self, module: Any) -> None:
        self.ffi = module.ffi
        self.lib = module.lib

    def doubles(self, values: Array) -> Any:
        """A port's array as a `double *`, without a copy."""
        return self.ffi.from_buffer("double[]", values)


class Kernel(Declaration[Compiled]):
    """A block's own C99 code, compiled when the app loads. The block calls it through `lib`.

    Args:
        sources: files beside the block's own. Each `NAME.c` declares what it offers in `NAME.h`.

    Example:
        >>> kernel = Kernel("ripple.c")
    """

    def __init__(self, *sources: str) -> None:
        self._sources = sources
        self._folder = Path()

    def __set_name__(self, owner: type, name: str) -> None:
        self._folder = Path(getattr(sys.modules[owner.__module__], "__file__", ".")).parent

    def files(self) -> list[Path]:
        """The sources, their headers, and all of the user's that those include."""
        sources = [(self._folder / name).resolve() for name in self._sources]
        found = [*sources, *(source.with_suffix(".h") for source in sources)]
        for file in found:
            if not file.is_file():
                raise InputError(f"there is no file {file}")
            for name in LOCAL_INCLUDE.findall(file.read_text("utf-8", "replace")):
                if (included := (file.parent / name).resolve()).is_file() and included not in found:
                    found.append(included)
        return found

    def load(self) -> Compiled:
        """Compiles it, unless that was done before, and imports it."""
        files = self.files()
        content = [file.read_bytes() for file in (*files, *sorted(INCLUDE_FOLDER.glob("*.h")))]
        name = "_kernel_" + hashlib.sha256(b"\0".join(content)).hexdigest()[:24]
        if name not in _modules:
            library = _cache_folder() / f"{name}{_SUFFIX}"
            if not library.is_file():
                _compile(library, files[: len(self._sources)])
            _modules[name] = _import(name, library)
        return Compiled(_modules[name])


def _cache_folder() -> Path:
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _compile(library: Path, sources: list[Path]) -> None:
    import subprocess

    # In a process of its own, since cffi changes the folder and lets the compiler print.
    command = [sys.executable, "-m", "rt.core.kernel_build", str(library), *map(str, sources)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        lines = (done.stdout + done.stderr).strip().splitlines() or ["the compiler said nothing"]
        fault = next((line for line in lines if re.search(r"\berror\b ?\w*:", line)), lines[-1])
        fault = fault.replace(f"{sources[0].parent}{os.sep}", "")
        raise InputError(f"{sources[0].name} does not compile: {fault}")


def _import(name: str, library: Path) -> Any:
    spec = importlib.util.spec_from_file_location(name, library)
    assert spec and spec.loader
    try:
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except ImportError as error:
        cause = str(error).rpartition(f"{library}: ")[2]
        raise InputError(f"the kernel cannot be loaded: {cause}") from None
    return module
