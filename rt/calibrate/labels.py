"""Names and texts as A2L and DCM files allow them."""

import re
import unicodedata
from collections.abc import Iterable

_SPELLED = str.maketrans(
    {"°": "deg", "µ": "u", "μ": "u", "²": "^2", "³": "^3", "·": "*", "×": "x", "−": "-", "–": "-"}
    | {"λ": "lambda", "Ω": "ohm", "ß": "ss", '"': "'", "\\": "/"}
)
_LONGEST_TEXT = 255


def _ascii(text: str) -> str:
    parts = unicodedata.normalize("NFKD", " ".join(text.split()).translate(_SPELLED))
    letters = "".join(part for part in parts if not unicodedata.combining(part))
    return re.sub(r'[^ -~]|["\\]', "?", letters)


def quoted(text: str, longest: int = _LONGEST_TEXT) -> str:
    """One line of ASCII in quotes. Tools disagree on encodings and escapes, so it needs neither."""
    return f'"{_ascii(text)[:longest]}"'


def labels(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """A distinct identifier for each name. One that is already an identifier stays as it is."""
    wanted = {name: _identifier(name) for name in names}
    used = set(taken)
    result = {}
    for name in sorted(wanted, key=lambda name: wanted[name] != name):
        label = wanted[name]
        while label in used:
            label += "_"
        used.add(label)
        result[name] = label
    return {name: result[name] for name in wanted}


def _identifier(name: str) -> str:
    parts = (re.sub(r"\W", "_", part) for part in _ascii(name).split("."))
    return ".".join(part if re.match(r"[A-Za-z_]", part) else f"_{part}" for part in parts)
