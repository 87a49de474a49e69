"""Rewrites what other tools put into DBC and SYM files, and cantools refuses or misreads.

Every line keeps its number. A name that is no C identifier travels through cantools in hexadecimal.
"""

import re

_ESCAPE = "Hex__"
_ESCAPED = re.compile(rf"{_ESCAPE}((?:[0-9a-f]{{2}})+)")
_NAME = r'[^\s:;,"|@]{1,200}'
_PLAIN_NAME = re.compile(r"(?!(FILTER|VERSION)$)[A-Za-z_]\w*", re.ASCII)
_MESSAGE = re.compile(rf"(\s*BO_\s+(\d+)\s+)({_NAME})(\s*:\s*\d+)(.*)")
_SIGNAL = re.compile(
    rf'(\s*SG_\s+)({_NAME})([^:"]*:\s*\d+\s*\|\s*\d+\s*@\s*)(\d)([^"]*)(".*"|)([^"]*)'
)
_NODES = re.compile(r"(\s*(?:BU_|BO_TX_BU_\s+\d+)\s*:)(.*)")
_REFERENCE = re.compile(
    r'(\s*(?:(?:CM_|BA_\s+"[^"]*")\s+(?:SG_\s+\d+|BU_)|VAL_\s+\d+|SIG_VALTYPE_\s+\d+)\s+)'
    rf"({_NAME})|(\s*SG_MUL_VAL_\s+\d+\s+)({_NAME}\s+{_NAME})"
)
_BARE_POINT = re.compile(r'("[^"]*")|(?<![\w.])\.(?=\d)')
# SavvyCAN marks a float in the place of the byte order: that order, and SIG_VALTYPE_'s number.
_FLOATS = {"2": ("0", 1), "3": ("0", 2), "5": ("1", 1), "6": ("1", 2)}
_SAVVY_STRING = "4"


def real_names(text: str) -> str:
    """Undoes the escapes. A dot becomes an underscore, since it parts a message from its signal."""

    def undo(found: re.Match[str]) -> str:
        return bytes.fromhex(found[1]).decode(errors="replace").replace(".", "_")

    return _ESCAPED.sub(undo, text) if _ESCAPE in text else text


def _escaped(names: str) -> str:
    def escape(name: re.Match[str]) -> str:
        return name[0] if _PLAIN_NAME.fullmatch(name[0]) else _ESCAPE + name[0].encode().hex()

    return re.sub(_NAME, escape, names)


def _with_zeros(text: str) -> str:
    return _BARE_POINT.sub(lambda found: found[1] or "0.", text) if "." in text else text


def plain_dbc(text: str) -> tuple[str, list[str]]:
    """The text for cantools, and a warning for each signal that had to be left out."""
    lines, added, warnings = text.split("\n"), [], []
    frame_id, in_comment = "", False
    for place, line in enumerate(lines):
        if in_comment and not (_SIGNAL.fullmatch(line) or line.startswith(("CM_ ", "BA_", "VAL_"))):
            in_comment = not line.rstrip().endswith('";')
            continue
        in_comment = line.lstrip().startswith("CM_ ") and line.count('"') == 1
        if found := _SIGNAL.fullmatch(line):
            keyword, name, layout, order, numbers, unit, nodes = found.groups()
            if order == _SAVVY_STRING:
                warnings.append(f"line {place + 1}: the signal {name} is text, and is left out")
                lines[place] = ""
                continue
            name = _escaped(name)
            if order in _FLOATS:
                order, kind = _FLOATS[order]
                added.append(f"SIG_VALTYPE_ {frame_id} {name} : {kind};")
            nodes = _escaped(nodes) if "//" not in nodes else nodes
            lines[place] = f"{keyword}{name}{layout}{order}{_with_zeros(numbers)}{unit}{nodes}"
        elif found := _MESSAGE.fullmatch(line):
            frame_id, node = found[2], found[5] if "//" in found[5] else _escaped(found[5])
            lines[place] = f"{found[1]}{_escaped(found[3])}{found[4]}{node}"
        elif (found := _NODES.fullmatch(line)) and "//" not in line:
            lines[place] = found[1] + _escaped(found[2])
        else:
            if found := _REFERENCE.match(line):
                names = _escaped(found[2] or found[4])
                line = (found[1] or found[3]) + names + line[found.end() :]
            lines[place] = _with_zeros(line) if line.lstrip().startswith("BA_") else line
    return "\n".join([*lines, *added, ""]), warnings


def plain_sym(text: str) -> str:
    """Version 5 differs from 6 in two keywords."""
    text, older = re.subn(r"(?m)^FormatVersion *= *5\.0", "FormatVersion=6.0", text)
    if not older:
        return text
    return re.sub(r"(?m)^enum +(?=\w)", "Enum=", re.sub(r"(?m)^DLC *=", "Len=", text))
