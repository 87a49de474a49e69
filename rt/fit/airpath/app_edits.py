"""The air path's blocks in an app: finds them, adds those that are missing, and sets their keys."""

import tomllib
from collections.abc import Sequence
from typing import Any

from rt.app.app import App
from rt.app.block_types import builtin_types
from rt.core.ports import Input, Output
from rt.fit.airpath.samples import signal_name


def rounded(values: Any, digits: int = 4) -> Any:
    """To so many significant digits, as a number or as lists like the given."""
    if hasattr(values, "__len__"):
        return [rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}")


class AppEdits:
    """A block is named by its type without the family, such as "planner"."""

    def __init__(self, app: App, changes: dict[tuple[str, ...], Any]) -> None:
        self.app, self.changes = app, changes
        self._tables = tomllib.loads(app.text)["blocks"]
        self._names: dict[str, str] = {}
        for task in reversed(app.tasks):
            self._names[task.type.removeprefix("airpath.")] = task.name

    def has(self, kind: str) -> bool:
        return kind in self._names

    def has_signal(self, port: str) -> bool:
        name = signal_name(self.app, port)
        return any(signal.name == name for group in self.app.layout for signal in group.signals)

    def is_given(self, kind: str, key: str) -> bool:
        return key in self._tables.get(self._names.get(kind), {})

    def value(self, kind: str, key: str) -> Any:
        """What the app has for a parameter, or would have by default."""
        if parameter := self.app.parameters.get(f"{self._names.get(kind)}.{key}"):
            return parameter.value
        declared: Any = builtin_types()[f"airpath.{kind}"].declarations[key]
        return declared.default

    def set(self, kind: str, **values: Any) -> None:
        self.changes.update({("blocks", self._names[kind], k): v for k, v in values.items()})

    def suggest(self, kind: str, **values: Any) -> None:
        """Sets those that the user has not."""
        self.set(kind, **{k: v for k, v in values.items() if not self.is_given(kind, k)})

    def add(self, kinds: Sequence[str], like: str) -> None:
        """Those that are missing, at the rate of the block `like` and on the app's own signals."""
        for kind in (kind for kind in kinds if not self.has(kind)):
            name = kind
            while name in self._tables:
                name += "_"
            self._names[kind] = name
            self.set(kind, type=f"airpath.{kind}")
            if rate := self._tables[self._names[like]].get("rate"):
                self.set(kind, rate=rate)
            for port, declared in builtin_types()[f"airpath.{kind}"].declarations.items():
                signal = signal_name(self.app, port)
                if isinstance(declared, Input | Output) and signal != port:
                    self.changes["blocks", name, "wire", port] = signal

    def remove(self, kind: str) -> None:
        self.changes["blocks", self._names.pop(kind)] = False
