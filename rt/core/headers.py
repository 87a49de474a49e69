"""Turns C headers into the declarations that cffi reads. The build runs this file by path."""

import re
from collections.abc import Iterable
from pathlib import Path

LOCAL_INCLUDE = re.compile(r'^\s*#\s*include\s+"([^"]+)"', re.MULTILINE)
_INTEGER_MACRO = re.compile(r"\s*#\s*define\s+\w+\s+-?(0[xX][0-9a-fA-F]+|\d+)[uU]?\s*$")
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_CPLUSPLUS_GUARD = re.compile(r"#\s*ifdef\s+__cplusplus.*?#\s*endif", re.DOTALL)


def read_declarations(headers: Iterable[Path], search: Iterable[Path] = ()) -> str:
    """Joins the headers, each after those it includes, keeping only the macros that are integers.

    An included file is looked for beside the header, then in the folders of `search`.
    """
    folders = list(search)
    seen: set[Path] = set()
    lines: list[str] = []

    def visit(header: Path) -> None:
        if header.resolve() in seen:
            return
        seen.add(header.resolve())
        text = _COMMENT.sub(" ", header.read_text(encoding="utf-8-sig")).replace("\\\n", " ")
        text = _CPLUSPLUS_GUARD.sub("", text)
        for name in LOCAL_INCLUDE.findall(text):
            candidates = (folder / name for folder in (header.parent, *folders))
            if found := next((path for path in candidates if path.is_file()), None):
                visit(found)
        lines.extend(
            line
            for line in text.splitlines()
            if not line.lstrip().startswith("#") or _INTEGER_MACRO.match(line)
        )

    for header in headers:
        visit(header)
    return "\n".join(lines)
