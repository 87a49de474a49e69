"""`python -m benchmarks speed|accuracy [NAME...]` prints each module's `rows()` as a table."""

import pkgutil
import sys
from importlib import import_module


def main(kind: str, *only: str) -> None:
    package = import_module(f"benchmarks.{kind}")
    for name in only or [found.name for found in pkgutil.iter_modules(package.__path__)]:
        module = import_module(f"{package.__name__}.{name}")
        if not hasattr(module, "rows"):
            continue
        print(f"\n## {name}\n\n| What | Measured | Beside it | Target | |\n|---|---|---|---|---|")
        for row in module.rows():
            print(row.markdown(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
